"""The two passes over baselines.

Baseline k joins antennas a and b. It has gain G = g_a conj(g_b), datum d, weight w = 2/σ², and the row q
of its group's basis. One source serves every rank: the constant basis vector is implicit, so an exactly
redundant group never enters the loops over the others.
"""

from typing import Any

import numpy as np

from corrcal.core.kernels.jit import inlined, inner_loop
from corrcal.core.kernels.lanes import (
    WIDTH,
    at,
    conj,
    gather,
    load,
    load_first,
    norm,
    prefetch,
    scatter_add,
    spread,
    store,
    store_first,
    total,
    where_positive,
)
from corrcal.core.kernels.products import add_inner_products, lower_times
from corrcal.core.kernels.storage import Layout, Moments, PassScratch

GRADIENT, FIT, CURVATURE, PHASES = range(4)  # tasks of an evaluation
_BLOCKS_AHEAD, _SAMPLES_AHEAD = 4, 96  # how far ahead memory is asked for


@inlined
def _block(
    layout: Layout, vis: np.ndarray, variance: np.ndarray, gains: np.ndarray, block: int, runs: bool, direction: int
) -> tuple[Any, Any, Any]:
    """A block's w and d, both zero for flagged samples and in unused lanes, and its G."""
    k = at(layout.block_starts, block)
    count = at(layout.block_starts, block + 1) - k
    prefetch(variance, k + direction * _SAMPLES_AHEAD)
    prefetch(vis, k + direction * _SAMPLES_AHEAD)
    prefetch(vis, k + direction * _SAMPLES_AHEAD + 4)
    w = 2.0 / load_first(variance, k, count, np.inf)
    if runs:
        G = load(gains, at(layout.block_antennas, (block, 0))) * conj(
            load(gains, at(layout.block_antennas, (block, 1)))
        )
    else:
        G = gather(gains, layout.ant1, k) * conj(gather(gains, layout.ant2, k))
    return w, where_positive(w, load_first(vis, k, count, 0.0)), G


@inlined
def _group_sums(
    layout: Layout, vis: np.ndarray, variance: np.ndarray, scratch: PassScratch, r: int, n: int, runs: bool
) -> tuple[float, complex]:
    """Γ₀₀ and y₀ of group r, which has n more basis vectors. Their terms go to `scratch`."""
    basis, weight_sums, projection_sums = layout.basis, scratch.weight_sums, scratch.projection_sums
    first, weight, projection = layout.block_edges[r], spread(0.0), spread(0j)
    for i in range(n):
        store(weight_sums, i, 0.0)
        store(projection_sums, i, 0j)
    for block in range(first, layout.block_edges[r + 1]):
        w, d, G = _block(layout, vis, variance, scratch.gains, block, runs, 1)
        W, z = w * norm(G), w * (conj(G) * d)
        weight += W
        projection += z
        for i in range(n):
            prefetch(basis, (block + _BLOCKS_AHEAD, i))
            q = load(basis, (block, i))
            store(scratch.weighted_basis, (block - first, i), W * q)
            store(weight_sums, i, load(weight_sums, i) + W * q)
            store(projection_sums, i, load(projection_sums, i) + z * q)
    return total(weight), total(projection)


@inner_loop
def accumulate(layout: Layout, vis: np.ndarray, variance: np.ndarray, moments: Moments, scratch: PassScratch) -> None:
    """Γ = Σ w |G|² qᵀq and y = Σ w conj(G) d qᵀ for each group."""
    weight, projection, matrix = moments.weight, moments.projection, scratch.matrix
    for r in range(len(layout.ranks)):
        n, runs, tile, lane = layout.ranks[r] - 1, layout.in_runs[r], r // WIDTH, r % WIDTH
        if n == 0 and runs:  # constant arguments let the compiler make bare loops of the commonest cases
            weight[tile, 0, 0, lane], projection[tile, 0, 0, lane] = _group_sums(
                layout, vis, variance, scratch, r, 0, True
            )
            continue
        if n == 0:
            weight[tile, 0, 0, lane], projection[tile, 0, 0, lane] = _group_sums(
                layout, vis, variance, scratch, r, 0, False
            )
            continue
        weight[tile, 0, 0, lane], projection[tile, 0, 0, lane] = _group_sums(layout, vis, variance, scratch, r, n, runs)
        for i in range(n):
            for j in range(i + 1):
                matrix[i, j] = 0.0
        first, last = layout.block_edges[r], layout.block_edges[r + 1]
        add_inner_products(matrix, scratch.weighted_basis[: last - first], layout.basis[first:last], n)
        for i in range(1, n + 1):
            projection[tile, i, 0, lane] = total(load(scratch.projection_sums, i - 1))
            for j in range(i + 1):
                entry = matrix[i - 1, j - 1] if j else total(load(scratch.weight_sums, i - 1))
                weight[tile, i, j, lane] = weight[tile, j, i, lane] = entry


