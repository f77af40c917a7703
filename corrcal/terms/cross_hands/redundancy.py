"""Making the cross-hands redundant, by the difference of the two feeds' slopes and by each feed's leakage.

Let XX, YY and XY be a group's true products. To first order, its calibrated baseline (a, b) has

    xy = XY + u_a YY + w_b XX − i ψ_b XY,

where u is the leakage d_x, w is conj(d_y), and ψ is the phase by which the second feed's gain must still be turned.
conj(yx) is the xy of the reversed baseline, so it obeys the same equation, and both hands are fitted together.
That is linear least squares. It is solved by conjugate gradients, in which a step costs one pass over the baselines.

The array's mean leakage looks exactly like polarised sky, so it is left at zero.
A gradient of leakage across the array shows only through XX − YY, so a prior holds it to the size of the others.
"""

from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.jit import kernel
from corrcal.flags.cross_hands import outlying_samples
from corrcal.terms.cross_hands.model import on_groups, slope_patterns

_LARGEST_LEAKAGE = 0.5  # the rms of a prior that matters only where the data say nothing
_FIRST_SCATTER = 0.05  # the rms leakage that is assumed until it has been measured
_ROUNDS = 2  # the slopes enter nonlinearly, and the first round also measures the noise and the leakage's scatter
_MOST_ROUNDS = 4  # while outliers are being found
_MOST_STEPS = 100
_FIRST_TOLERANCE = 1e-4  # the share of the start's excess χ² that the first round may leave
_TOLERANCE = 0.3  # the χ² that the last may leave, which is a fraction of any unknown's error


class Calibrated(NamedTuple):
    """A block's data, divided by each feed's own gains. The second hand of each pair is conjugated."""

    cross: np.ndarray  # (N_freq, 2, N_bl) xy and conj(yx)
    weight: np.ndarray  # (N_freq, 2, N_bl) their inverse variances, which are zero for a flag
    parallel: np.ndarray  # (N_freq, 2, N_groups) the averages of xx and conj(yy)


class RedundancyFit(NamedTuple):
    slopes: np.ndarray  # (N_freq, N_slopes) radians of each of the `slope_patterns`, by which to turn the second feed
    slope_variance: np.ndarray  # (N_freq,) in rad², of each of them
    leakage: np.ndarray  # (N_freq, 2, N_ant) u and w
    leakage_variance: np.ndarray  # infinite for a feed that the data do not measure
    scatter: float  # the variance of the leakage among the antennas
    means: np.ndarray  # (N_freq, 2, N_groups) XY and conj(YX)
    precision: np.ndarray  # their inverse variances
    parallel: np.ndarray  # (N_freq, 2, N_groups) XX and YY


