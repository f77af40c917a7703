"""Choosing the phases that the data leave free, so that gains run smoothly through time and frequency."""

import numpy as np

from corrcal.array.continuation import FreePhases, all_free_phases, continue_phases, free_part, overall_phase
from corrcal.array.delays import unit
from corrcal.array.groups import Groups
from corrcal.records.anchor import Anchor, nearest_gains
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason

_AS_OFTEN = 0.97  # of the most solves that any antenna has, so that a few flags do not change the reference


def _shorten_delays(phasors: np.ndarray, frequencies: np.ndarray, free: FreePhases) -> None:
    """A slope that grows with frequency is free too: take the one that leaves the antennas the least delay."""
    steps = np.diff(frequencies)
    if len(steps):
        spacing = steps[np.abs(steps).argmin()]
        turn = (phasors[:, 1:] * phasors[:, :-1].conj())[:, np.abs(steps / spacing) < 1.5].sum(axis=(0, 1))
        if turn.any():
            phasors *= np.exp(
                -1j * np.outer((frequencies - frequencies[0]) / spacing, free_part(free, unit(turn), False))
            )


def choose_reference(groups: Groups, good: np.ndarray) -> int:
    """Return the index of the antenna that is nearest to the array's centre, of those that are solved most often.

    `good` marks the solved gains, and has antennas on its first axis.
    """
    counts = good.reshape(len(good), -1).sum(axis=1)
    plane = groups.positions[:, :2]
    distance = np.linalg.norm(plane - np.median(plane[counts >= min(counts.max(), 1)], axis=0), axis=1)
    return int(np.where(counts >= _AS_OFTEN * counts.max(), distance.round(3), np.inf).argmin())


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
    sizes = np.abs(gains)
    phasors = np.where(good, gains / sizes, 0)
    anchored = good[:, :, reference]
    if before is not None:
        known = before.any(axis=1)
        phasors = np.vstack([unit(before)[None], phasors])
        pinned = np.vstack([known, pinned])
        anchored = np.vstack([known, anchored])
    phasors = np.ascontiguousarray(phasors)
    solved = np.asarray(phasors.any(axis=2))
    places = frequencies / np.abs(np.diff(frequencies)).min(initial=np.inf)
    if (solved & ~pinned).any():
        free = all_free_phases(groups)
        continue_phases(free, phasors, solved, np.ascontiguousarray(solved & pinned), places)
        if not (solved & pinned).any():
            _shorten_delays(phasors, frequencies, all_free_phases(groups))
    of_the_reference = phasors[:, :, [reference]]
    phasors *= np.where(of_the_reference != 0, of_the_reference.conj(), 1)
    continue_phases(overall_phase(gains.shape[2]), phasors, solved, np.array(anchored, order="C"), places)
    phasors[:, :, reference].imag[of_the_reference[:, :, 0] != 0] = 0  # exactly, whatever the rounding
    np.copyto(gains, sizes * phasors[-len(gains) :], where=good)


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
    guide = nearest_gains(per_channel.unflagged_gains(), last=False)
    has_model = ~np.isnan(smooth.gains)
    smooth.gains[~has_model] = 1.0
    _fix_every_feed(smooth, has_model, np.ones(smooth.quality.chi2.shape, bool), groups, Anchor(reference, guide))
    smooth.gains[~has_model] = np.nan
