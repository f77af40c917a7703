"""The scales of the 21 cm line, in the Planck 2018 cosmology."""

from typing import Any

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT, jansky_per_kelvin, wavenumber

REST_FREQUENCY = 1_420_405_751.77


def distances(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Comoving Mpc/h in a radian across the line of sight, and in a hertz along it."""
    from astropy.cosmology import Planck18

    redshift = REST_FREQUENCY / frequencies - 1
    across = Planck18.comoving_transverse_distance(redshift).to_value("Mpc")
    along = SPEED_OF_LIGHT / 1e3 * (1 + redshift) ** 2 / Planck18.H(redshift).to_value("km/(s Mpc)") / REST_FREQUENCY
    return across * Planck18.h, along * Planck18.h


def wavenumbers(frequency: float, lengths: np.ndarray | float, delays: np.ndarray | float) -> tuple[Any, Any]:
    """Return k⊥ for baselines of these lengths in metres, and k∥ for these delays in seconds, both in h/Mpc."""
    across, along = distances(np.array(frequency))
    return wavenumber(frequency) * lengths / across, 2 * np.pi * np.abs(delays) / along


def to_cosmological_units(frequencies: np.ndarray, beam_area: np.ndarray) -> np.ndarray:
    """Return each channel's factor from one feed's Jy to mK (Mpc/h)^(3/2), given the beam's Ω_pp.

    A white signal then has a variance in each channel that equals its P(k). A feed holds half of Stokes I.
    """
    across, along = distances(frequencies)
    width = abs(frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
    return np.asarray(2e3 / jansky_per_kelvin(frequencies) * across * np.sqrt(along * width / beam_area))
