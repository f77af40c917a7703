"""Calibrated visibilities, as reading gives them to the power spectrum."""

from typing import NamedTuple

import numpy as np


class Footprint(NamedTuple):
    """What some calibrated data cover, and the telescope that took them."""

    frequencies: np.ndarray
    dates: np.ndarray  # (N_times,) Julian
    lsts: np.ndarray  # (N_times,) radians
    vectors: np.ndarray  # (N_groups, 3) baselines in metres, east, north and up
    polarizations: list[int]
    dish: float  # diameter in metres, or zero if that is not known
    latitude: float  # radians
    pointing: np.ndarray  # (3,) the beam's centre


class Spectra(NamedTuple):
    """Some baselines at one time and in one feed, which holds half of Stokes I."""

    lst: float
    polarization: int
    vectors: np.ndarray  # (N_groups, 3)
    groups: np.ndarray  # (N_bl,) indices of those
    vis: np.ndarray  # (N_bl, N_freq) in Jy
    variance: np.ndarray  # (N_bl, N_freq) of the noise, which is infinite for a flag
