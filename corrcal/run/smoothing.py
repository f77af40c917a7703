"""The joint solve: refit each integration across its band, average in time, and fit each span's structure."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from corrcal.joint import degenerate, partition, times
from corrcal.joint.features import MOST_LINES
from corrcal.joint.partition import Band
from corrcal.joint.structure import Structure
from corrcal.judge import error_bars, smoothness
from corrcal.model.quality import Quality, Reason, Solutions
from corrcal.model.windows import quantile
from corrcal.run.chunk import Work
from corrcal.run.refits import Refit, refit
from corrcal.run.spans import Drifting, Span, average, fit_span
from corrcal.run.tasks import workers_worth_starting
from corrcal.support.store import Store
from corrcal.support.workers import Execution, Failure, run_tasks

_STEADY_SCALES = 4  # time scales over which the echoes are taken as steady


class Smoothing(NamedTuple):
    time_scale: float
    ignore_autos: bool


@dataclass(eq=False)
class _Piece:
    """One feed, band and span, with the sums of its integrations' errors."""

    feed: int
    band: Band
    times: np.ndarray
    modes: np.ndarray
    errors: np.ndarray
    mode_errors: np.ndarray
    counts: np.ndarray  # (N_ant,)
    n_independent: list[float] = field(default_factory=list)
    shifts: list[np.ndarray] = field(default_factory=list)  # of the sky, at the times that nothing points

    def at(self, time: int) -> tuple[slice, np.ndarray, int, int]:
        return slice(None), self.band.channels, time, self.feed


def _pieces(work: Work, quality: Quality, seconds: np.ndarray, time_scale: float) -> Iterator[_Piece]:
    for feed in range(len(quality.polarizations)):
        for span in partition.spans(seconds, _STEADY_SCALES * time_scale):
            good = quality.reason[:, :, span[0] : span[-1] + 1, feed] == Reason.SOLVED
            for band in partition.bands(quality.frequencies, good.any(axis=(0, 2))):
                present, size = good.any(axis=2)[:, band.channels].any(axis=1), len(band.grid.delays)
                modes, solved = (
                    degenerate.modes(work.source.groups.positions, present),
                    good.any(axis=0)[band.channels].any(axis=0),
                )
                yield _Piece(
                    feed,
                    band,
                    span[solved],
                    modes,
                    np.zeros((len(present), size)),
                    np.zeros((3, size)),
                    np.zeros(len(present)),
                )


def _variances(solutions: Solutions, piece: _Piece, time: int) -> np.ndarray:
    quality, where = solutions.quality, piece.at(time)
    variance = quality.amplitude_error[where].astype(float) ** 2 + quality.phase_error[where] ** 2
    return np.where((quality.reason[where] == Reason.SOLVED) & (variance > 0) & (variance < np.inf), variance, np.nan)


def _refit_all(
    work: Work, solutions: Solutions, pieces: list[_Piece], execution: Execution, store: Store | None
) -> tuple[np.ndarray, dict[str, Failure]]:
    """Changes `solutions` in place, whose flagged gains must be NaN. Returns the autocorrelations' logarithms."""
    gains, quality, failures = solutions.gains, solutions.quality, {}
    pinned, autos = (
        solutions.evidence.held | np.isfinite(quality.sky_correlation),
        np.full(gains.shape, np.nan, np.float32),
    )
    tasks: dict[str, tuple[_Piece, Refit]] = {}
    for piece in pieces:
        for time in piece.times:
            typical = np.nan_to_num(quantile(_variances(solutions, piece, time)), nan=1.0)
            pointed = bool(pinned[piece.at(time)[1:]].any())
            task = Refit(time, piece.feed, piece.band, piece.modes, gains[:, :, time, piece.feed], typical, pointed)
            tasks[task.key] = piece, task
    stored = [key for key in tasks if store is not None and key in store]
    missing = {key: tasks[key][1] for key in sorted(tasks.keys() - stored, key=lambda key: tasks[key][1].time)}
    workers = workers_worth_starting(work, sum(len(task.band.channels) for task in missing.values()), execution.workers)
    results = chain(
        ((key, store[key]) for key in stored) if store else (),
        run_tasks(refit, work, missing, workers, execution.scheduler),
    )
    for done, (key, result) in enumerate(results, 1):
        piece, task = tasks[key]
        where, before = piece.at(task.time), ~np.isnan(task.gains[:, piece.band.channels])
        if isinstance(result, Failure):
            failures[key], gains[where] = result, np.nan
            quality.reason[where] = np.where(before, Reason.FAILED, quality.reason[where])
        else:
            if store is not None and key in missing:
                store[key] = result
            gains[where], present = result["gains"], (~np.isnan(result["gains"])).any(axis=1)
            # Single precision holds the ripples only once the level is gone.
            autos[where] = result["autos"] - quantile(result["autos"])[:, None]
            piece.errors[present] += result["errors"][present]
            piece.mode_errors += result["mode_errors"]
            piece.counts += present
            piece.shifts += [result["shift"]] * (not task.pointed)
            piece.n_independent.append(float(result["n_independent"]))
            if np.isfinite(result["nonredundancy"]):
                quality.nonredundancy[where[1:]] = np.where(before.any(axis=0), result["nonredundancy"], np.nan)
        execution.progress(done, len(tasks))
    return autos, failures


