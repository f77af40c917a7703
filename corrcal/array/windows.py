"""Statistics over each channel's, or each time's, neighbours. NaN marks what is not known, and is left out."""

import numpy as np


def _ranked(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values sorted along their last axis and flattened, where each row starts, and its last known rank."""
    ranked = np.sort(values, axis=-1).reshape(-1, values.shape[-1])  # NaN goes last
    last = np.maximum(values.shape[-1] - 1 - np.isnan(ranked).sum(axis=1), 0)
    return ranked.ravel(), np.arange(0, ranked.size, values.shape[-1]), last


def quantile(values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """Return a quantile along the last axis, as the lower of two neighbours. numpy's is a hundred times slower."""
    ranked, starts, last = _ranked(values)
    return ranked[starts + (share * last).astype(int)].reshape(values.shape[:-1])


def median(values: np.ndarray) -> np.ndarray:
    """Return the median along the last axis, as the mean of the two middle values if their number is even."""
    ranked, starts, last = _ranked(values)
    return ((ranked[starts + last // 2] + ranked[starts + (last + 1) // 2]) / 2).reshape(values.shape[:-1])


def windows(values: np.ndarray, reach: int, axis: int = 0, step: int = 1) -> np.ndarray:
    """Return a view with a last axis of every `step`th value within `reach` places along `axis`."""
    shape = list(values.shape)
    shape[axis] += 2 * reach
    padded = np.full(shape, np.nan, values.dtype)
    padded.swapaxes(0, axis)[reach : shape[axis] - reach] = values.swapaxes(0, axis)
    strides = *padded.strides, step * padded.strides[axis]
    return np.ndarray((*values.shape, 2 * reach // step + 1), values.dtype, padded, strides=strides)


def count(marked: np.ndarray, reach: int) -> np.ndarray:
    """Return how many are marked within `reach` places along the first axis."""
    n = len(marked)
    totals = np.zeros((n + 2 * reach + 1, *marked.shape[1:]), np.int16)
    totals[reach + 1 : reach + 1 + n] = marked
    np.cumsum(totals, axis=0, out=totals)  # it may wrap around, and the differences are right all the same
    return np.asarray(totals[2 * reach + 1 :] - totals[:n])


def known_median(values: np.ndarray) -> float:
    """Return the median of the values that are not NaN, or NaN if there are none."""
    values = values[~np.isnan(values)]
    return float(np.median(values)) if values.size else np.nan
