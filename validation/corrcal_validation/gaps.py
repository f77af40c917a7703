"""Filling the flagged channels of spectra with what their own power in delay makes most likely."""

import numpy as np
from scipy.linalg import circulant
from scipy.ndimage import gaussian_filter1d

from corrcal.spectrum.transform import window

_ROUNDS = 6
_DYNAMIC_RANGE = 1e14  # of the powers that weight the filling, so that any gap has only one


def filled(spectra: np.ndarray, first_power: np.ndarray) -> np.ndarray:
    """Return (N, N_freq) spectra that are alike, with a value for each NaN. `first_power` is a guess at their power.

    The values minimise the windowed power at each delay over the spectra's mean power there, which is then measured
    again. So each delay keeps about its own power, and none is handed to the delays that have least.
    """
    gaps = np.isnan(spectra)
    values = np.where(gaps, 0, spectra)
    taper = window(spectra.shape[1])
    patterns, pattern_of_row = np.unique(gaps, axis=0, return_inverse=True)
    power = first_power
    for _ in range(_ROUNDS if gaps.any() else 0):
        cost = circulant(np.fft.ifft(1 / (power + power.max() / _DYNAMIC_RANGE + 1e-300)))
        cost = cost.real if np.isrealobj(values) else cost
        for number, gap in enumerate(patterns):
            rows = np.flatnonzero(pattern_of_row.ravel() == number)
            from_the_rest = cost[np.ix_(gap, ~gap)] @ (values[np.ix_(rows, ~gap)] * taper[~gap]).T
            values[np.ix_(rows, gap)] = -np.linalg.solve(cost[np.ix_(gap, gap)], from_the_rest).T / taper[gap]
        power = gaussian_filter1d((np.abs(np.fft.fft(values * taper)) ** 2).mean(axis=0), 0.5, mode="wrap")
    return values
