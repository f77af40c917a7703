"""What the data say about a solution: residuals by antenna, and the curvature behind the error bars."""

import math

import numpy as np

from corrcal.core.kernels.baselines import FIT
from corrcal.core.kernels.evaluation import pointer_to
from corrcal.core.kernels.jit import helper, inlined, kernel
from corrcal.core.kernels.lanes import WIDTH
from corrcal.core.kernels.objective import Objective, evaluation, new_objective, soft_curvature
from corrcal.core.kernels.storage import Problem

CHI2, DOF, SIGNAL, CURVATURE = range(4)  # rows of the sums by antenna


@inlined
def _squared(value: complex) -> float:
    return value.real**2 + value.imag**2


@helper
def _stiff_curvature(problem: Problem, objective: Objective, hessian: np.ndarray) -> None:
    """Add the Gauss-Newton Hessians in ln|g| and in phase, with each group's sky marginalised.

    With j_k the change of ln G_k and u = Σ_k W_k |v_k| q_kᵀ j_k, a group gives 2 Σ_k W_k |v_k|² j_kᵀj_k − uᵀΠu.
    """
    layout, covariance, o = problem.layout, problem.moments.covariance, objective
    n, max_rank, starts = len(o.gains), covariance.shape[1], layout.block_starts
    u, weighted = np.zeros((2, max_rank, n)), np.zeros(n)
    for r in range(len(layout.ranks)):
        block, rank, tile, lane = layout.block_edges[r], layout.ranks[r], r // WIDTH, r % WIDTH
        for k in range(starts[block], starts[layout.block_edges[r + 1]]):
            block += k == starts[block + 1]
            a, b, size = layout.ant1[k], layout.ant2[k], math.sqrt(_squared(o.fitted[k]))
            term = 2.0 * _squared(o.gains[a] * o.gains[b]) / o.variance[k] * size
            for part in range(2):
                sign = 1.0 - 2.0 * part
                hessian[part, a, a] += 2.0 * term * size
                hessian[part, b, b] += 2.0 * term * size
                hessian[part, a, b] += 2.0 * sign * term * size
                hessian[part, b, a] += 2.0 * sign * term * size
                for i in range(rank):
                    q = layout.basis[block, i - 1, k - starts[block]] if i else 1.0
                    u[part, i, a] += term * q
                    u[part, i, b] += sign * term * q
        for part in range(2):
            for i in range(rank):
                for a in range(n):
                    weighted[a] = 0.0
                for j in range(rank):
                    entry = covariance[tile, max(i, j), min(i, j), lane]
                    for a in range(n):
                        weighted[a] += entry * u[part, j, a]
                for a in range(n):
                    entry = u[part, i, a]
                    if entry != 0.0:
                        for c in range(n):
                            hessian[part, a, c] -= entry * weighted[c]
            for i in range(rank):
                for a in range(n):
                    u[part, i, a] = 0.0


@kernel
def examine(
    problem: Problem,
    evaluator: int,
    gains: np.ndarray,
    vis: np.ndarray,
    variance: np.ndarray,
    soft: tuple[np.ndarray, np.ndarray, np.ndarray],
    fixes_phases: bool,
    chi2: np.ndarray,
    sums: np.ndarray,
    hessian: np.ndarray,
) -> np.ndarray:
    """Fill each baseline's `chi2`, the `sums` by antenna, and the stiff `hessian` unless it is empty.

    Returns the Hessian among the `soft` directions.
    """
    layout = problem.layout
    o = new_objective(pointer_to(problem), evaluator, vis, variance, gains, soft, fixes_phases, np.inf, np.inf, True)
    x, gradient = np.zeros(2 * len(gains)), np.zeros(2 * len(gains))
    evaluation(o, x, gradient, np.int64(FIT))
    for k in range(len(vis)):
        if variance[k] == np.inf:
            continue
        a, b, w = layout.ant1[k], layout.ant2[k], 2.0 / variance[k]
        G = gains[a] * gains[b].conjugate()
        model = G * o.fitted[k]
        misfit = vis[k] - model
        chi2[k] = w * _squared(misfit)
        dof = max(2.0 - w * _squared(G) * o.fitted_variance[k], 0.0)
        signal = w * _squared(model)
        for antenna in (a, b):
            sums[CHI2, antenna] += chi2[k]
            sums[DOF, antenna] += dof
            sums[SIGNAL, antenna] += signal
            sums[CURVATURE, antenna] += signal * dof
    if len(hessian):
        _stiff_curvature(problem, o, hessian)
    return soft_curvature(o, o.steps, x, gradient)
