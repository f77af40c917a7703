"""The directions in log gain that redundancy leaves free.

A direction is a vector of 2 N_ant numbers: changes of ln|g|, then changes of phase.
"""

import math

import numpy as np

from corrcal.core.kernels.jit import helper, inner_loop, kernel
from corrcal.core.kernels.storage import Layout

# Kinds of soft direction
AMPLITUDE, PHASE, OVERALL_PHASE, OFFSET = range(4)


@inner_loop
def dot(a: np.ndarray, b: np.ndarray) -> float:
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@inner_loop
def add_scaled(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inner_loop
def assign(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = factor * source[i]


@inner_loop
def _null_space(layout: Layout, variance: np.ndarray, sign: float, basis: np.ndarray, change: np.ndarray) -> int:
    """Reduce the columns of `basis` to those x for which x_a + sign · x_b is constant within each group.

    Each baseline that breaks this for some combination eliminates one column. Only a few columns outlast
    the first groups, so the cost is close to linear in baselines. Returns the number left.
    """
    ant1, ant2, edges, starts = layout.ant1, layout.ant2, layout.block_edges, layout.block_starts
    n_free = len(basis)
    for r in range(len(edges) - 1):
        if n_free == 1:  # only the constant is left, and nothing breaks that
            break
        first = -1
        for k in range(starts[edges[r]], starts[edges[r + 1]]):
            if variance[k] == np.inf:
                continue
            if first < 0:
                first = k
                continue
            a, b, c, d = ant1[k], ant2[k], ant1[first], ant2[first]
            pivot, largest = -1, 1e-9
            for j in range(n_free):
                change[j] = basis[a, j] - basis[c, j] + sign * (basis[b, j] - basis[d, j])
                if abs(change[j]) > largest:
                    pivot, largest = j, abs(change[j])
            if pivot >= 0:
                n_free -= 1
                for row in range(len(basis)):
                    if basis[row, pivot] != 0.0:
                        add_scaled(basis[row, : n_free + 1], -basis[row, pivot] / change[pivot], change)
                    basis[row, pivot] = basis[row, n_free]
    return n_free


@helper
def _append(directions: list[np.ndarray], start: int, values: np.ndarray, active: np.ndarray) -> bool:
    """Add what is new in `values`, placed from `start` on, as a unit vector. Return whether anything was."""
    vector = np.zeros(2 * len(active))
    for antenna in range(len(active)):
        vector[start + antenna] = values[antenna] * active[antenna]
    before = dot(vector, vector)
    for _ in range(2):  # once more for offsets, which are tiny remainders of the positions
        for known in directions:
            add_scaled(vector, -dot(vector, known), known)
    after = dot(vector, vector)
    if after <= 1e-16 * before:
        return False
    assign(vector, 1.0 / math.sqrt(after), vector)
    directions.append(vector)
    return True


@kernel
def soft_directions(
    layout: Layout, variance: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal directions that the unflagged baselines' redundancy does not fix.

    `positions` is (n, N_ant): phases proportional to each row are added, as far as they are new. Returns
    the directions as rows, of which the first is the overall amplitude; their kinds; and 1.0 for each
    antenna that has data.
    """
    n = positions.shape[1]
    active = np.zeros(n)
    for k in range(len(variance)):
        if variance[k] < np.inf:
            active[layout.ant1[k]] = active[layout.ant2[k]] = 1.0

    directions = [active for _ in range(0)]  # empty, in a form that numba can type
    kinds = np.empty(2 * n + len(positions), np.int64)
    column = np.zeros(n)
    for part in range(2):
        basis = np.zeros((n, n))
        for antenna in range(n):
            basis[antenna, antenna] = 1.0
        n_free = _null_space(layout, variance, 1.0 - 2.0 * part, basis, column)
        for j in range(-1, n_free + part * len(positions)):
            for antenna in range(n):
                column[antenna] = 1.0 if j < 0 else basis[antenna, j] if j < n_free else positions[j - n_free, antenna]
            if _append(directions, part * n, column, active):
                kind = AMPLITUDE if part == 0 else OVERALL_PHASE if j < 0 else PHASE if j < n_free else OFFSET
                kinds[len(directions) - 1] = kind

    rows = np.empty((len(directions), 2 * n))
    for j in range(len(directions)):
        assign(rows[j], 1.0, directions[j])
    return rows, kinds[: len(directions)], active
