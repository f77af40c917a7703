"""Which chunks one task takes together, so that what a file compresses together is read once."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from corrcal.io.observation import Observation
from corrcal.run.chunk import Chunk, Work

_FEWEST_CHANNELS = 24  # a band gives the cold start its delays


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


def batches(work: Work, chunks: Iterable[Chunk]) -> list[list[Chunk]]:
    if not work.source.observation.chord_parts:
        return [[chunk] for chunk in chunks]
    edges = band_edges(work.source.observation, work.selection.channels)
    band = np.repeat(np.arange(len(edges) - 1), [stop - start for start, stop in pairwise(edges)])
    found: dict[tuple[int, int], list[Chunk]] = {}
    for chunk in chunks:
        found.setdefault((file_of(work, chunk.time), band[chunk.start]), []).append(chunk)
    return list(found.values())
