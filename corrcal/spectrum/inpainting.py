"""Inpainting the gaps of each night's spectra, which would otherwise scatter the foregrounds to every delay."""

from functools import lru_cache

import numpy as np

from corrcal.spectrum.redundant import Average

# Coupling and the errors of gains put a little power far beyond the horizon. HERA inpaints to this delay too.
_WIDE_DELAY, _WIDE_POWER = 500e-9, 1e-5
_FLOOR = 1e-13  # of the foregrounds' power, which keeps the matrix regular however low the noise


@lru_cache(16)
def _foreground_covariance(n_channels: int, channel_width: float, horizon: float) -> np.ndarray:
    from hera_filters.dspec import dayenu_mat_inv

    frequencies = channel_width * np.arange(n_channels)
    widths = [horizon, horizon + _WIDE_DELAY]
    return np.asarray(dayenu_mat_inv(frequencies, [0, 0], widths, [1.0, 1 / _WIDE_POWER], no_regularization=True).real)


def inpaint(streams: np.ndarray, average: Average, frequencies: np.ndarray, horizon: float) -> np.ndarray:
    """Return (N_streams, N_freq) spectra with the foregrounds' most likely values in the average's flagged channels.

    The foregrounds are a Gaussian process whose power is flat in delay out to the `horizon`, in seconds.
    """
    has_data = np.isfinite(average.variance)
    if has_data.all():
        return streams
    covariance = _foreground_covariance(len(frequencies), abs(frequencies[1] - frequencies[0]), round(horizon, 9))
    power = np.mean(np.abs(average.vis[has_data]) ** 2)
    noise = average.variance[has_data] / power + _FLOOR
    of_the_data = covariance[np.ix_(has_data, has_data)] + np.diag(noise)
    predictor = np.linalg.solve(of_the_data, covariance[np.ix_(has_data, ~has_data)])
    filled = streams.copy()
    filled[:, ~has_data] = streams[:, has_data] @ predictor
    return filled
