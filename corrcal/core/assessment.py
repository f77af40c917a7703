"""Goodness of fit and error bars of one solution."""

import numpy as np

from corrcal.core.covariance import SkyCovariance
from corrcal.core.kernels.records import Assessments, no_assessments, no_solves
from corrcal.core.slab import ONE_SKY, fit_rows
from corrcal.core.solver import controls_for


def assess(
    sky: SkyCovariance, gains: np.ndarray, vis: np.ndarray, variance: np.ndarray, positions: np.ndarray
) -> tuple[Assessments, np.ndarray]:
    """Judge (N_ant,) `gains`, given one row of arrays that `solve` has accepted.

    Return that row of `Assessments`, and the nll's Hessian among the soft directions, which is empty on a ridge.
    Each antenna that redundancy does not tie adds two soft directions, and so two evaluations of the likelihood.
    """
    assessments = no_assessments(1, len(gains), len(vis))
    controls = controls_for(sky, positions, (1, len(gains)), (np.inf, np.inf), 1.0, 0)
    data = np.array([vis], complex), np.array([variance], float)
    solves = no_solves(np.array([gains], complex))
    curvature = fit_rows(sky._basis, sky._problem(), ONE_SKY, np.arange(1), *data, controls, solves, assessments)
    return Assessments(*(values[0] for values in assessments)), curvature
