"""Which gains of each channel's solve can be trusted."""

import numpy as np

from corrcal.model.fits import Fits
from corrcal.model.groups import Groups
from corrcal.model.quality import Reason, Rules

_USELESS = 0.7  # an error bar on ln g beyond which a gain says nothing: a factor of two
_DETECTION = 4.0  # standard deviations by which the data's power must exceed the noise's
_OVERSTATED, _MARGIN = 0.5, 1.5  # below this χ²/DoF the stated noise is too high, and this times χ² stands for it
_BAD_MISFIT = 0.25  # share of the signal that redundancy leaves unexplained; real antennas leave a few percent
_BAD_CHI2, _BAD_SCATTER = 2.0, 6.0  # and χ²/DoF must be clear of a noise estimate's error, plus 4 σ over √DoF
_LATTICE_PHASES = 3  # the overall phase and two slopes; an array cut in two has more
_SUBARRAYS, _LOOSE = 3, 0.2  # more free phases than a few subarrays have, and than this share of the antennas
_CARRIED = 0.7  # correlation that a sky needs to carry a solve alone; gains fitted to a wrong one reach about 0.5


def is_bad(fits: Fits) -> np.ndarray:
    """Return the (N_freq,) channels whose data defy redundancy."""
    limit = _BAD_CHI2 + _BAD_SCATTER / np.sqrt(np.maximum(fits.dof, 1))
    return np.asarray((fits.misfit > _BAD_MISFIT) & (fits.chi2 > limit))


def _has_signal(fits: Fits) -> np.ndarray:
    noise = np.where(fits.chi2 < _OVERSTATED, _MARGIN * fits.chi2, 1.0)
    n_samples = np.maximum(fits.assessments.n_samples, 1)
    return np.asarray(fits.assessments.power > noise * (1 + _DETECTION / np.sqrt(n_samples)))


def reported_chi2(fits: Fits) -> np.ndarray:
    """Return χ²/DoF about the groups' visibilities or, where redundancy leaves no freedom, about a sky that fits."""
    return np.where(np.isnan(fits.chi2) & (fits.sky.correlation > _CARRIED), fits.sky.chi2, fits.chi2)


def _is_loose(fits: Fits, n_solved: np.ndarray) -> np.ndarray:
    """Return the channels in which baselines that match by chance are all that ties the antennas together."""
    n_joint = fits.assessments.n_flat - _LATTICE_PHASES - fits.assessments.is_free.sum(axis=1)
    return np.asarray(n_joint > np.maximum(_SUBARRAYS, _LOOSE * n_solved))


def reasons(fits: Fits, groups: Groups, variance: np.ndarray, overruled: Rules) -> np.ndarray:
    """Return each gain's (N_freq, N_ant) `Reason`, given the (N_freq, N_bl) variances of the samples that were used.

    A later rule overrides an earlier one.
    """
    solves = fits.solves
    assessments = fits.assessments
    error = np.hypot(assessments.gain_error[:, 0], assessments.gain_error[:, 1])
    # An antenna with no chain of baselines to the largest part of the array has no phase relative to it.
    may_be_split = (assessments.n_free[:, 1] > _LATTICE_PHASES) | (assessments.n_flat > 1)
    is_free = assessments.is_free | groups.cut_off(variance, np.flatnonzero(may_be_split))
    # Without a χ², the gains could have fitted any data.
    n_solved = solves.solved.sum(axis=1)
    is_untested = (assessments.n_samples <= n_solved) | ~np.isfinite(reported_chi2(fits))
    verdicts = {
        Reason.WEAK_SIGNAL: ~((error < _USELESS) & _has_signal(fits)[:, None]),
        Reason.UNCONSTRAINED: is_free | (is_untested | _is_loose(fits, n_solved))[:, None],
        Reason.UNCONVERGED: ~solves.converged,
        Reason.BAD_FIT: is_bad(fits),
    }
    reason = np.full(solves.gains.shape, Reason.SOLVED, np.uint8)
    for why, where in verdicts.items():
        if why not in overruled:
            reason[where] = why
    reason[~np.isfinite(solves.gains).all(axis=1) & (reason != Reason.BAD_FIT).all(axis=1)] = Reason.UNCONVERGED
    reason[~solves.solved] = Reason.NO_DATA
    return reason
