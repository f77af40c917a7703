"""The joint solve: refit each integration across its band, average in time, and fit each span's structure."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from corrcal.joint import partition, times
from corrcal.joint.features import MOST_LINES
from corrcal.joint.structure import Structure
from corrcal.judge import error_bars, smoothness
from corrcal.model.quality import Quality, Reason, Solutions
from corrcal.run.chunk import Work
from corrcal.run.pieces import Piece, cuts, free_delays, refit_all
from corrcal.run.spans import Drifting, average, fit_span
from corrcal.run.tasks import workers_worth_starting
from corrcal.support.store import Store
from corrcal.support.workers import Execution, Failure, run_tasks

_STEADY_SCALES = 4  # time scales over which the echoes are taken as steady
Fitted = tuple[Drifting, Structure] | Failure | None  # a piece's; None if none of its refits stands


class Smoothing(NamedTuple):
    time_scale: float
    ignore_autos: bool

    @property
    def longest_span(self) -> float:
        return _STEADY_SCALES * self.time_scale


def _write(solutions: Solutions, piece: Piece, drifting: Drifting, found: Structure) -> None:
    """Puts a piece's gains and their errors in place, over those of the band before."""
    quality, drift, band = solutions.quality, drifting.drift, piece.cut.band
    shapes, share = times.drift_shapes(band.grid), band.share
    for place, time in enumerate(piece.times):
        where, usable = piece.cut.at(time), ~drifting.changed[place, :, None] & ~np.isnan(piece.gains[place])
        gains = np.where(usable, np.exp(found.logs + drift.terms[place] @ shapes + 1j * drifting.ramps), np.nan)
        solutions.gains[where] = partition.blended(solutions.gains[where], gains, share)
        # The mean has its share of a time's variance already.
        of_drift = (drifting.variance * np.maximum(drift.noise[place] - 1 / drifting.counts, 0))[:, None]
        if np.isfinite(unequal := piece.nonredundancy[place]):
            quality.nonredundancy[where[1:]] = np.where(usable.any(axis=0), unequal, quality.nonredundancy[where[1:]])
        unseen = error_bars.INTO_AMPLITUDE * np.nan_to_num(quality.nonredundancy[where[1:]]) ** 2
        for errors, more in ((quality.amplitude_error, of_drift + unseen), (quality.phase_error, 2 * of_drift)):
            errors[where] = np.where(usable & (share > 0.5), np.sqrt(found.variance / 2 + more), errors[where])


def _record(quality: Quality, piece: Piece, found: Structure) -> None:
    for antenna, features in enumerate(found.reflections):
        order = np.argsort(-np.abs(features.amplitudes))[:MOST_LINES]
        quality.reflection_delay[antenna, : len(order), piece.cut.feed] = features.delays[order]
        quality.reflection_amplitude[antenna, : len(order), piece.cut.feed] = np.abs(features.amplitudes[order])


