"""Whether a start led to a false minimum, so that another is worth trying, and which of two to keep.

A false alarm here costs only another solve, so these tests are quicker to doubt than those that flag.
"""

from collections.abc import Sequence

import numpy as np

from corrcal.array.windows import median
from corrcal.flags.statistics import (
    CLEAR_DIFFERENCE,
    CLEAR_SKY,
    NOISE_MARGIN,
    PEER,
    SIGMAS,
    chi2_limit,
    falls_short,
    least_correlation,
)
from corrcal.records.fits import GIVEN_PRIOR, Fits

COLD_ATTEMPTS = 3  # a faulty antenna among the first few placed spoils a start, and seldom three
_SAME_MINIMUM = 10.0  # in nll for each channel: three standard deviations
_POOR_MISFIT = 0.01  # of the signal: a false minimum leaves more, and real antennas' differences leave less
_STEADY = 0.1  # in ln g: a gain that moves further between two integrations has jumped
_OTHER_SCALE = 0.25  # in flux beside the best channels': the unknown sky's level was measured at a false start
_RETRY_DOF = 1000  # χ² differs between real channels at least as much as it would with so many degrees of freedom


def is_settled(attempts: Sequence[Fits]) -> bool:
    """Return whether the last attempt is the user's, fits well, or only repeats the one before."""
    last = attempts[-1]
    if last.start.given.all() or not ((last.misfit > _POOR_MISFIT) & (last.chi2 > NOISE_MARGIN)).any():
        return True
    margin = _SAME_MINIMUM * np.count_nonzero(last.fitted)
    return len(attempts) > 1 and bool(abs(last.total_nll - attempts[-2].total_nll) < margin)


def still_hold(warm: Fits) -> bool:
    """Return whether the gains of the integration before are about the new ones, and so lie in the same minimum.

    Their rms change must be smaller still, since the level of the unknown sky is measured at those gains.
    """
    assert warm.start.warm is not None
    rows = warm.fitted
    known = (warm.start.warm & warm.solves.solved)[rows]
    if not (warm.solves.converged[rows].all() and known.any(axis=1).all()):
        return False
    change = np.where(known, np.abs(np.log(warm.solves.gains[rows] / warm.start.gains[rows])), 0)
    of_the_change = np.sqrt(2) * np.linalg.norm(warm.assessments.gain_error[rows], axis=1)
    rms = np.sqrt((change**2).sum(axis=1) / known.sum(axis=1))
    return not ((change > np.maximum(_STEADY, SIGMAS * of_the_change)).any() or (rms > GIVEN_PRIOR / 2).any())


def _correlation(fits: Fits) -> float:
    return float(np.median(fits.sky.correlation[fits.fitted]))


def _level_change(fits: Fits, given: Fits) -> float:
    """Return the change in the median ln|g| from the user's gains to the solutions."""
    level = np.median(np.median(np.log(np.abs(fits.solves.gains[fits.fitted])), axis=1))
    return float(abs(level - np.median(np.log(np.abs(given.start.gains[given.fitted])))))


def doubts_given(given: Fits, n_groups: int) -> bool:
    """Return whether the known sky disagrees with the user's gains enough to try a cold start."""
    return not (_correlation(given) > least_correlation(n_groups) and _level_change(given, given) < GIVEN_PRIOR)


def refutes(cold: Fits, given: Fits, n_groups: int) -> bool:
    """Return whether the user's gains, such as purely redundant ones, are wrong beyond doubt.

    They are if they show under half as much of the sky as a cold start does, or if their scale is off by a factor e.
    """
    is_sure = _correlation(cold) > max(CLEAR_SKY - CLEAR_DIFFERENCE, min(float(least_correlation(n_groups)), CLEAR_SKY))
    return bool(is_sure and (2 * _correlation(given) < _correlation(cold) or _level_change(cold, given) > 1))


def _misses_the_sky(fits: Fits, n_groups: int) -> np.ndarray:
    """Return the channels that match the known sky clearly less than the best do, or on another flux scale."""
    correlation = fits.sky.correlation
    ratio = fits.sky.ratio
    if np.isnan(correlation[fits.fitted]).any():
        return np.zeros(len(correlation), bool)
    # A few channels that match very well stand for the median, which interference may hold.
    best = np.quantile(correlation[fits.fitted], (1 + PEER) / 2)
    if best <= (1 + CLEAR_SKY) / 2:
        return np.asarray(correlation < median(correlation) - CLEAR_DIFFERENCE)
    usual_ratio = median(ratio[correlation >= best])
    return np.asarray((np.abs(ratio / usual_ratio - 1) > _OTHER_SCALE) | falls_short(correlation, best, n_groups))


def poor_channels(fits: Fits, n_groups: int) -> np.ndarray:
    """Return the (N_freq,) fitted channels that are so much worse than the rest that they may be in a false minimum."""
    chi2 = np.where(np.isnan(fits.chi2), 0, fits.chi2)
    fits_badly = chi2 > median(chi2[fits.fitted]) * chi2_limit(np.minimum(fits.dof, _RETRY_DOF))
    return np.asarray(fits.fitted & (fits_badly | ~fits.solves.converged | _misses_the_sky(fits, n_groups)))


def is_better(again: Fits, before: Fits) -> np.ndarray:
    """Return the (N_freq,) channels in which a second solve should replace the first."""
    # The zero-mean likelihood may favour a false slope by a little, so the known sky has a say too.
    margin = np.where(again.sky.correlation > before.sky.correlation + CLEAR_DIFFERENCE, _SAME_MINIMUM, -1)
    is_lower = again.solves.nll < before.solves.nll + margin
    return np.asarray(again.solves.converged & (is_lower | ~before.solves.converged))
