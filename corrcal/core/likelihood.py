"""The negative log-likelihood and its gradient."""

import numpy as np
from numpy.typing import ArrayLike

from corrcal.core import checks
from corrcal.core.covariance import SkyCovariance
from corrcal.core.kernels.baselines import GRADIENT
from corrcal.core.kernels.evaluation import evaluate
from corrcal.errors import InputError


def nll(sky: SkyCovariance, gains: ArrayLike, vis: ArrayLike, noise_variance: ArrayLike) -> tuple[float, np.ndarray]:
    """Return twice the negative log-likelihood of some gains, up to a constant, and its gradient.

    Baseline k measures ``G[k] = gains[ant1[k]] * conj(gains[ant2[k]])`` times the sky, plus noise. The value is::

        nll = log det C − log det N + dᵀ C⁻¹ d

    Here d is ``vis − G * mean``, with its real and imaginary parts stacked. N is the covariance of the noise, and C is
    N plus the covariance of the sky as it is seen through the gains.

    Parameters
    ----------
    sky : SkyCovariance
        The model of the true visibilities.
    gains : array of complex, shape (N_ant,)
        One gain for each antenna.
    vis : array of complex, shape (N_bl,)
        The measured visibilities in any unit, in the order of the model's baselines.
    noise_variance : array of float, shape (N_bl,)
        The complex variance of each sample, in the square of that unit. The real and imaginary parts have half each.
        A variance of ``inf`` flags a sample, whose value is then never used.

    Returns
    -------
    value : float
        The nll. It is on the scale of χ², so a rise of 1 from its minimum is one standard error.
    gradient : array of complex, shape (N_ant,)
        The derivative ∂/∂Re g + i ∂/∂Im g for each gain g.

    Raises
    ------
    InputError
        If a shape is wrong, a variance is not positive, or an unflagged sample is not finite.
    FloatingPointError
        If the model is so much larger than the noise that the value overflows.

    Examples
    --------
    Three antennas in a row see a diffuse sky. The two short baselines agree, so equal gains fit far better than
    unequal ones.

    >>> import numpy as np
    >>> import corrcal
    >>> sky = corrcal.SkyCovariance([0, 1, 0], [1, 2, 2], [0, 2, 3], diffuse=np.ones((3, 1)), sources=np.ones((3, 0)))
    >>> vis = np.array([1.0, 1.0, 0.5j])
    >>> variance = np.full(3, 0.01)
    >>> value, gradient = corrcal.nll(sky, [1, 1, 1], vis, variance)
    >>> round(value, 1), gradient.shape
    (22.3, (3,))
    >>> value, gradient = corrcal.nll(sky, [1, 1, 1j], vis, variance)
    >>> round(value, 1)
    221.3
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
        raise FloatingPointError(
            "the likelihood overflowed, since the model is too large compared with the noise: check the units of the "
            "sky, the gains and noise_variance"
        )
    return value, gradient
