"""The five tests from which the rules are made, and the sizes that several rules share.

| Question | The test |
|---|---|
| Is this χ² too high? | `chi2_limit` |
| Is this sample an outlier? | `is_outlier` |
| Which of several suspects is to blame? | `eliminate`, with `the_worst` |
| Do the data show the known sky, and as well as they should? | `least_correlation` and `falls_short` |
| Is this value unlike its neighbours? | `running_score` |
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.special import chdtri, ndtri

from corrcal.array.windows import quantile, windows

FALSE_ALARMS = 1e-6  # the chance that a test flags one sound gain or solve
SIGMAS = float(-ndtri(FALSE_ALARMS))  # the same in standard deviations, which is 4.75

REACH = 7  # neighbouring channels on each side, so that seven faulty ones do not move their median
FEWEST = 3  # values, for a median to tell which is the odd one
PEER = 0.75  # the quantile that stands for the sound ones, even if most of the others are faulty
MOST = 0.6  # the share beyond which a fault belongs to the whole, and not to some of its parts
NOISE_MARGIN = 1.5  # the factor by which an estimate of the noise's variance may be wrong
HARMLESS = 0.04**2  # of the signal's power: healthy dishes differ by this much, and the error bars cover it
CLEAR_SKY = 0.8  # a correlation with the known sky that no wrong sky or pointing reaches
CLEAR_DIFFERENCE = 0.15  # between two such correlations. Errors of the catalogue and the beam make smaller ones.

_OF_THE_WORST = 0.5  # a fault raises the χ² of what is fitted with it, but by less than this share of its own
_MOST_ROUNDS = 12  # of elimination. More would trim a poor fit until it looked good.
_INDEPENDENT_GROUPS = 40  # a few bright patches make most of the unknown sky, so more groups do not average it down

State = TypeVar("State")


def chi2_limit(dof: np.ndarray | float, false_alarms: float = FALSE_ALARMS) -> np.ndarray:
    """Return the χ² per degree of freedom that chance exceeds at this rate, for `dof` real degrees of freedom.

    This is the F test against a reference that is the median of many values, and so is taken as exact. It uses Wilson
    and Hilferty's cube root, which errs on the safe side, and by at most 15%.
    """
    variance = 2 / (9 * np.maximum(dof, 1))
    return np.asarray((1 - variance - ndtri(false_alarms) * np.sqrt(variance)) ** 3)


def is_outlier(power: np.ndarray, mean_power: np.ndarray | float) -> np.ndarray:
    """Return which complex samples have a `power` that Gaussian ones of this mean power do not reach.

    A solve has thousands of samples, so each one's rate of false alarms is the square of the usual one.
    """
    return np.asarray(power > -np.log(FALSE_ALARMS**2) * mean_power)


def the_worst(accused: np.ndarray, chi2: np.ndarray, axis: int | tuple[int, ...] | None = -1) -> np.ndarray:
    """Return those of the `accused` whose `chi2` is too near the highest along `axis` to be a mere effect of it."""
    chi2 = np.where(accused, chi2, 0)
    return np.asarray(accused & (chi2 >= _OF_THE_WORST * chi2.max(axis=axis, keepdims=True, initial=0)))


def eliminate(
    fit: State, accuse: Callable[[State], np.ndarray], without: Callable[[State, np.ndarray], State]
) -> State:
    """Return the fit that backward elimination ends with.

    In each round `accuse` marks the worst of what a fit holds, and `without` gives a new fit that lacks those.
    """
    for _ in range(_MOST_ROUNDS):
        accused = accuse(fit)
        if not accused.any():
            break
        fit = without(fit, accused)
    return fit


def least_correlation(n_groups: np.ndarray | int, n_fitted: np.ndarray | int = 1) -> np.ndarray:
    """Return the correlation with the known sky that the data of another sky do not reach, on so many groups.

    The logarithm of the likelihood ratio between the two is −n ln(1 − r²) for n groups and the correlation r. Twice
    that is a χ², with a degree of freedom for each of the `n_fitted` numbers that were chosen to make the two match.
    """
    limit = chdtri(np.maximum(n_fitted, 1), 2 * FALSE_ALARMS) / 2
    return np.asarray(np.sqrt(-np.expm1(-limit / np.maximum(n_groups, 1))))


def falls_short(correlation: np.ndarray | float, expected: np.ndarray | float, n_groups: int) -> np.ndarray:
    """Return whether a correlation with the known sky is below the `expected` one, beyond chance and by a clear margin.

    Fisher's transform gives a correlation of any size the same error. So where diffuse emission outshines the
    catalogue and little is expected, as at low frequencies, a large fall is still chance.
    """
    measured, wanted = (np.arctanh(np.clip(value, -1 + 1e-6, 1 - 1e-6)) for value in (correlation, expected))
    score = (wanted - measured) * np.sqrt(2 * min(n_groups, _INDEPENDENT_GROUPS))
    return np.asarray((score > SIGMAS) & (np.subtract(expected, correlation) > CLEAR_DIFFERENCE))


def scale_error(correlation: np.ndarray, n_groups: int) -> np.ndarray:
    """Return the fractional error that chance gives the flux scale, where the known sky correlates so well."""
    with np.errstate(divide="ignore"):
        unknown_over_known = np.sqrt(np.maximum(1 - correlation**2, 0)) / np.maximum(correlation, 0)
    return np.asarray(unknown_over_known / np.sqrt(2 * min(n_groups, _INDEPENDENT_GROUPS)))


def running_score(values: np.ndarray, departures: np.ndarray) -> np.ndarray:
    """Return `departures` in standard deviations of the `values`, as the steps between nearby channels show those.

    Both arrays have the channels first, and NaN for what is not known. A trend or a few faulty channels hardly change
    the median step, and that of Gaussian noise is 0.95 of its standard deviation.
    """
    steps = np.abs(np.diff(values, axis=0, append=np.nan))
    is_asked = ~np.isnan(departures)
    scatter = np.zeros(steps.shape)
    scatter[is_asked] = np.nan_to_num(quantile(windows(steps, 2 * REACH)[is_asked])) / 0.95
    return np.asarray(departures / np.maximum(scatter, 1e-30))
