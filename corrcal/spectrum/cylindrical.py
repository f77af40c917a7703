"""The power at each length of baseline and each delay, which shows the foregrounds' wedge and what lies beyond it."""

import numpy as np
import pandas as pd

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.spectrum import cosmology
from corrcal.spectrum.probes import DATA, NOISE, SIGNAL
from corrcal.spectrum.spherical import LEAST_RESPONSE, DelaySpectra, pairs_of
from corrcal.spectrum.transform import delays_of

COLUMNS = ["k_perp", "k_parallel", "horizon", "measured", "error"]
_LENGTH_STEP = 1.05  # baselines whose lengths agree to this factor share a column


def _summed(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the (N_streams, N_freq / 2 + 1) sum of Re(a b*) over times, feeds, groups and both signs of delay."""
    total = np.tensordot(weights, (first * second.conj()).real, 3)
    return np.asarray((total + np.roll(total[:, ::-1], 1, axis=1))[:, : total.shape[1] // 2 + 1])


def cylindrical_average(spectra: DelaySpectra) -> pd.DataFrame:
    """Return a row of `COLUMNS` for each cell, with P(k⊥, k∥) and its error in mK² (Mpc/h)³."""
    survey, values, weights, shape, excess = spectra
    middle = survey.frequencies.mean()
    delays = delays_of(survey.frequencies)[: len(survey.frequencies) // 2 + 1]
    steps = np.rint(np.log(survey.lengths / survey.lengths.min()) / np.log(_LENGTH_STEP))
    as_drawn = (np.mean(pairs_of(excess), axis=0) * shape(survey.k))[:, None, :, None]
    tables = []
    for step in np.unique(steps[weights.any(axis=(0, 1))]):
        groups = steps == step
        even, odd = pairs_of(values[:, :, groups])
        weight = weights[:, :, groups]
        own = _summed(even, odd, weight)
        every_feed = np.ones((1, weight.shape[1], 1, 1, 1))
        response = own[SIGNAL].mean(axis=0) / _summed(as_drawn[:, :, groups], every_feed, weight)[0]
        beating = _summed(even[..., [DATA], :], odd[..., NOISE, :], weight)
        beating += _summed(even[..., NOISE, :], odd[..., [DATA], :], weight)
        # The data's own noise is in that beating too, and twice over.
        of_noise = np.mean(own[NOISE] ** 2, axis=0)
        error = np.sqrt(np.maximum(np.mean(beating**2, axis=0) - of_noise, of_noise))
        divisor = np.where(response > LEAST_RESPONSE, 2 * weight.sum() * response, np.nan)
        length = survey.lengths[groups].mean()
        k_perp, k_parallel = cosmology.wavenumbers(middle, length, delays)
        horizon = cosmology.wavenumbers(middle, length, length / SPEED_OF_LIGHT)[1]
        columns = k_perp, k_parallel, horizon, own[DATA] / divisor, error / divisor
        tables.append(pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True)
