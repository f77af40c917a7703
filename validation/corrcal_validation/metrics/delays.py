"""Spectra in delay."""

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.spectrum.transform import delays_of, window
from corrcal_validation.gaps import filled

BUFFER, NEAR_END = 150e-9, 400e-9  # beyond a baseline's horizon: "near" lies between them, and "far" past both
_MOST_FLAGGED = 0.5  # of its channels, in a spectrum that still counts


def transform(spectra: np.ndarray) -> np.ndarray:
    """Transform the last axis to delay through a Blackman-Harris window, such that a constant 1 has a peak of 1."""
    taper = window(spectra.shape[-1])
    return np.fft.fft(spectra * taper, axis=-1) / taper.sum()


def ranges(frequencies: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (N_bl, N_delays) marks of the near delays and of the far ones, for baselines' lengths in metres."""
    beyond = np.abs(delays_of(frequencies)) - lengths[:, None] / SPEED_OF_LIGHT
    return (beyond > BUFFER) & (beyond <= NEAR_END), beyond > NEAR_END


def spectra_of(values: np.ndarray, frequencies: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Transform (N_times, N_freq, N_bl, N_feeds) values to (N_times, N_feeds, N_bl, N_delays).

    NaN marks a flag. Zeros there would scatter smooth errors to every delay, so the gaps are filled first.
    Baselines of one length share the power that fills them. A spectrum that is mostly flagged stays NaN.
    """
    values = values.transpose(0, 3, 2, 1).copy()
    is_counted = np.isnan(values).mean(axis=-1) <= _MOST_FLAGGED
    for length in np.unique(lengths.round()) if np.isnan(values).any() else ():
        alike = is_counted & (lengths.round() == length)
        if alike.any():
            beyond = np.logical_or(*ranges(frequencies, np.array([length])))[0]
            values[alike] = filled(values[alike], np.where(beyond, 1e-6, 1))
    return transform(values)


def mean_of(values: np.ndarray, marks: np.ndarray) -> float:
    """Return the mean of the finite values at the marked delays, or NaN if there are none."""
    chosen = values[np.isfinite(values) & marks]
    return float(chosen.mean()) if chosen.size else np.nan
