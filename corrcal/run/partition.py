"""Dividing a run's times and channels into pools, blocks, windows and spans."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from corrcal.array.groups import Groups
from corrcal.io.visibilities.observation import Observation
from corrcal.records.partition import Partition, Span
from corrcal.run.selection import Selection
from corrcal.sky.field import MANY_GROUPS
from corrcal.terms.interface import Term
from corrcal.terms.pooling import longest_pool

_SAMPLES_IN_A_BLOCK = 2_000_000
_CHANNELS_IN_A_BLOCK = 16, 256  # the fewest that give a delay to the cold start, and the most worth holding
_FEWEST_BETWEEN_EDGES = 24  # channels: a narrower band would weaken the cold start for little saving in reading
_GAINS_IN_A_WINDOW = 4_000_000  # the driver holds a window's solutions and their neighbours' in memory
_TIMES_IN_A_WINDOW = 4, 8
_SHORT_SPAN = 0.25  # of a full span: a last one that is shorter joins the one before
_SOON = 120.0  # seconds within which one time's gains are a good start for the next
_ROUNDING = 1e-3  # seconds by which Julian dates may be off


def _bands(observation: Observation, channels: np.ndarray, widest: int) -> list[list[tuple[int, int]]]:
    edges = [0]
    for edge in observation.compression_edges(channels):
        if min(edge - edges[-1], len(channels) - edge) >= _FEWEST_BETWEEN_EDGES:
            edges.append(edge)
    sets = []
    for start, stop in pairwise([*edges, len(channels)]):
        n_bands = -(-(stop - start) // widest)
        sets.append(list(pairwise(np.linspace(start, stop, n_bands + 1).round().astype(int).tolist())))
    return sets if observation.compresses_times_together else [[band] for band in sets[0]]


def equal_parts(seconds: np.ndarray, longest: float) -> Iterator[np.ndarray]:
    """Divide increasing times into about equal parts that last at most `longest`, and yield each part's indices."""
    after_gaps = np.flatnonzero(np.diff(seconds) > longest) + 1
    for run in np.split(np.arange(len(seconds)), after_gaps):
        elapsed = seconds[run] - seconds[run[0]]
        n_parts = int(elapsed[-1] / longest * (1 - 1e-6)) + 1
        labels = np.minimum((n_parts * elapsed / (elapsed[-1] or 1)).astype(int), n_parts - 1)
        yield from (run[labels == label] for label in np.unique(labels))


def gathered(starts: np.ndarray, ends: np.ndarray, length: float) -> list[range]:
    """Gather consecutive items into sets that end within `length` seconds of their first item's start."""
    firsts = [0]
    for item in range(1, len(starts)):
        if ends[item] - starts[firsts[-1]] >= length - _ROUNDING:
            firsts.append(item)
    return [range(first, stop) for first, stop in pairwise([*firsts, len(starts)])]


def gathered_into_spans(starts: np.ndarray, ends: np.ndarray, length: float) -> list[range]:
    """Gather items as `gathered` does, but join a short last set to the one before."""
    spans = gathered(starts, ends, length)
    if len(spans) > 1 and ends[-1] - starts[spans[-2].start] < (1 + _SHORT_SPAN) * length:
        spans[-2:] = [range(spans[-2].start, len(starts))]
    return spans


def _windows(intervals: list[range], first_pools: list[int], size: int) -> list[range]:
    """Gather whole intervals until each window has `size` integrations. `first_pools` ends with the last's stop."""
    firsts = [0]
    for number, interval in enumerate(intervals):
        if interval.start - intervals[firsts[-1]].start >= size:
            firsts.append(number)
    return [range(first_pools[first], first_pools[stop]) for first, stop in pairwise([*firsts, len(intervals)])]


def _stretches(observation: Observation, pools: list[np.ndarray], chained: np.ndarray) -> list[range]:
    """A stretch is a chain's times, or else all those of a file that would otherwise be decompressed many times."""
    firsts = np.flatnonzero(~chained).tolist()
    if observation.compresses_times_together:
        by_file = groupby(firsts, key=lambda pool: observation.parts_at(pools[pool][:1]))
        firsts = [next(in_one_file) for _, in_one_file in by_file]
    return [range(first, stop) for first, stop in pairwise([*firsts, len(pools)])]


def make_partition(
    observation: Observation, selection: Selection, groups: Groups, terms: Sequence[Term], chunk_channels: int | None
) -> Partition:
    """Divide the selected times and channels, by the array's size and by the times that the terms take together."""
    interval_seconds = max(term.interval_seconds for term in terms)
    span_seconds = max(term.span_seconds for term in terms)
    seconds = (observation.times[selection.times] - observation.times[0]) * 86400
    starts = seconds - observation.integration_times[selection.times] / 2
    intervals = gathered(starts, seconds, interval_seconds or -np.inf)
    coherent = longest_pool(observation.frequencies[selection.channels].max(), groups.lengths.min())
    in_intervals = [[np.array(times)[part] for part in equal_parts(seconds[times], coherent)] for times in intervals]
    pools = [pool for in_interval in in_intervals for pool in in_interval]
    n_pools = [len(in_interval) for in_interval in in_intervals]
    first_pools = np.cumsum([0, *n_pools]).tolist()

    gains_at_one_time = len(observation.numbers) * len(selection.channels) * len(selection.polarizations)
    size = int(np.clip(_GAINS_IN_A_WINDOW // gains_at_one_time, *_TIMES_IN_A_WINDOW))
    if span_seconds:
        bounds = starts[[times[0] for times in intervals]], seconds[[times[-1] for times in intervals]]
        spans = [
            Span(_windows(intervals[span.start : span.stop], first_pools[span.start : span.stop + 1], size))
            for span in gathered_into_spans(*bounds, span_seconds)
        ]
    else:
        windows = _windows(intervals, first_pools, size)
        bounds = starts[[pools[one[0]][0] for one in windows]], seconds[[pools[one[-1]][-1] for one in windows]]
        together = gathered_into_spans(*bounds, max(term.gathers_seconds for term in terms))
        spans = [Span(windows[span.start : span.stop]) for span in together]

    # Only a large array's cold start costs enough to be worth sharing.
    steps = np.diff([seconds[pool[len(pool) // 2]] for pool in pools], prepend=-np.inf)
    chained = (steps < _SOON) & (len(groups.sizes) > MANY_GROUPS)
    chained[[window.start for span in spans for window in span.windows]] = False
    widest = chunk_channels or int(np.clip(_SAMPLES_IN_A_BLOCK // len(groups.ant1), *_CHANNELS_IN_A_BLOCK))
    pools = [selection.times[pool] for pool in pools]
    return Partition(
        pools=pools,
        intervals=np.repeat(np.arange(len(intervals)), n_pools),
        bands=_bands(observation, selection.channels, widest),
        spans=spans,
        chained=chained,
        stretches=_stretches(observation, pools, chained),
    )
