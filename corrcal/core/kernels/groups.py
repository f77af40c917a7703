"""The posterior of the sky, from each group's Γ and y.

Each group's diffuse modes ξ are eliminated first, which leaves a system for the source amplitudes ŝ:

    T = I + EᴴΓE = C Cᴴ      K = T⁻¹EᴴΓ      Z = K S      R = S − E Z
    B = I + Σ Re(RᴴΓR + ZᴴZ)                 ŝ = B⁻¹ Σ Re(Rᴴ(y − Γc))
    ξ = T⁻¹Eᴴ(y − Γc) − Z ŝ      μ = c + S ŝ + E ξ      Π = 2 E T⁻¹Eᴴ + R B⁻¹Rᴴ

B is summed as Sᴴ(H S), with H S = ΓR − Kᴴ(EᴴΓR − Z). The bracket is zero but for rounding: keeping it
makes the error in Z enter B at second order, which matters at high signal-to-noise.
"""

import math

import numpy as np

from corrcal.core.kernels.algebra import invert_triangle
from corrcal.core.kernels.degeneracies import dot
from corrcal.core.kernels.jit import inlined, inner_loop
from corrcal.core.kernels.lanes import conj, load, norm, real, spread, store, total
from corrcal.core.kernels.products import add_inner_products, lower_times
from corrcal.core.kernels.storage import TILES_PER_BATCH, Coefficients, Moments, Scratch
from corrcal.core.kernels.tiles import (
    add_product,
    column_times,
    factor_identity_plus,
    row_times,
    solve_lower,
    solve_upper,
)


@inlined
def _reduce_sources(sky: Coefficients, moments: Moments, scratch: Scratch, tile: int, rank: int, n_modes: int) -> None:
    """Fill R and H S of one tile, and add its Re(Rᴴy), in one pass over the sources."""
    E, S, weight, y = sky.diffuse[tile], sky.sources[tile], moments.weight[tile], moments.projection[tile]
    Z, R, HS = scratch.absorbed, scratch.residual[tile], scratch.weighted[tile % TILES_PER_BATCH]
    K, correction = scratch.gain[tile], scratch.correction
    for m in range(S.shape[1]):
        projection = spread(0.0)
        for mode in range(n_modes):
            store(Z, (mode, 0), row_times(K, mode, S, m, rank))
        for i in range(rank):
            entry = load(S, (i, m)) - row_times(E, i, Z, 0, n_modes)
            projection += real(conj(entry) * load(y, (i, 0)))
            store(R, (i, m), entry)
        for i in range(rank):
            store(HS, (i, m), row_times(weight, i, R, m, rank))
        for mode in range(n_modes):
            store(correction, (mode, 0), column_times(E, mode, HS, m, rank) - load(Z, (mode, 0)))
        for i in range(rank):
            store(HS, (i, m), load(HS, (i, m)) - column_times(K, i, correction, 0, n_modes))
        scratch.fluxes[0, m] += total(projection)


@inner_loop
def _eliminate_modes(sky: Coefficients, moments: Moments, scratch: Scratch, tile: int) -> float:
    """Fill C⁻¹Eᴴ, the source-free ξ and the sources' terms of one tile. Return its 2 Σ log det T."""
    E, weight, y = sky.diffuse[tile], moments.weight[tile], moments.projection[tile]
    K, C, whitened, xi = scratch.gain[tile], scratch.factor[tile], scratch.whitened[tile], scratch.modes[tile]
    for mode in range(E.shape[1]):
        for i in range(E.shape[0]):
            store(K, (mode, i), column_times(E, mode, weight, i, E.shape[0]))
            store(whitened, (mode, i), conj(load(E, (i, mode))))
    add_product(C, 0.0, 1.0, K, E)
    log_det = 4.0 * factor_identity_plus(C)

    solve_lower(C, whitened)
    add_product(xi, 0.0, 1.0, whitened, y)
    solve_upper(C, xi)

    solve_lower(C, K)
    solve_upper(C, K)
    if E.shape[0] == 1 and E.shape[1] == 1:  # constant arguments let the compiler keep it all in registers
        _reduce_sources(sky, moments, scratch, tile, 1, 1)
    else:
        _reduce_sources(sky, moments, scratch, tile, E.shape[0], E.shape[1])
    return log_det


