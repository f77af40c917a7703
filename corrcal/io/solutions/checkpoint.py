"""Solved blocks in a store. Each array there has a leading axis of feeds, and none of time."""

from collections.abc import Mapping

import numpy as np

from corrcal.records.calibration import Solutions


def _views(block: Solutions) -> dict[str, np.ndarray]:
    views = {}
    for name, (array, axis) in block.arrays().items():
        # The axes are antennas if any, channels, times, feeds if any, and any of the quantity's own.
        view = np.moveaxis(array, axis + 1, 0)[0]
        views[name] = np.moveaxis(view, axis + 1, 0) if view.ndim > axis + 1 else view
    return views


def to_arrays(block: Solutions) -> dict[str, np.ndarray]:
    """Return a solved block's arrays by name, in the shapes in which they are stored."""
    return {name: np.ascontiguousarray(view) for name, view in _views(block).items()}


def from_arrays(arrays: Mapping[str, np.ndarray], empty: Solutions) -> Solutions:
    """Fill and return `empty`, which has the block's axes. What an earlier release did not store stays unknown."""
    for name, view in _views(empty).items():
        view[...] = arrays.get(name, view)
    return empty
