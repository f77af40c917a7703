"""Checks on arguments, made before any kernel sees them."""

import numpy as np
from numpy.typing import ArrayLike

from corrcal.errors import InputError


def numeric(name: str, value: ArrayLike, dtype: type) -> np.ndarray:
    """`value` as a contiguous array of `dtype`, refusing conversions that lose information."""
    array = np.asarray(value)
    kinds, wanted = {int: ("iu", "integers"), float: ("iuf", "real numbers"), complex: ("iufc", "numbers")}[dtype]
    if array.size and array.dtype.kind not in kinds:
        raise InputError(f"{name} must hold {wanted}, not {array.dtype}")
    array = np.asarray(array, dtype, order="C")
    if not array.flags.writeable:  # numba would compile every kernel again for a read-only array
        array = array.copy()
    return array


def shaped(name: str, value: ArrayLike, dtype: type, *shape: int | str) -> np.ndarray:
    """A finite array of the given shape, in which a string stands for any length."""
    array = numeric(name, value, dtype)
    lengths = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(want != got for want, got in lengths if not isinstance(want, str)):
        raise InputError(f"{name} must have shape ({', '.join(map(str, shape))}), not {array.shape}")
    return finite(name, array)


def finite(name: str, array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values")
    return array


def baselines(ant1: ArrayLike, ant2: ArrayLike, group_edges: ArrayLike) -> tuple[np.ndarray, ...]:
    first = shaped("ant1", ant1, int, "N_bl")
    second = shaped("ant2", ant2, int, len(first))
    edges = shaped("group_edges", group_edges, int, "N_groups + 1")
    if not len(first):
        raise InputError("there are no baselines")
    if min(first.min(), second.min()) < 0 or max(first.max(), second.max()) >= 2**31:
        raise InputError("ant1 or ant2 holds an antenna index that is negative or out of range")
    if (first == second).any():
        raise InputError("ant1 equals ant2 on some baselines: leave the autocorrelations out")
    if len(edges) < 2 or edges[0] != 0 or edges[-1] != len(first):
        raise InputError(f"group_edges must run from 0 to the number of baselines, {len(first)}")
    if (np.diff(edges) < 0).any():
        raise InputError("group_edges must be sorted in increasing order")
    return first, second, edges


def gains(name: str, value: ArrayLike, n_antennas: int) -> np.ndarray:
    array = finite(name, numeric(name, value, complex))
    if array.ndim == 0 or array.shape[-1] < n_antennas:
        raise InputError(
            f"antenna index {n_antennas - 1} is out of range for {name} of shape {array.shape}: "
            "give one gain for each antenna"
        )
    return array


def samples(vis: ArrayLike, noise_variance: ArrayLike, n_baselines: int) -> tuple[np.ndarray, np.ndarray]:
    data = numeric("vis", vis, complex)
    variance = numeric("noise_variance", noise_variance, float)
    for name, array in (("vis", data), ("noise_variance", variance)):
        if array.shape[-1:] != (n_baselines,):
            raise InputError(f"{name} has shape {array.shape}, but the model has {n_baselines} baselines")
    if variance.size and not variance.min() > 0:
        raise InputError("noise_variance must be positive and not NaN; flag a sample with inf")
    return data, variance


def unflagged_are_finite(vis: np.ndarray, variance: np.ndarray) -> None:
    if not (np.isfinite(vis) | np.isinf(variance)).all():
        raise InputError("vis holds NaN or infinite values that are not flagged; set their noise_variance to inf")
