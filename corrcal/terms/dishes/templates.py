"""How a visibility changes with its two dishes, to first order.

Baseline (a, b) gains (θa + θb) W for a beam's width or pointing θ, and (xb − xa) W for a position x. Each W is the
visibility of the sky through another beam. The catalogue gives part of it, and the rest is as unknown as the sky.
"""

from typing import NamedTuple

import numpy as np

from corrcal.array.pointing import ZENITH, dish_frame
from corrcal.array.units import wavenumber
from corrcal.sky.beam import Beam, hemisphere
from corrcal.sky.field import SkyModel, rank_sources
from corrcal.sky.fringes import fringe_sums
from corrcal.sky.horizon import Horizon

# A dish's parameters, in this order: its width, its pointing east and north, and its position east and north.
WIDTH, POINTING, POSITION = slice(0, 1), slice(1, 3), slice(3, 5)
OF_THE_FIRST = np.array([1, 1, 1, -1, -1])  # the sign with which a baseline's first dish enters
_STEP = 1e-3  # of the numerical derivatives, as a fraction or in radians
_N_SOURCES = 1000  # the brightest through the beam


class Templates(NamedTuple):
    """The catalogue's visibilities at one time and frequency, and how each fault of a dish changes them."""

    vis: np.ndarray  # (N_groups,)
    changes: np.ndarray  # (N_groups, 5) the W of each parameter
    unknown: np.ndarray  # (5, 5) a root of the covariance of W, for an unknown sky whose visibility has unit power


def ground_axes(horizon: Horizon) -> np.ndarray:
    """Return the (2, 3) directions of east and north along the ground, in the dishes' frame."""
    return dish_frame(horizon.zenith)[:2]


def _responses(beam: Beam, directions: np.ndarray, frequencies: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the (N_freq, 6, N) power beam, and then each parameter's beam. That of a position lacks a factor i."""
    plane = directions[:, :2]
    moved = [plane]
    for step in (_STEP, -_STEP):
        moved += [plane / (1 + step), plane - [step, 0], plane - [0, step]]
    plane = np.vstack(moved)
    up = np.sqrt(np.maximum(1 - (plane**2).sum(axis=1), 1e-6))
    power = beam.power(np.column_stack([plane, up]), frequencies).reshape(len(frequencies), len(moved), -1)
    of_the_beam = (power[:, 1:4] - power[:, 4:]) / (4 * _STEP)  # one dish has half of the power's change
    of_the_place = power[:, :1] * wavenumber(frequencies)[:, None, None] * (axes @ (directions - ZENITH).T)
    return np.concatenate([power[:, :1], of_the_beam, of_the_place], axis=1)


class TemplateMaker:
    """Makes the templates of one feed, at the (N_freq,) frequencies of its cells."""

    def __init__(self, sky: SkyModel, beam: Beam, horizon: Horizon, frequencies: np.ndarray) -> None:
        self._sky = sky
        self._beam = beam
        self._frequencies = frequencies
        self._factors = np.where(OF_THE_FIRST < 0, 1j, 1)
        directions, areas = hemisphere()
        responses = _responses(beam, directions, frequencies, ground_axes(horizon))
        moments = np.einsum("fkn,fln,n->fkl", responses, responses, areas)
        moments /= moments[:, :1, :1]
        # The part of each W that follows the visibility itself is a change of the gains, so it is taken out.
        self._as_gains = moments[:, 1:, 0]
        values, vectors = np.linalg.eigh(moments[:, 1:, 1:] - self._as_gains[:, :, None] * self._as_gains[:, None])
        self._unknown = self._factors[:, None] * vectors * np.sqrt(values.clip(0))[:, None]

    def at(self, horizon: Horizon, vectors: np.ndarray) -> list[Templates]:
        """Return each frequency's templates at one time, for (N_groups, 3) baselines."""
        frequencies = self._frequencies
        catalog = self._sky.catalog.at(horizon.visible(self._sky.catalog.directions))
        catalog = catalog[rank_sources(catalog, self._beam, np.array([frequencies.mean()]))[0][:_N_SOURCES]]
        responses = _responses(self._beam, catalog.directions, frequencies, ground_axes(horizon))
        responses[:, 1:] -= self._as_gains[..., None] * responses[:, :1]
        weights = self._sky.feed_share * catalog.spectra(frequencies)[:, None] * responses
        sums = [fringe_sums(vectors, catalog.directions, *pair) for pair in zip(frequencies, weights, strict=True)]
        return [
            Templates(one[:, 0], one[:, 1:] * self._factors, unknown)
            for one, unknown in zip(sums, self._unknown, strict=True)
        ]