@kernel
def _sum_residuals(
    ends: np.ndarray,
    edges: np.ndarray,
    factors: np.ndarray,
    weight: np.ndarray,
    terms: np.ndarray,
    channels: np.ndarray,
    values: np.ndarray,
    means: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Take the model from the values, and then each group's mean. Add the weighted residuals to each antenna's `sums`.

    `terms` and `sums` are (N_freq, 3, N_ant), for u, w and ψ. `factors` (N_freq, 2, 3, N_groups) multiply them.
    `values` are replaced by their residuals, and `means` are filled. If `values` is empty, the data are taken as zero.
    """
    has_values = len(values) > 0
    scratch = np.zeros(ends.shape[1], np.complex128)
    for channel in channels:
        u, w, psi = terms[channel, 0], terms[channel, 1], terms[channel, 2]
        sum_u, sum_w, sum_psi = sums[channel, 0], sums[channel, 1], sums[channel, 2]
        for hand in range(2):
            first, second = ends[hand], ends[1 - hand]
            weights = weight[channel, hand]
            residuals = values[channel, hand] if has_values else scratch
            for group in range(len(edges) - 1):
                on_u = factors[channel, hand, 0, group]
                on_w = factors[channel, hand, 1, group]
                on_psi = factors[channel, hand, 2, group]
                total = 0j
                total_weight = 1e-300
                for k in range(edges[group], edges[group + 1]):
                    model = on_u * u[first[k]] + on_w * w[second[k]] + on_psi * psi[second[k]]
                    residuals[k] = residuals[k] - model if has_values else -model
                    total += weights[k] * residuals[k]
                    total_weight += weights[k]
                mean = total * (1 / total_weight)
                if has_values:
                    means[channel, hand, group] = mean
                for k in range(edges[group], edges[group + 1]):
                    residuals[k] -= mean
                    weighted = weights[k] * residuals[k]
                    sum_u[first[k]] += on_u.conjugate() * weighted
                    sum_w[second[k]] += on_w.conjugate() * weighted
                    sum_psi[second[k]] += on_psi.conjugate() * weighted


@kernel
def _sum_information(
    ends: np.ndarray, edges: np.ndarray, factors: np.ndarray, weight: np.ndarray, information: np.ndarray
) -> None:
    """Add up the (N_freq, 2, N_ant) inverse variances that u and w would have, if each were the only unknown."""
    for channel in range(len(weight)):
        for hand in range(2):
            weights = weight[channel, hand]
            for group in range(len(edges) - 1):
                total_weight = 1e-300
                for k in range(edges[group], edges[group + 1]):
                    total_weight += weights[k]
                for k in range(edges[group], edges[group + 1]):
                    useful = weights[k] * (1 - weights[k] / total_weight)  # the rest goes to the group's mean
                    information[channel, 0, ends[hand, k]] += useful * squared(factors[channel, hand, 0, group])
                    information[channel, 1, ends[1 - hand, k]] += useful * squared(factors[channel, hand, 1, group])


def _inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("fi,fi->f", first.view(float), second.view(float)))


class _Problem:
    """The least-squares problems of a block's channels, linearised about some slopes.

    A vector of unknowns is (N_freq, 2 N_ant + N_slopes): u, then w, then the change of the slopes.
    """

    def __init__(self, data: Calibrated, groups: Groups, slopes: np.ndarray) -> None:
        self._patterns = slope_patterns(groups)
        self._ends = np.array([groups.ant1, groups.ant2], np.uint64)  # unsigned indices need no test
        self._edges = groups.edges.astype(np.uint64)
        self._weight = data.weight
        turns = np.exp(1j * slopes @ self._patterns)
        self._cross = data.cross * turns[:, [groups.ant2, groups.ant1]]
        self.precision = groups.total(data.weight)
        self.xx = data.parallel[:, 0]
        self.yy = (data.parallel[:, 1] * on_groups(turns, groups)).conj()
        means = groups.total(data.weight * self._cross) / np.maximum(self.precision, 1e-300)
        self._factors = np.empty((len(slopes), 2, 3, len(groups.sizes)), complex)
        self._factors[:, :, 0] = np.stack([self.yy, self.yy.conj()], axis=1)
        self._factors[:, :, 1] = np.stack([self.xx, self.xx.conj()], axis=1)
        self._factors[:, :, 2] = -1j * means
        self.information = np.zeros((len(slopes), 2, len(groups.positions)))
        _sum_information(self._ends, self._edges, self._factors, self._weight, self.information)

    def split(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (N_freq, 2, N_ant) leakage and the (N_freq, N_slopes) slopes in a vector of unknowns."""
        n_terms = self.information[0].size
        return unknowns[:, :n_terms].reshape(self.information.shape), unknowns[:, n_terms:].real

    @staticmethod
    def joined(leakage: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return np.hstack([leakage.reshape(len(leakage), -1), slopes])

    def _gradient(
        self, unknowns: np.ndarray, channels: np.ndarray, values: np.ndarray, means: np.ndarray
    ) -> np.ndarray:
        leakage, slopes = self.split(unknowns)
        terms = np.concatenate([leakage, (slopes @ self._patterns)[:, None]], axis=1)
        sums = np.zeros(terms.shape, complex)
        _sum_residuals(self._ends, self._edges, self._factors, self._weight, terms, channels, values, means, sums)
        return self.joined(sums[:, :2], sums[:, 2].real @ self._patterns.T)

    def residuals(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the samples' residuals, the groups' means, and the direction in which χ² falls."""
        residuals = self._cross.copy()
        means = np.zeros(self.precision.shape, complex)
        return residuals, means, self._gradient(unknowns, np.arange(len(unknowns)), residuals, means)

    def normal_product(self, unknowns: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Return the normal matrix times the unknowns in these channels, and zero in the others."""
        nothing = np.zeros((0, 0, 0), complex)
        return -self._gradient(unknowns, channels, nothing, nothing)

    def slope_information(self) -> np.ndarray:
        """Return the (N_freq,) inverse variance that a typical slope would have, if the leakage were known."""
        n_channels, n_slopes = len(self.information), len(self._patterns)
        trial = self.joined(np.zeros(self.information.shape, complex), np.ones((n_channels, n_slopes)))
        return 2 * _inner(trial, self.normal_product(trial, np.arange(n_channels))) / max(n_slopes, 1)


def _centred(leakage: np.ndarray, is_measured: np.ndarray) -> np.ndarray:
    mean = (leakage * is_measured).sum(axis=-1, keepdims=True) / np.maximum(is_measured.sum(axis=-1, keepdims=True), 1)
    return np.asarray((leakage - mean) * is_measured)


def _solve(
    problem: _Problem,
    patterns: np.ndarray,
    leakage: np.ndarray,
    slopes: np.ndarray,
    slope_prior: np.ndarray,
    scatter: float,
    is_rough: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best leakage and change of the slopes. `slope_prior` is the (N_freq,) variance of the whole slopes."""
    is_measured = problem.information > 0
    on_slopes = 1 / (2 * slope_prior[:, None])
    on_gradients = 1 / (scatter * np.count_nonzero(patterns.any(axis=0)) + 1e-300)

    def prior_product(leakage: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        gradients = _centred(leakage, is_measured) @ patterns.T
        pull = leakage / _LARGEST_LEAKAGE**2 + on_gradients * _centred(gradients @ patterns, is_measured)
        return problem.joined(pull, on_slopes * slopes)

    of_slopes = 1 / (problem.slope_information()[:, None] / 2 + on_slopes) * np.ones(len(patterns))
    diagonal = problem.information + 1 / _LARGEST_LEAKAGE**2 + on_gradients * (patterns**2).sum(axis=0)
    preconditioner = problem.joined(is_measured / diagonal, of_slopes)
    # No unknown is less certain than this, so it turns a gradient into a bound on the χ² that is left to gain.
    widest = np.maximum(preconditioner, problem.joined(scatter * is_measured, of_slopes))

    unknowns = problem.joined(leakage, np.zeros(slopes.shape))
    downhill = problem.residuals(unknowns)[2] - prior_product(leakage, slopes)
    direction = preconditioner * downhill
    progress = _inner(downhill, direction)
    first_progress = progress
    for _ in range(_MOST_STEPS):
        is_active = _inner(downhill, widest * downhill) > _TOLERANCE
        if is_rough:
            is_active &= progress > _FIRST_TOLERANCE * first_progress
        if not is_active.any():
            break
        product = problem.normal_product(direction, np.flatnonzero(is_active)) + prior_product(
            *problem.split(direction)
        )
        length = (is_active * progress / np.maximum(_inner(direction, product), 1e-300))[:, None]
        unknowns += length * direction
        downhill -= length * product
        step = preconditioner * downhill
        before, progress = progress, _inner(downhill, step)
        direction = step + (is_active * progress / np.maximum(before, 1e-300))[:, None] * direction
    leakage, change = problem.split(unknowns)
    return _centred(leakage, is_measured), change


def _scatter_of(leakage: np.ndarray, information: np.ndarray) -> float:
    """Return the variance of the leakage beyond its noise, or the least that could have been seen."""
    total = (information**2).sum()
    if not total > 0:
        return _FIRST_SCATTER**2
    excess = (information**2 * np.abs(leakage) ** 2 - information).sum() / total
    return float(max(excess, total**-0.5))


def fit_redundancy(data: Calibrated, groups: Groups, slope_prior: np.ndarray) -> RedundancyFit:
    """Fit the slopes and the leakage of each channel.

    The feeds' slopes must agree roughly already, to within the (N_freq,) variance `slope_prior`, in rad².
    Scatter within the groups beyond the noise is counted as more noise.
    """
    patterns = slope_patterns(groups)
    n_channels = len(data.cross)
    slopes = np.zeros((n_channels, len(patterns)))
    leakage = np.zeros((n_channels, 2, len(groups.positions)), complex)
    scatter = _FIRST_SCATTER**2
    weight = data.weight
    excess = np.ones((n_channels, 1, 1))
    for number in range(_MOST_ROUNDS):
        problem = _Problem(data._replace(weight=weight / excess), groups, slopes)
        leakage, change = _solve(problem, patterns, leakage, slopes, slope_prior, scatter, is_rough=not number)
        slopes = slopes + change
        residuals, means, _ = problem.residuals(problem.joined(leakage, change))
        chi2 = weight * (residuals.real**2 + residuals.imag**2)
        n_fitted = np.count_nonzero(problem.precision, axis=(1, 2)) + np.count_nonzero(problem.information, axis=(1, 2))
        n_spare = np.count_nonzero(weight, axis=(1, 2)) - n_fitted
        typical = np.maximum(chi2.sum(axis=(1, 2)) / np.maximum(n_spare, 1) * (n_spare > 0), 1)[:, None, None]
        is_outlier = outlying_samples(chi2, typical)
        if number + 1 >= _ROUNDS and not is_outlier.any():
            break
        scatter = _scatter_of(leakage, problem.information * excess / typical)
        weight = weight * ~is_outlier
        excess = typical
    with np.errstate(divide="ignore"):
        return RedundancyFit(
            slopes=slopes,
            slope_variance=1 / (problem.slope_information() + 1 / slope_prior),
            leakage=leakage,
            leakage_variance=1 / problem.information,
            scatter=scatter,
            means=means,
            precision=problem.precision,
            parallel=np.stack([problem.xx, problem.yy], axis=1),
        )
