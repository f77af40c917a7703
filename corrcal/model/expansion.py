"""A physical basis for each group: powers of a baseline's offset δ from the group's mean.

    exp(i κ δ·s) = Σ_α δ^α · (i κ)^|α| s^α / α!        s = direction − the beam's centre

The δ^α are real and depend on neither time nor frequency. Sources and diffuse modes then need one fringe
for each group, and no array ever has a row for each baseline and a column for each source.
"""

from collections.abc import Callable
from itertools import product
from math import factorial, prod

import numpy as np

from corrcal.core.basis import GroupBasis
from corrcal.core.covariance import SkyCovariance, from_factors
from corrcal.model.fringes import ZENITH, fringe_sums, fringes, rough_fringe_sums
from corrcal.model.groups import Groups
from corrcal.model.units import wavenumber

Term = tuple[int, ...]  # powers of east, north and up
_MAX_ORDER = 4


def _monomials(points: np.ndarray, terms: list[Term]) -> np.ndarray:
    """(N_terms, N) from points (N, 3)."""
    out = np.ones((len(terms), len(points)))
    for row, term in zip(out, terms, strict=True):
        for axis in np.repeat(np.arange(3), term):
            row *= points[:, axis]
    return out


def _taylor(terms: list[Term], frequency: float) -> np.ndarray:
    return np.array([(1j * wavenumber(frequency)) ** sum(term) / prod(map(factorial, term)) for term in terms])


def needed_terms(
    groups: Groups, frequency: float, directions: np.ndarray, power: np.ndarray, tolerance: float
) -> list[Term]:
    """The terms whose rms exceeds `tolerance` times the visibilities', for a sky with `power` in `directions`.

    They come by order, and within it from the largest down.
    """
    offsets = groups.offsets[groups.sizes[groups.index] > 1]
    offsets = offsets[:: 1 + len(offsets) // 20_000]
    terms: list[Term] = [(0, 0, 0)]
    for order in range(1, _MAX_ORDER + 1 if len(offsets) else 0):
        trial: list[Term] = [term for term in product(range(order + 1), repeat=3) if sum(term) == order]
        on_sky = _monomials(directions - ZENITH, trial) ** 2 @ power / power.sum()
        size = np.abs(_taylor(trial, frequency)) * np.sqrt(on_sky * (_monomials(offsets, trial) ** 2).mean(axis=1))
        if size.max() <= tolerance:
            break
        terms += [trial[i] for i in np.argsort(-size, kind="stable") if size[i] > tolerance]
    return terms


class Expansion:
    """The basis made of `terms`, of which the first is the constant, and skies written in it."""

    def __init__(self, groups: Groups, terms: list[Term]) -> None:
        self.groups, self.terms = groups, terms
        vectors = _monomials(groups.offsets, terms)
        self._scale = np.sqrt((vectors**2).mean(axis=1))
        vectors /= self._scale[:, None]
        self.basis = GroupBasis(groups.ant1, groups.ant2, groups.edges, vectors[1:].T)
        self._metric = np.linalg.cholesky(vectors @ vectors.T / len(groups.ant1) + 1e-10 * np.eye(len(terms))).T

    def moments(self, directions: np.ndarray, power: np.ndarray) -> np.ndarray:
        """(..., ρ, ρ) means of s^α s^β, weighted by `power` (..., N): the squared beam times solid angle."""
        monomials = _monomials(directions - ZENITH, self.terms)
        return (power[..., None, :] * monomials) @ monomials.T / power.sum(axis=-1)[..., None, None]

    def _factors(self, frequency: float) -> np.ndarray:
        return _taylor(self.terms, frequency) * self._scale

    def modes(self, moments: np.ndarray, frequency: float, n_modes: int | None = None) -> np.ndarray:
        """(ρ, L) strongest modes of a diffuse sky of unit variance. All groups share them."""
        if len(self.terms) == 1:
            return np.ones((1, 1))[:, :n_modes]
        scaled = self._metric * self._factors(frequency)
        values, vectors = np.linalg.eigh(scaled @ moments @ scaled.conj().T)
        return np.linalg.solve(self._metric, vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :n_modes]

    def visibilities(self, directions: np.ndarray, flux: np.ndarray, frequency: float) -> np.ndarray:
        """(N_groups, ρ) coefficients of the sum of sources with apparent `flux`."""
        weights = _monomials(directions - ZENITH, self.terms) * flux
        return fringe_sums(self.groups.vectors, directions, frequency, weights) * self._factors(frequency)

    def rough_visibilities(
        self, directions: np.ndarray, which: np.ndarray
    ) -> Callable[[np.ndarray, float], np.ndarray]:
        """The same in single precision on the groups `which`, as a function of the flux and the frequency."""
        monomials = _monomials(directions - ZENITH, self.terms).astype(np.float32)
        sums = rough_fringe_sums(self.groups.vectors[which], directions)
        return lambda flux, frequency: sums(frequency, monomials * flux.astype(np.float32)) * self._factors(frequency)

    def redundant_covariance(self, variance: np.ndarray) -> SkyCovariance:
        """The model of plain redundant calibration: one visibility of this variance for each group."""
        size = np.sqrt(variance)[:, None, None]
        return from_factors(self.groups.redundant_basis, size, size[..., :0])

    def covariance(
        self,
        frequency: float,
        directions: np.ndarray,
        flux: np.ndarray,
        diffuse_variance: np.ndarray,
        modes: np.ndarray,
        mean: np.ndarray | None = None,
        extended: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> SkyCovariance:
        """The model with a column for each source of apparent `flux`, and each group's diffuse variance.

        `extended` is one more source's direction, and (N_groups, K) visibilities of the shapes that it may have.
        """
        diffuse = np.sqrt(diffuse_variance)[:, None, None] * modes
        if not (len(flux) or extended):
            return from_factors(self.basis, diffuse, diffuse[..., :0], mean)
        factors = self._factors(frequency)[:, None]
        shapes = factors * _monomials(directions - ZENITH, self.terms) * flux
        sources = fringes(self.groups.vectors, directions, frequency)[:, None, :] * shapes
        if extended:
            more = extended[1][:, None, :] * (factors * _monomials(extended[0][None] - ZENITH, self.terms))
            sources = np.concatenate([sources, more], axis=2)
        return from_factors(self.basis, diffuse, sources, mean)
