"""Preconditioned L-BFGS. The preconditioner is diag(1/D) + Uᵀ C U, with U the soft directions."""

import numpy as np

from corrcal.core.kernels.degeneracies import add_scaled, assign, dot
from corrcal.core.kernels.jit import borrowed, helper, inner_loop
from corrcal.core.kernels.objective import N_EVALUATIONS, Objective, value_and_gradient

ARRIVED, UNFINISHED, STUCK = range(3)


@inner_loop
def _precondition(
    out: np.ndarray,
    vector: np.ndarray,
    diagonal: np.ndarray,
    directions: np.ndarray,
    block: np.ndarray,
    soft: np.ndarray,
) -> None:
    for i in range(len(out)):
        out[i] = vector[i] / diagonal[i]
    for j in range(len(block)):
        soft[j] = dot(directions[j], vector)
    for j in range(len(block)):
        add_scaled(out, dot(block[j], soft), directions[j])


@helper
def descend(
    objective: Objective,
    x: np.ndarray,
    value: float,
    gradient: np.ndarray,
    diagonal: np.ndarray,
    block: np.ndarray,
    tolerance: float,
    n_steps: int,
    max_evaluations: int,
) -> tuple[float, int, int]:
    """Move x and `gradient` until the predicted decrease is under `tolerance`, for at most `n_steps`.

    Returns the new value, the number of steps taken and one of ARRIVED, UNFINISHED or STUCK.
    """
    # These are the same arrays, which the loop below can now pass on without counting references.
    x, gradient, diagonal, block = borrowed((x, gradient, diagonal, block))
    size = len(x)
    moves, changes = np.empty((n_steps, size)), np.empty((n_steps, size))
    curvature, weights, soft = np.empty(n_steps), np.empty(n_steps), np.empty(len(block))
    step, trial, trial_gradient = np.empty(size), np.empty(size), np.empty(size)
    n_pairs, stride = 0, 1.0
    for taken in range(n_steps):
        assign(trial, -1.0, gradient)
        for i in range(n_pairs - 1, -1, -1):
            weights[i] = dot(moves[i], trial) / curvature[i]
            add_scaled(trial, -weights[i], changes[i])
        _precondition(step, trial, diagonal, objective.directions, block, soft)
        for i in range(n_pairs):
            add_scaled(step, weights[i] - dot(changes[i], step) / curvature[i], moves[i])
        slope = dot(gradient, step)
        if abs(slope) < 2.0 * tolerance:
            return value, taken, ARRIVED
        if not slope < 0.0:
            return value, taken, STUCK

        largest = 0.0
        for i in range(size):
            largest = max(largest, abs(step[i]))
        length = min(stride, 0.3 / largest)  # a longer step could land in another fringe's valley
        rounding = 1e-6 + 1e-13 * abs(value)
        for attempt in range(12):
            if objective.latest[N_EVALUATIONS] >= max_evaluations or attempt == 11:
                return value, taken, STUCK
            assign(trial, 1.0, x)
            add_scaled(trial, length, step)
            trial_value = value_and_gradient(objective, trial, trial_gradient)
            excess = trial_value - value - length * slope
            if trial_value <= value + 1e-4 * length * slope + rounding:
                break
            length *= min(0.5, max(0.05, -0.5 * length * slope / excess)) if excess < np.inf else 0.1

        assign(moves[n_pairs], length, step)
        assign(changes[n_pairs], 1.0, trial_gradient)
        add_scaled(changes[n_pairs], -1.0, gradient)
        curvature[n_pairs] = dot(moves[n_pairs], changes[n_pairs])
        if curvature[n_pairs] > -1e-3 * length * slope:
            n_pairs, stride = n_pairs + 1, 1.0
        else:  # the slope did not ease, so there is no curvature to learn: go further next time
            stride *= 3.0
        assign(x, 1.0, trial)
        assign(gradient, 1.0, trial_gradient)
        value = trial_value
    return value, n_steps, UNFINISHED
