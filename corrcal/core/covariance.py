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
    """A Gaussian model of the true visibilities: diffuse modes within redundant groups, and point sources.

    In group r the visibilities are::

        V = mean + diffuse @ z_r + sources @ x

    The L complex amplitudes ``z_r`` belong to that group alone, and the M real amplitudes ``x`` are shared by the whole
    array. All are independent, with zero mean and unit variance. Give the model to `nll` or `solve`.

    The N_bl baselines must be sorted by group, and those of a group must point the same way. Leave the
    autocorrelations out. `diffuse`, `sources` and `mean` are in the unit of the calibrated data, such as Jy.

    Parameters
    ----------
    ant1, ant2 : array of int, shape (N_bl,)
        Each baseline's two indices into the gains.
    group_edges : array of int, shape (N_groups + 1,)
        Group r holds the baselines ``group_edges[r]:group_edges[r + 1]``. The edges run from 0 to N_bl.
    diffuse : array of complex, shape (N_bl, L)
        The diffuse modes. A group's rows δ give it the covariance δδᴴ, and different groups are uncorrelated.
        Exactly redundant groups need one column, which holds the rms visibility of each. L may be 0.
    sources : array of complex, shape (N_bl, M)
        Each column is one source's visibilities, at the rms of its unknown flux. M may be 0.
    mean : array of complex, shape (N_bl,), optional
        The expected visibilities. They are zero by default.
    tolerance : float, optional
        The relative accuracy to which each column is kept within each group. With position errors, a looser one is
        faster, and a hundredth of the noise's share of the signal is enough.

    Raises
    ------
    InputError
        If the shapes disagree, a value is not finite, or the edges are out of order.

    Notes
    -----
    Within each group the columns are stored in a basis of ρ real vectors, and a likelihood costs about
    N_bl ρ² + N_groups ρ M² operations. An exactly redundant array has ρ = 1. With position errors of 2 cm, 1,000
    antennas need ρ = 14 at the default tolerance, and ρ = 6 at 1e-6.

    Examples
    --------
    Four antennas in a row have groups of three, two and one baselines. This sky has diffuse emission of 1 Jy rms,
    and one source of about 10 Jy.

    >>> import numpy as np
    >>> import corrcal
    >>> ant1 = np.array([0, 1, 2, 0, 1, 0])
    >>> ant2 = np.array([1, 2, 3, 2, 3, 3])
    >>> source = 10 * np.exp(1.5j * (ant2 - ant1))
    >>> corrcal.SkyCovariance(ant1, ant2, [0, 3, 5, 6], diffuse=np.ones((6, 1)), sources=source[:, None])
    SkyCovariance(6 baselines, 3 groups, rank 1, 1 modes, 1 sources)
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
        basis = self._basis
        (diffuse, sources, *_) = self._coefficients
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
    """Return a model's columns with one row for each baseline, as `SkyCovariance` takes them."""
    basis = sky._basis
    diffuse, sources, mean = (basis.expand(untiled(part, basis.n_groups)) for part in sky._coefficients[:3])
    return Columns(basis.ant1, basis.ant2, basis.group_edges, diffuse * np.sqrt(2), sources, mean[:, 0])


def rank_of(sky: SkyCovariance) -> int:
    """Return ρ, the largest number of basis vectors in any group."""
    return sky._basis.rank
