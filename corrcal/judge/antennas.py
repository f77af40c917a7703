"""Why an antenna is dropped: it is dead, or it is not redundant with the others."""

from collections.abc import Sequence

import numpy as np

from corrcal.judge.solves import is_bad
from corrcal.model.fits import Fit
from corrcal.model.quality import Reason

_DEAD = 6.0  # squared signal-to-noise of an antenna's fitted visibilities; noise alone has a median of 1.4
_ALIVE = 4 * _DEAD  # far enough above that a weak sky does not split healthy antennas into two kinds
_ALIVE_PERCENTILE = 75  # so that an array with most of its antennas dead is still solved
_FEWEST_DOF = 4  # below this an antenna's χ² says nothing
_FEWEST_JUDGED = 5  # antennas, for their median to be a healthy one's
_FEWEST_IF_BAD = 8  # antennas: so few can be made to fit anything by dropping some
_LEAST_MEDIAN = 0.5  # χ²/DoF: where the noise is overstated, an antenna that fits it is not to blame
_SCATTER = 10.0  # over √DoF, seven standard deviations of χ²/DoF
_OF_THE_WORST = 0.7  # one bad antenna raises the χ² of all its partners, so only the worst go in each round


def culprits(fits: Sequence[Fit], threshold: float, n_dropped: int) -> dict[int, Reason]:
    """Antennas that show no signal where many do, or else those whose χ² is `threshold` times the median's."""
    seen = np.array([fit.solution.solved for fit in fits])
    present = np.flatnonzero(seen.any(axis=0))
    signal, chi2, dof = (
        np.where(seen, [getattr(fit.assessment, f"antenna_{name}") for fit in fits], np.nan)[:, present]
        for name in ("signal", "chi2", "dof")
    )
    signal = np.nanmedian(signal, axis=0)
    dead = (signal < _DEAD) & (np.percentile(signal, _ALIVE_PERCENTILE) > _ALIVE)
    if dead.any():
        return dict.fromkeys(present[dead].tolist(), Reason.DEAD)
    total_dof = np.nansum(dof, axis=0)
    judged = total_dof > _FEWEST_DOF
    mostly_bad = sum(map(is_bad, fits)) > len(fits) / 2
    # Once a third have gone, the fault is the array's and not theirs.
    if judged.sum() < _FEWEST_JUDGED or n_dropped > len(present) / 2 or (mostly_bad and len(present) < _FEWEST_IF_BAD):
        return {}
    ratio = np.nanmedian(chi2 / np.maximum(dof, 1e-9), axis=0) * judged
    limit = max(np.median(ratio[judged]), _LEAST_MEDIAN) * np.maximum(threshold, 1 + _SCATTER / np.sqrt(total_dof + 1))
    return dict.fromkeys(present[ratio > np.maximum(limit, _OF_THE_WORST * ratio.max())].tolist(), Reason.NON_REDUNDANT)
