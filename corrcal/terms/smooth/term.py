"""The order of the joint solve of one span. Its windows wait in the store, so that only one is in memory at once."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from itertools import groupby, repeat
from typing import NamedTuple, Self

import numpy as np

from corrcal.records.anchor import Anchor
from corrcal.records.findings import Finding
from corrcal.records.reasons import Reason
from corrcal.support.tasks import Failure
from corrcal.support.timing import stage
from corrcal.terms import interface
from corrcal.terms.interface import REWRITTEN, Loss, Products, Window, Work
from corrcal.terms.phases import set_overall_phase
from corrcal.terms.smooth.findings import about_a_band
from corrcal.terms.smooth.partition import FeedBand, feed_bands
from corrcal.terms.smooth.refits import PerChannel, Refit, per_channel
from corrcal.terms.smooth.settings import Settings
from corrcal.terms.smooth.smoothing import SmoothBand, with_smooth_gains, without_flagged_values
from corrcal.terms.smooth.solution import Solution
from corrcal.terms.smooth.spans import STEADY_SCALES, JointSettings, SpanFit
from corrcal.terms.smooth.steady import late_is_positive
from corrcal.terms.smooth.tasks import SpanTask, fit_span, refit_each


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


def _refit_key(work: Work, pool: int, start: PerChannel) -> str:
    """The key depends on the per-channel gains, since blocks that failed before may have been solved since."""
    feed, sub_band, modes = start.feed_band
    content = hashlib.sha256(start.gains.tobytes() + start.variance.tobytes() + modes.tobytes()).hexdigest()[:12]
    return work.key(pool, f"refit-feed{feed}-channel{sub_band.channels[0]}-{content}")


def _missing_refits(windows: list[range], bands: list[_BandProgress], work: Work) -> Iterator[_Start]:
    """Note the key of every refit, and yield those that the store lacks, in order of time."""
    for window in windows:
        solutions = work.window(window)
        for time, pool in enumerate(window):
            for number, band in enumerate(bands):
                if start := per_channel(solutions, band.feed_band, time):
                    band.keys[pool] = _refit_key(work, pool, start)
                    if band.keys[pool] not in work.pieces:
                        yield _Start(band.keys[pool], number, pool, start)


def _in_tasks(work: Work, starts: Iterator[_Start]) -> Iterator[list[_Start]]:
    """Each refit is a task, unless it shares the decompression of its data with others."""

    def first_channel(start: _Start) -> int:
        return int(start.per_channel.feed_band.sub_band.channels[0])

    for label, together in groupby(starts, key=lambda start: work.read_together(start.pool)):
        if label is None:
            yield from ([start] for start in together)
        else:
            yield from (list(task) for _, task in groupby(sorted(together, key=first_channel), key=first_channel))


def _refit_all(windows: list[range], bands: list[_BandProgress], work: Work) -> None:
    tasks = _in_tasks(work, _missing_refits(windows, bands, work))
    keyed = ((task, [(start.pool, start.per_channel) for start in task]) for task in tasks)
    for task, results in work.run(refit_each, keyed):
        for start, result in zip(task, repeat(results) if isinstance(results, Failure) else results, strict=False):
            if work.is_rewritten(start.pool):
                result = REWRITTEN
            if isinstance(result, Failure):
                del bands[start.band_number].keys[start.pool]
                bands[start.band_number].failures[start.pool] = result
            else:
                work.pieces[start.key] = result._asdict()


def _fit_all(options: Settings, bands: list[_BandProgress], work: Work) -> dict[int, SpanFit]:
    """Return the fits that have gains, by the number of their sub-band."""
    sky_shifts: dict[int, list[np.ndarray]] = {band.feed_band.feed: [] for band in bands}
    for band in bands:
        sky_shifts[band.feed_band.feed] += [work.pieces.array(key, "sky_shift") for key in band.keys.values()]

    def task(band: _BandProgress, odds_elsewhere: float) -> SpanTask:
        refits = work.pieces.for_task(band.keys.values())
        shifts = sky_shifts[band.feed_band.feed]
        settings = JointSettings(options.time_scale, options.ignore_autos, odds_elsewhere)
        return SpanTask(band.feed_band, refits, dict(band.keys), shifts, settings)

    def fitted(odds_elsewhere: dict[int, float]) -> dict[int, SpanFit]:
        fits = {}
        tasks = ((number, task(bands[number], odds)) for number, odds in odds_elsewhere.items())
        for number, fit in work.run(fit_span, tasks):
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


def _in_window(band: _BandProgress, fit: SpanFit | None, window: range, start: float, work: Work) -> SmoothBand:
    numbered = [(index, pool, key) for index, (pool, key) in enumerate(band.keys.items()) if pool in window]
    refits = {pool - window.start: (index, Refit(**work.pieces[key])) for index, pool, key in numbered}
    failed_times = [pool - window.start for pool in band.failures if pool in window]
    return SmoothBand(band.feed_band, fit, refits, failed_times, start)


class Term(interface.Term):
    solution = Solution

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.span_seconds = STEADY_SCALES * settings.time_scale

    @classmethod
    def for_run(cls, settings: Settings, products: Products) -> Self | None:
        return cls(settings) if settings.smooth else None

    def fit(self, windows: Iterable[Window], anchor: Anchor, work: Work) -> Iterator[Window]:
        """Take all the windows of a span, and yield them again with smooth gains."""
        data = work.data
        references = {}
        losses = []
        solved = np.zeros((), bool)
        for window in windows:
            work.set_aside(window)
            references[window.pools] = window.reference
            losses += window.losses
            solved = solved | (window.solutions.quality.reason == Reason.SOLVED).any(axis=2)
        ranges = list(references)
        times = data.partition.describe(range(ranges[0].start, ranges[-1].stop))
        bands = [_BandProgress(band, {}, {}) for band in feed_bands(solved, data.frequencies, data.groups.positions)]
        with stage(f"Refitting {times} across the band"):
            _refit_all(ranges, bands, work)
        with stage(f"Fitting smooth gains to {times}"):
            fits = _fit_all(self.settings, bands, work)

        findings: list[Finding] = []
        for band in bands:
            feed, sub_band, _ = band.feed_band
            findings += about_a_band(data.frequencies[sub_band.channels], 1 / sub_band.grid.resolution)
            for pool, failure in band.failures.items():
                name = f"joint-time{pool}-feed{feed}-channel{sub_band.channels[0]}"
                losses.append(Loss(name, data.partition.pools[pool], failure))
        start = float(data.dates[data.partition.times(ranges[0])[0]])
        fills = self.settings.fill_flagged
        for pools, reference in references.items():
            solutions = work.window(pools, discard=True)
            in_window = [_in_window(band, fits.get(number), pools, start, work) for number, band in enumerate(bands)]
            smooth = with_smooth_gains(solutions, in_window)
            set_overall_phase(smooth, solutions, data.groups, reference)
            smooth = without_flagged_values(smooth, solutions, fills)
            yield Window(pools, smooth, reference, findings, losses, is_smooth=True, fills_flagged=fills)
