"""Measuring how much power the known sky leaves unexplained.

A zero-mean component sets the flux scale by its power alone, so a wrong level for it biases every gain.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

_TINY = 1e-300
_SURELY = 0.7  # of an estimate from a median of some dozens of groups
_CHANCE = 2.5  # standard deviations that a search over slopes finds in a sky unrelated to the data


def chance_correlation(n_groups: np.ndarray | int) -> np.ndarray:
    """The correlation that an unrelated sky reaches on so many groups, at its best slope."""
    return np.minimum(_CHANCE / np.sqrt(2 * np.maximum(n_groups, 1)), 0.9)


def correlate(weight: np.ndarray, means: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted correlation between `means` and `known` along the last axis, and the ratio of their sizes."""
    cross, found, expected = (
        (weight * (one * other.conj()).real).sum(axis=-1, keepdims=True) + _TINY
        for one, other in ((means, known), (means, means), (known, known))
    )
    return cross / np.sqrt(found) / np.sqrt(expected), np.sqrt(found / expected)


def excess_power(
    means: np.ndarray, precision: np.ndarray, known: np.ndarray, unknown: np.ndarray, doubt: np.ndarray
) -> np.ndarray:
    """By what factor the data's unexplained power exceeds `unknown`, as a smooth function of baseline length.

    Arrays are (N_freq, N_groups), with groups in order of length, and each channel stands alone. `means` are
    group averages on any flux scale, with their `precision`. `doubt` is the variance of the `known` visibilities.
    """
    chance = chance_correlation(np.count_nonzero(precision, axis=1, keepdims=True))
    excess, window = np.ones(means.shape), max(11, means.shape[1] // 10) | 1
    for _ in range(4):
        variance = excess * unknown
        correlation, ratio = correlate(precision / (1 + precision * (variance + doubt)), means, known)
        scale = np.maximum(correlation, chance) * ratio
        noise = 1 / np.maximum(precision * scale**2, _TINY)
        trust = (variance / (variance + doubt + noise)) ** 2
        measured = np.where(precision > 0, np.abs(means / scale - known) ** 2 - noise - doubt, 0) / unknown
        found, total = (window * uniform_filter1d(trust * value, window, mode="reflect") for value in (measured, 1.0))
        # The last estimate counts as one measurement, which settles the groups that say nothing.
        excess = np.clip((found + excess) / (total + 1), 0.1 * excess, 1e6)
    # A known sky that fits no better than chance sets no scale, and then the model's level stands.
    return excess ** np.clip((correlation - chance) / np.minimum(chance, (1 - chance) / 2), 0, 1)


def least_excess(
    means: np.ndarray, precision: np.ndarray, known: np.ndarray, unknown: np.ndarray, shapes: np.ndarray
) -> float:
    """A lower limit for one channel, from what remains once the (N_groups, M) `shapes` have any real amplitudes.

    Where a few sources' doubtful fluxes outweigh the unknown sky, subtracting that doubt can leave nothing of it. The
    solve would then shrink the data to fit, and bias the flux scale.
    """
    seen = (precision > 0) & np.isfinite(means)
    if seen.sum() <= shapes.shape[1] + 1:
        return 0.0
    means, known, noise = means[seen], known[seen], 1 / precision[seen]
    scale = np.vdot(known, means).real / max(np.vdot(known, known).real, _TINY)
    if scale <= 0:
        return 0.0
    root = 1 / np.sqrt(noise / scale**2 + unknown[seen])
    columns, rest = np.column_stack([known, shapes[seen]]) * root[:, None], root * (means / scale - known)
    columns /= np.maximum(np.linalg.norm(columns, axis=0), _TINY)
    normal = (columns.conj().T @ columns).real + 1e-9 * np.eye(columns.shape[1])
    rest -= columns @ np.linalg.solve(normal, (columns.conj().T @ rest).real)
    power = np.median(np.abs(rest) ** 2) / np.log(2) / (1 - columns.shape[1] / (2 * len(rest)))
    share = np.median(unknown[seen] * root**2)
    return float(_SURELY * (power - (1 - share)) / share)
