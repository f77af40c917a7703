"""The likelihood from the full covariance matrix: slow, short, and the reference for everything else."""

import numpy as np

from corrcal.core.covariance import Columns


def _stack(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])


def nll(model: Columns, gains: np.ndarray, vis: np.ndarray, noise_variance: np.ndarray) -> tuple[float, np.ndarray]:
    """log det C − log det N + rᵀC⁻¹r and its gradient, with C = N + G U Uᵀ Gᵀ and r = d − G·mean."""
    sizes = np.diff(model.group_edges)
    in_group = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    modes = (in_group[:, :, None] * model.diffuse[:, None, :]).reshape(len(vis), -1) / np.sqrt(2)
    used = np.isfinite(noise_variance)
    sky = np.hstack([modes, 1j * modes, model.sources])[used]
    mean = model.mean[used]
    first, second = model.ant1[used], model.ant2[used]

    gain = gains[first] * gains[second].conj()
    columns = _stack(gain[:, None] * sky)
    residual = _stack(vis[used] - gain * mean)
    noise = np.tile(noise_variance[used] / 2, 2)
    covariance = np.diag(noise) + columns @ columns.T
    weighted = np.linalg.solve(covariance, residual)
    value = np.linalg.slogdet(covariance)[1] - np.log(noise).sum() + residual @ weighted

    # d nll = tr((C⁻¹ − p pᵀ) dC) + 2 pᵀdr with p = C⁻¹r, collected as a derivative by each G.
    score = np.linalg.solve(covariance, columns) - np.outer(weighted, weighted @ columns)
    n = used.sum()
    by_gain = 2 * ((score[:n] + 1j * score[n:]) * sky.conj()).sum(axis=1)
    by_gain -= 2 * (weighted[:n] + 1j * weighted[n:]) * mean.conj()
    gradient = np.zeros(len(gains), complex)
    np.add.at(gradient, first, by_gain * gains[second])
    np.add.at(gradient, second, by_gain.conj() * gains[first])
    return float(value), gradient