@inlined
def _group_residuals(
    layout: Layout,
    vis: np.ndarray,
    variance: np.ndarray,
    moments: Moments,
    scratch: PassScratch,
    fitted: tuple[np.ndarray, np.ndarray],
    r: int,
    n: int,
    runs: bool,
    task: int,
) -> Any:
    basis, mean, covariance, tile, lane = layout.basis, moments.mean, moments.covariance, r // WIDTH, r % WIDTH
    as_first, as_second = scratch.pulls[0], scratch.pulls[1]
    v0, P0, chi2 = spread(mean[tile, 0, 0, lane]), spread(covariance[tile, 0, 0, lane]), spread(0.0)
    for i in range(n):
        for j in range(i + 1):
            scratch.matrix[i, j] = at(covariance, (tile, i + 1, j + 1, lane)) * (2.0 if j < i else 1.0)
    for block in range(layout.block_edges[r + 1] - 1, layout.block_edges[r] - 1, -1):
        v, P = v0, P0
        lower_times(scratch.products, scratch.matrix, basis, block, n)
        for i in range(n):
            prefetch(basis, (block - _BLOCKS_AHEAD, i))
            q = load(basis, (block, i))
            P += q * (load(scratch.products, i) + 2.0 * at(covariance, (tile, i + 1, 0, lane)))
            v += at(mean, (tile, i + 1, 0, lane)) * q
        w, d, G = _block(layout, vis, variance, scratch.gains, block, runs, -1)
        m, k = G * v, at(layout.block_starts, block)
        misfit = d - m
        chi2 += w * norm(misfit)
        if task == CURVATURE:
            W = w * norm(G)
            t = W * (norm(v) + P) * (2.0 - W * P) + 0j
        else:
            t = (w + w) * (norm(G) * P - misfit * conj(m))
        if runs:
            a, b = at(layout.block_antennas, (block, 0)), at(layout.block_antennas, (block, 1))
            store(as_first, a, load(as_first, a) + t)
            store(as_second, b, load(as_second, b) + t)
        else:
            scatter_add(as_first, layout.ant1, k, t)
            scatter_add(as_second, layout.ant2, k, t)
        if task == FIT:
            store_first(fitted[0], k, at(layout.block_starts, block + 1) - k, v)
            store_first(fitted[1], k, at(layout.block_starts, block + 1) - k, P)
    return chi2


@inner_loop
def residuals(
    layout: Layout,
    vis: np.ndarray,
    variance: np.ndarray,
    moments: Moments,
    scratch: PassScratch,
    fitted: tuple[np.ndarray, np.ndarray],
    task: int,
) -> float:
    """Return Σ w |d − m|², with v = q μ, m = G v and P = q Π qᵀ, and add t to `scratch.pulls` at a and at b.

    For GRADIENT, t = 2 w (|G|² P − (d − m) conj(m)). FIT also keeps v and P in `fitted`. For CURVATURE,
    t = W (|v|² + P)(2 − W P) with W = w |G|², whose last factor takes out the share that the sky absorbs.
    """
    chi2 = spread(0.0)
    for r in range(len(layout.ranks) - 1, -1, -1):  # backwards: what the first pass read last is still in cache
        n, runs = layout.ranks[r] - 1, layout.in_runs[r]
        if n == 0 and runs and task == GRADIENT:
            chi2 += _group_residuals(layout, vis, variance, moments, scratch, fitted, r, 0, True, GRADIENT)
        elif n == 0 and task == GRADIENT:
            chi2 += _group_residuals(layout, vis, variance, moments, scratch, fitted, r, 0, False, GRADIENT)
        else:
            chi2 += _group_residuals(layout, vis, variance, moments, scratch, fitted, r, n, runs, task)
    return total(chi2)