def _span(solutions: Solutions, piece: _Piece, seconds: np.ndarray, autos: np.ndarray | None) -> Span:
    variances = _variances(solutions, piece, piece.times[len(piece.times) // 2])
    errors = np.where(piece.counts[:, None] > 0, piece.errors, 1.0) / np.maximum(piece.counts, 1)[:, None]
    return Span(
        grid=piece.band.grid,
        channels=piece.band.channels,
        seconds=seconds[piece.times],
        gains=[solutions.gains[:, :, time, piece.feed] for time in piece.times],
        autos=None if autos is None else [autos[:, :, time, piece.feed] for time in piece.times],
        auto_noise=0.25 / max(float(np.median(piece.n_independent)), 1.0),
        errors=errors,
        mode_errors=piece.mode_errors / len(piece.n_independent),
        shapes=np.nan_to_num(variances / quantile(variances)[:, None], nan=1.0),
        modes=piece.modes,
    )


def _write(solutions: Solutions, piece: _Piece, drifting: Drifting, found: Structure) -> None:
    """Puts a span's gains and their errors in place."""
    quality, shapes, drift = solutions.quality, times.drift_shapes(piece.band.grid), drifting.drift
    # The variance of one time's amplitude, phase or delay, of which the mean has its share already.
    of_a_term = piece.errors[:, 0] / np.maximum(piece.counts, 1) / len(piece.band.channels) / 2
    for place, time in enumerate(piece.times):
        where, usable = piece.at(time), ~drifting.changed[place, :, None] & ~np.isnan(solutions.gains[piece.at(time)])
        logs = found.logs + drift.terms[place] @ shapes + 1j * drifting.ramps
        solutions.gains[where] = np.where(usable, np.exp(logs), np.nan)
        of_drift = (of_a_term * np.maximum(drift.noise[place] - 1 / drifting.counts, 0))[:, None]
        unseen = error_bars.INTO_AMPLITUDE * np.nan_to_num(quality.nonredundancy[where[1:]]) ** 2
        for errors, more in ((quality.amplitude_error, of_drift + unseen), (quality.phase_error, 2 * of_drift)):
            errors[where] = np.where(usable, np.sqrt(found.variance / 2 + more), errors[where])


def _centre_the_sky(work: Work, solutions: Solutions, pieces: list[_Piece]) -> None:
    """Without a catalogue, a delay that grows across the array is free, and would move the sky past the horizon."""
    plane, frequencies = work.source.groups.positions[:, :2], solutions.quality.frequencies
    for feed in range(solutions.gains.shape[3]):
        own = [piece for piece in pieces if piece.feed == feed]
        if own and all(len(piece.shifts) == len(piece.n_independent) for piece in own):
            delays = plane @ np.median([shift for piece in own for shift in piece.shifts], axis=0)
            solutions.gains[..., feed] *= np.exp(-2j * np.pi * np.outer(delays, frequencies - frequencies.mean()))[
                ..., None
            ]


def _record(quality: Quality, feed: int, found: Structure) -> None:
    quality.autos_set_aside[:, feed] |= found.set_aside
    quality.reflection_delay[..., feed] = quality.reflection_amplitude[..., feed] = np.nan
    for antenna, features in enumerate(found.reflections):
        order = np.argsort(-np.abs(features.amplitudes))[:MOST_LINES]
        quality.reflection_delay[antenna, : len(order), feed] = features.delays[order]
        quality.reflection_amplitude[antenna, : len(order), feed] = np.abs(features.amplitudes[order])


def _in_delay(gains: np.ndarray, piece: _Piece) -> np.ndarray:
    """Of every feed, in the middle of the piece."""
    middle = gains[:, piece.band.channels, piece.times[len(piece.times) // 2]]
    return np.stack([times.delay_power(piece.band.grid, middle[..., feed]) for feed in range(gains.shape[3])], axis=-1)


def smooth(
    work: Work, settings: Smoothing, solutions: Solutions, execution: Execution, store: Store | None
) -> tuple[Solutions, list[str], dict[str, Failure]]:
    """The smooth solutions, whose phases need a reference again; warnings; and the tasks that failed."""
    before, (n, _, _, n_feeds) = solutions.quality, solutions.gains.shape
    seconds, copied = (
        (before.times - before.times[0]) * 86400,
        ("reason", "amplitude_error", "phase_error", "nonredundancy"),
    )
    pieces, gains = list(_pieces(work, before, seconds, settings.time_scale)), solutions.gains
    messages = [
        one
        for piece in pieces
        for one in smoothness.about_a_band(before.frequencies[piece.band.channels], 1 / piece.band.grid.resolution)
    ]
    widest = max(pieces, key=lambda piece: (piece.band.grid.n_slots, len(piece.times)))
    quality = replace(
        before,
        **{name: getattr(before, name).copy() for name in copied},
        reflection_delay=np.full((n, MOST_LINES, n_feeds), np.nan),
        reflection_amplitude=np.full((n, MOST_LINES, n_feeds), np.nan),
        autos_set_aside=np.zeros((n, n_feeds), bool),
        delays=np.fft.fftshift(widest.band.grid.delays),
        delay_power=np.zeros((2, n, len(widest.band.grid.delays), n_feeds), np.float32),
    )
    solutions = replace(solutions, gains=np.where(before.reason == Reason.SOLVED, gains, np.nan), quality=quality)
    with np.errstate(invalid="ignore", divide="ignore"):
        quality.delay_power[0] = _in_delay(solutions.gains, widest)
        autos, failures = _refit_all(work, solutions, pieces, execution, store)
        pieces = [piece for piece in pieces if piece.counts.any()]
        _centre_the_sky(work, solutions, pieces)
        spans = (_span(solutions, piece, seconds, None if settings.ignore_autos else autos) for piece in pieces)
        averages = {f"span{number}": average(span, settings.time_scale) for number, span in enumerate(spans)}
        workers = workers_worth_starting(work, sum(len(piece.band.channels) for piece in pieces), execution.workers)
        tasks = {key: averaged for key, (averaged, _) in averages.items()}
        fitted = dict(run_tasks(fit_span, None, tasks, workers, execution.scheduler))
        stepped, jumped = np.zeros(n, bool), np.zeros(n, bool)
        # The widest band is last, so that its reflections are those recorded.
        for piece, key in sorted(
            zip(pieces, averages, strict=True), key=lambda pair: (pair[0].band.grid.n_slots, len(pair[0].times))
        ):
            if isinstance(found := fitted[key], Failure):
                failures[f"joint-{key}"] = found
                for where in map(piece.at, piece.times):
                    quality.reason[where] = np.where(
                        np.isnan(solutions.gains[where]), quality.reason[where], Reason.FAILED
                    )
                continue
            _write(solutions, piece, averages[key][1], found)
            _record(quality, piece.feed, found)
            stepped, jumped = (
                stepped | [bool(one.steps) for one in found.reflections],
                jumped | averages[key][1].drift.jumped,
            )
        quality.delay_power[1] = _in_delay(solutions.gains, widest)
    solutions = solutions.flagging(np.isnan(solutions.gains), Reason.NOT_SMOOTH)
    solutions.gains[solutions.quality.reason != Reason.SOLVED] = 1
    return (
        solutions,
        [*dict.fromkeys(messages), *smoothness.about_the_gains(solutions.quality, stepped, jumped)],
        failures,
    )
