"""A diffuse map's visibilities across a band.

They hold no delay beyond that of the baseline and the dish, so a few frequencies give them all, and single precision
is far finer than any map.
"""

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from corrcal.model.beam import Beam
from corrcal.model.diffuse import DiffuseMap
from corrcal.model.expansion import Expansion
from corrcal.model.units import SPEED_OF_LIGHT

_SPARE_NODES = 8  # beyond one for each radian by which the horizon's fringe turns in half the band: the error is 1e-4


def mapped_visibilities(
    diffuse: DiffuseMap, beam: Beam, expansion: Expansion, which: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """(N_freq, N_groups, ρ) coefficients of Stokes I on the groups `which`."""
    visibilities = expansion.rough_visibilities(diffuse.directions, which)

    def at(nodes: np.ndarray) -> np.ndarray:
        flux = (diffuse.flux(node) * beam.power(diffuse.directions, np.array([node]))[0] for node in nodes)
        return np.array(list(map(visibilities, flux, nodes)))

    # A beam file may ripple at any delay.
    delay = (expansion.groups.horizons[which].max() + (beam.diameter or np.inf)) / SPEED_OF_LIGHT
    count = np.ceil(np.pi * np.ptp(frequencies) * delay) + _SPARE_NODES if beam.diameter else np.inf
    if count >= len(frequencies):
        return at(frequencies)
    middle, half = (frequencies.max() + frequencies.min()) / 2, np.ptp(frequencies) / 2
    nodes, weights = np.cos(np.pi * np.arange(count) / (count - 1)), (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    return np.asarray(
        BarycentricInterpolator(nodes, at(middle + half * nodes), wi=weights)((frequencies - middle) / half)
    )
