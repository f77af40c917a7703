"""Whether a start led to a false minimum, so that another is worth trying, and which of two to keep."""

from collections.abc import Sequence

import numpy as np

from corrcal.model.excess import chance_correlation
from corrcal.model.fits import Fits
from corrcal.model.windows import median

COLD_ATTEMPTS = 3  # a faulty antenna among the first few placed spoils a start, and seldom three
_SAME_MINIMUM = 10.0  # in nll for each channel: three standard deviations
_POOR_MISFIT, _POOR_CHI2 = 0.01, 1.5  # a false minimum leaves more than both; real antennas' differences, less

_STEADY, _STEADY_SIGMAS = 0.1, 7.0  # in ln g and in its errors: any gain that moves further has jumped
_MOSTLY_STEADY = 0.03  # rms: larger errors would pass for unknown sky, whose level is measured at these gains

_GIVEN_CORRELATION = 0.5  # with the known sky; gains that do not point stay near zero
_GIVEN_LEVEL = 0.05  # in ln|g|, the width of the prior: a solve that moves further is pulling against it
_SURE_CORRELATION, _SURE_OVER_CHANCE = 0.6, 1.5  # a cold start must reach both to overrule the user
_REFUTED_CORRELATION = 0.5  # of the cold start's
_REFUTED_LEVEL = 1.0  # in ln|g|: beyond any error of the sky model

_WORSE_CHI2, _WORSE_SCATTER = 1.2, 4.0  # times the band's median, and over √DoF three standard deviations
_WORSE_CORRELATION = 0.7  # of the band's median: a false slope loses more, the sky's own change less
_BEST, _CLEAR_SKY = 0.85, 0.9  # a few channels that match so well stand for the median, which interference may hold
_OTHER_SCALE = 0.25  # in flux beside theirs: the unknown sky's level was measured at a false start
_CLEARLY_CLOSER = 0.2  # in correlation with the known sky
_GAIN = 1.0  # in nll: less is the same minimum again


def is_settled(attempts: Sequence[Fits]) -> bool:
    """Return whether the last attempt is the user's, fits well, or only repeats the one before."""
    last = attempts[-1]
    if last.start.given.all() or not ((last.misfit > _POOR_MISFIT) & (last.chi2 > _POOR_CHI2)).any():
        return True
    margin = _SAME_MINIMUM * np.count_nonzero(last.fitted)
    return len(attempts) > 1 and bool(abs(last.total_nll - attempts[-2].total_nll) < margin)


def still_hold(warm: Fits) -> bool:
    """Return whether the gains of the integration before are about the new ones, and so lie in the same minimum."""
    assert warm.start.warm is not None
    rows = warm.fitted
    known = (warm.start.warm & warm.solves.solved)[rows]
    if not (warm.solves.converged[rows].all() and known.any(axis=1).all()):
        return False
    change = np.where(known, np.abs(np.log(warm.solves.gains[rows] / warm.start.gains[rows])), 0)
    limit = np.maximum(_STEADY, _STEADY_SIGMAS * np.linalg.norm(warm.assessments.gain_error[rows], axis=1))
    rms = np.sqrt((change**2).sum(axis=1) / known.sum(axis=1))
    return not ((change > limit).any() or (rms > _MOSTLY_STEADY).any())


def _correlation(fits: Fits) -> float:
    return float(np.median(fits.sky.correlation[fits.fitted]))


def _level_change(fits: Fits, given: Fits) -> float:
    """Return the change in the median ln|g| from the user's gains to the solutions."""
    level = np.median(np.median(np.log(np.abs(fits.solves.gains[fits.fitted])), axis=1))
    return float(abs(level - np.median(np.log(np.abs(given.start.gains[given.fitted])))))


def doubts_given(given: Fits) -> bool:
    """Return whether the known sky disagrees with the user's gains enough to try a cold start."""
    return not (_correlation(given) > _GIVEN_CORRELATION and _level_change(given, given) < _GIVEN_LEVEL)


def refutes(cold: Fits, given: Fits, n_groups: int) -> bool:
    """Return whether the user's gains, such as purely redundant ones, are wrong beyond doubt."""
    sure = _correlation(cold) > max(_SURE_CORRELATION, _SURE_OVER_CHANCE * float(chance_correlation(n_groups)))
    astray = _correlation(given) < _REFUTED_CORRELATION * _correlation(cold)
    return sure and (astray or _level_change(cold, given) > _REFUTED_LEVEL)


def _misses_the_sky(fits: Fits) -> np.ndarray:
    """Return the channels that match the known sky much less than the band does, or on another flux scale."""
    correlation, ratio, _ = fits.sky
    if np.isnan(correlation[fits.fitted]).any():
        return np.zeros(len(correlation), bool)
    best = np.quantile(correlation[fits.fitted], _BEST)
    if best <= _CLEAR_SKY:
        return np.asarray(correlation < _WORSE_CORRELATION * median(correlation))
    usual_ratio = median(ratio[correlation >= best])
    return np.asarray((np.abs(ratio / usual_ratio - 1) > _OTHER_SCALE) | (correlation < _WORSE_CORRELATION * best))


def poor_channels(fits: Fits) -> np.ndarray:
    """Return the (N_freq,) fitted channels that are so much worse than the rest that they may be in a false minimum."""
    chi2 = np.where(np.isnan(fits.chi2), 0, fits.chi2)
    fits_badly = chi2 > median(chi2[fits.fitted]) * (_WORSE_CHI2 + _WORSE_SCATTER / np.sqrt(fits.dof + 1))
    return np.asarray(fits.fitted & (fits_badly | ~fits.solves.converged | _misses_the_sky(fits)))


def is_better(again: Fits, before: Fits) -> np.ndarray:
    """Return the (N_freq,) channels in which a second solve should replace the first."""
    # The zero-mean likelihood may favour a false slope by a little, so the known sky has a say too.
    margin = np.where(again.sky.correlation > before.sky.correlation + _CLEARLY_CLOSER, _SAME_MINIMUM, -_GAIN)
    is_lower = again.solves.nll < before.solves.nll + margin
    return np.asarray(again.solves.converged & (is_lower | ~before.solves.converged))
