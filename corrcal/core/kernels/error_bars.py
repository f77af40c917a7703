"""Error bars from the curvature of the nll. The covariance is twice the inverse Hessian."""

import math

import numpy as np

from corrcal.core.kernels.algebra import eigen, invert_cholesky
from corrcal.core.kernels.degeneracies import AMPLITUDE, OFFSET, add_scaled, dot
from corrcal.core.kernels.jit import helper
from corrcal.core.kernels.minimise import FLAT
from corrcal.core.kernels.records import Assessments

_NEGLIGIBLE = 1e-3  # the share of a free direction that may enter a quantity whose error is still finite
_WHOLLY_FREE = 0.999  # the share of an antenna's gain that lies in free directions, if it can change alone


@helper
def stiff_variances(hessian: np.ndarray, directions: np.ndarray, start: int, variances: np.ndarray) -> None:
    """Fill `variances` with the diagonal of twice the inverse of `hessian`, apart from the soft `directions`.

    The Hessian is that of the amplitudes or of the phases, whose part of each direction begins at `start`.
    It is overwritten.
    """
    n, p = len(hessian), len(directions)
    scale = 1.0
    for a in range(n):
        scale = max(scale, hessian[a, a])
    # H − UᵀC − CᵀU, with C = UH − ½(UHUᵀ + scale) U, is H outside the soft directions and `scale` within them.
    coupling, inner = np.zeros((p, n)), np.empty(p)
    for i in range(p):
        for a in range(n):
            if directions[i, start + a] != 0.0:
                add_scaled(coupling[i], directions[i, start + a], hessian[a])
        for j in range(p):
            inner[j] = dot(coupling[i], directions[j, start:]) + scale * (i == j)
        for j in range(p):
            add_scaled(coupling[i], -0.5 * inner[j], directions[j, start:])
    for a in range(n):
        for i in range(p):
            if directions[i, start + a] != 0.0 or coupling[i, a] != 0.0:
                add_scaled(hessian[a], -directions[i, start + a], coupling[i])
                add_scaled(hessian[a], -coupling[i, a], directions[i, start:])
        hessian[a, a] += 1e-12 * scale  # for antennas without data
    is_positive = invert_cholesky(hessian)
    for a in range(n):
        total = 0.0
        for b in range(a, n):
            total += hessian[b, a] ** 2
        for i in range(p):
            total -= directions[i, start + a] ** 2 / scale
        variances[a] = 2.0 * total if is_positive else np.inf


@helper
def _plane(positions: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the active antennas' (2, N_ant) places about their centre, and the rows that turn phases into slopes."""
    n = len(active)
    plane = np.empty((2, n))
    to_slopes = np.zeros((2, n))
    moments = np.empty((2, 2))
    for axis in range(2):
        centre = 0.0
        for a in range(n):
            centre += positions[a, axis] * active[a]
        centre /= dot(active, active)
        for a in range(n):
            plane[axis, a] = (positions[a, axis] - centre) * active[a]
    for i in range(2):
        for j in range(2):
            moments[i, j] = dot(plane[i], plane[j])
    values, vectors = eigen(moments)
    for k in range(2):
        if values[k] > 1e-6 * max(values[0], values[1]):  # antennas on a line have only one slope
            for i in range(2):
                for j in range(2):
                    add_scaled(to_slopes[i], vectors[k, i] * vectors[k, j] / values[k], plane[j])
    return plane, to_slopes


@helper
def add_soft_errors(
    soft_hessian: np.ndarray,
    soft: tuple[np.ndarray, np.ndarray, np.ndarray],
    positions: np.ndarray,
    variances: np.ndarray,
    out: Assessments,
    row: int,
) -> bool:
    """Fill a row's error bars, given the (2, N_ant) `variances` of the stiff directions, to which this adds.

    Return whether the gains lie on a ridge of the nll, where only a prior holds them.
    """
    directions, kinds, active = soft
    n = len(active)
    p = len(kinds)
    n_active = dot(active, active)
    curvatures, vectors = eigen(soft_hessian.copy())
    plane, to_slopes = _plane(positions, active)
    least_slope = _NEGLIGIBLE / math.sqrt(dot(plane[0], plane[0]) + dot(plane[1], plane[1]))
    # Errors in the finite differences leave a flat direction slightly negative.
    ridge = FLAT / n_active
    for j in range(p):
        ridge = max(ridge, 1e-3 * curvatures[j])

    principal = np.empty(2 * n)
    freedom = np.zeros(2 * n)
    slope = np.empty(2)
    covariance = out.slope_covariance[row]
    covariance[0, 0] = covariance[0, 1] = covariance[1, 0] = covariance[1, 1] = 0.0
    amplitude_variance, on_ridge = 0.0, False
    out.n_flat[row] = out.n_free[row, 0] = out.n_free[row, 1] = 0
    for j in range(p):
        out.n_free[row, int(kinds[j] != AMPLITUDE)] += kinds[j] != OFFSET
        for k in range(2 * n):
            principal[k] = 0.0
        for i in range(p):
            add_scaled(principal, vectors[j, i], directions[i])
        amplitude, phase = dot(active, principal) / n_active, dot(active, principal[n:]) / n_active
        slope[0], slope[1] = dot(to_slopes[0], principal[n:]), dot(to_slopes[1], principal[n:])
        on_ridge |= curvatures[j] < -ridge
        if curvatures[j] * n_active > FLAT or curvatures[j] < -ridge:
            variance = 2.0 / abs(curvatures[j])
            amplitude_variance += variance * amplitude**2
            for i in range(2):
                add_scaled(covariance[i], variance * slope[i], slope)
            for a in range(n):
                variances[0, a] += variance * (principal[a] - amplitude) ** 2
                on_the_plane = phase + slope[0] * plane[0, a] + slope[1] * plane[1, a]
                variances[1, a] += variance * (principal[n + a] - on_the_plane) ** 2
            continue
        out.n_flat[row] += 1
        for k in range(2 * n):
            freedom[k] += principal[k] ** 2
        if abs(amplitude) > _NEGLIGIBLE:
            amplitude_variance = np.inf
        for i in range(2):
            if abs(slope[i]) > least_slope:
                covariance[i, i] = np.inf

    if on_ridge:
        covariance[0, 0] = covariance[1, 1] = np.inf
    if covariance[0, 0] + covariance[1, 1] == np.inf:
        covariance[0, 1] = covariance[1, 0] = 0.0
    out.amplitude_error[row] = math.sqrt(amplitude_variance)
    for a in range(n):
        out.is_free[row, a] = max(freedom[a], freedom[n + a]) > _WHOLLY_FREE
        for part in range(2):
            out.gain_error[row, part, a] = math.sqrt(max(variances[part, a], 0.0)) if active[a] else np.inf
    return on_ridge
