"""Constants and conversions. Lengths are in metres, frequencies in hertz and flux densities in jansky."""

from typing import Any

import numpy as np

SPEED_OF_LIGHT = 299_792_458.0
ARCMINUTE = np.pi / 10_800
_BOLTZMANN = 1.380649e-23


def wavenumber(frequency: Any) -> Any:
    """2π/λ."""
    return 2 * np.pi * frequency / SPEED_OF_LIGHT


def jansky_per_kelvin(frequency: Any) -> Any:
    """Jy/sr of one kelvin of brightness temperature."""
    return 2e26 * _BOLTZMANN * (frequency / SPEED_OF_LIGHT) ** 2


def unit_vectors(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """(N, 3) from angles in radians."""
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)
