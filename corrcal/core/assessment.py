"""Goodness of fit and error bars of one solution."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from corrcal.core.covariance import SkyCovariance
from corrcal.core.kernels import information
from corrcal.core.kernels.degeneracies import AMPLITUDE, OFFSET
from corrcal.core.kernels.evaluation import evaluator
from corrcal.core.kernels.minimise import FLAT
from corrcal.core.solver import offset_coordinates

# Beyond this the Hessian's diagonal gives errors under 10% too large, at a cost that is linear in baselines.
_MAX_DENSE_ANTENNAS = 56


@dataclass(frozen=True)
class Assessment:
    """χ² counts real degrees of freedom. Errors are one standard deviation, and `inf` where unconstrained."""

    baseline_chi2: np.ndarray  # (N_bl,)
    antenna_chi2: np.ndarray  # (N_ant,) summed over each antenna's baselines
    antenna_dof: np.ndarray  # (N_ant,) its expected value
    antenna_signal: np.ndarray  # (N_ant,) squared signal-to-noise of the fitted visibilities
    gain_error: np.ndarray  # (2, N_ant) of ln|g| and phase, less the overall amplitude, phase plane and free directions
    is_free: np.ndarray  # (N_ant,) whether the antenna's amplitude or phase can change alone at no cost
    amplitude_error: float  # of the mean of ln|g|
    slope_covariance: np.ndarray  # (2, 2) of the phase slope east and north, in (rad/m)²
    n_free: tuple[int, int]  # amplitude and phase directions that redundancy leaves free
    n_flat: int  # those of them that the sky model leaves free too, the overall phase included
    curvature: np.ndarray | None = None  # the Hessian among the soft directions, unless it shows a ridge


def assess(
    sky: SkyCovariance,
    gains: np.ndarray,
    vis: np.ndarray,
    variance: np.ndarray,
    positions: np.ndarray,
) -> Assessment:
    """Judge `gains`, given arrays that `solve` has accepted. The covariance is twice the inverse Hessian."""
    n = len(gains)
    gains, vis, variance = (np.ascontiguousarray(array) for array in (gains, vis, variance))
    chi2, sums = np.zeros(len(vis)), np.zeros((4, n))
    hessian = np.zeros((2 if n <= _MAX_DENSE_ANTENNAS else 0, n, n))
    problem, soft = sky._problem(), sky._basis.soft(variance, offset_coordinates(sky, positions, n))
    directions, kinds, _ = soft
    soft_hessian = information.examine(
        problem,
        evaluator(problem),
        gains,
        vis,
        variance,
        soft,
        sky._fixes_phases,
        chi2,
        sums,
        hessian,
    )
    if not (len(directions) and np.isfinite(soft_hessian).all() and np.isfinite(sums).all()):
        return _unknown(len(vis), n)
    active = directions[0, :n] > 0
    n_active, is_amplitude = active.sum(), kinds == AMPLITUDE
    halves = directions[is_amplitude, :n], directions[~is_amplitude, n:]
    diagonal = sums[information.CURVATURE]
    variances = np.array(
        [
            _stiff_variance(hessian[part], halves[part]) if len(hessian) else 2.0 / np.maximum(diagonal, 1e-30)
            for part in range(2)
        ]
    )

    curvature, vectors = np.linalg.eigh(soft_hessian)
    # Errors in the finite differences leave a flat direction slightly negative.
    on_ridge = curvature < -max(1e-3 * curvature[-1], FLAT / n_active)
    soft_variance = np.where(
        (curvature * n_active > FLAT) | on_ridge, 2.0 / np.maximum(np.abs(curvature), 1e-30), np.inf
    )
    principal = vectors.T @ directions
    plane, to_slopes = _plane(positions[:, :2].astype(float).tobytes(), active.tobytes())
    slopes = principal[:, n:] @ to_slopes
    amplitudes = principal[:, :n].sum(axis=1, keepdims=True) / n_active
    phases = principal[:, n:] - principal[:, n:].sum(axis=1, keepdims=True) / n_active - slopes @ plane.T
    remainder = np.concatenate([(principal[:, :n] - amplitudes) * active, phases * active], axis=1)
    free = np.isinf(soft_variance)
    variances += (soft_variance[~free] @ remainder[~free] ** 2).reshape(2, n)
    slope_variance = _propagate(soft_variance, slopes, negligible=1e-3 / np.linalg.norm(plane))
    if on_ridge.any():  # a prior holds the gains where the sky alone would not
        slope_variance[:] = np.inf
    slope_covariance = np.diag(slope_variance)
    if np.isfinite(slope_variance).all():
        slope_covariance = slopes[~free].T @ (soft_variance[~free, None] * slopes[~free])

    # Each baseline stands in two antennas' sums, and the fitted gains take their share of the freedom.
    dof = sums[information.DOF]
    left = max(dof.sum() / 2 - (2 * n_active - len(kinds)), 0.0)
    return Assessment(
        baseline_chi2=chi2,
        antenna_chi2=sums[information.CHI2],
        antenna_dof=dof * (2 * left / dof.sum()) if left else np.zeros(n),
        antenna_signal=sums[information.SIGNAL],
        gain_error=np.where(active, np.sqrt(np.maximum(variances, 0.0)), np.inf),
        is_free=((principal[free] ** 2).sum(axis=0) > 0.999).reshape(2, n).any(axis=0),
        amplitude_error=float(np.sqrt(_propagate(soft_variance, amplitudes, negligible=1e-3)[0])),
        slope_covariance=slope_covariance,
        n_flat=int(free.sum()),
        n_free=(int(is_amplitude.sum()), int((~is_amplitude & (kinds != OFFSET)).sum())),
        curvature=None if on_ridge.any() else soft_hessian,
    )


def _unknown(n_baselines: int, n: int) -> Assessment:
    """For a solve without data, or one that overflowed."""
    sums, errors = np.zeros((3, n)), np.full((2, n), np.inf)
    return Assessment(
        np.zeros(n_baselines),
        sums[0],
        sums[1],
        sums[2],
        errors,
        np.ones(n, bool),
        np.inf,
        np.diag([np.inf] * 2),
        (0, 0),
        0,
    )


@lru_cache(8)
def _plane(positions: bytes, mask: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Active antennas' places about their centre, and what turns phases into slopes. Most solves share them."""
    places, active = np.frombuffer(positions).reshape(-1, 2), np.frombuffer(mask, bool)
    plane = (places - places[active].mean(axis=0)) * active[:, None]
    return plane, plane @ np.linalg.pinv(plane.T @ plane, rcond=1e-6, hermitian=True)


def _propagate(variance: np.ndarray, response: np.ndarray, negligible: float) -> np.ndarray:
    """Variance of each column of `response`, whose rows are independent: `inf` if a free one matters."""
    free = np.isinf(variance)
    squares = response**2
    return np.where(free @ (squares > negligible**2), np.inf, np.where(free, 0.0, variance) @ squares)


def _stiff_variance(hessian: np.ndarray, soft: np.ndarray) -> np.ndarray:
    """Diagonal of twice the inverse of `hessian` on the space orthogonal to the rows of `soft`."""
    scale = max(hessian.diagonal().max(), 1.0)
    coupling = soft @ hessian
    coupling -= 0.5 * (coupling @ soft.T + scale * np.eye(len(soft))) @ soft
    update = soft.T @ coupling
    projected = hessian - update - update.T
    projected.flat[:: len(hessian) + 1] += 1e-12 * scale  # antennas without data
    factor, failed = lapack.dpotrf(projected.T, lower=True, overwrite_a=True)
    if failed:
        return np.full(len(hessian), np.inf)
    inverse, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return 2.0 * (np.einsum("ij,ij->j", inverse, inverse) - np.einsum("ij,ij->j", soft, soft) / scale)
