"""A physical basis for each group: powers of a baseline's offset δ from the group's mean.

    exp(i κ δ·s) = Σ_α δ^α · (i κ)^|α| s^α / α!        s = direction − the beam's centre

The δ^α are real and depend on neither time nor frequency. Sources and diffuse modes then need one fringe
for each group, and no array ever has a row for each baseline and a column for each source.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import product
from math import factorial, prod

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.pointing import ZENITH
from corrcal.array.units import wavenumber
from corrcal.core.basis import GroupBasis
from corrcal.core.covariance import SkyCovariance, from_slab
from corrcal.core.kernels.records import SkySlab
from corrcal.core.slab import in_tiles
from corrcal.sky.beam import hemisphere
from corrcal.sky.fringes import fringe_sums, fringe_turns, rough_fringe_sums

Term = tuple[int, ...]  # powers of east, north and up
_MAX_ORDER = 4  # in κ δ times the beam's width, so position errors must be a small part of a dish


def _monomials(points: np.ndarray, terms: list[Term]) -> np.ndarray:
    """Return the (N_terms, N) powers of (N, 3) points."""
    out = np.ones((len(terms), len(points)))
    for row, term in zip(out, terms, strict=True):
        for axis, power in enumerate(term):
            for _ in range(power):
                row *= points[:, axis]
    return out


def _taylor(terms: list[Term], frequencies: np.ndarray | float) -> np.ndarray:
    """Return the (..., N_terms) factors (i κ)^|α| / α!."""
    orders = np.array([sum(term) for term in terms])
    constants = [1j ** sum(term) / prod(map(factorial, term)) for term in terms]
    return np.asarray(np.power.outer(wavenumber(frequencies), orders) * constants)


def needed_terms(
    groups: Groups, frequency: float, directions: np.ndarray, power: np.ndarray, tolerance: float
) -> list[Term]:
    """Return the terms whose rms exceeds `tolerance` times that of the visibilities, at `frequency` in Hz.

    The sky has the (N,) apparent `power`, in any unit, in these (N, 3) `directions`.
    The terms come by order, and within an order from the largest down.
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
    """The basis that is made of ρ `terms`, of which the first is the constant, and skies that are written in it.

    Directions are unit vectors in the dishes' frame, and frequencies are in Hz.
    """

    def __init__(self, groups: Groups, terms: list[Term]) -> None:
        self.groups = groups
        self.terms = terms
        vectors = _monomials(groups.offsets, terms)
        self._scale = np.sqrt((vectors**2).mean(axis=1))
        vectors /= self._scale[:, None]
        self.basis = GroupBasis(groups.ant1, groups.ant2, groups.edges, vectors[1:].T)
        self._metric = np.linalg.cholesky(vectors @ vectors.T / len(groups.ant1) + 1e-10 * np.eye(len(terms))).T

    def moments(self, directions: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Return the (..., ρ, ρ) means of s^α s^β over (N, 3) `directions`.

        They are weighted by the (..., N) `power`, which is the squared beam times each direction's solid angle.
        """
        monomials = _monomials(directions - ZENITH, self.terms)
        return (power[..., None, :] * monomials) @ monomials.T / power.sum(axis=-1)[..., None, None]

    def _factors(self, frequencies: np.ndarray | float) -> np.ndarray:
        return _taylor(self.terms, frequencies) * self._scale

    def modes(self, moments: np.ndarray, frequencies: np.ndarray | float, n_modes: int | None = None) -> np.ndarray:
        """Return the (..., ρ, L) strongest modes of a diffuse sky of unit variance, from the beam's `moments`.

        All groups share them. They agree with the paper's sum over spherical harmonics, and with direct integration.
        At a tilt of 40° the agreement with integration is within 10%.
        """
        if len(self.terms) == 1:
            return np.ones(moments.shape, complex)[..., :n_modes]
        scaled = self._metric * self._factors(frequencies)[..., None, :]
        values, vectors = np.linalg.eigh(scaled @ moments @ scaled.conj().mT)
        modes = np.linalg.inv(self._metric) @ (vectors * np.sqrt(np.maximum(values, 0))[..., None, :])
        return np.asarray(modes[..., ::-1][..., :n_modes])

    @cached_property
    def first_order(self) -> dict[int, np.ndarray]:
        """The (N_bl,) basis vectors that are linear in the offsets, by their places among the terms."""
        places = [place for place, term in enumerate(self.terms) if sum(term) == 1]
        vectors = _monomials(self.groups.offsets, [self.terms[place] for place in places]) / self._scale[places, None]
        return dict(zip(places, vectors, strict=True))

    def far_modes(self, frequencies: np.ndarray) -> np.ndarray:
        """Return (N_freq, ρ, ρ) modes for the differences within a group, under a unit sky and no beam.

        They leave the group's mean alone.
        """
        moments = self.moments(*hemisphere())
        moments[0] = moments[:, 0] = 0
        return self.modes(moments, frequencies)

    def visibilities(self, directions: np.ndarray, flux: np.ndarray, frequency: float) -> np.ndarray:
        """Return the (N_groups, ρ) coefficients of the sum of sources that have this (N,) apparent `flux` in Jy."""
        weights = _monomials(directions - ZENITH, self.terms) * flux
        return fringe_sums(self.groups.vectors, directions, frequency, weights) * self._factors(frequency)

    def rough_visibilities(
        self, directions: np.ndarray, which: np.ndarray
    ) -> Callable[[np.ndarray, float], np.ndarray]:
        """Return `visibilities` as a function of flux and frequency, in single precision on the groups `which`."""
        monomials = _monomials(directions - ZENITH, self.terms).astype(np.float32)
        sums = rough_fringe_sums(self.groups.vectors[which], directions)
        return lambda flux, frequency: sums(frequency, monomials * flux.astype(np.float32)) * self._factors(frequency)

    def slab(
        self,
        frequencies: np.ndarray,
        directions: np.ndarray,
        flux: np.ndarray,
        diffuse_variance: np.ndarray,
        modes: np.ndarray,
        mean: np.ndarray | None = None,
        extended: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> SkySlab:
        """Return the skies of some channels. Each has a column for each source, and diffuse modes in each group.

        `flux` holds the sources' (N_freq, M) apparent Jy, and `diffuse_variance` is (N_freq, N_groups) in Jy².
        `modes` is (N_freq, ρ, L), and the expected visibilities `mean` are (N_freq, N_groups, ρ).
        `extended` is one more source's direction, and (N_freq, N_groups, K) visibilities of its possible shapes.
        """
        factors = self._factors(frequencies)
        centre, shapes = extended or (ZENITH, np.zeros((*diffuse_variance.shape, 0)))
        return SkySlab(
            frequencies=np.array(frequencies, float),
            turns=in_tiles(fringe_turns(self.groups.vectors, directions)),
            source_shapes=np.ascontiguousarray(
                factors[:, :, None] * _monomials(directions - ZENITH, self.terms) * flux[:, None, :]
            ),
            diffuse_variance=np.ascontiguousarray(diffuse_variance, float),
            modes=np.ascontiguousarray(modes, complex),
            mean=np.zeros((0, 0, 0), complex) if mean is None else np.ascontiguousarray(mean, complex),
            extended=np.ascontiguousarray(shapes, complex),
            extended_shape=np.ascontiguousarray(factors * _monomials(centre[None] - ZENITH, self.terms).T),
        )

    def covariance(
        self,
        frequency: float,
        directions: np.ndarray,
        flux: np.ndarray,
        diffuse_variance: np.ndarray,
        modes: np.ndarray,
    ) -> SkyCovariance:
        """Return the sky of one channel, from the arguments of `slab` without their first axis."""
        slab = self.slab(np.array([frequency]), directions, flux[None], diffuse_variance[None], modes[None])
        return from_slab(self.basis, slab)


@lru_cache(2)  # every time and band of a run has one of a few
def shared_expansion(groups: Groups, terms: tuple[Term, ...]) -> Expansion:
    """Return the `Expansion` in these terms, and reuse it if it was made lately."""
    return Expansion(groups, list(terms))
