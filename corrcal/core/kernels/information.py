"""What the data say about a solution: residuals by antenna, and the curvature behind the error bars."""

import math

import numpy as np

from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.baselines import FIT
from corrcal.core.kernels.degeneracies import dot
from corrcal.core.kernels.error_bars import add_soft_errors, stiff_variances
from corrcal.core.kernels.jit import borrowed, helper, inner_loop
from corrcal.core.kernels.lanes import WIDTH
from corrcal.core.kernels.objective import Objective, evaluation, soft_curvature
from corrcal.core.kernels.records import Assessments
from corrcal.core.kernels.storage import Layout, Problem

# Beyond this the Hessian's diagonal gives errors under 10% too large, at a cost that is linear in baselines.
_MAX_DENSE_ANTENNAS = 56
_CHI2, _DOF, _SIGNAL, _CURVATURE = range(4)  # columns of the sums by antenna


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
            a = layout.ant1[k]
            b = layout.ant2[k]
            size = math.sqrt(squared(o.fitted[k]))
            term = 2.0 * squared(o.gains[a] * o.gains[b]) / o.variance[k] * size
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


@inner_loop
def _sum_residuals(layout: Layout, o: Objective, sums: np.ndarray, out: Assessments, row: int) -> None:
    """Fill each baseline's χ² and the data's power, and add to the (N_ant, 4) `sums` by antenna."""
    power, n_samples = 0.0, 0
    for k in range(len(o.vis)):
        out.baseline_chi2[row, k] = 0.0
        if o.variance[k] == np.inf:
            continue
        a = layout.ant1[k]
        b = layout.ant2[k]
        weight = 2.0 / o.variance[k]
        gain = o.gains[a] * o.gains[b].conjugate()
        model = gain * o.fitted[k]
        chi2 = weight * squared(o.vis[k] - model)
        dof = max(2.0 - weight * squared(gain) * o.fitted_variance[k], 0.0)
        signal = weight * squared(model)
        out.baseline_chi2[row, k] = chi2
        power += 0.5 * weight * squared(o.vis[k])
        n_samples += 1
        for antenna in (a, b):
            sums[antenna, _CHI2] += chi2
            sums[antenna, _DOF] += dof
            sums[antenna, _SIGNAL] += signal
            sums[antenna, _CURVATURE] += signal * dof
    out.power[row] = power / n_samples
    out.n_samples[row] = n_samples


@helper
def assess(
    problem: Problem,
    objective: Objective,
    soft: tuple[np.ndarray, np.ndarray, np.ndarray],
    positions: np.ndarray,
    out: Assessments,
    row: int,
) -> np.ndarray:
    """Fill one row of `out` for the objective's starting gains. It has no prior, and keeps the fitted visibilities.

    Return the Hessian among the `soft` directions. It is empty if it shows a ridge, or if the numbers overflowed,
    which leaves the row's error bars as they were.
    """
    objective, soft = borrowed((objective, soft))
    n = len(objective.start)
    x = np.zeros(2 * n)
    gradient = np.zeros(2 * n)
    sums = np.zeros(4 * n)
    evaluation(objective, x, gradient, np.int64(FIT))
    by_antenna = sums.reshape(n, 4)
    _sum_residuals(problem.layout, objective, by_antenna, out, row)
    variances = np.empty((2, n))
    if n <= _MAX_DENSE_ANTENNAS:
        hessian = np.zeros((2, n, n))
        _stiff_curvature(problem, objective, hessian)
        for part in range(2):
            stiff_variances(hessian[part], objective.directions, part * n, variances[part])
    else:
        for a in range(n):
            variances[0, a] = variances[1, a] = 2.0 / max(by_antenna[a, _CURVATURE], 1e-30)
    soft_hessian = soft_curvature(objective, objective.steps, x, gradient)
    size = dot(sums, sums)
    for i in range(len(soft_hessian)):
        size += dot(soft_hessian[i], soft_hessian[i])
    if not size < np.inf:
        for k in range(len(objective.vis)):
            out.baseline_chi2[row, k] = 0.0
        return soft_hessian[:0]

    # Each baseline stands in two antennas' sums, and the fitted gains take their share of the freedom.
    dof = 0.0
    for a in range(n):
        dof += by_antenna[a, _DOF]
    left = max(dof / 2 - (2 * objective.n_active - len(soft_hessian)), 0.0)
    for a in range(n):
        out.antenna_chi2[row, a] = by_antenna[a, _CHI2]
        out.antenna_dof[row, a] = by_antenna[a, _DOF] * 2 * left / dof if left else 0.0
        out.antenna_signal[row, a] = by_antenna[a, _SIGNAL]
    on_ridge = add_soft_errors(soft_hessian, soft, positions, variances, out, row)
    return soft_hessian[:0] if on_ridge else soft_hessian
