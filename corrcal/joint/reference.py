"""Choosing the phases that the data leave free, so that gains run smoothly through time and frequency."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from corrcal.model.degeneracies import degeneracies
from corrcal.model.delays import unit
from corrcal.model.groups import Groups

# Takes phasors of a solution over its prediction, zero where either is missing; returns the phase to remove.
Aligner = Callable[[np.ndarray], np.ndarray | float]
_MEMORY = 0.9  # of the running estimate of each antenna's turn from one channel to the next


def _overall_phase(ratio: np.ndarray) -> float:
    return float(np.angle(ratio.sum()))


def _free_phases(groups: Groups) -> Aligner:
    """Fits all the phase degeneracies, after a search for the slope, which may wrap many times."""
    null = degeneracies(groups)[1]
    lattice = null.T @ (null @ (groups.positions[:, :2] - groups.positions[:, :2].mean(axis=0)))
    radius = np.linalg.norm(lattice - np.median(lattice, axis=0), axis=1)
    core = radius <= np.percentile(radius, 75)
    limit = 1.2 * 2 * np.pi / groups.lengths.min()
    slopes = np.linspace(-limit, limit, min(1 + 2 * int(2.5 * limit * radius[core].max()), 301))
    east, north = (np.exp(-1j * np.outer(slopes, axis)) for axis in lattice[core].T)

    @lru_cache(4)  # most solves have the same antennas
    def fitter(mask: bytes) -> np.ndarray:
        return np.linalg.pinv(null[:, np.frombuffer(mask, bool)].T, rcond=1e-6)

    def align(ratio: np.ndarray) -> np.ndarray:
        phase, seen = np.zeros(len(ratio)), ratio != 0
        if abs(ratio.sum()) < 0.8 * seen.sum():
            row, column = divmod(np.abs((east * ratio[core]) @ north.T).argmax(), len(slopes))
            phase = lattice @ slopes[[row, column]]
        phase += np.angle((ratio * np.exp(-1j * phase))[core | ~seen[core].any()].sum())
        for used in (seen & core, seen, seen):
            rest = np.angle(ratio * np.exp(-1j * phase))[used]
            phase += fitter(used.tobytes()) @ rest @ null
        return phase

    return align


class _Continuation:
    """Aligns each solution of one feed with one that is `done`. Arrays are (N_times, N_freq, ...)."""

    def __init__(
        self, gains: np.ndarray, good: np.ndarray, done: np.ndarray, frequencies: np.ndarray, align: Aligner
    ) -> None:
        self._gains, self._good, self._frequencies, self._align = gains, good, frequencies, align
        self._done, self._solved = done, np.asarray(good.any(axis=2))

    def _phasors(self, time: int, channel: int) -> np.ndarray:
        return unit(self._gains[time, channel]) * self._good[time, channel]

    def _follow(self, time: int, channel: int, prediction: np.ndarray) -> None:
        ratio = self._phasors(time, channel) * prediction.conj()
        if ratio.any():
            self._gains[time, channel] *= np.exp(-1j * self._align(ratio))
        self._done[time, channel] = True

    def _along_time(self) -> None:
        for channel in np.flatnonzero((self._solved & ~self._done).any(axis=0) & self._done.any(axis=0)):
            times = np.flatnonzero(self._solved[:, channel])
            for order in (times, times[::-1]):
                for before, time in pairwise(order):
                    if self._done[before, channel] and not self._done[time, channel]:
                        self._follow(time, channel, self._phasors(before, channel))

    def _along_frequency(self, time: int, channels: np.ndarray) -> None:
        n = self._gains.shape[2]
        spacing = np.abs(np.diff(self._frequencies)).min(initial=np.inf)
        latest, seen_at, turn = np.zeros(n, complex), np.zeros(n), np.zeros(n, complex)
        for channel in channels:
            steps = np.abs(self._frequencies[channel] - seen_at) / spacing
            if not self._done[time, channel]:
                if turn.any():
                    self._follow(time, channel, latest * unit(turn) ** np.rint(steps))
                elif latest.any():  # no delays are known yet, so only the overall phase can follow
                    ratio = self._phasors(time, channel) * latest.conj()
                    self._gains[time, channel] *= np.exp(-1j * _overall_phase(ratio))
                    self._done[time, channel] = True
                else:
                    continue
            phasors = self._phasors(time, channel)
            turn = np.where((steps < 1.5) & (phasors != 0), _MEMORY * turn + phasors * latest.conj(), turn)
            latest, seen_at = (
                np.where(phasors != 0, phasors, latest),
                np.where(phasors != 0, self._frequencies[channel], seen_at),
            )

    def run(self) -> None:
        self._along_time()
        for time in range(len(self._done)):
            channels = np.flatnonzero(self._solved[time])
            if not self._done[time, channels].all():
                self._done[time, channels[0]] |= not self._done[time].any()
                self._along_frequency(time, channels)
                self._along_frequency(time, channels[::-1])
                self._along_time()


def _shorten_delays(gains: np.ndarray, good: np.ndarray, frequencies: np.ndarray, align: Aligner) -> None:
    """A slope that grows with frequency is free too: take the one that leaves the antennas the least delay."""
    steps = np.diff(frequencies)
    if len(steps):
        spacing, turn = steps[np.abs(steps).argmin()], np.zeros(gains.shape[2], complex)
        for phasors in (unit(one) * solved for one, solved in zip(gains, good, strict=True)):
            turn += (phasors[1:] * phasors[:-1].conj())[np.abs(steps / spacing) < 1.5].sum(axis=0)
        if turn.any():
            gains *= np.exp(-1j * np.outer((frequencies - frequencies[0]) / spacing, align(unit(turn))))


def choose_reference(groups: Groups, good: np.ndarray) -> int:
    """The antenna solved most often; of those, the nearest to the centre. `good` has antennas first."""
    counts = good.reshape(len(good), -1).sum(axis=1)
    plane = groups.positions[:, :2]
    distance = np.linalg.norm(plane - np.median(plane[counts >= min(counts.max(), 1)], axis=0), axis=1)
    return int(np.lexsort((distance.round(3), -counts))[0])


def fix_phases(
    gains: np.ndarray,
    good: np.ndarray,
    pinned: np.ndarray,
    groups: Groups,
    frequencies: np.ndarray,
    reference: int,
    before: np.ndarray | None = None,
) -> None:
    """Sets the free phases of one feed's gains, in place. `gains` and `good` are (N_times, N_freq, N_ant).

    Solutions whose slopes are not `pinned`, by the sky or the user, continue their neighbours'. Then the
    reference antenna gets zero phase, and where it is flagged the other antennas continue their neighbours.
    `before` are final gains of an earlier time, with zero for a flag.
    """
    own, anchored = gains, good[:, :, reference].copy()
    if before is not None:
        known = before.any(axis=1)
        gains, good = np.vstack([before[None], gains]), np.vstack([before[None] != 0, good])
        pinned, anchored = np.vstack([known, pinned]), np.vstack([known, anchored])
    solved = good.any(axis=2)
    if (solved & ~pinned).any():
        align = _free_phases(groups)
        _Continuation(gains, good, solved & pinned, frequencies, align).run()
        if not (solved & pinned).any():
            _shorten_delays(gains, good, frequencies, align)
    gains *= np.where(good[:, :, reference], unit(gains[:, :, reference]).conj(), 1)[:, :, None]
    _Continuation(gains, good, anchored, frequencies, _overall_phase).run()
    if before is not None:
        own[:] = gains[1:]
