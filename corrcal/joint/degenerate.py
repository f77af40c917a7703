"""Each channel's amplitude and two slopes, which redundancy leaves free, from the horizons of short baselines.

However badly the sky is modelled, it has no power beyond a baseline's horizon. What is there belongs to the gains.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from corrcal.joint.baselines import Baselines
from corrcal.joint.spectra import Grid, even, information, inverse
from corrcal.model.units import SPEED_OF_LIGHT

HELD = 30e-9  # the sky is free at slower delays, so there the per-channel solutions stand
_LONGEST = 3.2  # times the shortest baseline: longer ones have horizons too wide to add much
_MOST_GROUPS = 40
_MARGIN = 60e-9  # beyond the horizon, for the beam's own structure and the sky's spectra
_FLAT = 3e-3  # of the sky's power may lie anywhere out to there
_BEYOND = 3.0  # times the expected power is more than chance gives a few groups
_FREEDOM = 0.05  # prior rms of a change, in each channel
_TELLING = 120e-9, 150e-9  # the first delay at which the fit measures the per-channel errors, and how many more
_WORSE_INSIDE = 4.0
_CHANCE = 10.0  # times the errors' power may be left in a channel by chance


class Degenerate(NamedTuple):
    change: np.ndarray  # (3, N_freq) of the modes
    errors: np.ndarray  # (3, N_delays) spectra of the modes' errors
    misfit: np.ndarray  # (N_freq,) share of the signal's power that lay beyond the horizons, and far beyond the errors


def modes(positions: np.ndarray, used: np.ndarray) -> np.ndarray:
    """(3, N_ant) log gains of the amplitude and slopes, orthogonal and with an rms of 1 on the antennas `used`.

    A slope that the array cannot have is zero.
    """
    plane = positions[:, :2] - positions[used, :2].mean(axis=0)
    spread, axes = np.linalg.eigh(plane[used].T @ plane[used] / used.sum())
    scales = np.where(spread > 1e-4 * spread.max(), 1 / np.sqrt(np.maximum(spread, 1e-300)), 0)
    return np.vstack([np.ones(len(positions)), 1j * (plane @ axes * scales).T])


def _sky_power(grid: Grid, means: np.ndarray, horizon: float) -> np.ndarray:
    """What the groups show inside the horizon, and a floor there, since a few groups may happen to show little."""
    inside = 1 / (1 + np.exp(np.minimum((np.abs(grid.delays) - horizon - _MARGIN) / 3e-9, 300)))
    shown = even(grid.smoothed(grid.periodogram(means, 9.0).mean(axis=0), 0.5))
    return np.asarray(inside * (shown + _FLAT * shown.mean() / inside.mean()))


def _freedom(grid: Grid, so_far: np.ndarray | None) -> np.ndarray:
    """The prior variance of each mode's change.

    Inside the horizons the fit cannot tell a gain from the sky. It may change them there by about as much as the
    per-channel solutions prove to be wrong beyond.
    """
    telling = np.abs(grid.delays) > max(_TELLING[0], 3 * grid.resolution)
    telling &= np.abs(grid.delays) < np.abs(grid.delays[telling]).min(initial=np.inf) + _TELLING[1]
    if so_far is None or not telling.any():
        return np.full(3, _FREEDOM**2)
    return np.clip(_WORSE_INSIDE * grid.periodogram(so_far, 9.0)[:, telling].mean(axis=1), 1e-12, 4 * _FREEDOM**2)


def fit_modes(
    data: Baselines, scatter: list[np.ndarray], shapes: np.ndarray, stretch: float, so_far: np.ndarray | None = None
) -> Degenerate:
    """`shapes` are the `modes`. The horizons are widened by `stretch`, for gains that do not point.

    `so_far` is the modes' change in earlier rounds. After one, what is still beyond a horizon is taken as sky,
    which coupling puts there.
    """
    groups, grid, n = data.groups, data.grid, len(data.grid.slots)
    first = groups.edges[:-1]
    levers = (shapes[:, groups.ant1[first]] + shapes[:, groups.ant2[first]].conj()).T
    whole = (data.total_weight > 0).all(axis=1)
    usable = whole & (groups.lengths < _LONGEST * groups.lengths.min()) & (np.cumsum(whole) <= _MOST_GROUPS)
    means = data.means * np.sqrt(data.total_weight.mean(axis=1, keepdims=True))
    normal, gradient, known = np.zeros((3, n, 3, n)), np.zeros((3, n)), np.zeros((3, len(grid.delays)))
    left, power, expected = np.zeros(n), 1e-300, 0.0
    for kind, noise in zip(data.kinds, scatter, strict=True):
        chosen = np.arange(len(first))[kind][usable[kind]]
        if not len(chosen):
            continue
        own, lever = means[chosen], levers[chosen]
        horizon = stretch * groups.horizons[chosen].max() / SPEED_OF_LIGHT
        sky = _sky_power(grid, own, horizon)
        precision = inverse(grid.covariance(sky + noise, real=True))
        if (
            so_far is not None
            and (beyond := even(grid.improved(sky + noise, precision, own, 1.0)) - _BEYOND * (sky + noise)).max() > 0
        ):
            sky += np.maximum(beyond, 0)
            precision = inverse(grid.covariance(sky + noise, real=True))
        errors = grid.covariance(noise, real=True)
        weighted = own @ precision
        smooth = own - weighted @ errors  # noise in the derivatives would pull the amplitude
        left += np.sum(np.abs(weighted / precision.diagonal()) ** 2, axis=0)
        power, expected = power + np.sum(np.abs(own) ** 2) / n, expected + len(own) / precision.diagonal()
        columns = lever.T[:, :, None] * smooth  # (3, N_groups, N_freq)
        gradient += (columns.conj() * weighted).real.sum(axis=1)
        flat = columns.transpose(1, 0, 2).reshape(len(chosen), -1)
        stacked = np.vstack([flat.real, flat.imag])
        normal += (stacked.T @ stacked).reshape(normal.shape) * precision[:, None, :]
        known += 2 * even(np.abs(lever.T) ** 2 @ information(grid.periodogram(smooth), sky + noise))
    slow, freedom = grid.slow_basis(HELD), _freedom(grid, so_far)
    if so_far is not None:
        gradient -= so_far / (2 * freedom[:, None])
    stiffness = np.einsum("pipi->", normal) / n + 1
    for mode in range(3):
        normal[mode, :, mode] += np.eye(n) / (2 * freedom[mode]) + stiffness * slow @ slow.T
    change = solve(normal.reshape(3 * n, -1), gradient.ravel(), assume_a="pos", overwrite_a=True, check_finite=False)
    return Degenerate(
        change.reshape(3, n), 1 / (known + 1 / freedom[:, None]), np.maximum(left - _CHANCE * expected, 0) / power
    )
