"""The complex variance of each visibility's noise."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from corrcal.array.delays import unit

_WINDOW = 9  # channels over which each antenna's estimate is averaged
_CLIP = 12.0  # times the mean: noise exceeds this once in 160,000 samples, interference often


def radiometer_variance(autos: np.ndarray, ant1: np.ndarray, ant2: np.ndarray, n_independent: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_bl) complex variance V₁₁ V₂₂ / (Δν Δt nsample), from (N_freq, N_ant) autocorrelations.

    `n_independent` is that denominator. The variance is `inf` where it would be NaN or not positive.
    """
    variance = autos.take(ant1, axis=1)
    variance *= autos.take(ant2, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance /= n_independent
    variance[~(variance > 0)] = np.inf
    return variance


def interleaved_differences(vis: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Squared differences in which the sky cancels, scaled to the variance of a sample of unit weight.

    The arrays are (N_times, N_freq, N_bl), with one time or two adjacent ones, and zero weight for a flag.
    The result is (N_freq, N_bl), and NaN where a difference lacks a sample.
    """
    with np.errstate(divide="ignore"):
        spread = np.where(weight > 0, 1 / weight, np.nan).sum(axis=0)
    vis = np.where(weight > 0, vis, 0)
    n = vis.shape[1]
    if n < 3 and len(vis) == 1:
        return np.full(spread.shape, np.nan)
    if n >= 3:
        # Cable delays turn the phase from channel to channel, and the sky would not cancel.
        # Only a significant turn is removed, since fitting one to noise would bias the estimate low.
        # Each channel has the same say, so that interference has little.
        turns = unit(vis[:, 1:] * vis[:, :-1].conj())
        lag = turns.sum(axis=(0, 1))
        significant = np.abs(lag) > min(3 / np.sqrt(n * len(vis)), 0.6) * np.count_nonzero(turns, axis=(0, 1))
        vis = vis * np.exp(-1j * np.outer(np.arange(n), np.angle(lag) * significant))
    difference = vis[0] - vis[1] if len(vis) == 2 else vis[0]
    if n < 3:
        return np.abs(difference) ** 2 / spread
    squares = np.full(spread.shape, np.nan)
    squares[1:-1] = np.abs(np.diff(difference, 2, axis=0)) ** 2 / (spread[:-2] + 4 * spread[1:-1] + spread[2:])
    return squares


def antenna_noise(squares: np.ndarray, ant1: np.ndarray, ant2: np.ndarray, n_antennas: int) -> np.ndarray:
    """Fit s₁(ν) s₂(ν) to squared differences (N_freq, N_bl). Returns s, NaN for an antenna without any.

    One squared difference is useless as a variance: its inverse has no finite mean. Each factor here
    averages all of an antenna's baselines over several channels.
    """
    n_channels = len(squares)
    known = np.isfinite(squares) & (squares > 0)
    if not known.any():
        return np.full((n_channels, n_antennas), np.nan)
    squares = np.where(known, squares, 0.0)
    ends = [(np.arange(n_channels)[:, None] * n_antennas + end).ravel() for end in (ant1, ant2)]

    def by_antenna(values: np.ndarray) -> np.ndarray:
        sums = sum(np.bincount(end, values.ravel(), n_channels * n_antennas) for end in ends)
        return np.reshape(sums, (n_channels, n_antennas))

    def smoothed(sums: np.ndarray) -> np.ndarray:
        return uniform_filter1d(sums, _WINDOW, axis=0, mode="constant")

    counts = by_antenna(known)
    total = smoothed(counts)
    seen = total > 0.5 / _WINDOW
    total[~seen] = 1.0
    factor = np.full(counts.shape, np.sqrt(np.median(squares[known])))
    for step in range(12):
        ratio = squares / (factor[:, ant1] * factor[:, ant2])
        if step < 4:  # logarithms find the level whatever the outliers; 0.577 is their bias for noise
            logs = by_antenna(np.log(np.where(known, ratio, 1.0))) + counts * (np.log(factor) + 0.577)
            estimate = np.exp(smoothed(logs) / total)
        else:
            estimate = smoothed(factor * by_antenna(np.minimum(ratio, _CLIP))) / total
        # Both ends of a baseline move at once, so a whole step would overshoot.
        factor *= np.where(seen, estimate / factor, 1.0).clip(1e-30) ** 0.6
    # Channels beyond an antenna's last difference take the nearest estimate.
    for antenna in np.flatnonzero(~seen.all(axis=0)):
        good = np.flatnonzero(seen[:, antenna])
        factor[:, antenna] = np.interp(np.arange(n_channels), good, factor[good, antenna]) if len(good) else np.nan
    return factor
