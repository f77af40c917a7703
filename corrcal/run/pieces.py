"""The pieces of a joint solve, each one feed, band and span; and refitting their integrations on the workers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any

import numpy as np

from corrcal.joint import degenerate, partition
from corrcal.joint.partition import Band
from corrcal.model.quality import Quality, Reason, Solutions
from corrcal.model.windows import quantile
from corrcal.run.batches import file_of
from corrcal.run.chunk import Work
from corrcal.run.refits import Refit, refit
from corrcal.run.spans import Span
from corrcal.run.tasks import workers_worth_starting
from corrcal.support.store import Store
from corrcal.support.workers import Execution, Failure, attempt, run_tasks

_STEADY_SCALES = 4  # time scales over which the echoes are taken as steady


@dataclass(eq=False)
class Piece:
    """It gathers its integrations as they are refitted."""

    feed: int
    band: Band
    times: np.ndarray  # places in the run
    modes: np.ndarray
    gains: np.ndarray  # (N_times, N_ant, N_freq), NaN where flagged
    autos: np.ndarray
    errors: np.ndarray  # (N_ant, N_delays) summed over the times
    mode_errors: np.ndarray
    counts: np.ndarray  # (N_ant,) of those times
    nonredundancy: np.ndarray  # (N_times,)
    n_independent: list[float] = field(default_factory=list)
    shifts: list[np.ndarray] = field(default_factory=list)  # of the sky, at the times that nothing points
    failed: list[int] = field(default_factory=list)

    def at(self, time: int) -> tuple[slice, np.ndarray, int, int]:
        return slice(None), self.band.channels, time, self.feed

    def variances(self, quality: Quality, time: int) -> np.ndarray:
        """Of the per-channel gains."""
        where = self.at(time)
        variance = quality.amplitude_error[where].astype(float) ** 2 + quality.phase_error[where] ** 2
        return np.where(
            (quality.reason[where] == Reason.SOLVED) & (variance > 0) & (variance < np.inf), variance, np.nan
        )

    def gather(self, place: int, result: dict[str, np.ndarray], pointed: bool) -> None:
        self.gains[place], self.nonredundancy[place] = result["gains"], result["nonredundancy"]
        # Single precision holds the ripples only once the level is gone.
        self.autos[place] = result["autos"] - quantile(result["autos"])[:, None]
        present = (~np.isnan(result["gains"])).any(axis=1)
        self.errors[present] += result["errors"][present]
        self.mode_errors += result["mode_errors"]
        self.counts += present
        self.shifts += [result["shift"]] * (not pointed)
        self.n_independent.append(float(result["n_independent"]))

    def span(self, quality: Quality, ignore_autos: bool) -> Span:
        variances = self.variances(quality, self.times[len(self.times) // 2])
        return Span(
            grid=self.band.grid,
            seconds=(quality.times[self.times] - quality.times[0]) * 86400,
            gains=self.gains,
            autos=None if ignore_autos else self.autos,
            auto_noise=0.25 / max(float(np.median(self.n_independent)), 1.0),
            errors=np.where(self.counts[:, None] > 0, self.errors, 1.0) / np.maximum(self.counts, 1)[:, None],
            mode_errors=self.mode_errors / len(self.n_independent),
            shapes=np.nan_to_num(variances / quantile(variances)[:, None], nan=1.0),
            modes=self.modes,
        )


def divide(solutions: Solutions, positions: np.ndarray, time_scale: float) -> Iterator[Piece]:
    """A span's bands come in order of frequency."""
    quality, n = solutions.quality, len(positions)
    for feed in range(len(quality.polarizations)):
        for span in partition.spans((quality.times - quality.times[0]) * 86400, _STEADY_SCALES * time_scale):
            solved = (quality.reason[:, :, span, feed] == Reason.SOLVED).transpose(2, 0, 1)
            for band in partition.bands(quality.frequencies, solved.any(axis=(0, 1))):
                good, size = solved[:, :, band.channels], len(band.grid.delays)
                times, good = span[good.any(axis=(1, 2))], good[good.any(axis=(1, 2))]
                gains = np.where(good, [solutions.gains[:, band.channels, time, feed] for time in times], np.nan)
                sums = np.zeros((n, size)), np.zeros((3, size)), np.zeros(n), np.full(len(times), np.nan)
                modes = degenerate.modes(positions, good.any(axis=(0, 2)))
                yield Piece(feed, band, times, modes, gains, np.full(gains.shape, np.nan, np.float32), *sums)


def _refit_batch(work: Work, tasks: list[Refit]) -> list[dict[str, np.ndarray] | Failure]:
    return [attempt(refit, work, task) for task in tasks]


def _refitted(
    work: Work, tasks: dict[str, Refit], workers: int | None, scheduler: str | None
) -> Iterator[tuple[str, Any]]:
    """Those that share a band of one of CHORD's files go together."""
    together: dict[str, list[str]] = {}
    for key, task in tasks.items():
        shared = f"{file_of(work, task.time)}-{task.band.channels[0]}"
        together.setdefault(shared if work.source.observation.chord_parts else key, []).append(key)
    batches = {name: [tasks[key] for key in keys] for name, keys in together.items()}
    for name, results in run_tasks(_refit_batch, work, batches, workers, scheduler):
        yield from zip(together[name], repeat(results) if isinstance(results, Failure) else results, strict=False)


def refit_all(
    work: Work, solutions: Solutions, pieces: list[Piece], execution: Execution, store: Store | None
) -> dict[str, Failure]:
    """What `store` holds is not refitted again, and what is refitted goes there. Returns the tasks that failed."""
    quality, failures, tasks, homes = solutions.quality, {}, {}, {}
    pinned = solutions.evidence.held | np.isfinite(quality.sky_correlation)
    for piece in pieces:
        for place, time in enumerate(piece.times):
            typical = np.nan_to_num(quantile(piece.variances(quality, time)), nan=1.0)
            pointed = bool(pinned[piece.at(time)[1:]].any())
            task = Refit(time, piece.feed, piece.band, piece.modes, piece.gains[place], typical, pointed)
            tasks[task.key], homes[task.key] = task, (piece, place)
    missing = {key: task for key, task in tasks.items() if store is None or key not in store}
    stored = ((key, store[key]) for key in tasks if key not in missing) if store else ()
    workers = workers_worth_starting(work, sum(len(task.band.channels) for task in missing.values()), execution.workers)
    for done, (key, result) in enumerate(chain(stored, _refitted(work, missing, workers, execution.scheduler)), 1):
        piece, place = homes[key]
        if isinstance(result, Failure):
            failures[key], piece.gains[place] = result, np.nan
            piece.failed.append(tasks[key].time)
        else:
            if store is not None and key in missing:
                store[key] = result
            piece.gather(place, result, tasks[key].pointed)
        execution.progress(done, len(tasks))
    return failures
