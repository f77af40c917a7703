"""Whether a start led to a false minimum, so that another is worth trying, and which of two to keep."""

from collections.abc import Mapping, Sequence

import numpy as np

from corrcal.model.excess import chance_correlation
from corrcal.model.fits import BandFit, Fit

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


def is_settled(attempts: Sequence[BandFit]) -> bool:
    """Whether the last attempt is the user's, fits well, or only repeats the one before."""
    last = attempts[-1]
    agrees = len(attempts) > 1 and abs(last.nll - attempts[-2].nll) < _SAME_MINIMUM * len(last.fits)
    poor = any(fit.misfit > _POOR_MISFIT and fit.chi2 > _POOR_CHI2 for fit in last.fits.values())
    return bool(agrees or last.start.given.all() or not poor)


def still_hold(warm: BandFit) -> bool:
    """Whether the gains of the integration before are about the new ones, and so lie in the same minimum."""
    assert warm.start.warm is not None
    for channel, fit in warm.fits.items():
        change = np.log(fit.solution.gains / warm.start.gains[channel])
        limit = np.maximum(_STEADY, _STEADY_SIGMAS * np.hypot(*fit.assessment.gain_error))
        known = warm.start.warm[channel] & fit.solution.solved
        if not (fit.solution.converged and known.any()) or (np.abs(change) > limit)[known].any():
            return False
        if np.sqrt(np.mean(np.abs(change[known]) ** 2)) > _MOSTLY_STEADY:
            return False
    return True


def _correlation(fitted: BandFit) -> float:
    return float(np.median([fit.correlation for fit in fitted.fits.values()]))


def _level_change(fitted: BandFit, given: BandFit) -> float:
    """In median ln|g|, from the user's gains to the solutions."""
    level = np.median([np.median(np.log(np.abs(fit.solution.gains))) for fit in fitted.fits.values()])
    return float(abs(level - np.median(np.log(np.abs(given.start.gains[list(given.fits)])))))


def doubts_given(given: BandFit) -> bool:
    """Whether the known sky disagrees with the user's gains enough to try a cold start."""
    return not (_correlation(given) > _GIVEN_CORRELATION and _level_change(given, given) < _GIVEN_LEVEL)


def refutes(cold: BandFit, given: BandFit, n_groups: int) -> bool:
    """Whether the user's gains, such as purely redundant ones, are wrong beyond doubt."""
    sure = _correlation(cold) > max(_SURE_CORRELATION, _SURE_OVER_CHANCE * float(chance_correlation(n_groups)))
    astray = _correlation(given) < _REFUTED_CORRELATION * _correlation(cold)
    return sure and (astray or _level_change(cold, given) > _REFUTED_LEVEL)


def poor_channels(fits: Mapping[int, Fit]) -> np.ndarray:
    """For each of `fits`, whether it is so much worse than the rest that it may be in a false minimum."""
    chi2, dof = np.nan_to_num([(fit.chi2, fit.dof) for fit in fits.values()]).T
    correlation = np.array([fit.correlation for fit in fits.values()])
    best = np.quantile(correlation, _BEST)
    ratio = np.array([fit.sky_ratio for fit in fits.values()])
    usual = np.median(ratio[correlation >= best]) if best > _CLEAR_SKY else np.nan
    return (
        (np.abs(ratio / usual - 1) > _OTHER_SCALE)
        | (chi2 > np.median(chi2) * (_WORSE_CHI2 + _WORSE_SCATTER / np.sqrt(dof + 1)))
        | np.array([not fit.solution.converged for fit in fits.values()])
        | (correlation < _WORSE_CORRELATION * (best if best > _CLEAR_SKY else np.median(correlation)))
    )


def is_better(again: Fit, before: Fit) -> bool:
    # The zero-mean likelihood may favour a false slope by a little, so the known sky has a say too.
    margin = _SAME_MINIMUM if again.correlation > before.correlation + _CLEARLY_CLOSER else -_GAIN
    lower = again.solution.nll < before.solution.nll + margin
    return bool(again.solution.converged and (lower or not before.solution.converged))
