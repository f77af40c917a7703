"""A diffuse map's visibilities across a band.

They hold no delay beyond that of the baseline and the dish, so a few frequencies give them all, and single precision
is far finer than any map.
"""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.sky.beam import Beam
from corrcal.sky.diffuse import DiffuseMap
from corrcal.sky.expansion import Expansion

_SPARE_NODES = 8  # beyond one for each radian by which the horizon's fringe turns in half the band: the error is 1e-4


def mapped_visibilities(
    diffuse: DiffuseMap, beam: Beam, expansion: Expansion, which: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """Return the map's (N_freq, N_chosen, ρ) coefficients of Stokes I in Jy, on the groups that `which` marks."""
    visibilities = expansion.rough_visibilities(diffuse.directions, which)

    def at(nodes: np.ndarray) -> np.ndarray:
        flux = (diffuse.flux(node) * beam.power(diffuse.directions, np.array([node]))[0] for node in nodes)
        return np.array(list(map(visibilities, flux, nodes)))

    # A beam file may ripple at any delay.
    delay = (expansion.groups.horizons[which].max() + (beam.diameter or np.inf)) / SPEED_OF_LIGHT
    count = np.ceil(np.pi * np.ptp(frequencies) * delay) + _SPARE_NODES if beam.diameter else np.inf
    if count >= len(frequencies):
        return at(frequencies)
    middle = (frequencies.max() + frequencies.min()) / 2
    half = np.ptp(frequencies) / 2
    nodes = np.cos(np.pi * np.arange(count) / (count - 1))  # Chebyshev's
    weights = (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    return np.asarray(
        BarycentricInterpolator(nodes, at(middle + half * nodes), wi=weights)((frequencies - middle) / half)
    )


def confirmed_share(
    weight: np.ndarray, means: np.ndarray, sources: np.ndarray, mapped: np.ndarray, flux_error: float
) -> np.ndarray:
    """Return how much of the `mapped` visibilities each channel's group averages hold, beside the `sources`.

    A map's fine structure is far less accurate than a catalogue, and much of it arrives through sidelobes that the
    beam's model lacks. The share is 1 where the data agree with the map within its `flux_error` and their own.
    Arrays are (N_freq, N_groups), and the `means` may be on any flux scale.
    """
    shapes = np.stack([sources, mapped], axis=1)
    weighted = shapes.conj() * weight[:, None]
    inverse = np.linalg.pinv((weighted @ shapes.mT).real)
    of_sources, of_map = (inverse @ (weighted @ means[..., None]).real)[..., 0].T
    share = np.divide(of_map, of_sources, out=np.ones(len(means)), where=of_sources > 0)
    # The errors of the fit, as the weights imply them, are those of a complex variance.
    error = np.sqrt(flux_error**2 + (inverse[:, 1, 1] + inverse[:, 0, 0]) / 2)
    shortfall = np.maximum(1 - share, 0)
    is_real = 1 - (error / np.maximum(shortfall, error)) ** 2
    return np.asarray(np.clip(1 - is_real * shortfall, 0, 1))