def _typical(pieces: list[Piece]) -> Piece:
    """Of those that have about the most gains, the middle one."""
    large = [piece for piece in pieces if piece.gains.size > 0.9 * max(one.gains.size for one in pieces)]
    return large[len(large) // 2]


def _in_delay(solutions: Solutions, piece: Piece, late: float) -> np.ndarray:
    """Of every feed, in the middle of the piece."""
    where = np.s_[:, piece.cut.band.channels, piece.times[len(piece.times) // 2]]
    gains = np.where(solutions.quality.reason[where] == Reason.SOLVED, solutions.gains[where], np.nan)
    return np.stack(
        [times.delay_power(piece.cut.band.grid, gains[..., feed], late) for feed in range(gains.shape[2])], axis=-1
    )


def _blank(solutions: Solutions) -> Solutions:
    """With no gains yet, and its own copies of what will change."""
    quality, (n, _, _, n_feeds) = solutions.quality, solutions.gains.shape
    changes = {
        name: getattr(quality, name).copy() for name in ("reason", "amplitude_error", "phase_error", "nonredundancy")
    }
    changes |= {
        name: np.full((n, MOST_LINES, n_feeds), np.nan) for name in ("reflection_delay", "reflection_amplitude")
    }
    quality = replace(quality, **changes, autos_set_aside=np.zeros((n, n_feeds), bool))
    return replace(solutions, gains=np.full(solutions.gains.shape, np.nan, complex), quality=quality)


@np.errstate(invalid="ignore", divide="ignore")  # NaN marks the flags
def with_smooth_gains(
    before: Solutions, pieces: list[Piece], fitted: list[Fitted]
) -> tuple[Solutions, list[str], dict[str, Failure]]:
    """The smooth solutions, whose phases need a reference again; warnings; and the fits that failed."""
    out, (stepped, jumped), failures = _blank(before), np.zeros((2, len(before.gains)), bool), {}
    alive = [piece for piece in pieces if piece.tally.counts.any()]
    for number, (piece, result) in enumerate(zip(pieces, fitted, strict=True)):
        if isinstance(result, Failure):
            failures[f"joint-span{number}"], piece.failed = result, piece.times.tolist()
        elif result and piece in alive:
            drifting, found = result
            _write(out, piece, drifting, found)
            if piece is _typical([one for one in alive if one.cut.feed == piece.cut.feed]):
                _record(out.quality, piece, found)
            out.quality.autos_set_aside[:, piece.cut.feed] |= found.set_aside
            stepped, jumped = stepped | [bool(one.steps) for one in found.reflections], jumped | drifting.drift.jumped
    reason = out.quality.reason
    for where in (piece.cut.at(time) for piece in pieces for time in piece.failed):
        reason[where] = np.where(reason[where] == Reason.SOLVED, Reason.FAILED, reason[where])
    out, shown = out.flagging(np.isnan(out.gains), Reason.NOT_SMOOTH), _typical(pieces)
    out.gains[out.quality.reason != Reason.SOLVED] = 1
    late = -1.0 if np.nansum(np.sign(out.quality.reflection_delay[:, 0])) < 0 else 1.0
    power, delays = [_in_delay(one, shown, late) for one in (before, out)], np.fft.fftshift(shown.cut.band.grid.delays)
    out = replace(out, quality=replace(out.quality, delays=delays, delay_power=np.array(power, np.float32)))
    bands = [piece.cut.band for piece in pieces]
    about = (smoothness.about_a_band(out.quality.frequencies[one.channels], 1 / one.grid.resolution) for one in bands)
    return out, [*dict.fromkeys(chain(*about)), *smoothness.about_the_gains(out.quality, stepped, jumped)], failures


@np.errstate(invalid="ignore", divide="ignore")
def smooth(
    work: Work, settings: Smoothing, before: Solutions, execution: Execution, store: Store | None
) -> tuple[Solutions, list[str], dict[str, Failure]]:
    """The whole joint solve, of a run that is held in memory. It returns what `with_smooth_gains` does."""
    positions, quality = work.source.groups.positions, before.quality
    pieces = [
        Piece.of(before, cut, span)
        for span in partition.spans((quality.times - quality.times[0]) * 86400, settings.longest_span)
        for cut in cuts((quality.reason[:, :, span] == Reason.SOLVED).any(axis=2), quality.frequencies, positions)
    ]
    failures, averages, drifts = refit_all(work, before, pieces, execution, store), {}, {}
    for number, piece in enumerate(pieces):
        if piece.tally.counts.any():
            shifts = [shift for one in pieces if one.cut.feed == piece.cut.feed for shift in one.shifts]
            piece.gains *= piece.cut.turn(free_delays(shifts, positions), quality.frequencies)
            variances = piece.cut.variances(quality, piece.times[len(piece.times) // 2])
            autos = None if settings.ignore_autos else piece.autos
            span = piece.tally.span(quality.times[piece.times], piece.gains, autos, variances)
            averages[str(number)], drifts[str(number)] = average(span, settings.time_scale)
    workers = workers_worth_starting(work, sum(len(piece.cut.band.channels) for piece in pieces), execution.workers)
    fitted: list[Fitted] = [None] * len(pieces)
    for key, found in run_tasks(fit_span, None, averages, workers, execution.scheduler):
        fitted[int(key)] = found if isinstance(found, Failure) else (drifts[key], found)
    out, messages, lost = with_smooth_gains(before, pieces, fitted)
    return out, messages, failures | lost
