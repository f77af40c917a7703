"""Where gains are not smooth: what the joint solve leaves out or flags."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from corrcal.array.windows import quantile, windows
from corrcal.flags.statistics import REACH, chi2_limit, the_worst

FEWEST_CHANNELS = 8  # under this a band has no delays beyond its bandpass, and is only averaged in time
_ROWS_DOF = 5  # the rows of a band share most of their errors, so the mean of their χ² has only so many
_CHANGED = 60.0  # times the errors' power at any one delay is a change of the gain
LEAST_STEP = 0.005  # of a gain: a smaller step is kept, but is not worth a warning


def stands_out(chi2: np.ndarray, real: bool = False, is_rough: bool = False) -> np.ndarray:
    """Return the channels that do not continue their neighbours. NaN marks a flag in `chi2`.

    Each χ² is a mean over rows, or is of a single number if `real`. A band's ends are extrapolated, and there one row
    can outweigh the rest.
    A model that `is_rough` may fail over a stretch of the band, so a channel must then stand out within that stretch.
    """
    usual = np.fmax(quantile(chi2), 1)[..., None]
    if is_rough:
        usual = np.fmax(usual, quantile(windows(chi2, REACH, axis=chi2.ndim - 1)))
    n_so_far = np.cumsum(~np.isnan(chi2), axis=-1)
    is_an_end = (n_so_far == 1) | (n_so_far == n_so_far[..., -1:])
    return np.asarray(chi2 > chi2_limit(np.where(real | is_an_end, 1, _ROWS_DOF)) * usual)


def outliers(chi2: np.ndarray, real: bool = False, is_rough: bool = False) -> np.ndarray:
    """Return the worst of the channels that stand out.

    A wild channel raises its neighbours' χ² too, so the caller leaves these out, fits again and asks again.
    """
    known = np.nan_to_num(chi2)
    highest_nearby = maximum_filter1d(known, 3)
    return the_worst((known >= highest_nearby) & stands_out(chi2, real, is_rough), known)


def changed_times(peak: np.ndarray, from_the_mean: np.ndarray) -> np.ndarray:
    """Return which times to leave out of each antenna's steady gain. The arguments are (N_times, N_ant).

    `peak` is the highest power of a time's departure from the fit, over the errors'. An odd time pulls the fit, and so
    makes others look odd. So the times that go are those whose χ² `from_the_mean` is the highest.
    """
    worst = peak.max(axis=0, initial=0)
    misfits = the_worst(worst > _CHANGED, np.sqrt(np.sqrt(worst)))
    middle = quantile(np.where(peak > 0, from_the_mean, np.nan).T)
    return np.asarray(misfits & the_worst(from_the_mean > middle, from_the_mean, axis=0))


def contradicts_the_model(ratios: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return which antennas' gains at one time are not those of the model.

    `ratios` is the (N_ant, N_delays) power of their departures over that of their errors, and `usual` is its mean.
    Power that all the antennas have is taken for error, unless it is itself about enough to be a change.
    """
    return np.asarray((ratios / np.clip(usual, 1, _CHANGED / 2)).max(axis=1) > _CHANGED)
