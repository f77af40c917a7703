"""The pieces of a joint solve, each one feed, band and span; and refitting their integrations on the workers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any, NamedTuple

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


class Cut(NamedTuple):
    """One feed and band."""

    feed: int
    band: Band
    modes: np.ndarray

    def at(self, time: int) -> tuple[slice, np.ndarray, int, int]:
        return slice(None), self.band.channels, time, self.feed

    def variances(self, quality: Quality, time: int) -> np.ndarray:
        """Of the per-channel gains."""
        where = self.at(time)
        variance = quality.amplitude_error[where].astype(float) ** 2 + quality.phase_error[where] ** 2
        return np.where(
            (quality.reason[where] == Reason.SOLVED) & (variance > 0) & (variance < np.inf), variance, np.nan
        )

    def turn(self, delays: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(N_ant, N_freq) factors that take these delays out of the gains."""
        return np.exp(-2j * np.pi * np.outer(delays, frequencies[self.band.channels] - frequencies.mean()))


def cuts(solved: np.ndarray, frequencies: np.ndarray, positions: np.ndarray) -> list[Cut]:
    """`solved` (N_ant, N_freq, N_feeds) marks what has a gain at any time. A feed's come in order of frequency."""
    return [
        Cut(feed, band, degenerate.modes(positions, solved[:, band.channels, feed].max(axis=1)))
        for feed in range(solved.shape[2])
        for band in partition.bands(frequencies, solved[:, :, feed].max(axis=0))
    ]


def levelled(autos: np.ndarray) -> np.ndarray:
    """Single precision holds the ripples only once the level is gone."""
    return np.asarray(autos - quantile(autos)[:, None], np.float32)


class Tally:
    """The errors of a cut's refits, summed over the times."""

    def __init__(self, cut: Cut) -> None:
        self._cut, n, size = cut, cut.modes.shape[1], len(cut.band.grid.delays)
        self._errors, self._mode_errors, self._n_independent = np.zeros((n, size)), np.zeros((3, size)), list[float]()
        self.counts = np.zeros(n)

    def add(self, result: Mapping[str, np.ndarray]) -> None:
        present = (~np.isnan(result["gains"])).any(axis=1)
        self._errors[present] += result["errors"][present]
        self._mode_errors += result["mode_errors"]
        self.counts += present
        self._n_independent.append(float(result["n_independent"]))

    def span(self, times: np.ndarray, gains: Any, autos: Any, variances: np.ndarray) -> Span:
        """`times` are Julian dates, and `variances` those of the per-channel gains in the middle."""
        return Span(
            grid=self._cut.band.grid,
            seconds=(times - times[0]) * 86400,
            gains=gains,
            autos=autos,
            auto_noise=0.25 / max(float(np.median(self._n_independent)), 1.0),
            errors=np.where(self.counts[:, None] > 0, self._errors, 1.0) / np.maximum(self.counts, 1)[:, None],
            mode_errors=self._mode_errors / len(self._n_independent),
            shapes=np.nan_to_num(variances / quantile(variances)[:, None], nan=1.0),
            modes=self._cut.modes,
        )


@dataclass(eq=False)
class Piece:
    """A cut at the times of a span that have gains. It gathers them as they are refitted."""

    cut: Cut
    times: np.ndarray  # places in the run
    gains: np.ndarray  # (N_times, N_ant, N_freq), NaN where flagged
    autos: np.ndarray
    nonredundancy: np.ndarray  # (N_times,)
    tally: Tally
    shifts: list[np.ndarray] = field(default_factory=list)  # of the sky; NaN at a time that something points
    failed: list[int] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)  # of each time's refit

    @classmethod
    def of(cls, solutions: Solutions, cut: Cut, span: np.ndarray) -> "Piece":
        good = np.array([solutions.quality.reason[cut.at(time)] == Reason.SOLVED for time in span])
        times, good = span[good.any(axis=(1, 2))], good[good.any(axis=(1, 2))]
        gains = np.where(good, np.reshape([solutions.gains[cut.at(time)] for time in times], good.shape), np.nan)
        return cls(cut, times, gains, np.full(gains.shape, np.nan, np.float32), np.full(len(times), np.nan), Tally(cut))

    def gather(self, place: int, result: dict[str, np.ndarray], pointed: bool) -> None:
        self.gains[place], self.nonredundancy[place] = result["gains"], result["nonredundancy"]
        self.autos[place] = levelled(result["autos"])
        self.tally.add(result)
        self.shifts.append(result["shift"] * (np.nan if pointed else 1))


def free_delays(shifts: Sequence[np.ndarray], positions: np.ndarray) -> np.ndarray:
    """Without a catalogue, a delay that grows across the array is free, and would move the sky past the horizon."""
    return np.nan_to_num(positions[:, :2] @ np.median(shifts, axis=0)) if shifts else np.zeros(len(positions))


def _refit_batch(work: Work, tasks: list[Refit]) -> list[dict[str, np.ndarray] | Failure]:
    return [attempt(refit, work, task) for task in tasks]


def _refitted(work: Work, tasks: dict[str, Refit], execution: Execution) -> Iterator[tuple[str, Any]]:
    """Those that share a band of one of CHORD's files go together."""
    together: dict[str, list[str]] = {}
    for key, task in tasks.items():
        shared = f"{file_of(work, task.time)}-{task.band.channels[0]}"
        together.setdefault(shared if work.source.observation.chord_parts else key, []).append(key)
    batches = {name: [tasks[key] for key in keys] for name, keys in together.items()}
    workers = workers_worth_starting(work, sum(len(task.band.channels) for task in tasks.values()), execution.workers)
    for name, results in run_tasks(_refit_batch, work, batches, workers, execution.scheduler):
        yield from zip(together[name], repeat(results) if isinstance(results, Failure) else results, strict=False)


def refit_all(
    work: Work,
    solutions: Solutions,
    pieces: list[Piece],
    execution: Execution,
    store: Store | None,
    lost: Mapping[str, Failure] | None = None,
) -> dict[str, Failure]:
    """Returns the tasks that failed. Those in `store`, or known to be `lost`, are not done again; the rest go there."""
    quality, failures, tasks, homes, lost = solutions.quality, {}, {}, {}, lost or {}
    pinned = solutions.evidence.held | np.isfinite(quality.sky_correlation)
    for piece in pieces:
        for place, time in enumerate(piece.times):
            typical = np.nan_to_num(quantile(piece.cut.variances(quality, time)), nan=1.0)
            task = Refit(time, *piece.cut, piece.gains[place], typical, bool(pinned[piece.cut.at(time)[1:]].any()))
            piece.keys.append(key := task.key)
            tasks[key], homes[key] = task, (piece, place)
    missing = {key: task for key, task in tasks.items() if key not in lost and (store is None or key not in store)}
    stored = ((key, lost.get(key) or store[key]) for key in tasks if key not in missing) if store else ()
    for done, (key, result) in enumerate(chain(stored, _refitted(work, missing, execution)), 1):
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
