"""Which gains of each channel's solve can be trusted. Masks broadcast to (N_freq, N_ant)."""

import numpy as np

from corrcal.array.groups import Groups
from corrcal.flags.record import Verdict
from corrcal.flags.statistics import CLEAR_DIFFERENCE, CLEAR_SKY, NOISE_MARGIN, chi2_limit
from corrcal.records.fits import Fits
from corrcal.records.reasons import Reason

LATTICE_PHASES = 3  # the overall phase and two slopes, which redundancy never fixes. An array cut in two has more.
_USELESS = 0.7  # an error bar on ln g beyond which a gain says nothing: a factor of two
_BAD_MISFIT = 0.25  # share of the signal that redundancy leaves unexplained; real antennas leave a few percent
_LOOSE = 0.2  # more free phases than this share of the antennas are not those of a few subarrays


def bad_fit(fits: Fits) -> Verdict:
    """Mark the channels whose data defy redundancy: their χ² is too high, and is much of their signal."""
    is_bad = (fits.misfit > _BAD_MISFIT) & (fits.chi2 > NOISE_MARGIN * chi2_limit(fits.dof))
    return Verdict(is_bad[:, None], Reason.BAD_FIT)


def weak_signal(fits: Fits) -> Verdict:
    """Mark the gains whose errors make them useless, and the channels whose power is that of noise alone."""
    assessments = fits.assessments
    error = np.hypot(assessments.gain_error[:, 0], assessments.gain_error[:, 1])
    # Where the residuals show that the noise is overstated, they stand for it.
    noise = np.where(NOISE_MARGIN**2 * fits.chi2 < 1, NOISE_MARGIN * fits.chi2, 1.0)
    has_signal = assessments.power > noise * chi2_limit(2 * assessments.n_samples)
    return Verdict(~((error < _USELESS) & has_signal[:, None]), Reason.WEAK_SIGNAL)


def reported_chi2(fits: Fits) -> np.ndarray:
    """Return χ²/DoF about the groups' visibilities or, where redundancy leaves no freedom, about a sky that fits.

    Gains that are fitted to a wrong sky alone make it correlate at about 0.5.
    """
    carries_the_solve = fits.sky.correlation > CLEAR_SKY - CLEAR_DIFFERENCE
    return np.where(np.isnan(fits.chi2) & carries_the_solve, fits.sky.chi2, fits.chi2)


def unconstrained(fits: Fits, groups: Groups, variance: np.ndarray) -> Verdict:
    """Mark the gains that the samples do not fix, given their (N_freq, N_bl) variances. Chance plays no part here."""
    assessments = fits.assessments
    # An antenna with no chain of baselines to the largest part of the array has no phase relative to it.
    may_be_split = (assessments.n_free[:, 1] > LATTICE_PHASES) | (assessments.n_flat > 1)
    is_free = assessments.is_free | groups.cut_off(variance, np.flatnonzero(may_be_split))

    # Without a χ², the gains could have fitted any data.
    n_solved = fits.solves.solved.sum(axis=1)
    is_untested = (assessments.n_samples <= n_solved) | ~np.isfinite(reported_chi2(fits))

    # Baselines that match by chance may be all that ties the antennas together.
    n_shared = assessments.n_flat - LATTICE_PHASES - assessments.is_free.sum(axis=1)
    is_loose = n_shared > np.maximum(LATTICE_PHASES, _LOOSE * n_solved)
    return Verdict(is_free | (is_untested | is_loose)[:, None], Reason.UNCONSTRAINED)


def verdicts(fits: Fits, groups: Groups, variance: np.ndarray) -> list[Verdict]:
    """Return every rule's verdict on the gains that took part in a solve, given the variances of its samples."""
    unconverged = Verdict(~fits.solves.converged[:, None], Reason.UNCONVERGED)
    of_all = weak_signal(fits), unconstrained(fits, groups, variance), unconverged, bad_fit(fits)
    return [Verdict(mask & fits.solves.solved, reason) for mask, reason in of_all]
