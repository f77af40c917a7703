"""Which gains of one solve can be trusted."""

from functools import lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from corrcal.model.fits import Fit
from corrcal.model.groups import Groups
from corrcal.model.quality import Reason

_USELESS = 0.7  # an error bar on ln g beyond which a gain says nothing: a factor of two
_DETECTION = 4.0  # standard deviations by which the data's power must exceed the noise's
_OVERSTATED, _MARGIN = 0.5, 1.5  # below this χ²/DoF the stated noise is too high, and this times χ² stands for it
_BAD_MISFIT = 0.25  # share of the signal that redundancy leaves unexplained; real antennas leave a few percent
_BAD_CHI2, _BAD_SCATTER = 2.0, 6.0  # and χ²/DoF must be clear of a noise estimate's error, plus 4 σ over √DoF
_LATTICE_PHASES = 3  # the overall phase and two slopes; an array cut in two has more
_SUBARRAYS, _LOOSE = 3, 0.2  # more free phases than a few subarrays have, and than this share of the antennas
_CARRIED = 0.7  # correlation that a sky needs to carry a solve alone; gains fitted to a wrong one reach about 0.5


def is_bad(fit: Fit) -> bool:
    """Whether the data defy redundancy."""
    return fit.misfit > _BAD_MISFIT and fit.chi2 > _BAD_CHI2 + _BAD_SCATTER / np.sqrt(fit.dof)


def _has_signal(fit: Fit) -> bool:
    noise = _MARGIN * fit.chi2 if fit.chi2 < _OVERSTATED else 1.0
    return bool(fit.power > noise * (1 + _DETECTION / np.sqrt(fit.n_samples)))


@lru_cache(1)  # most channels share their flags
def _cut_off(groups: Groups, mask: bytes) -> np.ndarray:
    """Antennas with no chain of baselines to the largest part of the array, so no phase relative to it."""
    n, used = len(groups.positions), np.frombuffer(mask, bool)
    graph = coo_array((np.ones(used.sum(), bool), (groups.ant1[used], groups.ant2[used])), shape=(n, n))
    labels = connected_components(graph, directed=False)[1]
    return labels != np.bincount(labels).argmax()


def reported_chi2(fit: Fit) -> float:
    """About the groups' visibilities or, where redundancy leaves no freedom, about the known sky if that fits."""
    return fit.sky_chi2 if np.isnan(fit.chi2) and fit.correlation > _CARRIED else fit.chi2


def _is_loose(fit: Fit) -> bool:
    """Whether baselines that match by chance are all that ties the antennas together."""
    n_joint = fit.assessment.n_flat - _LATTICE_PHASES - fit.assessment.is_free.sum()
    return bool(n_joint > max(_SUBARRAYS, _LOOSE * fit.solution.solved.sum()))


def reasons(fit: Fit, groups: Groups, variance: np.ndarray) -> np.ndarray:
    """Each antenna's `Reason`. A later rule overrides an earlier one."""
    assessment, solution = fit.assessment, fit.solution
    reason = np.full(len(solution.gains), Reason.SOLVED, np.uint8)
    reason[~(np.hypot(*assessment.gain_error) < _USELESS * _has_signal(fit))] = Reason.WEAK_SIGNAL
    reason[assessment.is_free] = Reason.UNCONSTRAINED
    if assessment.n_free[1] > _LATTICE_PHASES or assessment.n_flat > 1:
        reason[_cut_off(groups, np.isfinite(variance).tobytes())] = Reason.UNCONSTRAINED
    # Without a χ², the gains could have fitted any data.
    if fit.n_samples <= solution.solved.sum() or not np.isfinite(reported_chi2(fit)) or _is_loose(fit):
        reason[:] = Reason.UNCONSTRAINED
    if not (solution.converged and np.isfinite(solution.gains).all()):
        reason[:] = Reason.UNCONVERGED
    if is_bad(fit):
        reason[:] = Reason.BAD_FIT
    reason[~solution.solved] = Reason.NO_DATA
    return reason
