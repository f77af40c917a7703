"""How the kernels lay out a model in memory.

Within group r the sky's visibilities lie in the span of ρ real vectors, the first of which is constant.
Baselines are handled in *blocks* of up to eight within a group, and groups in *tiles* of eight, so the last
axis of most arrays runs over lanes. L is the number of diffuse modes and M the number of sources.
"""

import math
from typing import NamedTuple

import numpy as np

from corrcal.core.kernels.lanes import WIDTH

TILES_PER_BATCH = 32  # tiles whose source terms are summed while they are still in cache


class Layout(NamedTuple):
    """The part of a model that depends on the array alone."""

    ant1: np.ndarray  # (N_bl + WIDTH,) uint32, padded so that a last block can be gathered whole
    ant2: np.ndarray
    block_edges: np.ndarray  # (N_groups + 1,) first block of each group
    block_starts: np.ndarray  # (N_blocks + 1,) first baseline of each block
    block_antennas: np.ndarray  # (N_blocks, 2) uint32, the antennas of that baseline
    in_runs: np.ndarray  # (N_groups,) whether both antenna indices count up by one through each block
    ranks: np.ndarray  # (N_groups,) basis vectors in use, the constant included
    basis: np.ndarray  # (N_blocks, ρ − 1, WIDTH) without the constant


class Coefficients(NamedTuple):
    """The sky in each group's basis."""

    diffuse: np.ndarray  # (N_tiles, ρ, L, WIDTH) E = D/√2
    sources: np.ndarray  # (N_tiles, ρ, M, WIDTH) S
    mean: np.ndarray  # (N_tiles, ρ, 1, WIDTH) c
    real_sources: np.ndarray


class Moments(NamedTuple):
    """What passes between the loops over baselines and the algebra on groups."""

    weight: np.ndarray  # (N_tiles, ρ, ρ, WIDTH) Γ
    projection: np.ndarray  # (N_tiles, ρ, 1, WIDTH) y
    mean: np.ndarray  # (N_tiles, ρ, 1, WIDTH) posterior mean μ
    covariance: np.ndarray  # (N_tiles, ρ, ρ, WIDTH) lower triangle of the posterior's Re Π


class PassScratch(NamedTuple):
    """Working memory of the passes over baselines."""

    gains: np.ndarray  # (N_ant + WIDTH,)
    pulls: np.ndarray  # (2, N_ant + WIDTH) the gradient, from each end of the baselines
    weight_sums: np.ndarray
    projection_sums: np.ndarray
    weighted_basis: np.ndarray
    matrix: np.ndarray  # (ρ − 1, ρ − 1), zero above the diagonal
    products: np.ndarray


class Scratch(NamedTuple):
    """Working memory of the algebra on groups; `groups.py` explains the symbols."""

    gain: np.ndarray  # K
    factor: np.ndarray  # Cholesky factor of T
    correction: np.ndarray
    weighted: np.ndarray  # H S for a batch of tiles
    whitened: np.ndarray  # C⁻¹Eᴴ
    absorbed: np.ndarray  # one column of Z
    residual: np.ndarray  # R
    real_weighted: np.ndarray
    real_residual: np.ndarray
    modes: np.ndarray  # ξ
    precision: np.ndarray  # B, then the inverse of its Cholesky factor
    fluxes: np.ndarray  # the right-hand side, the half-solved system and ŝ, as rows


class Problem(NamedTuple):
    """A model with the memory to evaluate it."""

    layout: Layout
    sky: Coefficients
    moments: Moments
    pass_scratch: PassScratch
    scratch: Scratch


def aligned_zeros(shape: tuple[int, ...], dtype: type = float) -> np.ndarray:
    """Zeros that start on a cache line, so that no load of eight lanes straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def tiled(per_group: np.ndarray) -> np.ndarray:
    """(N_groups, ρ, n) as (N_tiles, ρ, n, WIDTH), padded with zeros."""
    n_groups, *shape = per_group.shape
    whole, left = divmod(n_groups, WIDTH)
    tiles = aligned_zeros((whole + (left > 0), *shape, WIDTH), complex)
    by_group = tiles.transpose(0, 3, 1, 2)
    by_group[:whole] = per_group[: whole * WIDTH].reshape(whole, WIDTH, *shape)
    by_group[whole:, :left] = per_group[whole * WIDTH :]
    return tiles


def untiled(tiles: np.ndarray, n_groups: int) -> np.ndarray:
    return tiles.transpose(0, 3, 1, 2).reshape(len(tiles) * WIDTH, *tiles.shape[1:3])[:n_groups]


def real_view(tiles: np.ndarray) -> np.ndarray:
    """The same memory as real (N_tiles ρ, M, 2 WIDTH), in which Re(aᴴb) is a plain product."""
    n_tiles, rank, n_sources, _ = tiles.shape
    return tiles.view(float).reshape(n_tiles * rank, n_sources, 2 * WIDTH)


def allocate(layout: Layout, sky: Coefficients, n_antennas: int) -> tuple[Moments, PassScratch, Scratch]:
    n_tiles, rank, n_modes, _ = sky.diffuse.shape
    n_sources = sky.sources.shape[2]

    def lanes(*shape: int, dtype: type = complex) -> np.ndarray:
        return aligned_zeros((*shape, WIDTH), dtype)

    moments = Moments(
        weight=lanes(n_tiles, rank, rank, dtype=float),
        projection=lanes(n_tiles, rank, 1),
        mean=lanes(n_tiles, rank, 1),
        covariance=lanes(n_tiles, rank, rank, dtype=float),
    )
    pass_scratch = PassScratch(
        gains=np.zeros(n_antennas + WIDTH, complex),
        pulls=np.zeros((2, n_antennas + WIDTH), complex),
        weight_sums=lanes(rank - 1, dtype=float),
        projection_sums=lanes(rank - 1),
        weighted_basis=lanes(np.diff(layout.block_edges).max(), rank - 1, dtype=float),
        matrix=np.zeros((rank - 1, rank - 1)),
        products=lanes(rank - 1, dtype=float),
    )
    weighted, residual = lanes(min(n_tiles, TILES_PER_BATCH), rank, n_sources), lanes(n_tiles, rank, n_sources)
    scratch = Scratch(
        gain=lanes(n_tiles, n_modes, rank),
        factor=lanes(n_tiles, n_modes, n_modes),
        correction=lanes(n_modes, 1),
        weighted=weighted,
        whitened=lanes(n_tiles, n_modes, rank),
        absorbed=lanes(n_modes, 1),
        residual=residual,
        real_weighted=real_view(weighted),
        real_residual=real_view(residual),
        modes=lanes(n_tiles, n_modes, 1),
        precision=np.zeros((n_sources, n_sources)),
        fluxes=np.zeros((3, n_sources)),
    )
    return moments, pass_scratch, scratch
