"""Measuring how much power the known sky leaves unexplained.

A zero-mean component sets the flux scale by its power alone, so a level that is wrong by a factor F scales every gain
by up to F^¼.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

_TINY = 1e-300
_SURELY = 0.7  # of an estimate from a median of some dozens of groups
_CHANCE = 2.5  # standard deviations that a search over slopes finds in a sky unrelated to the data


def chance_correlation(n_groups: np.ndarray | int) -> np.ndarray:
    """Return the correlation that a sky unrelated to the data reaches on so many groups, at its best slopes."""
    return np.minimum(_CHANCE / np.sqrt(2 * np.maximum(n_groups, 1)), 0.9)


def correlate(weight: np.ndarray, means: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted correlation of the groups' `means` with the `known` sky, and the ratio of their rms sizes.

    The arguments are (..., N_groups), and both results are (..., 1).
    """
    cross, measured, expected = (
        (weight * (first * second.conj()).real).sum(axis=-1, keepdims=True) + _TINY
        for first, second in ((means, known), (means, means), (known, known))
    )
    return cross / np.sqrt(measured) / np.sqrt(expected), np.sqrt(measured / expected)


def excess_power(
    means: np.ndarray, precision: np.ndarray, known: np.ndarray, unknown: np.ndarray, known_variance: np.ndarray
) -> np.ndarray:
    """Return the factor by which the data's unexplained power exceeds `unknown`, as a smooth function of length.

    Arrays are (N_freq, N_groups), with groups in order of length, and each channel is measured alone. `means` are group
    averages on any flux scale, and `precision` is their inverse variance. `known` is the known sky's visibilities in
    Jy. `known_variance` is their variance, and `unknown` is the assumed power of all else, both in Jy².
    """
    chance = chance_correlation(np.count_nonzero(precision, axis=1, keepdims=True))
    excess = np.ones(means.shape)
    window = max(11, means.shape[1] // 10) | 1
    for _ in range(4):
        variance = excess * unknown
        correlation, ratio = correlate(precision / (1 + precision * (variance + known_variance)), means, known)
        scale = np.maximum(correlation, chance) * ratio
        noise = 1 / np.maximum(precision * scale**2, _TINY)
        trust = (variance / (variance + known_variance + noise)) ** 2
        measured = np.where(precision > 0, np.abs(means / scale - known) ** 2 - noise - known_variance, 0) / unknown
        weighted_sum, total = (
            window * uniform_filter1d(trust * value, window, mode="reflect") for value in (measured, 1.0)
        )
        # The last estimate counts as one measurement, which settles the groups that say nothing.
        excess = np.clip((weighted_sum + excess) / (total + 1), 0.1 * excess, 1e6)
    # A known sky that fits no better than chance sets no scale, and then the model's level is kept.
    return excess ** np.clip((correlation - chance) / np.minimum(chance, (1 - chance) / 2), 0, 1)


def least_excess(
    means: np.ndarray, precision: np.ndarray, known: np.ndarray, unknown: np.ndarray, shapes: np.ndarray
) -> float:
    """Return a lower limit on one channel's excess, from what remains once the `shapes` take any real amplitudes.

    `shapes` holds the (N_groups, M) visibilities of the bright sources. Where the variance of their fluxes outweighs
    the unknown sky, subtracting it can leave nothing of that sky. The solve would then shrink the data to fit, and bias
    the flux scale.
    """
    seen = (precision > 0) & np.isfinite(means)
    if seen.sum() <= shapes.shape[1] + 1:
        return 0.0
    means = means[seen]
    known = known[seen]
    noise = 1 / precision[seen]
    scale = np.vdot(known, means).real / max(np.vdot(known, known).real, _TINY)
    if scale <= 0:
        return 0.0
    root = 1 / np.sqrt(noise / scale**2 + unknown[seen])
    columns = np.column_stack([known, shapes[seen]]) * root[:, None]
    residual = root * (means / scale - known)
    columns /= np.maximum(np.linalg.norm(columns, axis=0), _TINY)
    normal = (columns.conj().T @ columns).real + 1e-9 * np.eye(columns.shape[1])
    residual -= columns @ np.linalg.solve(normal, (columns.conj().T @ residual).real)
    power = np.median(np.abs(residual) ** 2) / np.log(2) / (1 - columns.shape[1] / (2 * len(residual)))
    share = np.median(unknown[seen] * root**2)
    return float(_SURELY * (power - (1 - share)) / share)
