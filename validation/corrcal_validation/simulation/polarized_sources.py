"""The sources' Stokes Q, U and V, in the IAU's convention.

The angle χ runs from the celestial north through the east, and Q + iU = p I exp(2iχ) with χ = χ₀ + RM λ². The fields
to the north and east have the coherency ½ [[I + Q, U − iV], [U + iV, I − Q]], as in pyradiosky. So at the zenith, where
x points east, xx = (I − Q)/2 and xy = (U + iV)/2. The diffuse sky, the Sun and the 21 cm signal are unpolarised.
"""

from collections.abc import Callable

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal_validation.simulation.description import SkySettings

Fractions = Callable[[np.ndarray], np.ndarray]  # the numbers of some sources -> Q, U and V over I, (3, N_freq, N)


def faraday_rotated(
    linear: float, circular: float, angles: np.ndarray, rotation_measures: np.ndarray, frequencies: np.ndarray
) -> Fractions:
    """Return the fractions of sources whose (N,) `angles` χ₀ are in radians, and rotation measures in rad/m².

    They are those at each channel's centre, so no channel is depolarised by its width.
    """
    squared_wavelengths = (SPEED_OF_LIGHT / frequencies[:, None]) ** 2

    def fractions(rows: np.ndarray) -> np.ndarray:
        twice = 2 * (angles[rows] + rotation_measures[rows] * squared_wavelengths)
        return np.array([linear * np.cos(twice), linear * np.sin(twice), np.full(twice.shape, circular)])

    return fractions


def draw_fractions(
    settings: SkySettings, n_sources: int, frequencies: np.ndarray, rng: np.random.Generator
) -> Fractions | None:
    """Draw each source's angle and rotation measure. An unpolarised sky gives None."""
    if not (settings.polarized_fraction or settings.circular_fraction):
        return None
    angles = rng.uniform(0, np.pi, n_sources)
    measures = settings.rotation_measure_rms * rng.normal(size=n_sources)
    return faraday_rotated(settings.polarized_fraction, settings.circular_fraction, angles, measures, frequencies)
