"""Plain passes over the baselines of many channels. Samples are (N_freq, N_bl), and a flag is infinite variance."""

import numpy as np

from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.jit import bare_kernel, inlined, kernel


@bare_kernel
def average_groups(
    ant1: np.ndarray,
    ant2: np.ndarray,
    edges: np.ndarray,
    gains: np.ndarray,
    vis: np.ndarray,
    variance: np.ndarray,
    channels: np.ndarray,
    means: np.ndarray,
    precision: np.ndarray,
) -> None:
    """Fill a row of calibrated group averages for each of these channels, and of their inverse variances."""
    for row, channel in enumerate(channels):
        own_gains = gains[channel]
        own_vis = vis[channel]
        own_variance = variance[channel]
        for group in range(len(edges) - 1):
            real = imag = weights = 0.0
            for k in range(np.uint64(edges[group]), np.uint64(edges[group + 1])):  # unsigned indices need no test
                undo = own_gains[np.uint64(ant1[k])].conjugate() * own_gains[np.uint64(ant2[k])]
                calibrated, weight = undo * own_vis[k], 1.0 / own_variance[k]
                real += calibrated.real * weight
                imag += calibrated.imag * weight
                weights += squared(undo) * weight
            inverse = 1.0 / max(weights, 1e-300)
            means[row, group] = complex(real * inverse, imag * inverse)
            precision[row, group] = weights


@inlined
def _root(parents: np.ndarray, antenna: int) -> int:
    while parents[antenna] != antenna:
        parents[antenna] = parents[parents[antenna]]
        antenna = parents[antenna]
    return antenna


@kernel
def mark_cut_off(
    ant1: np.ndarray, ant2: np.ndarray, variance: np.ndarray, channels: np.ndarray, marks: np.ndarray
) -> None:
    """Mark the antennas outside each channel's largest connected part. Of equal parts, the lowest antenna's is kept."""
    n_antennas = marks.shape[1]
    parents, sizes = np.empty(n_antennas, np.int64), np.empty(n_antennas, np.int64)
    for channel in channels:
        for antenna in range(n_antennas):
            parents[antenna], sizes[antenna] = antenna, 0
        n_parts = n_antennas
        for k in range(len(ant1)):
            if variance[channel, k] < np.inf:
                first, second = _root(parents, ant1[k]), _root(parents, ant2[k])
                parents[max(first, second)] = min(first, second)
                n_parts -= first != second
                if n_parts == 1:
                    break
        for antenna in range(n_antennas):
            sizes[_root(parents, antenna)] += 1
        largest = 0
        for antenna in range(n_antennas):
            if sizes[antenna] > sizes[largest]:
                largest = antenna
        for antenna in range(n_antennas):
            marks[channel, antenna] = _root(parents, antenna) != largest
