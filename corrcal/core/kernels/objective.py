"""The likelihood of one data set as a function of log gains, and its curvature.

A point x holds the changes of ln|g| and then of phase, measured from the starting gains.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from corrcal.core.kernels.algebra import turn_by
from corrcal.core.kernels.baselines import CURVATURE, GRADIENT, PHASES
from corrcal.core.kernels.degeneracies import AMPLITUDE, OFFSET, OVERALL_PHASE, PHASE, add_scaled, assign, dot
from corrcal.core.kernels.evaluation import evaluate_at
from corrcal.core.kernels.jit import helper, inner_loop
from corrcal.core.kernels.records import Controls

# Finite-difference steps, as an rms over antennas. The sky absorbs phases that follow the position errors
# to first order only, so those take a shorter step.
_STEP, _OFFSET_STEP = 5e-3, 1e-4


class Objective(NamedTuple):
    problem: Any  # pointer to the Problem
    evaluator: int
    vis: np.ndarray
    variance: np.ndarray
    start: np.ndarray  # the gains at x = 0
    directions: np.ndarray  # (p, 2 N_ant) soft directions
    kinds: np.ndarray
    steps: np.ndarray  # (p,) step for measuring curvature; zero for a direction known to be flat
    prior: np.ndarray  # (p,) the prior adds Σ prior · (direction · x)²
    n_active: float  # antennas that have data
    # Left by the latest evaluation:
    gains: np.ndarray
    gain_gradient: np.ndarray
    fitted: np.ndarray  # empty unless asked for
    fitted_variance: np.ndarray
    latest: np.ndarray  # indexed by the names below


N_EVALUATIONS, SKY_SIZE = range(2)


@helper
def new_objective(
    problem: Any,
    evaluator: int,
    vis: np.ndarray,
    variance: np.ndarray,
    start: np.ndarray,
    soft: tuple[np.ndarray, np.ndarray, np.ndarray],
    controls: Controls,
    priors: tuple[float, float],
    keep_fit: bool,
) -> Objective:
    """The `priors` are the widths in amplitude and in phase, as an rms over antennas; `inf` is no prior."""
    directions, kinds, active = soft
    n_active = dot(active, active)
    steps, prior = np.zeros(len(kinds)), np.zeros(len(kinds))
    for j, kind in enumerate(kinds):
        if kind != OVERALL_PHASE and (kind != PHASE or controls.fixes_phases):
            steps[j] = (_OFFSET_STEP if kind == OFFSET else _STEP) * math.sqrt(n_active)
            prior[j] = 1.0 / (n_active * (priors[0] if kind == AMPLITUDE else priors[1]) ** 2)
    n, room = len(start), len(vis) * keep_fit
    gains, gradient, fitted = np.empty(n, np.complex128), np.empty(n, np.complex128), np.empty(room, np.complex128)
    return Objective(
        problem,
        evaluator,
        vis,
        variance,
        start,
        directions,
        kinds,
        steps,
        prior,
        n_active,
        gains,
        gradient,
        fitted,
        np.empty(room),
        np.zeros(2),
    )


@inner_loop
def set_gains(objective: Objective, x: np.ndarray) -> None:
    n = len(objective.start)
    for a in range(n):
        objective.gains[a] = objective.start[a] * turn_by(x[n + a])
    for a in range(n):  # apart, so that the loop above is vectorised
        objective.gains[a] *= math.exp(x[a])


@inner_loop
def _evaluate(o: Objective, task: int | np.int64) -> tuple[float, float]:
    arguments = o.problem[0], o.gains, o.vis, o.variance, o.gain_gradient, o.fitted, o.fitted_variance, np.int64(task)
    return evaluate_at(o.evaluator, arguments)


@inner_loop
def value_and_gradient(objective: Objective, x: np.ndarray, gradient: np.ndarray) -> float:
    return evaluation(objective, x, gradient, np.int64(GRADIENT))


@inner_loop
def evaluation(objective: Objective, x: np.ndarray, gradient: np.ndarray, task: np.int64) -> float:
    o, n = objective, len(objective.start)
    set_gains(o, x)
    value, size = _evaluate(o, task)
    o.latest[N_EVALUATIONS] += 1
    o.latest[SKY_SIZE] = size
    for a in range(n):
        term = o.gain_gradient[a] * o.gains[a].conjugate()
        gradient[a], gradient[n + a] = term.real, term.imag
    for j in range(len(o.prior)):
        if o.prior[j] > 0.0:
            offset = dot(o.directions[j], x)
            value += o.prior[j] * offset**2
            add_scaled(gradient, 2.0 * o.prior[j] * offset, o.directions[j])
    return value


@inner_loop
def diagonal_curvature(objective: Objective, diagonal: np.ndarray) -> None:
    """Approximate ∂²nll/∂x² at the latest evaluation. The floor keeps an antenna without signal from leaping."""
    _evaluate(objective, CURVATURE)
    n = len(objective.start)
    for a in range(n):
        diagonal[a] = diagonal[n + a] = max(objective.gain_gradient[a].real, 0.0) + 1e-2


@helper
def soft_curvature(objective: Objective, steps: np.ndarray, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The Hessian among the soft directions that have `steps`, from differences of the gradient.

    The latest evaluation must be at x's amplitudes. The phases, which come last, go first: they can reuse most of it.
    """
    directions = objective.directions
    hessian = np.zeros((len(steps), len(steps)))
    moved, change = np.empty(len(x)), np.empty(len(x))
    for i in range(len(steps) - 1, -1, -1):
        if steps[i] == 0.0:
            continue
        assign(moved, 1.0, x)
        add_scaled(moved, steps[i], directions[i])
        evaluation(objective, moved, change, np.int64(GRADIENT if objective.kinds[i] == AMPLITUDE else PHASES))
        add_scaled(change, -1.0, gradient)
        for j in range(len(steps)):
            if steps[j] > 0.0:
                half = 0.5 * dot(directions[j], change) / steps[i]
                hessian[i, j] += half
                hessian[j, i] += half
    return hessian
