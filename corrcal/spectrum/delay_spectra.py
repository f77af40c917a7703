"""Subtracting the smooth foregrounds, and transforming to delay."""

import numpy as np

from corrcal.spectrum.survey import Survey
from corrcal.spectrum.transform import window

_FAINTEST_MODE = 1e-12  # of those that are subtracted, by the share of its power that lies within the horizon


def without_foregrounds(streams: np.ndarray, survey: Survey) -> np.ndarray:
    """Return (N_times, N_feeds, N_groups, N_streams, N_freq) spectra less their fit by modes within the horizon.

    Without this, the window's sidelobes would leave a billionth of the foregrounds at every delay.
    """
    from hera_filters.dspec import dpss_operator

    taper = window(len(survey.frequencies))
    filtered = np.empty_like(streams)
    for group, horizon in enumerate(survey.horizons):
        modes = dpss_operator(survey.frequencies, [0], [horizon], eigenval_cutoff=[_FAINTEST_MODE])[0].real
        # The window weights the fit, so that noisy channels at the band's edges have no say in its middle.
        amplitudes = streams[:, :, group] @ (np.linalg.pinv(modes * taper[:, None]) * taper).T
        filtered[:, :, group] = streams[:, :, group] - amplitudes @ modes.T
    return filtered


def to_delay(streams: np.ndarray, survey: Survey) -> np.ndarray:
    """Return the spectra in delay, in such units that a white signal's power at each is its P(k).

    The fringes of the beam's centre are removed first, so that neighbouring times have the same phase.
    """
    taper = window(len(survey.frequencies))
    factors = survey.fringes.conj() * (survey.units * taper / np.linalg.norm(taper))
    return np.fft.fft(streams * factors[:, None, :, None], axis=-1)