@inner_loop
def _project_again(moments: Moments, scratch: Scratch, tile: int) -> None:
    """The parts of `_eliminate_modes` that depend on y."""
    y, xi, R = moments.projection[tile], scratch.modes[tile], scratch.residual[tile]
    add_product(xi, 0.0, 1.0, scratch.whitened[tile], y)
    solve_upper(scratch.factor[tile], xi)
    for i in range(len(R)):
        projection = load(y, (i, 0))
        for m in range(R.shape[1]):
            scratch.fluxes[0, m] += total(real(conj(load(R, (i, m))) * projection))


@inner_loop
def _invert_factor(B: np.ndarray) -> float:
    """Replace the lower triangle by the inverse Cholesky factor of I + B, and return log det (I + B)."""
    log_det = 0.0
    for i in range(len(B)):
        for j in range(i + 1):
            entry = B[i, j] - dot(B[i, :j], B[j])
            if j < i:
                B[i, j] = entry * B[j, j]
            else:
                log_det += math.log1p(entry)
                B[i, i] = 1.0 / math.sqrt(1.0 + entry)
    invert_triangle(B)
    return log_det


@inner_loop
def _posterior(sky: Coefficients, moments: Moments, scratch: Scratch, tile: int, fresh: bool) -> float:
    """Fill μ and, if `fresh`, Re Π of one tile, and return its Σ |ξ|²."""
    S, xi = sky.sources[tile], scratch.modes[tile]
    mean, whitened, X = moments.mean[tile], scratch.whitened[tile], scratch.weighted[0]
    inverse_factor, fluxes = scratch.precision, scratch.fluxes[2]
    rank, n_sources, _ = S.shape
    for i in range(rank):
        entry = spread(0j)
        for m in range(n_sources):
            entry += fluxes[m] * load(S, (i, m))
        store(mean, (i, 0), entry)
    add_product(xi, 1.0, -1.0, scratch.gain[tile], mean)
    add_product(mean, 1.0, 1.0, sky.diffuse[tile], xi)
    size = spread(0.0)
    for mode in range(len(xi)):
        size += norm(load(xi, (mode, 0)))

    for i in range(rank):
        store(mean, (i, 0), load(mean, (i, 0)) + load(sky.mean, (tile, i, 0)))
        if not fresh:
            continue
        lower_times(scratch.real_weighted[i], inverse_factor, scratch.real_residual, tile * rank + i, n_sources)
        for j in range(i + 1):
            variance = spread(0.0)
            for mode in range(len(xi)):
                variance += 2.0 * real(conj(load(whitened, (mode, i))) * load(whitened, (mode, j)))
            for m in range(n_sources):
                variance += real(load(X, (i, m)) * conj(load(X, (j, m))))
            store(moments.covariance, (tile, i, j), variance)
    return total(size)


@inner_loop
def infer_sky(sky: Coefficients, moments: Moments, scratch: Scratch, fresh: bool) -> tuple[float, float]:
    """Fill the posterior moments. Return log det A = log det B + 2 Σ log det T, and |ŝ|² + Σ |ξ|².

    Unless `fresh`, Γ is taken to be the last call's, and with it all that is quadratic in the sources.
    """
    B, rhs, halfway, fluxes = scratch.precision, scratch.fluxes[0], scratch.fluxes[1], scratch.fluxes[2]
    n_tiles, rank, n_sources, _ = sky.sources.shape
    for m in range(n_sources):
        rhs[m] = halfway[m] = fluxes[m] = 0.0
        for n in range((m + 1) * fresh):
            B[m, n] = 0.0

    log_det = size = 0.0
    for first in range(0, n_tiles, TILES_PER_BATCH):
        last = min(first + TILES_PER_BATCH, n_tiles)
        for tile in range(first, last):
            y = moments.projection[tile]
            add_product(y, 1.0, -1.0, moments.weight[tile], sky.mean[tile])
            if fresh:
                log_det += _eliminate_modes(sky, moments, scratch, tile)
            else:
                _project_again(moments, scratch, tile)
        if fresh:
            add_inner_products(B, sky.real_sources[first * rank : last * rank], scratch.real_weighted, n_sources)

    if fresh:
        log_det += _invert_factor(B)
    for m in range(n_sources):
        for n in range(m + 1):
            halfway[m] += B[m, n] * rhs[n]
        for n in range(m + 1):
            fluxes[n] += B[m, n] * halfway[m]
    for m in range(n_sources):
        size += fluxes[m] ** 2
    for tile in range(n_tiles):
        size += _posterior(sky, moments, scratch, tile, fresh)
    return log_det, size
