"""Which chunks one task takes together, so that a file is decompressed once, and a time starts from the last."""

from collections.abc import Callable
from itertools import pairwise, takewhile

import numpy as np

from corrcal.io.observation import Observation
from corrcal.model.field import MANY_GROUPS
from corrcal.run.chunk import Chunk, Work

_FEWEST_CHANNELS = 24  # a band gives the cold start its delays
_RUN, _SOON = 8, 120 / 86400  # times that share one cold start, and the most days between them


def band_edges(observation: Observation, channels: np.ndarray) -> list[int]:
    """Places in `channels` that no chunk spans. Only CHORD's files have any inside."""
    edges = [0]
    for part in observation.chord_parts[:1]:
        for edge in np.flatnonzero(np.diff(part.channels[channels] // part.source.chunk[0])) + 1:
            if min(edge - edges[-1], len(channels) - edge) >= _FEWEST_CHANNELS:
                edges.append(int(edge))
    return [*edges, len(channels)]


def file_of(work: Work, time: int) -> int:
    """The file that holds a place in the selection's times."""
    return work.source.observation.segments[work.selection.times[time]][0].part


def follows(work: Work, chunk: Chunk, before: Chunk) -> bool:
    """Whether a chunk starts from that one's gains: a large array's does, within a file and a run of times."""
    if len(work.source.groups.sizes) <= MANY_GROUPS or before != chunk._replace(time=chunk.time - 1):
        return False
    times, segments = work.selection.times, work.source.observation.segments
    own = takewhile(lambda time: segments[time][0].part == file_of(work, chunk.time), times[: chunk.time][::-1])
    return bool(sum(1 for _ in own) % _RUN) and bool(
        np.ptp(work.source.observation.times[times[[before.time, chunk.time]]]) < _SOON
    )


def batches(work: Work, chunks: list[Chunk], is_done: Callable[[Chunk], bool]) -> list[list[Chunk]]:
    """Of those that are not done. A run of times that is done in part goes again, so that it starts as it did."""
    runs: dict[Chunk, list[Chunk]] = {}  # by their last
    for chunk in chunks:
        before = chunk._replace(time=chunk.time - 1)
        runs[chunk] = [*(runs.pop(before) if before in runs and follows(work, chunk, before) else []), chunk]
    left = sorted(run for run in runs.values() if not all(map(is_done, run)))
    if not work.source.observation.chord_parts:
        return left
    edges = band_edges(work.source.observation, work.selection.channels)
    band = np.repeat(np.arange(len(edges) - 1), [stop - start for start, stop in pairwise(edges)])
    found: dict[tuple[int, int], list[Chunk]] = {}
    for run in left:
        found.setdefault((file_of(work, run[0].time), band[run[0].start]), []).extend(run)
    return list(found.values())
