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
from corrcal.run.pieces import Piece, divide, refit_all
from corrcal.run.spans import Drifting, average, fit_span
from corrcal.run.tasks import workers_worth_starting
from corrcal.support.store import Store
from corrcal.support.workers import Execution, Failure, run_tasks


class Smoothing(NamedTuple):
    time_scale: float
    ignore_autos: bool


def _centre_the_sky(pieces: list[Piece], positions: np.ndarray, frequencies: np.ndarray) -> None:
    """Without a catalogue, a delay that grows across the array is free, and would move the sky past the horizon."""
    for feed in {piece.feed for piece in pieces}:
        own = [piece for piece in pieces if piece.feed == feed]
        if all(len(piece.shifts) == len(piece.n_independent) for piece in own):
            delays = positions[:, :2] @ np.median([shift for piece in own for shift in piece.shifts], axis=0)
            for piece in own:
                piece.gains *= np.exp(
                    -2j * np.pi * np.outer(delays, frequencies[piece.band.channels] - frequencies.mean())
                )


def _write(solutions: Solutions, piece: Piece, drifting: Drifting, found: Structure) -> None:
    """Puts a piece's gains and their errors in place, over those of the band before."""
    quality, shapes, drift, share = (
        solutions.quality,
        times.drift_shapes(piece.band.grid),
        drifting.drift,
        piece.band.share,
    )
    # The variance of one time's amplitude, phase or delay, of which the mean has its share already.
    of_a_term = piece.errors[:, 0] / np.maximum(piece.counts, 1) / len(share) / 2
    for place, time in enumerate(piece.times):
        where, usable = piece.at(time), ~drifting.changed[place, :, None] & ~np.isnan(piece.gains[place])
        gains = np.where(usable, np.exp(found.logs + drift.terms[place] @ shapes + 1j * drifting.ramps), np.nan)
        solutions.gains[where] = partition.blended(solutions.gains[where], gains, share)
        of_drift = (of_a_term * np.maximum(drift.noise[place] - 1 / drifting.counts, 0))[:, None]
        if np.isfinite(unequal := piece.nonredundancy[place]):
            quality.nonredundancy[where[1:]] = np.where(usable.any(axis=0), unequal, quality.nonredundancy[where[1:]])
        unseen = error_bars.INTO_AMPLITUDE * np.nan_to_num(quality.nonredundancy[where[1:]]) ** 2
        for errors, more in ((quality.amplitude_error, of_drift + unseen), (quality.phase_error, 2 * of_drift)):
            errors[where] = np.where(usable & (share > 0.5), np.sqrt(found.variance / 2 + more), errors[where])


def _record(quality: Quality, piece: Piece, found: Structure) -> None:
    for antenna, features in enumerate(found.reflections):
        order = np.argsort(-np.abs(features.amplitudes))[:MOST_LINES]
        quality.reflection_delay[antenna, : len(order), piece.feed] = features.delays[order]
        quality.reflection_amplitude[antenna, : len(order), piece.feed] = np.abs(features.amplitudes[order])


def _typical(pieces: list[Piece]) -> Piece:
    """Of those that have about the most gains, the middle one."""
    large = [piece for piece in pieces if piece.gains.size > 0.9 * max(one.gains.size for one in pieces)]
    return large[len(large) // 2]


def _in_delay(solutions: Solutions, piece: Piece, late: float) -> np.ndarray:
    """Of every feed, in the middle of the piece."""
    where = np.s_[:, piece.band.channels, piece.times[len(piece.times) // 2]]
    gains = np.where(solutions.quality.reason[where] == Reason.SOLVED, solutions.gains[where], np.nan)
    return np.stack(
        [times.delay_power(piece.band.grid, gains[..., feed], late) for feed in range(gains.shape[2])], axis=-1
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
def smooth(
    work: Work, settings: Smoothing, before: Solutions, execution: Execution, store: Store | None
) -> tuple[Solutions, list[str], dict[str, Failure]]:
    """The smooth solutions, whose phases need a reference again; warnings; and the tasks that failed."""
    positions, frequencies = work.source.groups.positions, before.quality.frequencies
    pieces = list(divide(before, positions, settings.time_scale))
    failures = refit_all(work, before, pieces, execution, store)
    alive = {f"joint-span{number}": piece for number, piece in enumerate(pieces) if piece.counts.any()}
    _centre_the_sky(list(alive.values()), positions, frequencies)
    averages = {
        key: average(piece.span(before.quality, settings.ignore_autos), settings.time_scale)
        for key, piece in alive.items()
    }
    workers = workers_worth_starting(work, sum(len(piece.band.channels) for piece in pieces), execution.workers)
    fitted = dict(
        run_tasks(fit_span, None, {key: one[0] for key, one in averages.items()}, workers, execution.scheduler)
    )

    out, (stepped, jumped) = _blank(before), np.zeros((2, len(positions)), bool)
    for key, piece in alive.items():
        if isinstance(found := fitted[key], Failure):
            failures[key], piece.failed = found, piece.times.tolist()
            continue
        _write(out, piece, drifting := averages[key][1], found)
        if piece is _typical([one for one in alive.values() if one.feed == piece.feed]):
            _record(out.quality, piece, found)
        out.quality.autos_set_aside[:, piece.feed] |= found.set_aside
        stepped, jumped = stepped | [bool(one.steps) for one in found.reflections], jumped | drifting.drift.jumped
    reason = out.quality.reason
    for where in (piece.at(time) for piece in pieces for time in piece.failed):
        reason[where] = np.where(reason[where] == Reason.SOLVED, Reason.FAILED, reason[where])
    out, shown = out.flagging(np.isnan(out.gains), Reason.NOT_SMOOTH), _typical(pieces)
    out.gains[out.quality.reason != Reason.SOLVED] = 1
    late = -1.0 if np.nansum(np.sign(out.quality.reflection_delay[:, 0])) < 0 else 1.0
    power = np.array([_in_delay(one, shown, late) for one in (before, out)], np.float32)
    out = replace(out, quality=replace(out.quality, delays=np.fft.fftshift(shown.band.grid.delays), delay_power=power))
    about = (smoothness.about_a_band(frequencies[one.band.channels], 1 / one.band.grid.resolution) for one in pieces)
    return out, [*dict.fromkeys(chain(*about)), *smoothness.about_the_gains(out.quality, stepped, jumped)], failures
