"""Spectra in delay."""

from functools import lru_cache

import numpy as np
from scipy.linalg import circulant
from scipy.signal import get_window

from corrcal.model.units import SPEED_OF_LIGHT

BUFFER, NEAR_END = 150e-9, 400e-9  # beyond a baseline's horizon: "near" lies between them, and "far" past both
_MOST_FLAGGED = 0.5  # of its channels, in a spectrum that still counts


def window(n: int) -> np.ndarray:
    return np.asarray(get_window("blackmanharris", n))


def delays_of(frequencies: np.ndarray) -> np.ndarray:
    return np.fft.fftfreq(len(frequencies), abs(frequencies[-1] - frequencies[0]) / max(len(frequencies) - 1, 1) or 1)


def transform(spectra: np.ndarray) -> np.ndarray:
    """Along the last axis, through a Blackman-Harris window, such that a constant 1 has a peak of 1."""
    taper = window(spectra.shape[-1])
    return np.fft.fft(spectra * taper, axis=-1) / taper.sum()


def ranges(frequencies: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N_bl, N_delays) marks of the delays near to each baseline's horizon, and far from it."""
    beyond = np.abs(delays_of(frequencies)) - lengths[:, None] / SPEED_OF_LIGHT
    return (beyond > BUFFER) & (beyond <= NEAR_END), beyond > NEAR_END


@lru_cache(16)
def _power_beyond(marks: bytes) -> np.ndarray:
    """Q, for which x†Qx is the power at the marked delays. Others count a little, so that any gap has one filling."""
    weights = np.where(np.frombuffer(marks, bool), 1, 1e-9)
    taper = window(len(weights))
    return np.asarray(circulant(np.fft.ifft(weights)) * np.outer(taper, taper))


def spectra_of(values: np.ndarray, frequencies: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(N_times, N_freq, N_bl, N_feeds) to (N_times, N_feeds, N_bl, N_delays).

    NaN marks a flag. Zeros there would scatter smooth errors to every delay, so, as analysts do, the gaps are filled
    with what has least power beyond the horizon. A spectrum that is mostly flagged stays NaN.
    """
    values = values.transpose(0, 3, 2, 1).copy()
    gaps, beyond = np.isnan(values), np.logical_or(*ranges(frequencies, lengths))
    for place in zip(*np.nonzero(gaps.any(axis=-1) & (gaps.mean(axis=-1) <= _MOST_FLAGGED)), strict=True):
        power, gap, spectrum = _power_beyond(beyond[place[-1]].tobytes()), gaps[place], values[place]
        spectrum[gap] = -np.linalg.solve(power[np.ix_(gap, gap)], power[np.ix_(gap, ~gap)] @ spectrum[~gap])
    return transform(values)


def mean_of(values: np.ndarray, marks: np.ndarray) -> float:
    """Over the marked delays of the spectra that count; NaN if there are none."""
    chosen = values[np.isfinite(values) & marks]
    return float(chosen.mean()) if chosen.size else np.nan
