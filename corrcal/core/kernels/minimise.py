"""The whole solve: stiff directions first, then the amplitude, then everything together."""

import math

import numpy as np

from corrcal.core.kernels.algebra import eigen
from corrcal.core.kernels.degeneracies import OFFSET, add_scaled, assign, dot
from corrcal.core.kernels.descent import ARRIVED, STUCK, descend
from corrcal.core.kernels.jit import helper
from corrcal.core.kernels.objective import (
    N_EVALUATIONS,
    SKY_SIZE,
    Objective,
    diagonal_curvature,
    soft_curvature,
    value_and_gradient,
)

FLAT = 0.02  # a curvature under this, per rad² of rms over antennas, constrains nothing
_STALE = 0.05  # rms move along a soft direction after which its curvature is measured again


@helper
def _holding_block(directions: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """−(U D Uᵀ)⁻¹: with this block the preconditioner moves nothing along the soft directions."""
    p = len(directions)
    block, weighted = np.empty((p, p)), np.empty(len(diagonal))
    for i in range(p):
        for k in range(len(diagonal)):
            weighted[k] = directions[i, k] * diagonal[k]
        for j in range(i + 1):
            block[i, j] = block[j, i] = dot(weighted, directions[j])
    for i in range(p):  # the sweep operator leaves the negative inverse in place
        inverse = 1.0 / block[i, i]
        for j in range(p):
            if j != i:
                factor = block[j, i] * inverse
                add_scaled(block[j], -factor, block[i])
                block[j, i] = factor
        assign(block[i], inverse, block[i])
        block[i, i] = -inverse
    return block


@helper
def _rescale(objective: Objective, x: np.ndarray, value: float, gradient: np.ndarray, least: float) -> float:
    """Step the overall amplitude of a zero-mean model in closed form, while the step exceeds `least`."""
    overall, root = objective.directions[0], math.sqrt(objective.n_active)
    for _ in range(8):
        size = objective.latest[SKY_SIZE]
        n_measured = size + 0.25 * root * dot(overall, gradient)
        if not (size > 0.0 and n_measured > 0.0):
            break
        step = 0.25 * math.log(size / n_measured)
        if abs(step) < least:
            break
        add_scaled(x, step * root, overall)
        value = value_and_gradient(objective, x, gradient)
    return value


@helper
def _settle(
    objective: Objective,
    steps: np.ndarray,
    x: np.ndarray,
    value: float,
    gradient: np.ndarray,
    tolerance: float,
    limit: int,
    hint: np.ndarray,
) -> tuple[float, bool]:
    """Minimise over the stiff directions and the soft ones that have `steps`. A `hint` is their first Hessian."""
    directions, n_active, latest = objective.directions, objective.n_active, objective.latest
    diagonal, measured_at = np.empty(len(x)), np.empty(len(x))
    p = len(directions)
    values, vectors, soft = np.zeros(0), np.zeros((0, p)), np.empty(p)
    stale, n_stuck = True, 0
    if len(hint) == p:
        hessian = hint.copy()
        for j in range(p):
            hessian[j, j] += 2.0 * objective.prior[j]
        values, vectors = eigen(hessian)
        assign(measured_at, 1.0, x)
        stale = False
    while latest[N_EVALUATIONS] + stale * p <= limit:
        diagonal_curvature(objective, diagonal)
        if stale:
            values, vectors = eigen(soft_curvature(objective, steps, x, gradient))
            assign(measured_at, 1.0, x)
        block = _holding_block(directions, diagonal)
        for j in range(p):
            soft[j] = dot(directions[j], gradient) * (steps[j] > 0.0)
        ridge = -1
        for j in range(p):
            curvature, pull = values[j] * n_active, dot(vectors[j], soft) * math.sqrt(n_active)
            if abs(curvature) > FLAT or abs(pull) > 0.25 * FLAT:
                for i in range(p):
                    add_scaled(block[i], vectors[j, i] * n_active / max(abs(curvature), FLAT), vectors[j])
            if curvature < -FLAT:
                ridge = j
        value, taken, status = descend(objective, x, value, gradient, diagonal, block, tolerance, 20 + p, limit)

        if taken == 0 and status == ARRIVED:
            # Fresh curvatures predict no decrease. That is a minimum unless x sits on a ridge.
            if ridge < 0:
                return value, True
            for j in range(p):
                add_scaled(x, 0.1 * math.sqrt(n_active) * vectors[ridge, j], directions[j])
            before, value = value, value_and_gradient(objective, x, gradient)
            if not value < before:
                for j in range(p):
                    add_scaled(x, -0.1 * math.sqrt(n_active) * vectors[ridge, j], directions[j])
                return before, True
        elif status == STUCK:
            n_stuck += 1
            if n_stuck == 3 or latest[N_EVALUATIONS] >= limit:
                break
            value = value_and_gradient(objective, x, gradient)
        stale = status != ARRIVED or ridge >= 0
        for j in range(p):
            stale |= abs(dot(directions[j], x) - dot(directions[j], measured_at)) > _STALE * math.sqrt(n_active)
        if not stale and taken <= 12:  # so short a descent has not outlived its preconditioner
            return value, True
    return value, False


@helper
def minimise(
    objective: Objective, x: np.ndarray, free_amplitude: bool, tolerance: float, limit: int, hint: np.ndarray
) -> tuple[float, bool]:
    """Move x to the minimum. Return the objective there and whether it was reached."""
    directions, latest = objective.directions, objective.latest
    gradient, diagonal, steps = np.empty(len(x)), np.empty(len(x)), np.empty(len(directions))
    value = value_and_gradient(objective, x, gradient)
    if not (value < np.inf and latest[SKY_SIZE] + abs(dot(gradient, gradient)) > 0.0):
        return value, False
    if free_amplitude and latest[SKY_SIZE] < 1.0:  # the model is lost in the noise, where nothing is stiff
        value = _rescale(objective, x, value, gradient, 1.0)

    # Until the stiff directions have settled, their gradient swamps that of the soft ones.
    for n_steps in range(6, 30, 6):
        diagonal_curvature(objective, diagonal)
        block = _holding_block(directions, diagonal)
        value, _, status = descend(objective, x, value, gradient, diagonal, block, 0.5, n_steps, limit)
        if status in (ARRIVED, STUCK):
            break
    # Phases that follow the position errors pass for a bright sky, which would throw the amplitude and slopes.
    for j in range(len(steps)):
        steps[j] = objective.steps[j] * (objective.kinds[j] == OFFSET)
    if status != STUCK and dot(steps, steps) > 0.0:
        most = min(limit, int(latest[N_EVALUATIONS]) + 60)
        value, arrived = _settle(objective, steps, x, value, gradient, 0.5, most, hint[:0])
        if not arrived:
            value = value_and_gradient(objective, x, gradient)
    elif status == STUCK:
        value = value_and_gradient(objective, x, gradient)
    if free_amplitude and status != STUCK:
        value = _rescale(objective, x, value, gradient, 0.03)
    return _settle(objective, objective.steps, x, value, gradient, tolerance, limit, hint)
