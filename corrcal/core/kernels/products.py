"""The two products whose cost is quadratic, in the rank or in the number of sources.

Both work on four rows at a time, so that each value loaded serves four multiplications. Their real arrays
have the shape (blocks, rows, a multiple of WIDTH); a complex one is passed as a real view.
"""

from typing import Any

import numpy as np

from corrcal.core.kernels.jit import inlined
from corrcal.core.kernels.lanes import WIDTH, at, load, spread, store, total

Four = tuple[Any, Any, Any, Any]


@inlined
def _rows(first: int, n: int) -> Four:
    """Four row numbers from `first`, repeating the last where they run out."""
    return first, min(first + 1, n - 1), min(first + 2, n - 1), min(first + 3, n - 1)


@inlined
def _load(array: np.ndarray, block: int, rows: Four, lane: int) -> Four:
    return (
        load(array, (block, rows[0], lane)),
        load(array, (block, rows[1], lane)),
        load(array, (block, rows[2], lane)),
        load(array, (block, rows[3], lane)),
    )


@inlined
def _add(sums: Four, factor: Any, terms: Four) -> Four:
    return (
        sums[0] + factor * terms[0],
        sums[1] + factor * terms[1],
        sums[2] + factor * terms[2],
        sums[3] + factor * terms[3],
    )


@inlined
def add_inner_products(out: np.ndarray, a: np.ndarray, b: np.ndarray, n: int) -> None:
    """out[i, j] += Σ a[:, i] b[:, j] for j ≤ i < n, over the blocks of `a`."""
    zero = spread(0.0)
    for i in range(0, n, 4):
        for j in range(0, i + 1, 4):
            s0 = s1 = s2 = s3 = (zero, zero, zero, zero)
            for block in range(len(a)):
                for lane in range(0, a.shape[2], WIDTH):
                    x, y = _load(a, block, _rows(i, n), lane), _load(b, block, _rows(j, n), lane)
                    s0, s1, s2, s3 = _add(s0, x[0], y), _add(s1, x[1], y), _add(s2, x[2], y), _add(s3, x[3], y)
            for row, sums in ((i, s0), (i + 1, s1), (i + 2, s2), (i + 3, s3)):
                totals = total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])
                for column in range(min(4, row + 1 - j) if row < n else 0):
                    out[row, j + column] += totals[column]


@inlined
def lower_times(out: np.ndarray, matrix: np.ndarray, a: np.ndarray, block: int, n: int) -> None:
    """out[i] = Σ_j matrix[i, j] a[block, j] for i < n, where `matrix` is zero above its diagonal."""
    zero = spread(0.0)
    for first in range(0, n, 4):
        i0, i1, i2, i3 = _rows(first, n)
        for lane in range(0, a.shape[2], WIDTH):
            sums = (zero, zero, zero, zero)
            for j in range(i3 + 1):
                column = at(matrix, (i0, j)), at(matrix, (i1, j)), at(matrix, (i2, j)), at(matrix, (i3, j))
                sums = _add(sums, load(a, (block, j, lane)), column)
            store(out, (i0, lane), sums[0])
            store(out, (i1, lane), sums[1])
            store(out, (i2, lane), sums[2])
            store(out, (i3, lane), sums[3])
