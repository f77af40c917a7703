"""Small dense algebra on eight groups at once. A matrix has the shape (rows, columns, WIDTH)."""

import math
from typing import Any

import numpy as np

from corrcal.core.kernels.jit import inlined, inner_loop
from corrcal.core.kernels.lanes import WIDTH, conj, load, norm, real, spread, sqrt, store


@inlined
def row_times(a: np.ndarray, i: int, b: np.ndarray, j: int, n: int) -> Any:
    """(a b)[i, j], where the inner dimension is n."""
    entry = spread(0j)
    for k in range(n):
        entry += load(a, (i, k)) * load(b, (k, j))
    return entry


@inlined
def column_times(a: np.ndarray, i: int, b: np.ndarray, j: int, n: int) -> Any:
    """(aᴴ b)[i, j], where the inner dimension is n."""
    entry = spread(0j)
    for k in range(n):
        entry += conj(load(a, (k, i))) * load(b, (k, j))
    return entry


@inner_loop
def add_product(out: np.ndarray, keep: float, sign: float, a: np.ndarray, b: np.ndarray) -> None:
    """out = keep · out + sign · a b."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            entry = sign * row_times(a, i, b, j, b.shape[0])
            store(out, (i, j), entry + keep * load(out, (i, j)) if keep else entry)


@inner_loop
def factor_identity_plus(matrix: np.ndarray) -> float:
    """Replace `matrix` by C, where C Cᴴ = I + matrix, with the diagonal inverted. Return Σ log det C."""
    log_det = 0.0
    for j in range(len(matrix)):
        pivot = real(load(matrix, (j, j))) + 1.0
        for k in range(j):
            pivot -= norm(load(matrix, (j, k)))
        inverse = 1.0 / sqrt(pivot)
        store(matrix, (j, j), inverse + 0j)
        for i in range(j + 1, len(matrix)):
            entry = load(matrix, (i, j))
            for k in range(j):
                entry -= load(matrix, (i, k)) * conj(load(matrix, (j, k)))
            store(matrix, (i, j), entry * inverse)
        product = 1.0  # one logarithm serves the whole tile
        for lane in range(WIDTH):
            product *= matrix[j, j, lane].real
        log_det -= math.log(product)
    return log_det


@inner_loop
def solve_lower(factor: np.ndarray, x: np.ndarray) -> None:
    """x ← C⁻¹ x."""
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            entry = load(x, (i, j))
            for k in range(i):
                entry -= load(factor, (i, k)) * load(x, (k, j))
            store(x, (i, j), entry * real(load(factor, (i, i))))


@inner_loop
def solve_upper(factor: np.ndarray, x: np.ndarray) -> None:
    """x ← C⁻ᴴ x."""
    for i in range(x.shape[0] - 1, -1, -1):
        for j in range(x.shape[1]):
            entry = load(x, (i, j))
            for k in range(i + 1, x.shape[0]):
                entry -= conj(load(factor, (k, i))) * load(x, (k, j))
            store(x, (i, j), entry * real(load(factor, (i, i))))
