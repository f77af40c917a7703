"""Solved blocks in a store. Each array there has a leading axis of feeds, and none of time."""

from collections.abc import Mapping

import numpy as np

from corrcal.model.quality import Solutions


def _views(block: Solutions) -> dict[str, np.ndarray]:
    views = {}
    for name, (array, axis) in block.arrays().items():
        # The axes are antennas if any, channels, times, feeds, and any of the quantity's own.
        feed = axis + 2
        views[name] = array.transpose(axis + 1, feed, *range(axis + 1), *range(feed + 1, array.ndim))[0]
    return views


def to_arrays(block: Solutions) -> dict[str, np.ndarray]:
    return {name: np.ascontiguousarray(view) for name, view in _views(block).items()}


def from_arrays(arrays: Mapping[str, np.ndarray], empty: Solutions) -> Solutions:
    """Fill and return `empty`, which has the block's axes. What an earlier release did not store stays unknown."""
    for name, view in _views(empty).items():
        view[...] = arrays.get(name, view)
    return empty
