"""The two products with the sky that take most of the fit's time. They go a channel at a time, to stay in the cache.

The sky is (N_freq, N_times, N_ant, N_ant) and Hermitian, and baselines are those above the diagonal.
"""

import numpy as np

from corrcal.core.kernels.jit import kernel


@kernel
def mixed(sky: np.ndarray, factors: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_times, N_bl) baselines of sky · factors, plus its adjoint, plus a steady matrix."""
    n_channels, n_times, n = sky.shape[:3]
    vis = np.empty((n_channels, n_times, n * (n - 1) // 2), np.complex64)
    for channel in range(n_channels):
        products = np.dot(sky[channel].reshape(-1, n), factors[channel]).reshape(n_times, n, n)
        for time in range(n_times):
            product, row = products[time], vis[channel, time]
            baseline = 0
            for a in range(n):
                for b in range(a + 1, n):
                    row[baseline] = product[a, b] + product[b, a].conjugate() + steady[channel, a, b]
                    baseline += 1
    return vis


@kernel
def overlaps(sky: np.ndarray, vis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ R · sky and Σ R over the times, where R is the Hermitian matrix of these baselines."""
    n_channels, n_times, n = sky.shape[:3]
    with_sky = np.empty((n_channels, n, n), np.complex64)
    totals = np.zeros((n_channels, n, n), np.complex64)
    side_by_side = np.zeros((n, n_times, n), np.complex64)
    for channel in range(n_channels):
        for time in range(n_times):
            row = vis[channel, time]
            baseline = 0
            for a in range(n):
                for b in range(a + 1, n):
                    side_by_side[a, time, b] = row[baseline]
                    side_by_side[b, time, a] = row[baseline].conjugate()
                    totals[channel, a, b] += row[baseline]
                    baseline += 1
        with_sky[channel] = np.dot(side_by_side.reshape(n, -1), sky[channel].reshape(-1, n))
    return with_sky, totals + totals.conj().transpose(0, 2, 1)
