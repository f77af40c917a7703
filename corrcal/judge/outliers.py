"""Single samples that a solve does not fit."""

from collections.abc import Mapping

import numpy as np

from corrcal.model.fits import Fit

OUTLIER_ROUNDS = 3  # more would start to trim a poor fit until it looked good
_OUTLIER = 50.0  # χ² of one sample, with two degrees of freedom: noise reaches it once in 1e11
_OF_THE_WORST = 0.3  # an outlier drags its group and antennas along, so only the worst go in each round
_FEWEST_CHANNELS = 3  # for a median to say how a baseline usually fits


def outliers(fits: Mapping[int, Fit], channels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(N_freq, N_bl) samples that fit far worse than their channel, and than their baseline elsewhere."""
    found = np.zeros(shape, bool)
    for channel in channels:
        fit = fits[channel]
        chi2 = fit.assessment.baseline_chi2
        suspects = np.flatnonzero(chi2 > max(_OUTLIER * max(fit.chi2, 1.0), _OF_THE_WORST * chi2.max()))
        if len(suspects) and len(fits) >= _FEWEST_CHANNELS:
            usual = np.median([other.assessment.baseline_chi2[suspects] for other in fits.values()], axis=0)
            suspects = suspects[chi2[suspects] > _OUTLIER * usual]
        found[channel, suspects] = True
    return found
