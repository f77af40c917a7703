"""Maximum-likelihood gains."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from corrcal.core import checks
from corrcal.core.covariance import SkyCovariance, columns_of
from corrcal.core.kernels.records import Controls, no_solves
from corrcal.core.slab import ONE_SKY, fit_rows, offset_coordinates
from corrcal.errors import InputError

_ROWS_PER_CALL = 1 << 22  # in samples: Python sees Ctrl-C only between calls of the kernel


@dataclass(frozen=True)
class Solution:
    """The gains that `solve` found, and how its search ended.

    Every field starts with the batch axes of the inputs, which are written as ``...`` here. Without any, `converged`,
    `n_evaluations` and `nll` are plain Python scalars.

    Attributes
    ----------
    gains : array of complex, shape (..., N_ant)
        The gains. Divide baseline k by ``gains[ant1[k]] * conj(gains[ant2[k]])`` to calibrate it.
        No visibility depends on their mean phase, so it stays that of the starting gains.
    converged : bool, or array of shape (...)
        Whether a minimum was reached. It is also false where the data say nothing about the gains.
    n_evaluations : int, or array of shape (...)
        How many times the likelihood and its gradient were evaluated.
    nll : float, or array of shape (...)
        The value of `corrcal.nll` at these gains, without any prior.
    solved : array of bool, shape (..., N_ant)
        It is false for an antenna that has no unflagged baseline. Such an antenna keeps its starting gain.

    Examples
    --------
    Four antennas see a known source of 1 Jy in two channels. In the second, the last antenna's baselines are flagged.

    >>> import numpy as np
    >>> import corrcal
    >>> ant1 = np.array([0, 1, 2, 0, 1, 0])
    >>> ant2 = np.array([1, 2, 3, 2, 3, 3])
    >>> nothing = np.ones((6, 0))
    >>> sky = corrcal.SkyCovariance(ant1, ant2, [0, 3, 5, 6], nothing, nothing, mean=np.ones(6))
    >>> variance = np.full((2, 6), 1e-4)
    >>> variance[1, ant2 == 3] = np.inf
    >>> solution = corrcal.solve(sky, np.full(6, 1.21), variance, np.ones(4))
    >>> solution.converged.tolist()
    [True, True]
    >>> solution.solved[1].tolist()
    [True, True, True, False]
    >>> np.abs(solution.gains).round(2).tolist()
    [[1.1, 1.1, 1.1, 1.1], [1.1, 1.1, 1.1, 1.0]]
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
) -> Solution:
    """Find the gains that minimise `nll`, from a starting point near the answer.

    Unlike `calibrate`, this does not search for a start, and it flags nothing. The leading axes of `vis`,
    `noise_variance` and `initial_gains` broadcast, and each entry is solved alone with the same `sky`.

    Parameters
    ----------
    sky : SkyCovariance
        The model of the true visibilities.
    vis : array of complex, shape (..., N_bl)
        The measured visibilities in any unit, in the order of the model's baselines.
    noise_variance : array of float, shape (..., N_bl)
        The complex variance of each sample, in the square of that unit. A variance of ``inf`` flags a sample.
    initial_gains : array of complex, shape (..., N_ant)
        The gains to start from. None may be zero.
    positions : array of float, shape (N_ant, 3), optional
        The antennas' surveyed east, north and up, in metres. They speed up a model that has position errors.
    method : {"lbfgs", "paper"}, optional
        "lbfgs" is the compiled solver. "paper" is the paper's conjugate gradient with scipy's default stopping rule,
        for comparison. It is slow, and ignores the arguments below.
    amplitude_prior, phase_prior : float, optional
        The widths of Gaussian priors that hold the soft directions near the starting gains. Those are the changes of
        the gains that only the sky model resists. Each width is an rms over antennas, of ``ln|g|`` or of the phase in
        radians. There are no priors by default.
    tolerance : float, optional
        Stop when the nll is predicted to fall by less than this. A fall of 1 is one standard error.
    max_evaluations : int, optional
        Give up, and report no convergence, after about this many evaluations of the likelihood.

    Returns
    -------
    Solution
        The ``gains``, with ``converged``, ``n_evaluations``, ``nll`` and ``solved``.

    Raises
    ------
    InputError
        If the shapes disagree, a starting gain is zero, or an unflagged sample is not finite.

    Notes
    -----
    L-BFGS runs on ``ln|g|`` and the phase, in which the degeneracies are straight lines. They are found from the
    unflagged groups, so their number is never assumed. The stiff directions settle first. The curvature among the soft
    ones is then measured, and all are solved together.

    From the paper's starting errors that takes a median of 10 to 27 evaluations, at a signal-to-noise from 1 to 10⁵.
    Near 1 the likelihood can have separate minima: different starts disagreed in 2 of 720 trial problems.

    Examples
    --------
    Eight antennas in a row see a source of 10 Jy and some diffuse emission, through gains that are about 10% off.

    >>> import numpy as np
    >>> import corrcal
    >>> ant1, ant2 = np.array([(a, a + step) for step in range(1, 8) for a in range(8 - step)]).T
    >>> group_edges = np.cumsum([0, 7, 6, 5, 4, 3, 2, 1])
    >>> source = 10 * np.exp(1.46j * (ant2 - ant1))
    >>> sky = corrcal.SkyCovariance(ant1, ant2, group_edges, diffuse=np.ones((28, 1)), sources=source[:, None])
    >>> rng = np.random.default_rng(0)
    >>> gains = np.exp(0.1 * rng.normal(size=16).view(complex))
    >>> diffuse = np.sqrt(0.5) * rng.normal(size=14).view(complex)[ant2 - ant1 - 1]
    >>> noise = 0.01 * rng.normal(size=56).view(complex)
    >>> vis = gains[ant1] * gains[ant2].conj() * (source + diffuse) + noise
    >>> solution = corrcal.solve(sky, vis, np.full(28, 2 * 0.01**2), np.ones(8))
    >>> solution.converged
    True

    Apart from a common factor, the amplitudes are now right to better than 0.1%.

    >>> print(np.log(np.abs(solution.gains / gains)).std() < 0.001)
    True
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
        raise InputError("initial_gains holds zeros, from which no phase can be measured: start those antennas at 1")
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
        controls = controls_for(sky, places, solves.gains.shape, priors, tolerance, max(int(max_evaluations), 1))
        step = max(1, _ROWS_PER_CALL // data.shape[1])
        for first in range(0, len(data), step):
            row_numbers = np.arange(first, min(first + step, len(data)))
            fit_rows(sky._basis, sky._problem(), ONE_SKY, row_numbers, data, variance, controls, solves)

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
