"""The second term of an integration's cost: the power of short groups beyond their horizons.

Redundancy leaves an amplitude and two slopes free in each channel. These are the *modes*.
However badly the sky is modelled, it has no power beyond a baseline's horizon, so what is there belongs to them.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import maximum_filter1d
from scipy.special import expit

from corrcal.array.groups import Groups
from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.flags.smoothness import outliers, stands_out
from corrcal.flags.statistics import eliminate
from corrcal.terms.smooth.baselines import Baselines
from corrcal.terms.smooth.grid import even, information
from corrcal.terms.smooth.weights import Weights, inverse, learned_spectrum, times_hermitian

HELD = 30e-9  # the sky is free at slower delays, so there the per-channel solutions are kept
_LONGEST = 3.2  # times the shortest baseline: longer ones have horizons too wide to add much
_MOST_GROUPS = 40
_MARGIN = 60e-9  # beyond the horizon, for the beam's own structure and the sky's spectra
_FLAT = 3e-3  # of the sky's power may lie anywhere out to there
_BEYOND = 3.0  # times the expected power is more than chance gives a few groups
_FIRST_PRIOR = 0.05**2  # the variance of a mode's change, before any is known
_NEIGHBOURS = 3  # channels on each side that a transmitter can make look wrong
_OUTSHONE = 0.1  # of its χ² is more than it leaves in those


class ModeFit(NamedTuple):
    change: np.ndarray  # (3, N_freq)
    errors: np.ndarray  # (3, N_delays) the spectra of its errors
    outlying: np.ndarray  # (N_freq,) the channels whose sky does not continue their neighbours'


class _Trial(NamedTuple):
    """One step of the modes, with some channels left out."""

    step: np.ndarray  # (3, N_freq)
    information: np.ndarray  # (3, N_delays) on the modes
    chi2: np.ndarray  # (N_freq,) after the step, and NaN where a channel is not used
    spectra: list[np.ndarray]  # of each kind of group
    outlying: np.ndarray


def short_groups(groups: Groups, usable: np.ndarray) -> np.ndarray:
    """Return the indices of the shortest of the usable groups."""
    lengths = groups.lengths[usable]
    return np.flatnonzero(usable)[lengths < _LONGEST * lengths.min(initial=np.inf)][:_MOST_GROUPS]


class _Kind(NamedTuple):
    """Short groups of about one length, which have the same channels."""

    sky: np.ndarray  # (N_groups, N_freq) in units of their noise
    levers: np.ndarray  # (N_groups, 3) what each mode does to their logarithm
    known: np.ndarray  # (N_freq,)
    inside: np.ndarray  # the spectrum that is 1 inside their horizon, and 0 beyond
    scatter: np.ndarray


def _kinds(data: Baselines, scatter: list[np.ndarray], shapes: np.ndarray, stretch: float) -> list[_Kind]:
    groups = data.groups
    first = groups.edges[:-1]
    levers = (shapes[:, groups.ant1[first]] + shapes[:, groups.ant2[first]].conj()).T
    has_data = data.total_weight > 0
    short = short_groups(groups, has_data.sum(axis=1) > 0.8 * has_data.sum(axis=1).max())
    kinds = []
    for kind, power in zip(data.kinds, scatter, strict=True):
        chosen = short[(kind.start <= short) & (short < kind.stop)]
        if len(chosen):
            sky = data.sky[chosen] * np.sqrt(data.total_weight[chosen].max(axis=1, keepdims=True))
            reach = stretch * groups.horizons[chosen].max() / SPEED_OF_LIGHT + _MARGIN
            inside = expit((reach - np.abs(data.grid.delays)) / (_MARGIN / 20))
            kinds.append(_Kind(sky, levers[chosen], has_data[chosen].all(axis=0), inside, power))
    return kinds


def _spectrum(data: Baselines, kind: _Kind, used: np.ndarray, may_exceed: bool) -> np.ndarray:
    """Return the spectrum of the groups' sky and scatter. Coupling puts sky beyond the horizon, if that is allowed."""
    known = np.broadcast_to(kind.known & used, kind.sky.shape)
    shown = learned_spectrum(data.grid, kind.sky, known, data.excess, 0 if known.all() else 2)
    power = kind.inside * (shown + _FLAT * shown.mean() / kind.inside.mean()) + kind.scatter
    for _ in range(2 if may_exceed else 0):
        weights = Weights(data.covariance(power, known[0]), known)
        ratio = even(data.grid.smoothed(weights.power(data.grid, weights(kind.sky)).mean(axis=0)))
        power = power * np.maximum(ratio + 1 - _BEYOND, 1)
    return power


def _prior_variance(data: Baselines, change: np.ndarray) -> np.ndarray:
    """Inside the horizons the fit cannot tell a gain from the sky.

    It may change the modes there by a few times as much as they prove to be wrong just beyond.
    """
    start = max(2 * _MARGIN, 3 * data.grid.resolution)
    beyond = (np.abs(data.grid.delays) > start) & (np.abs(data.grid.delays) < 2 * start)
    if not (beyond.any() and change.any()):
        return np.full(3, _FIRST_PRIOR)
    return np.clip(4 * data.grid.periodogram(change)[:, beyond].mean(axis=1), 1e-12, 4 * _FIRST_PRIOR)


