"""A few real vectors per redundant group that span everything the sky can do within it."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from corrcal.core import checks
from corrcal.core.kernels.degeneracies import soft_directions
from corrcal.core.kernels.lanes import WIDTH
from corrcal.core.kernels.storage import Coefficients, Layout, Problem, aligned_zeros, allocate


class GroupBasis:
    """Baselines sorted into groups, and each group's basis. Many skies can share one.

    Parameters
    ----------
    ant1, ant2, group_edges
        As for `SkyCovariance`.
    vectors
        Real (N_bl, ρ − 1): the basis vectors after the constant one. They need not be orthogonal.
    """

    def __init__(self, ant1: ArrayLike, ant2: ArrayLike, group_edges: ArrayLike, vectors: ArrayLike) -> None:
        first, second, edges = checks.baselines(ant1, ant2, group_edges)
        columns = checks.shaped("vectors", vectors, float, len(first), "rank - 1")
        sizes = np.diff(edges)
        self.n_antennas = int(max(first.max(), second.max())) + 1
        self.n_baselines = len(first)
        self.n_groups = len(sizes)
        self.rank = columns.shape[1] + 1
        self.ant1 = first.copy()
        self.ant2 = second.copy()
        self.group_edges = edges.copy()
        self.group = np.repeat(np.arange(len(sizes)), sizes)

        # In a regular array both antenna indices count up along each row, and such a run needs no gathers.
        # Cutting blocks at the ends of runs leaves lanes empty, which pays only while the rank is one.
        place = np.arange(len(first))
        new_group = place == edges[self.group]
        new_run = new_group | (np.diff(first, prepend=0) != 1) | (np.diff(second, prepend=0) != 1)
        by_group, by_run = ((place - np.maximum.accumulate(place * new)) % WIDTH == 0 for new in (new_group, new_run))
        n_plain, n_runs = (np.bincount(self.group[starts], minlength=len(sizes)) for starts in (by_group, by_run))
        in_runs = n_runs <= n_plain * (2 if self.rank == 1 else 1)
        block_starts = np.append(np.flatnonzero(np.where(in_runs[self.group], by_run, by_group)), len(first))
        block_edges = np.searchsorted(block_starts, edges)

        basis = aligned_zeros((block_edges[-1], self.rank - 1, WIDTH))
        ranks = np.ones(len(sizes), np.int64)
        if self.rank > 1:
            block, lane = _slots(block_starts)
            basis[block, :, lane] = columns
            block_rank = 1 + (basis.any(axis=2) * np.arange(1, self.rank)).max(axis=1)
            np.maximum.at(ranks, self.group[block_starts[:-1]], block_rank)
        padded1, padded2 = (np.pad(index, (0, WIDTH)).astype(np.uint32) for index in (first, second))
        block_antennas = np.stack([padded1[block_starts[:-1]], padded2[block_starts[:-1]]], axis=1)
        self.layout = Layout(padded1, padded2, block_edges, block_starts, block_antennas, in_runs, ranks, basis)
        self._memory = threading.local()

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        """Columns (N_bl, n) from their coefficients (N_groups, ρ, n)."""
        block, lane = _slots(self.layout.block_starts)
        columns = coefficients[self.group, 0]
        for i in range(1, self.rank):
            columns += self.layout.basis[block, i - 1, lane, None] * coefficients[self.group, i]
        return columns

    def problem(self, sky: Coefficients) -> Problem:
        """Return a sky as the kernels take it. Working memory is kept, since fresh pages cost as much as a pass."""
        shape = sky.diffuse.shape, sky.sources.shape
        if getattr(self._memory, "shape", None) != shape:
            self._memory.shape, self._memory.arrays = shape, allocate(self.layout, sky, self.n_antennas)
        return Problem(self.layout, sky, *self._memory.arrays)

    def soft(self, variance: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`soft_directions`, kept while the flags stay the same, as they do through most of a band."""
        key = np.packbits(variance == np.inf).tobytes(), coordinates.shape, coordinates.tobytes()
        if getattr(self._memory, "key", None) != key:
            self._memory.soft = soft_directions(self.layout, variance, coordinates)
            self._memory.key = key
        return self._memory.soft

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_memory"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _memory=threading.local())


def _slots(block_starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each baseline's block and lane."""
    block = np.repeat(np.arange(len(block_starts) - 1), np.diff(block_starts))
    return block, np.arange(len(block)) - block_starts[block]


def factor_columns(group_edges: np.ndarray, parts: list[np.ndarray], tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Find a basis for the columns of `parts`, each (N_bl, n), that keeps every column to `tolerance`.

    Returns the vectors (N_bl, ρ − 1) and the coefficients (N_groups, ρ, Σ n). The basis is real, since for
    physical columns that needs hardly more vectors than a complex one, at a quarter of the arithmetic.
    """
    sizes = np.diff(group_edges)
    pieces = []
    for size in np.unique(sizes[sizes > 0]):
        groups = np.flatnonzero(sizes == size)
        rows = group_edges[groups, None] + np.arange(size)
        columns = np.concatenate([part[rows] for part in parts], axis=2)
        scale = np.linalg.norm(columns, axis=1, keepdims=True)
        constant = columns.mean(axis=1, keepdims=True)
        columns -= constant
        scaled = (columns / np.where(scale > 0, scale, 1.0)).view(float)
        vectors = np.zeros((*rows.shape, 0))
        if np.linalg.norm(scaled, axis=1).max(initial=0.0) > tolerance:
            left, singular, _ = np.linalg.svd(scaled, full_matrices=False)
            keep = singular > tolerance
            vectors = (left * keep[:, None])[:, :, : keep.sum(axis=1).max()]
        pieces.append((groups, rows, vectors, np.concatenate([constant, vectors.mT @ columns], axis=1)))

    rank = max(piece[3].shape[1] for piece in pieces)
    all_vectors = np.zeros((group_edges[-1], rank - 1))
    coefficients = np.zeros((len(sizes), rank, sum(part.shape[1] for part in parts)), complex)
    for groups, rows, vectors, values in pieces:
        all_vectors[rows, : vectors.shape[2]] = vectors
        coefficients[groups, : values.shape[1]] = values
    return all_vectors, coefficients
