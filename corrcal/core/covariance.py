"""The statistical model of the sky's visibilities."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from corrcal.core import checks
from corrcal.core.basis import GroupBasis, factor_columns
from corrcal.core.kernels.records import SkySlab
from corrcal.core.kernels.slab import write_sky
from corrcal.core.kernels.storage import Coefficients, Problem, real_view, tiled, untiled
from corrcal.core.slab import room_for
from corrcal.errors import InputError


class Columns(NamedTuple):
    """A model written out baseline by baseline, as the reference implementations take it."""

    ant1: np.ndarray
    ant2: np.ndarray
    group_edges: np.ndarray
    diffuse: np.ndarray
    sources: np.ndarray
    mean: np.ndarray


class SkyCovariance:
    """Covariance of the true visibilities: diffuse modes within redundant groups, and point sources.

    Parameters
    ----------
    ant1, ant2
        Integer (N_bl,): each baseline's indices into the gains, sorted by group.
    group_edges
        Integer (N_groups + 1,): group r is ``group_edges[r]:group_edges[r + 1]``.
    diffuse
        Complex (N_bl, L), L ≥ 0. A group's rows δ give its complex covariance δ δᴴ.
    sources
        Complex (N_bl, M), M ≥ 0. A column is one source's visibilities.
    mean
        Complex (N_bl,): the expected visibilities, zero by default.
    tolerance
        The relative accuracy to which each column is kept within each group. A looser one is faster.
    """

    def __init__(
        self,
        ant1: ArrayLike,
        ant2: ArrayLike,
        group_edges: ArrayLike,
        diffuse: ArrayLike,
        sources: ArrayLike,
        *,
        mean: ArrayLike | None = None,
        tolerance: float = 1e-11,
    ) -> None:
        first, second, edges = checks.baselines(ant1, ant2, group_edges)
        if not 0 <= tolerance < 1:
            raise InputError(f"tolerance must be at least 0 and less than 1, not {tolerance}")
        n = len(first)
        parts = [
            checks.shaped("diffuse", diffuse, complex, n, "L"),
            checks.shaped("sources", sources, complex, n, "M"),
            checks.shaped("mean", np.zeros(n) if mean is None else mean, complex, n)[:, None],
        ]
        vectors, coefficients = factor_columns(edges, parts, tolerance)
        modes, fringes, expected = np.split(coefficients, [parts[0].shape[1], -1], axis=2)
        columns = tiled(fringes)
        sky = Coefficients(tiled(modes * np.sqrt(0.5)), columns, tiled(expected), real_view(columns))
        self._store(GroupBasis(first, second, edges, vectors), sky)

    def _store(self, basis: GroupBasis, sky: Coefficients) -> None:
        self._basis = basis
        self._coefficients = sky
        self._has_mean = bool(sky.mean.any())
        self._fixes_phases = self._has_mean or bool(sky.sources.any())

    def _problem(self) -> Problem:
        return self._basis.problem(self._coefficients)

    def __repr__(self) -> str:
        basis, (diffuse, sources, *_) = self._basis, self._coefficients
        return (
            f"SkyCovariance({basis.n_baselines} baselines, {basis.n_groups} groups, rank {basis.rank}, "
            f"{diffuse.shape[2]} modes, {sources.shape[2]} sources)"
        )


def from_slab(basis: GroupBasis, slab: SkySlab, row: int = 0) -> SkyCovariance:
    """Return one row of a slab as a model of its own."""
    coefficients = room_for(slab)
    write_sky(slab, row, coefficients)
    sky = SkyCovariance.__new__(SkyCovariance)
    sky._store(basis, coefficients)
    return sky


def columns_of(sky: SkyCovariance) -> Columns:
    basis = sky._basis
    diffuse, sources, mean = (basis.expand(untiled(part, basis.n_groups)) for part in sky._coefficients[:3])
    return Columns(basis.ant1, basis.ant2, basis.group_edges, diffuse * np.sqrt(2), sources, mean[:, 0])


def rank_of(sky: SkyCovariance) -> int:
    """The most basis vectors in a group."""
    return sky._basis.rank
