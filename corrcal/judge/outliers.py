"""Single samples that a solve does not fit."""

import numpy as np

from corrcal.model.fits import Fits
from corrcal.model.windows import median

OUTLIER_ROUNDS = 3  # more would start to trim a poor fit until it looked good
_OUTLIER = 50.0  # χ² of one sample, with two degrees of freedom: noise reaches it once in 1e11
_OF_THE_WORST = 0.3  # an outlier drags its group and antennas along, so only the worst go in each round
_FEWEST_CHANNELS = 3  # for a median to say how a baseline usually fits


def outliers(fits: Fits, among: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_bl) samples that fit far worse than their channel, and than their baseline elsewhere.

    Only the channels that are marked in `among` can have any.
    """
    chi2 = fits.assessments.baseline_chi2
    worst = chi2.max(axis=1)
    limit = np.maximum(_OUTLIER * np.maximum(fits.chi2, 1.0), _OF_THE_WORST * worst)
    is_outlier = np.zeros(chi2.shape, bool)
    channels = np.flatnonzero(among & (worst > limit))
    is_outlier[channels] = chi2[channels] > limit[channels, None]
    if len(channels) and np.count_nonzero(fits.fitted) >= _FEWEST_CHANNELS:
        suspects = np.flatnonzero(is_outlier[channels].any(axis=0))
        is_outlier[:, suspects] &= chi2[:, suspects] > _OUTLIER * median(chi2[:, suspects][fits.fitted].T)
    return is_outlier
