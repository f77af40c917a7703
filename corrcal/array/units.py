"""Constants and conversions. Lengths are in metres, frequencies in hertz and flux densities in jansky."""

from typing import Any

import numpy as np

SPEED_OF_LIGHT = 299_792_458.0
SIDEREAL_DAY = 86164.0905  # seconds
EARTH_SPIN = 2 * np.pi / SIDEREAL_DAY  # radians a second
ARCMINUTE = np.pi / 10_800
_BOLTZMANN = 1.380649e-23


def wavenumber(frequency: Any) -> Any:
    """Return 2π/λ in radians a metre, for frequencies in Hz."""
    return 2 * np.pi * frequency / SPEED_OF_LIGHT


def jansky_per_kelvin(frequency: Any) -> Any:
    """Return the Jy/sr of one kelvin of brightness temperature, at frequencies in Hz."""
    return 2e26 * _BOLTZMANN * (frequency / SPEED_OF_LIGHT) ** 2


def unit_vectors(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Return the (N, 3) unit vectors at these (N,) angles in radians."""
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)
