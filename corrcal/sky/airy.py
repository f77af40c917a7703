"""The power pattern of an Airy disc. A map needs it in millions of directions, so it is read from a table.

Its voltage is 2 J₁(x) / x, where x is the phase by which the rim of the disc leads its centre.
"""

import math
from functools import cache

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import jv

from corrcal.core.kernels.jit import kernel

# These keep the voltage's error under 1e-10.
_STEPS = 64  # of the table in each radian
_REACH = 128  # radians, beyond which the asymptotic series serves


@cache
def _cubics() -> np.ndarray:
    """Return the (N_steps, 4) coefficients of the voltage in each step, with the highest power first."""
    x = np.arange(_STEPS * _REACH + 1) / _STEPS
    # These forms of the voltage and of its slope do not divide by x.
    voltage = jv(0, x) + jv(2, x)
    slope = -(jv(1, x) + jv(3, x)) / 2
    return np.ascontiguousarray(CubicHermiteSpline(_STEPS * x, voltage, slope / _STEPS).c.T)


@kernel
def _powers(cubics: np.ndarray, wavenumbers: np.ndarray, leads: np.ndarray) -> np.ndarray:
    power = np.empty((len(wavenumbers), len(leads)))
    for row, wavenumber in enumerate(wavenumbers):
        for column, lead in enumerate(leads):
            x = abs(wavenumber * lead)
            if x < _REACH:
                step = int(_STEPS * x)
                t = _STEPS * x - step
                voltage = ((cubics[step, 0] * t + cubics[step, 1]) * t + cubics[step, 2]) * t + cubics[step, 3]
            else:
                phase = x - 3 * math.pi / 4 + 3 / (8 * x)
                voltage = math.sqrt(8 / (math.pi * x**3)) * (1 + 3 / (16 * x**2)) * math.cos(phase)
            power[row, column] = voltage**2
    return power


def airy_power(diameter: float, wavenumbers: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N) power of a disc of this diameter in metres, at these sines of the angle from its axis."""
    return _powers(
        _cubics(), np.ascontiguousarray(wavenumbers, float), np.ascontiguousarray(sines * diameter / 2, float)
    )
