"""Solved chunks in a store. Each array there has a leading axis of feeds, and none of time."""

from collections.abc import Mapping

import numpy as np

from corrcal.model.quality import PER_GAIN, PER_SOLVE, Solutions


def _views(chunk: Solutions) -> dict[str, np.ndarray]:
    by_gain = {"gains": chunk.gains, **{name: getattr(chunk.quality, name) for name in PER_GAIN}}
    by_solve = {"held": chunk.held, **{name: getattr(chunk.quality, name) for name in PER_SOLVE}}
    return {
        "match": chunk.matches,
        **{name: np.moveaxis(array[:, :, 0], 2, 0) for name, array in by_gain.items()},
        **{name: np.moveaxis(array[:, 0], 1, 0) for name, array in by_solve.items()},
    }


def to_arrays(chunk: Solutions) -> dict[str, np.ndarray]:
    return {name: np.ascontiguousarray(view) for name, view in _views(chunk).items()}


def from_arrays(arrays: Mapping[str, np.ndarray], empty: Solutions) -> Solutions:
    """Fills `empty`, which has the chunk's axes."""
    for name, view in _views(empty).items():
        view[...] = arrays[name]
    return empty
