"""Choosing the phases that the data leave free, so that gains run smoothly through time and frequency."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from corrcal.model.degeneracies import degeneracies
from corrcal.model.delays import unit
from corrcal.model.groups import Groups
from corrcal.model.quality import Reason, Solutions

# Takes phasors of a solution over its prediction, zero where either is missing; returns the phase to remove.
Aligner = Callable[[np.ndarray], np.ndarray | float]
_MEMORY = 0.9  # of the running estimate of each antenna's turn from one channel to the next


def _overall_phase(ratio: np.ndarray) -> float:
    return float(np.angle(ratio.sum()))


def _free_phases(groups: Groups) -> Aligner:
    """Return an aligner that fits all the phase degeneracies. It first searches for the slope, which may wrap."""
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
        phase = np.zeros(len(ratio))
        seen = ratio != 0
        if abs(ratio.sum()) < 0.8 * seen.sum():
            row, column = divmod(np.abs((east * ratio[core]) @ north.T).argmax(), len(slopes))
            phase = lattice @ slopes[[row, column]]
        phase += np.angle((ratio * np.exp(-1j * phase))[core | ~seen[core].any()].sum())
        for used in (seen & core, seen, seen):
            residual = np.angle(ratio * np.exp(-1j * phase))[used]
            phase += fitter(used.tobytes()) @ residual @ null
        return phase

    return align


class _Continuation:
    """Aligns each solution of one feed with one that is `done`. Arrays are (N_times, N_freq, ...)."""

    def __init__(
        self, gains: np.ndarray, good: np.ndarray, done: np.ndarray, frequencies: np.ndarray, align: Aligner
    ) -> None:
        self._gains = gains
        self._good = good
        self._done = done
        self._solved = np.asarray(good.any(axis=2))
        self._frequencies = frequencies
        self._align = align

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
        n_antennas = self._gains.shape[2]
        spacing = np.abs(np.diff(self._frequencies)).min(initial=np.inf)
        latest = np.zeros(n_antennas, complex)  # each antenna's last phasor
        seen_at = np.zeros(n_antennas)  # the frequency of that
        turn = np.zeros(n_antennas, complex)  # its change of phase from one channel to the next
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
            latest = np.where(phasors != 0, phasors, latest)
            seen_at = np.where(phasors != 0, self._frequencies[channel], seen_at)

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
        spacing = steps[np.abs(steps).argmin()]
        turn = np.zeros(gains.shape[2], complex)
        for time in range(len(gains)):
            phasors = unit(gains[time]) * good[time]
            turn += (phasors[1:] * phasors[:-1].conj())[np.abs(steps / spacing) < 1.5].sum(axis=0)
        if turn.any():
            gains *= np.exp(-1j * np.outer((frequencies - frequencies[0]) / spacing, align(unit(turn))))


def choose_reference(groups: Groups, good: np.ndarray) -> int:
    """Return the index of the antenna that is solved most often, and of those the nearest to the array's centre.

    `good` marks the solved gains, and has antennas on its first axis.
    """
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
    """Set the free phases of one feed's gains, in place. `gains` and `good` are (N_times, N_freq, N_ant).

    Solutions whose slopes are not `pinned`, by the sky or the user, continue their neighbours' slopes.
    Then the reference antenna gets zero phase. Where it is flagged, the other antennas continue their neighbours.
    `before` are the (N_freq, N_ant) final gains of an earlier time, with zero for a flag.
    """
    result = gains
    anchored = good[:, :, reference].copy()
    if before is not None:
        known = before.any(axis=1)
        gains = np.vstack([before[None], gains])
        good = np.vstack([before[None] != 0, good])
        pinned = np.vstack([known, pinned])
        anchored = np.vstack([known, anchored])
    solved = good.any(axis=2)
    if (solved & ~pinned).any():
        align = _free_phases(groups)
        _Continuation(gains, good, solved & pinned, frequencies, align).run()
        if not (solved & pinned).any():
            _shorten_delays(gains, good, frequencies, align)
    gains *= np.where(good[:, :, reference], unit(gains[:, :, reference]).conj(), 1)[:, :, None]
    _Continuation(gains, good, anchored, frequencies, _overall_phase).run()
    if before is not None:
        result[:] = gains[1:]


def _nearest_gains(gains: np.ndarray, last: bool) -> np.ndarray:
    """Return each channel's first or last solve, from (N_ant, N_freq, N_times, N_feeds) with zero for a flag."""
    in_order = gains[:, :, ::-1] if last else gains
    nearest = np.asarray(in_order.any(axis=0)).argmax(axis=1)
    return np.take_along_axis(in_order, nearest[None, :, None], axis=2)[:, :, 0]


class Anchor(NamedTuple):
    """What the phases of later gains continue, so that they run on through a whole night."""

    reference: int | None = None  # the index of the antenna with zero phase
    gains: np.ndarray | None = None  # (N_ant, N_freq, N_feeds) each channel's latest solve, with zero for a flag

    def after(self, gains: np.ndarray, reference: int) -> "Anchor":
        """Return the anchor that follows these (N_ant, N_freq, N_times, N_feeds) gains, which are zero if flagged."""
        if not gains.any():
            return self
        latest = _nearest_gains(gains, last=True)
        if self.gains is not None:
            latest = np.where(latest.any(axis=0), latest, self.gains)
        return Anchor(reference, latest)

    def next_reference(self, asked: int | None, solutions: Solutions, groups: Groups) -> int:
        """Return the reference for these solutions: the antenna that was asked for, as soon as it has gains."""
        good = solutions.quality.reason == Reason.SOLVED
        if asked is not None and good[asked].any():
            return asked
        return choose_reference(groups, good) if self.reference is None else self.reference


def _fix_every_feed(solutions: Solutions, good: np.ndarray, pinned: np.ndarray, groups: Groups, anchor: Anchor) -> None:
    assert anchor.reference is not None
    for feed in range(good.shape[3]):
        arrays = solutions.gains[..., feed].T, good[..., feed].T, pinned[..., feed].T
        before = None if anchor.gains is None else anchor.gains[..., feed].T
        fix_phases(*arrays, groups, solutions.quality.frequencies, anchor.reference, before)


def set_phases(solutions: Solutions, groups: Groups, anchor: Anchor) -> None:
    """Set the free phases of per-channel gains so that they continue the anchor, and flagged gains to 1, in place."""
    good = solutions.quality.reason == Reason.SOLVED
    _fix_every_feed(solutions, good, solutions.is_pointed, groups, anchor)
    solutions.gains[~good] = 1.0


def set_overall_phase(smooth: Solutions, per_channel: Solutions, groups: Groups, reference: int) -> None:
    """Give the reference antenna zero phase in smooth gains, in place. They are NaN where there is no model.

    Their slopes stay as they are. Where the reference has no model, the phase follows that of the per-channel gains.
    """
    guide = _nearest_gains(per_channel.unflagged_gains(), last=False)
    has_model = ~np.isnan(smooth.gains)
    smooth.gains[~has_model] = 1.0
    _fix_every_feed(smooth, has_model, np.ones(smooth.quality.chi2.shape, bool), groups, Anchor(reference, guide))
    smooth.gains[~has_model] = np.nan
