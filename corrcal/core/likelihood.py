"""The negative log-likelihood and its gradient."""

import numpy as np
from numpy.typing import ArrayLike

from corrcal.core import checks
from corrcal.core.covariance import SkyCovariance
from corrcal.core.kernels.baselines import GRADIENT
from corrcal.core.kernels.evaluation import evaluate
from corrcal.errors import InputError


def nll(sky: SkyCovariance, gains: ArrayLike, vis: ArrayLike, noise_variance: ArrayLike) -> tuple[float, np.ndarray]:
    """Return log det C − log det N + dᵀC⁻¹d and its gradient, with d the data less their expected value.

    Parameters
    ----------
    gains
        Complex (N_ant,). Baseline k measures ``gains[ant1[k]] * conj(gains[ant2[k]])`` times the sky.
    vis, noise_variance
        (N_bl,): the data and their complex variance. A variance of ``inf`` flags a sample.

    Returns
    -------
    value, gradient
        The gradient is complex (N_ant,): ∂/∂Re g + i ∂/∂Im g.
    """
    point = checks.gains("gains", gains, sky._basis.n_antennas)
    data, variance = checks.samples(vis, noise_variance, sky._basis.n_baselines)
    if (point.ndim, data.ndim, variance.ndim) != (1, 1, 1):
        raise InputError(
            "nll takes one-dimensional gains, vis and noise_variance, not shapes "
            f"{point.shape}, {data.shape} and {variance.shape}"
        )
    gradient = np.empty_like(point)
    value, _ = evaluate(sky._problem(), point, data, variance, gradient, np.empty(0, complex), np.empty(0), GRADIENT)
    if not np.isfinite(value):
        # Looking for the cause only now spares every good call a pass over the data.
        checks.unflagged_are_finite(data, variance)
        raise FloatingPointError("the likelihood overflowed: the model is too large compared with the noise")
    return value, gradient
