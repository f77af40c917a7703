"""Statistics over each channel's, or each time's, neighbours. NaN marks what is not known, and is left out."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import convolve1d


def quantile(values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """Along the last axis, and the lower of two neighbours. numpy's nanquantile is a hundred times slower."""
    count = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    place = (share * np.maximum(count - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(values, axis=-1), place, axis=-1)[..., 0]


def windows(values: np.ndarray, reach: int, axis: int = 0, step: int = 1) -> np.ndarray:
    """A view with a last axis of every `step`th value within `reach` places."""
    widths = [(reach, reach) if one == axis else (0, 0) for one in range(values.ndim)]
    return sliding_window_view(np.pad(values, widths, constant_values=np.nan), 2 * reach + 1, axis)[..., ::step]


def count(marked: np.ndarray, reach: int) -> np.ndarray:
    """How many are marked within `reach` places along the first axis."""
    return convolve1d(marked.astype(np.int16), np.ones(2 * reach + 1, np.int16), axis=0, mode="constant")
