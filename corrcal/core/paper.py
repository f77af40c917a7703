"""The algorithm as the paper's section 4 gives it, in numpy, for tests and for comparison.

Real and imaginary parts sit on an axis of length two after the baseline axis.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from corrcal.core.covariance import Columns
from corrcal.core.kernels.records import Solves
from corrcal.errors import InputError

PHASE_PRIOR_WIDTH = 1.0  # σ_phs, in radians


class Inverse(NamedTuple):
    """C⁻¹ = N⁻¹ − Δ̄ Δ̄ᵀ − Σ̄ Σ̄ᵀ."""

    weight: np.ndarray  # (N_bl, 1, 1) N⁻¹
    diffuse: np.ndarray  # (N_bl, 2, 2L) Δ̄
    sources: np.ndarray  # (N_bl, 2, M) Σ̄
    log_det: float  # log det C − log det N, if asked for


def _split(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], axis=1)


def _group_products(model: Columns, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """leftᵀ right within each group that has baselines, and those groups' sizes."""
    edges = np.unique(model.group_edges)
    return np.add.reduceat(np.einsum("kpi,kpj->kij", left, right), edges[:-1]), np.diff(edges)


def _through_blocks(model: Columns, blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Δ Δᵀ columns, for block-diagonal Δ."""
    products, sizes = _group_products(model, blocks, columns)
    return blocks @ np.repeat(products, sizes, axis=0)


def _through_sources(sources: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.tensordot(sources, np.tensordot(sources, columns, ([0, 1], [0, 1])), 1)


def _factors(model: Columns, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """G Δ and G Σ."""
    modes = gain[:, None] * model.diffuse / np.sqrt(2)
    return _split(np.hstack([modes, 1j * modes])), _split(gain[:, None] * model.sources)


def invert(model: Columns, gains: np.ndarray, noise_variance: np.ndarray, with_log_det: bool = True) -> Inverse:
    """Two Woodbury steps, one for the diffuse blocks and one for the sources."""
    diffuse, sources = _factors(model, gains[model.ant1] * gains[model.ant2].conj())
    weight = (2 / noise_variance)[:, None, None]
    products, sizes = _group_products(model, diffuse, weight * diffuse)
    block_factors = np.linalg.cholesky(np.eye(diffuse.shape[2]) + products)
    inverse_diffuse = weight * diffuse @ np.repeat(np.linalg.inv(block_factors).mT, sizes, axis=0)

    reduced = weight * sources - _through_blocks(model, inverse_diffuse, sources)
    factor = np.linalg.cholesky(np.eye(sources.shape[2]) + np.tensordot(sources, reduced, ([0, 1], [0, 1])))
    log_det = np.nan
    if with_log_det:
        log_det = 2 * (np.log(np.diagonal(block_factors, 0, 1, 2)).sum() + np.log(factor.diagonal()).sum())
    return Inverse(weight, inverse_diffuse, np.tensordot(reduced, np.linalg.inv(factor).T, 1), log_det)


def _weighted_data(
    model: Columns, gains: np.ndarray, vis: np.ndarray, noise_variance: np.ndarray
) -> tuple[Inverse, np.ndarray, float]:
    """The inverse, p = C⁻¹d and the nll."""
    inverse = invert(model, gains, noise_variance)
    data = _split(np.where(np.isfinite(noise_variance), vis, 0))[:, :, None]
    p = inverse.weight * data - _through_blocks(model, inverse.diffuse, data) - _through_sources(inverse.sources, data)
    return inverse, p, float(inverse.log_det + (data * p).sum())


def nll_value(model: Columns, gains: np.ndarray, vis: np.ndarray, noise_variance: np.ndarray) -> float:
    """Return the value that `nll` gives, without the work of its gradient."""
    return _weighted_data(model, gains, vis, noise_variance)[2]


def nll(model: Columns, gains: np.ndarray, vis: np.ndarray, noise_variance: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the nll without the phase prior, and its gradient. The arrays are those of `corrcal.nll`."""
    inverse, p, value = _weighted_data(model, gains, vis, noise_variance)
    first, second = gains[model.ant1], gains[model.ant2]
    gain = first * second.conj()
    weighted = p[:, 0, 0] + 1j * p[:, 1, 0]
    diffuse, sources = _factors(model, np.ones(len(gain)))
    rotated = _split(gain.conj() * weighted)[:, :, None]
    q = _through_blocks(model, diffuse, rotated) + _through_sources(sources, rotated)
    inverse_power = (inverse.diffuse**2).sum(axis=(1, 2)) + (inverse.sources**2).sum(axis=(1, 2))
    # The trace term carries σ²/2, as N does.
    trace = np.where(np.isfinite(noise_variance), noise_variance, 0) * inverse_power / gain.conj()
    by_gain = trace - 2 * weighted * (q[:, 0, 0] - 1j * q[:, 1, 0])
    gradient = np.zeros(len(gains), complex)
    np.add.at(gradient, model.ant1, by_gain * second)
    np.add.at(gradient, model.ant2, by_gain.conj() * first)
    return value, gradient


def phase_prior(gains: np.ndarray, start: np.ndarray) -> tuple[float, np.ndarray]:
    """The prior on the mean phase, measured from `start` so that it does not jump at ±π; and its gradient."""
    deviation = np.angle(gains / start).mean() / PHASE_PRIOR_WIDTH
    return deviation**2, 2j * deviation / (PHASE_PRIOR_WIDTH * len(gains) * gains.conj())


def _objective(
    point: np.ndarray, model: Columns, vis: np.ndarray, variance: np.ndarray, start: np.ndarray
) -> tuple[float, np.ndarray]:
    gains = np.ascontiguousarray(point).view(complex)
    try:
        value, gradient = nll(model, gains, vis, variance)
    except np.linalg.LinAlgError:  # the difference of large terms lost its digits
        return np.inf, np.zeros_like(point)
    penalty, penalty_gradient = phase_prior(gains, start)
    return value + penalty, (gradient + penalty_gradient).view(float)


def solve_rows(model: Columns, vis: np.ndarray, variance: np.ndarray, solves: Solves) -> None:
    """Run conjugate gradient on (Re g, Im g) from the gains in `solves`, and fill it as the compiled solver does."""
    if model.mean.any():
        raise InputError("the paper's method has no mean: use method='lbfgs' with known fluxes")
    for row, start in enumerate(solves.gains.copy()):
        used = np.isfinite(variance[row])
        solves.solved[row, model.ant1[used]] = solves.solved[row, model.ant2[used]] = True
        result = minimize(_objective, start.view(float), (model, vis[row], variance[row], start), "CG", jac=True)
        fitted = np.ascontiguousarray(result.x).view(complex)
        solves.gains[row] = np.where(solves.solved[row], fitted, start)
        solves.converged[row] = result.success and np.isfinite(result.fun) and used.any()
        solves.n_evaluations[row] = result.nfev
        solves.nll[row] = result.fun - phase_prior(fitted, start)[0]