def _step(
    data: Baselines, kinds: list[_Kind], spectra: list[np.ndarray], used: np.ndarray, change: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one Gauss–Newton step, the information on the modes, and each channel's χ² after the step."""
    grid = data.grid
    n_channels = len(grid.slots)
    prior = _prior_variance(data, change)
    normal = np.zeros((3, n_channels, 3, n_channels))
    gradient = -change * used / (2 * prior[:, None])
    known = np.tile(1 / prior[:, None], len(grid.delays))
    fitted = []
    for kind, power in zip(kinds, spectra, strict=True):
        precision = data.covariance(power, kind.known & used).precision
        weighted = times_hermitian(kind.sky, precision)
        # Noise in the derivatives would pull the amplitude.
        smooth = grid.filtered(power - kind.scatter, weighted)
        columns = kind.levers[:, :, None] * smooth[:, None]
        gradient += (columns.conj() * weighted[:, None]).real.sum(axis=0)
        parts = np.vstack([columns.real, columns.imag])
        for row, column in combinations_with_replacement(range(3), 2):  # the factorisation reads only these blocks
            normal[row, :, column] += parts[:, row].T @ parts[:, column] * precision
        known += 2 * even(np.abs(kind.levers.T) ** 2 @ information(grid.periodogram(smooth), power))
        fitted.append((precision, columns))
    slow = grid.slow_basis(HELD) * used
    stiffness = np.einsum("pipi->", normal) / n_channels + 1
    for mode in range(3):
        normal[mode, :, mode] += np.eye(n_channels) / (2 * prior[mode]) + stiffness * slow.T @ slow
    factor = cho_factor(normal.reshape(3 * n_channels, -1).T, lower=True, overwrite_a=True, check_finite=False)
    step = cho_solve(factor, gradient.ravel(), check_finite=False).reshape(3, n_channels)
    chi2 = np.zeros(n_channels)
    for kind, (precision, columns) in zip(kinds, fitted, strict=True):
        left = times_hermitian(kind.sky - (columns * step).sum(axis=1), precision)
        chi2 += (np.abs(left) ** 2).sum(axis=0) / np.maximum(precision.diagonal(), 1e-300)
    return step, known, chi2 / sum(len(kind.sky) for kind in kinds)


def _outshone_by_a_neighbour(data: Baselines, kinds: list[_Kind], fit: _Trial) -> np.ndarray:
    """Return the channels that were left out although a neighbour of theirs is far further from the rest's sky."""
    outlying = np.flatnonzero(fit.outlying)
    chi2 = np.zeros(len(fit.outlying))
    for kind, power in zip(kinds, fit.spectra, strict=True):
        precision = data.covariance(power, kind.known).precision
        covariance = inverse(precision[np.ix_(outlying, outlying)], kind.known[outlying])
        departures = kind.sky @ precision[:, outlying] @ covariance
        chi2[outlying] += (np.abs(departures) ** 2).sum(axis=0) / np.maximum(covariance.diagonal(), 1e-300)
    return fit.outlying & (chi2 < _OUTSHONE * maximum_filter1d(chi2, 2 * _NEIGHBOURS + 1))


def _any_confirmed(data: Baselines, scatter: list[np.ndarray], shapes: np.ndarray, stretch: float, fit: _Trial) -> bool:
    """Return whether a suspect of the first round still stands out among the spectra that the next would learn.

    The first round allows no sky beyond the horizon, so coupling or a band's end can look like a transmitter.
    """
    has_data = np.asarray(data.weight.any(axis=0))
    data = data.corrected(shapes.T @ fit.step)
    kinds = _kinds(data, scatter, shapes, stretch)
    spectra = [_spectrum(data, kind, has_data & ~fit.outlying, may_exceed=True) for kind in kinds]
    chi2 = _step(data, kinds, spectra, has_data, 0 * fit.step)[2]
    return bool((stands_out(np.where(has_data, chi2, np.nan)) & fit.outlying).any())


def fit_modes(
    data: Baselines, scatter: list[np.ndarray], shapes: np.ndarray, stretch: float, before: ModeFit | None
) -> ModeFit:
    """Return the whole change of the modes, of which the data have had that of the fit `before`.

    `shapes` are those of `modes.modes`. The horizons are widened by `stretch`, for gains that do not point.
    A transmitter is as redundant as the sky, but is not smooth, so its channels are found here and left out.
    """
    has_data = np.asarray(data.weight.any(axis=0))
    change = before.change if before else np.zeros((3, len(has_data)))
    kinds = _kinds(data, scatter, shapes, stretch)

    def fitted(outlying: np.ndarray) -> _Trial:
        used = has_data & ~outlying
        spectra = [_spectrum(data, kind, used, may_exceed=before is not None) for kind in kinds]
        step, known, chi2 = _step(data, kinds, spectra, used, change)
        return _Trial(step, known, np.where(used, chi2, np.nan), spectra, outlying)

    def accuse(fit: _Trial) -> np.ndarray:
        # Near a gap or an end of the band a transmitter and its neighbour look alike, so both go for now.
        worst = outliers(fit.chi2, is_rough=before is None)
        of_the_worst = maximum_filter1d(np.where(worst, fit.chi2, 0), 3)
        return np.asarray((of_the_worst > 0) & (2 * fit.chi2 > of_the_worst))

    def eliminated(outlying: np.ndarray) -> _Trial:
        return eliminate(fitted(outlying), accuse, lambda fit, worst: fitted(fit.outlying | worst))

    fit = eliminated(np.zeros(len(has_data), bool))
    if (np.diff(np.flatnonzero(fit.outlying)) <= _NEIGHBOURS).any():
        cleared = _outshone_by_a_neighbour(data, kinds, fit)
        if cleared.any():
            fit = min(fit, eliminated(fit.outlying & ~cleared), key=lambda fit: np.count_nonzero(fit.outlying))
    if before is None and fit.outlying.any() and not _any_confirmed(data, scatter, shapes, stretch, fit):
        fit = fitted(np.zeros_like(has_data))
    return ModeFit(change + fit.step, 1 / fit.information, fit.outlying)
