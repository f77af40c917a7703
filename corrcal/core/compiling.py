"""Compiling the two large kernels. The solver calls the likelihood by its address, so they compile apart."""

import numpy as np

from corrcal.core.covariance import SkyCovariance
from corrcal.core.kernels.evaluation import evaluator
from corrcal.core.kernels.jit import compile_for
from corrcal.core.kernels.records import no_solves
from corrcal.core.kernels.slab import fit_slab
from corrcal.core.slab import NO_CURVATURE, NOT_ASSESSED, ONE_SKY
from corrcal.core.solver import controls_for


def _smallest_sky() -> SkyCovariance:
    return SkyCovariance([0, 1], [1, 2], [0, 2], np.ones((2, 1)), np.ones((2, 1)))


def compile_the_likelihood() -> None:
    """Compile the likelihood's kernel, or load it from the cache."""
    evaluator(_smallest_sky()._problem())


def compile_the_solver() -> None:
    """Compile the solver's kernel, or load it from the cache."""
    sky = _smallest_sky()
    vis = np.zeros((1, 2), complex)
    variance = np.zeros((1, 2))
    rows = np.arange(1)
    soft = variance, rows, variance[0]
    controls = controls_for(sky, None, (1, 3), (1.0, 1.0), 1.0, 1)
    results = NO_CURVATURE, no_solves(vis), NOT_ASSESSED
    compile_for(fit_slab, sky._problem(), 0, ONE_SKY, rows, vis, variance, soft, controls, *results)
