"""One call for a slab of channels: write out each one's sky, solve it, and assess the result."""

import math

import numpy as np

from corrcal.core.kernels.algebra import invert_cholesky, phasor
from corrcal.core.kernels.degeneracies import add_scaled, dot, soft_directions
from corrcal.core.kernels.evaluation import pointer_to
from corrcal.core.kernels.information import assess
from corrcal.core.kernels.jit import borrowed, helper, inner_loop, kernel
from corrcal.core.kernels.lanes import WIDTH
from corrcal.core.kernels.minimise import FLAT, minimise
from corrcal.core.kernels.objective import N_EVALUATIONS, Objective, new_objective, set_gains
from corrcal.core.kernels.records import Assessments, Controls, SkySlab, Solves
from corrcal.core.kernels.storage import Coefficients, Problem

_TOO_STIFF = 10.0  # a borrowed Hessian that is so many times the true one may stop the solver early


@kernel
def write_sky(slab: SkySlab, row: int, sky: Coefficients) -> None:
    """Fill `sky` with the coefficients of one row of the slab. Lanes beyond the last group have no weight."""
    n_tiles, n_sources, _ = slab.turns.shape
    _, rank, n_modes = slab.modes.shape
    frequency = slab.frequencies[row]
    cosines, sines = np.empty(n_sources * WIDTH), np.empty(n_sources * WIDTH)
    turns = slab.turns.reshape(n_tiles, n_sources * WIDTH)
    for tile in range(n_tiles if n_sources else 0):
        for k in range(len(cosines)):
            cosines[k], sines[k] = phasor(frequency * turns[tile, k])
        for i in range(rank):
            for m in range(n_sources):
                shape = slab.source_shapes[row, i, m]
                for lane in range(WIDTH):
                    sky.sources[tile, i, m, lane] = shape * complex(cosines[m * WIDTH + lane], sines[m * WIDTH + lane])
    for group in range(slab.diffuse_variance.shape[1]):
        tile, lane = group // WIDTH, group % WIDTH
        size = math.sqrt(0.5 * slab.diffuse_variance[row, group])
        for i in range(rank):
            for mode in range(n_modes):
                sky.diffuse[tile, i, mode, lane] = size * slab.modes[row, i, mode]
            for k in range(slab.extended.shape[2]):
                sky.sources[tile, i, n_sources + k, lane] = slab.extended[row, group, k] * slab.extended_shape[row, i]
            sky.mean[tile, i, 0, lane] = slab.mean[row, group, i] if len(slab.mean) else 0j


@inner_loop
def _same_flags(variance: np.ndarray, other: np.ndarray) -> bool:
    n_different = 0
    for k in range(len(variance)):
        n_different += (variance[k] == np.inf) != (other[k] == np.inf)
    return n_different == 0


@helper
def _solve(objective: Objective, controls: Controls, hint: np.ndarray, out: Solves, row: int, free_scale: bool) -> None:
    x = np.zeros(2 * len(objective.start))
    value, converged = minimise(borrowed(objective), x, free_scale, controls.tolerance, controls.max_evaluations, hint)
    for j in range(len(objective.steps)):
        offset = dot(objective.directions[j], x)
        value -= objective.prior[j] * offset**2
        if objective.steps[j] == 0.0:  # exactly flat: leave it where it started
            add_scaled(x, -offset, objective.directions[j])
    set_gains(objective, x)
    for a in range(len(objective.start)):
        out.gains[row, a] = objective.gains[a]
    out.nll[row] = value
    out.converged[row] = converged
    out.n_evaluations[row] = objective.latest[N_EVALUATIONS]


@helper
def _was_near(borrowed: np.ndarray, measured: np.ndarray, n_antennas: float) -> bool:
    if len(measured) != len(borrowed):
        return False
    margin = np.zeros((len(measured), len(measured)))
    for i in range(len(measured)):
        add_scaled(margin[i], _TOO_STIFF, measured[i])
        add_scaled(margin[i], -1.0, borrowed[i])
        margin[i, i] += FLAT / n_antennas
    return invert_cholesky(margin)


@kernel
def fit_slab(
    problem: Problem,
    evaluator: int,
    slab: SkySlab,
    rows: np.ndarray,
    vis: np.ndarray,
    variance: np.ndarray,
    soft: tuple[np.ndarray, np.ndarray, np.ndarray],
    controls: Controls,
    curvature: np.ndarray,
    solves: Solves,
    assessments: Assessments,
) -> np.ndarray:
    """Solve these `rows` of the data from the gains in `solves`, and fill the same rows of both records.

    The slab has a sky for each entry of `rows`. If it is empty, all have the problem's own sky.
    `variance` may have a single row for all, and `soft` are the first row's directions.
    With `assessments` that have no rows, nothing is assessed.

    Each row starts with the last one's Hessian among the soft directions, which saves evaluations. If that turns
    out to be far too large, the solve may have stopped early, so it is repeated. `curvature` is that of an earlier
    call, or empty. Return the last row's.
    """
    problem, slab, controls, solves, assessments = borrowed((problem, slab, controls, solves, assessments))
    vis, variance = borrowed((vis, variance))
    pointer, last = pointer_to(problem), len(variance) - 1
    for place in range(len(rows)):
        row = rows[place]
        noise = variance[min(row, last)]
        if place and last and not _same_flags(noise, variance[rows[place - 1]]):
            soft = soft_directions(problem.layout, noise, controls.coordinates)
        if not len(soft[1]):
            continue
        if len(slab.frequencies):
            write_sky(slab, place, problem.sky)
        start = solves.gains[row].copy()
        for a in range(len(start)):
            solves.solved[row, a] = soft[2][a] > 0.0
        priors = controls.amplitude_priors[row], controls.phase_priors[row]
        hint = curvature
        while True:
            if controls.max_evaluations:
                objective = new_objective(pointer, evaluator, vis[row], noise, start, soft, controls, priors, False)
                _solve(objective, controls, hint, solves, row, not controls.has_mean and priors[0] == np.inf)
            if not len(assessments.power):
                break
            gains, no_priors = solves.gains[row], (np.inf, np.inf)
            objective = new_objective(pointer, evaluator, vis[row], noise, gains, soft, controls, no_priors, True)
            curvature = assess(problem, objective, soft, controls.positions, assessments, row)
            if not len(hint) or (solves.converged[row] and _was_near(hint, curvature, objective.n_active)):
                break
            hint = hint[:0]
        if controls.max_evaluations and not solves.converged[row]:
            curvature = curvature[:0]
    return curvature
