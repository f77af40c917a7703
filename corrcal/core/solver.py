"""Maximum-likelihood gains."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from corrcal.core import checks
from corrcal.core.covariance import SkyCovariance, columns_of
from corrcal.core.kernels.records import Controls, no_solves
from corrcal.core.slab import NO_CURVATURE, ONE_SKY, fit_rows, offset_coordinates
from corrcal.errors import InputError

_ROWS_PER_CALL = 1 << 22  # in samples: Python sees Ctrl-C only between calls of the kernel


@dataclass(frozen=True)
class Solution:
    """The result of `solve`. Every field starts with the batch axes; without any, the scalars are plain.

    Attributes
    ----------
    gains
        Complex (..., N_ant). The mean phase is that of the starting gains.
    converged
        Whether a minimum was reached. False also where the data say nothing about the gains.
    n_evaluations
        Evaluations of the likelihood and its gradient.
    nll
        The value at `gains`, without any prior.
    solved
        Boolean (..., N_ant): False for an antenna with no unflagged baseline, which keeps its starting gain.
    """

    gains: np.ndarray
    converged: Any
    n_evaluations: Any
    nll: Any
    solved: np.ndarray


def solve(
    sky: SkyCovariance,
    vis: ArrayLike,
    noise_variance: ArrayLike,
    initial_gains: ArrayLike,
    positions: ArrayLike | None = None,
    *,
    method: Literal["lbfgs", "paper"] = "lbfgs",
    amplitude_prior: float | None = None,
    phase_prior: float | None = None,
    tolerance: float = 1e-4,
    max_evaluations: int = 5000,
    curvature: np.ndarray | None = None,
) -> Solution:
    """Minimise `nll` from a starting point near the answer.

    Parameters
    ----------
    vis, noise_variance, initial_gains
        (..., N_bl), (..., N_bl) and (..., N_ant). Leading axes broadcast, and each entry is solved alone.
    positions
        (N_ant, 3) east, north and up in metres, as surveyed. They speed up a model with position errors.
    method
        "lbfgs" is the compiled solver. "paper" is the paper's conjugate gradient with scipy's default
        stopping rule, for comparison: it is slow, and ignores the arguments below.
    amplitude_prior, phase_prior
        Widths of Gaussian priors that hold the directions which redundancy leaves free near the starting
        gains, as an rms over antennas of ln|g| and of phase in radians.
    tolerance
        Stop when the nll is predicted to fall by less than this. A fall of 1 is one standard error.
    max_evaluations
        Give up, and report no convergence, after about this many evaluations.
    curvature
        The nll's Hessian among the soft directions in a like problem, which saves measuring it at first.
    """
    start = checks.gains("initial_gains", initial_gains, sky._basis.n_antennas)
    data, variance = checks.samples(vis, noise_variance, sky._basis.n_baselines)
    n_antennas = start.shape[-1]
    places = None if positions is None else checks.shaped("positions", positions, float, n_antennas, 3)
    priors = _width(amplitude_prior), _width(phase_prior)
    if method not in ("lbfgs", "paper"):
        raise InputError(f"method must be 'lbfgs' or 'paper', not {method!r}")
    if not all(value > 0 for value in (*priors, tolerance, max_evaluations)):
        raise InputError("the priors' widths, tolerance and max_evaluations must be positive")
    if not start.all():
        raise InputError("initial_gains holds zeros, from which no phase can be measured")
    try:
        batch = np.broadcast_shapes(data.shape[:-1], variance.shape[:-1], start.shape[:-1])
    except ValueError:
        shapes = f"{data.shape}, {variance.shape} and {start.shape}"
        raise InputError(f"vis, noise_variance and initial_gains have batch shapes that differ: {shapes}") from None
    checks.unflagged_are_finite(data, variance)

    def rows(array: np.ndarray) -> np.ndarray:
        if array.shape[:-1] != batch:
            array = np.array(np.broadcast_to(array, (*batch, array.shape[-1])), order="C")
        return array.reshape(-1, array.shape[-1])

    data = rows(data)
    variance = variance[None] if variance.ndim == 1 else rows(variance)
    solves = no_solves(rows(start))
    if method == "paper":
        from corrcal.core.paper import solve_rows

        solve_rows(columns_of(sky), data, np.broadcast_to(variance, data.shape), solves)
    else:
        if places is None and sky._basis.rank > 1:
            tolerance *= 1e-4  # soft directions that we cannot name make the predicted decrease too small
        hint = NO_CURVATURE if curvature is None else np.array(curvature, float, order="C")
        if hint.shape != (len(hint),) * 2:
            raise InputError(f"curvature must be a square matrix, not of shape {hint.shape}")
        controls = controls_for(sky, places, solves.gains.shape, priors, tolerance, max(int(max_evaluations), 1))
        step = max(1, _ROWS_PER_CALL // data.shape[1])
        for first in range(0, len(data), step):
            some = np.arange(first, min(first + step, len(data)))
            fit_rows(sky._basis, sky._problem(), ONE_SKY, some, data, variance, controls, solves, curvature=hint)

    def shaped(values: np.ndarray) -> Any:
        values = values.reshape((*batch, *values.shape[1:]))
        return values if values.ndim else values.item()

    return Solution(**{name: shaped(values) for name, values in solves._asdict().items()})


def _width(prior: float | None) -> float:
    return np.inf if prior is None else float(prior)


def controls_for(
    sky: SkyCovariance,
    positions: np.ndarray | None,
    shape: tuple[int, ...],
    priors: tuple[float, float],
    tolerance: float,
    max_evaluations: int,
) -> Controls:
    """Return the kernel's settings for gains of this (N_rows, N_ant) shape, which share one sky and their priors."""
    n_rows, n_antennas = shape
    return Controls(
        amplitude_priors=np.full(n_rows, priors[0]),
        phase_priors=np.full(n_rows, priors[1]),
        tolerance=float(tolerance),
        max_evaluations=max_evaluations,
        has_mean=sky._has_mean,
        fixes_phases=sky._fixes_phases,
        positions=np.zeros((n_antennas, 2)) if positions is None else np.array(positions[:, :2], float, order="C"),
        coordinates=offset_coordinates(sky._basis, positions, n_antennas),
    )
