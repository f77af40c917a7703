"""The two passes over baselines.

Baseline k joins antennas a and b. It has gain G = g_a conj(g_b), datum d, weight w = 2/σ², and the row q
of its group's basis. One source serves every rank: the constant basis vector is implicit, so an exactly
redundant group never enters the loops over the others.
"""

from typing import Any

import numpy as np

from corrcal.core.kernels.jit import inner_loop
from corrcal.core.kernels.lanes import (
    WIDTH,
    conj,
    gather,
    load,
    load_first,
    norm,
    scatter_add,
    spread,
    store,
    total,
    where_positive,
)
from corrcal.core.kernels.products import add_inner_products, lower_times
from corrcal.core.kernels.storage import Layout, Moments, PassScratch


@inner_loop
def _samples(vis: np.ndarray, variance: np.ndarray, k: int, count: int) -> tuple[Any, Any]:
    """A block's w and d, both zero for flagged samples and in unused lanes."""
    w = 2.0 / load_first(variance, k, count, np.inf)
    return w, where_positive(w, load_first(vis, k, count, 0.0))


@inner_loop
def _gain(gains: np.ndarray, ant1: np.ndarray, ant2: np.ndarray, k: int, in_runs: bool) -> Any:
    if in_runs:
        return load(gains, ant1[np.uint64(k)]) * conj(load(gains, ant2[np.uint64(k)]))
    return gather(gains, ant1, k) * conj(gather(gains, ant2, k))


@inner_loop
def accumulate(layout: Layout, vis: np.ndarray, variance: np.ndarray, moments: Moments, scratch: PassScratch) -> None:
    """Γ = Σ w |G|² qᵀq and y = Σ w conj(G) d qᵀ for each group."""
    ant1, ant2, block_edges, block_starts, in_runs, ranks, basis = layout
    gains, _, weight_sums, projection_sums, weighted_basis, matrix, _ = scratch
    for r in range(len(ranks)):
        n, first, last = ranks[r] - 1, block_edges[r], block_edges[r + 1]
        weight, projection = spread(0.0), spread(0j)
        for i in range(n):
            store(weight_sums, i, 0.0)
            store(projection_sums, i, 0j)
        for block in range(first, last):
            k = block_starts[block]
            w, d = _samples(vis, variance, k, block_starts[block + 1] - k)
            G = _gain(gains, ant1, ant2, k, in_runs[r])
            W, z = w * norm(G), w * (conj(G) * d)
            weight += W
            projection += z
            for i in range(n):
                q = load(basis, (block, i))
                store(weighted_basis, (block - first, i), W * q)
                store(weight_sums, i, load(weight_sums, i) + W * q)
                store(projection_sums, i, load(projection_sums, i) + z * q)

        tile, lane = r // WIDTH, r % WIDTH
        moments.weight[tile, 0, 0, lane] = total(weight)
        moments.projection[tile, 0, 0, lane] = total(projection)
        if n:
            for i in range(n):
                for j in range(i + 1):
                    matrix[i, j] = 0.0
            add_inner_products(matrix, weighted_basis[: last - first], basis[first:last], n)
            for i in range(1, n + 1):
                moments.projection[tile, i, 0, lane] = total(load(projection_sums, i - 1))
                for j in range(i + 1):
                    entry = matrix[i - 1, j - 1] if j else total(load(weight_sums, i - 1))
                    moments.weight[tile, i, j, lane] = moments.weight[tile, j, i, lane] = entry


@inner_loop
def residuals(
    layout: Layout,
    vis: np.ndarray,
    variance: np.ndarray,
    moments: Moments,
    scratch: PassScratch,
    fitted: np.ndarray,
    fitted_variance: np.ndarray,
) -> float:
    """Return Σ w |d − m|², with v = q μ, m = G v and P = q Π qᵀ.

    Adds t = 2 w (|G|² P − (d − m) conj(m)) to the first row of `scratch.pulls` at antenna a, and to the
    second at b. v and P are kept unless `fitted` is empty; it must otherwise have WIDTH spare entries.
    """
    ant1, ant2, block_edges, block_starts, in_runs, ranks, basis = layout
    gains, matrix, products, as_first, as_second = (
        scratch.gains, scratch.matrix, scratch.products, scratch.pulls[0], scratch.pulls[1],
    )  # fmt: skip
    mean, covariance = moments.mean, moments.covariance
    chi2 = spread(0.0)
    for r in range(len(ranks)):
        n, tile, lane = ranks[r] - 1, r // WIDTH, r % WIDTH
        v0, P0 = spread(mean[tile, 0, 0, lane]), spread(covariance[tile, 0, 0, lane])
        for i in range(n):
            for j in range(i + 1):
                matrix[i, j] = covariance[tile, i + 1, j + 1, lane] * (2.0 if j < i else 1.0)
        for block in range(block_edges[r], block_edges[r + 1]):
            v, P = v0, P0
            if n:
                lower_times(products, matrix, basis, block, n)
                for i in range(n):
                    q = load(basis, (block, i))
                    P += q * (load(products, i) + 2.0 * covariance[tile, i + 1, 0, lane])
                    v += mean[tile, i + 1, 0, lane] * q
            k = block_starts[block]
            w, d = _samples(vis, variance, k, block_starts[block + 1] - k)
            G = _gain(gains, ant1, ant2, k, in_runs[r])
            m = G * v
            misfit = d - m
            chi2 += w * norm(misfit)
            t = (w + w) * (norm(G) * P - misfit * conj(m))
            if in_runs[r]:
                a, b = ant1[np.uint64(k)], ant2[np.uint64(k)]
                store(as_first, a, load(as_first, a) + t)
                store(as_second, b, load(as_second, b) + t)
            else:
                scatter_add(as_first, ant1, k, t)
                scatter_add(as_second, ant2, k, t)
            if len(fitted):
                store(fitted, k, v)
                store(fitted_variance, k, P)
    return total(chi2)
