"""The order of the joint solve of one span. Its windows wait in the store, so that only one is in memory at once."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby, repeat
from typing import NamedTuple

import numpy as np

from corrcal.flags.smoothness import about_a_band
from corrcal.records.findings import Finding
from corrcal.records.reasons import Reason
from corrcal.run import stages
from corrcal.run.plan import Plan
from corrcal.run.record import Loss, WindowResult
from corrcal.run.store import REWRITTEN, WorkStore
from corrcal.support.executors import TaskExecutor
from corrcal.support.tasks import Failure
from corrcal.support.timing import stage
from corrcal.support.workers import results_as_finished
from corrcal.terms.gain.reference import set_overall_phase
from corrcal.terms.smooth.partition import FeedBand, feed_bands
from corrcal.terms.smooth.refits import PerChannel, per_channel
from corrcal.terms.smooth.smoothing import SmoothBand, with_smooth_gains, without_flagged_values
from corrcal.terms.smooth.spans import JointSettings, SpanFit
from corrcal.terms.smooth.steady import late_is_positive


class _Start(NamedTuple):
    """One refit that is to be made."""

    key: str
    band_number: int
    pool: int
    per_channel: PerChannel


class _BandProgress(NamedTuple):
    """How far one feed and sub-band has come, by pool."""

    feed_band: FeedBand
    keys: dict[int, str]  # of the refits in the store
    failures: dict[int, Failure]


def _missing_refits(windows: list[range], bands: list[_BandProgress], store: WorkStore) -> Iterator[_Start]:
    """Note the key of every refit, and yield those that the store lacks, in order of time."""
    for window in windows:
        solutions = store.window(window)
        for time, pool in enumerate(window):
            for number, band in enumerate(bands):
                if start := per_channel(solutions, band.feed_band, time):
                    band.keys[pool] = store.refit_key(pool, start)
                    if band.keys[pool] not in store.pieces:
                        yield _Start(band.keys[pool], number, pool, start)


def _in_tasks(plan: Plan, starts: Iterator[_Start]) -> Iterator[list[_Start]]:
    """Each refit is a task, unless it shares the decompression of its data with others."""
    if not plan.observation.compresses_times_together:
        yield from ([start] for start in starts)
        return

    def first_channel(start: _Start) -> int:
        return int(start.per_channel.feed_band.sub_band.channels[0])

    pools = plan.setup.partition.pools
    for _, in_one_file in groupby(starts, key=lambda start: plan.observation.parts_at(pools[start.pool][:1])):
        yield from (list(task) for _, task in groupby(sorted(in_one_file, key=first_channel), key=first_channel))


def _refit_all(
    plan: Plan, windows: list[range], bands: list[_BandProgress], store: WorkStore, executor: TaskExecutor
) -> None:
    tasks = _in_tasks(plan, _missing_refits(windows, bands, store))
    keyed = ((task, [(start.pool, start.per_channel) for start in task]) for task in tasks)
    for task, results in results_as_finished(executor, stages.refit_each, keyed):
        for start, result in zip(task, repeat(results) if isinstance(results, Failure) else results, strict=False):
            if store.inputs.changed(plan.setup.partition.pools[start.pool]):
                result = REWRITTEN
            if isinstance(result, Failure):
                del bands[start.band_number].keys[start.pool]
                bands[start.band_number].failures[start.pool] = result
            else:
                store.pieces[start.key] = result._asdict()


def _fit_all(plan: Plan, bands: list[_BandProgress], store: WorkStore, executor: TaskExecutor) -> dict[int, SpanFit]:
    """Return the fits that have gains, by the number of their sub-band."""
    sky_shifts: dict[int, list[np.ndarray]] = {band.feed_band.feed: [] for band in bands}
    for band in bands:
        sky_shifts[band.feed_band.feed] += [store.pieces.array(key, "sky_shift") for key in band.keys.values()]

    def task(band: _BandProgress, odds_elsewhere: float) -> stages.SpanTask:
        refits = store.pieces.for_task(band.keys.values())
        shifts = sky_shifts[band.feed_band.feed]
        settings = JointSettings(plan.options.time_scale, plan.options.ignore_autos, odds_elsewhere)
        return stages.SpanTask(band.feed_band, refits, dict(band.keys), shifts, settings)

    def fitted(odds_elsewhere: dict[int, float]) -> dict[int, SpanFit]:
        fits = {}
        tasks = ((number, task(bands[number], odds)) for number, odds in odds_elsewhere.items())
        for number, fit in results_as_finished(executor, stages.fit_span, tasks):
            if isinstance(fit, Failure):
                bands[number].failures.update(dict.fromkeys(bands[number].keys, fit))
            elif fit is not None:
                fits[number] = fit
        return fits

    fits = fitted({number: 0.0 for number, band in enumerate(bands) if band.keys})
    # One file has one sign of delay, so a sub-band that chose the other is fitted again.
    total = math.fsum(fit.odds for fit in fits.values())
    outvoted = {
        number: total - fit.odds
        for number, fit in fits.items()
        if fit.odds and late_is_positive(fit.odds) != late_is_positive(total)
    }
    return fits | fitted(outvoted)


def _in_window(band: _BandProgress, fit: SpanFit | None, window: range, store: WorkStore) -> SmoothBand:
    numbered = enumerate(band.keys.items())
    refits = {pool - window.start: (index, store.refit(key)) for index, (pool, key) in numbered if pool in window}
    return SmoothBand(band.feed_band, fit, refits, [pool - window.start for pool in band.failures if pool in window])


def smooth_windows(
    plan: Plan, per_channel_results: Iterable[WindowResult], store: WorkStore, executor: TaskExecutor
) -> Iterator[WindowResult]:
    """Take all the windows of a span, and yield them again with smooth gains."""
    partition = plan.setup.partition
    groups = plan.setup.fitting.groups
    references = {}
    losses = []
    solved = np.zeros((), bool)
    for result in per_channel_results:
        store.put_window(result.pools, result.solutions)
        references[result.pools] = result.reference
        losses += result.losses
        solved = solved | (result.solutions.quality.reason == Reason.SOLVED).any(axis=2)
    windows = list(references)
    times = partition.describe(range(windows[0].start, windows[-1].stop))
    frequencies = plan.observation.frequencies[plan.setup.selection.channels]
    bands = [_BandProgress(band, {}, {}) for band in feed_bands(solved, frequencies, groups.positions)]
    with stage(f"Refitting {times} across the band"):
        _refit_all(plan, windows, bands, store, executor)
    with stage(f"Fitting smooth gains to {times}"):
        fits = _fit_all(plan, bands, store, executor)

    findings: list[Finding] = []
    for band in bands:
        feed, sub_band, _ = band.feed_band
        findings += about_a_band(frequencies[sub_band.channels], 1 / sub_band.grid.resolution)
        for pool, failure in band.failures.items():
            name = f"joint-time{pool}-feed{feed}-channel{sub_band.channels[0]}"
            losses.append(Loss(name, partition.pools[pool], failure))
    for window in windows:
        solutions = store.window(window, discard=True)
        in_window = [_in_window(band, fits.get(number), window, store) for number, band in enumerate(bands)]
        smooth = with_smooth_gains(solutions, in_window)
        set_overall_phase(smooth, solutions, groups, references[window])
        smooth = without_flagged_values(smooth, solutions, plan.options.fill_flagged)
        yield WindowResult(window, smooth, references[window], findings, losses)
