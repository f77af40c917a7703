"""One feed's calibrated data in a sub-band, averaged into a few times.

The model is linear in the sky, so a plain mean over times obeys it too, however far the sky turns.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from corrcal.array import trends
from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.array.windows import quantile
from corrcal.terms.coupling.model import filled_autos
from corrcal.terms.horizon import BeyondHorizon, RedundantWeights

_TREND = 3  # the degree of the polynomials that follow the autocorrelations' smooth spectrum
_FIXED = 1e-3  # times as well as the best, to which a shape must be fixed if it is to be fitted
_ALTERNATIONS = 6
_EDGE_POWER = 4  # of an autocorrelation over its trend, by which its weight falls where the band rolls off
_OUTLYING = 0.5, 0.3, 0.15, 0.1, 0.1  # the fraction by which an autocorrelation may ripple, in each round of its fit


def upper(matrices: np.ndarray) -> np.ndarray:
    """Return the baselines above the diagonal, on a last axis."""
    places = np.ravel_multi_index(np.triu_indices(matrices.shape[-1], 1), matrices.shape[-2:])
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2).take(places, axis=-1)


def hermitian(vis: np.ndarray, n_antennas: int) -> np.ndarray:
    """Return the matrices that have these baselines above a diagonal of zeros."""
    first, second = np.triu_indices(n_antennas, 1)
    places = np.full((n_antennas, n_antennas), 2 * len(first))
    places[first, second] = np.arange(len(first))
    places[second, first] = len(first) + np.arange(len(first))
    return np.concatenate([vis, vis.conj(), np.zeros_like(vis[..., :1])], axis=-1).take(places, axis=-1)


def mean_in_time(integrations: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and its weight, of (N_freq, N) samples that come with their variances, or infinity for a flag.

    A channel that lacks some of the times has another sky than its neighbours, which would pass for coupling.
    So the sky's change counts as its noise.
    """
    sums = np.zeros(())
    for vis, variance in integrations:
        known = np.isfinite(variance)
        vis = np.where(known, vis, 0)
        sums = sums + np.array([known, vis, np.abs(vis) ** 2, np.where(known, variance, 0)])
    counts = np.where(sums[0].real > 0, sums[0].real, np.nan)
    mean, power, variance = sums[1] / counts, sums[2].real / counts, sums[3].real / counts
    change = np.fmax(quantile((power - np.abs(mean) ** 2 - variance * (1 - 1 / counts)).T), 0)
    fullest = np.maximum(sums[0].real.max(axis=0), 1)
    return mean, np.nan_to_num(1 / (variance / counts + change * (1 / counts - 1 / fullest)))


def _trend(basis: np.ndarray, autos: np.ndarray) -> np.ndarray:
    """Return the smooth trend of (N_ant, N_freq) autocorrelations, in which NaN marks a gap.

    Where the band rolls off, a calibrated autocorrelation soars with noise that no dish sees. So the fit is robust.
    """
    logs = np.log(autos)
    fitted = quantile(logs)[:, None]
    for reach in _OUTLYING:
        fitted = trends.trend(basis, logs, 1 / (1 + ((logs - fitted) / reach) ** 2), _FIXED)
    return np.asarray(np.exp(fitted))


class Averages(NamedTuple):
    frequencies: np.ndarray
    matrices: np.ndarray  # (N_freq, N_times, N_ant, N_ant), with NaN for a flag
    weight: np.ndarray  # (N_freq, N_times, N_bl) inverse variances above the diagonal
    distances: np.ndarray  # (N_ant, N_ant) metres
    separations: np.ndarray  # (N_ant, N_ant) a label that pairs share if the same vector joins them

    def at(self, times: np.ndarray) -> "Averages":
        return self._replace(matrices=self.matrices[:, times], weight=self.weight[:, times])

    @property
    def offsets(self) -> np.ndarray:
        return np.asarray(self.frequencies - self.frequencies.mean())

    def polynomials(self, degree: int = _TREND) -> np.ndarray:
        """Return Legendre's polynomials across the band, as columns."""
        return trends.legendre(2 * self.offsets / np.ptp(self.frequencies), degree + 1).T

    def slope_patterns(self) -> np.ndarray:
        """Return (4, N_freq, N_ant) phases that slope across the array in two directions, and those as delays."""
        centring = np.eye(len(self.distances)) - 1 / len(self.distances)
        spread, axes = np.linalg.eigh(-centring @ self.distances**2 @ centring)  # which recovers the positions
        plane = axes[:, -2:] * np.sqrt(len(axes) * np.abs(spread[-2:]) / spread[-1])
        return np.einsum("fp,aq->pqfa", self.polynomials(1), plane).reshape(4, len(self.frequencies), -1)

    def turned(self, slopes: np.ndarray) -> "Averages":
        """Return the data for gains that have these (N_times, 4) amounts of those patterns."""
        factors = np.exp(-1j * slopes @ self.slope_patterns().swapaxes(0, 1)).astype(np.complex64)
        return self._replace(matrices=self.matrices * factors[..., None] * factors[..., None, :].conj())

    @property
    def autos(self) -> np.ndarray:
        """The (N_freq, N_times, N_ant) autocorrelations, with a guess for those that are missing."""
        return filled_autos(np.einsum("ftaa->fta", self.matrices).real)

    def steady_autos(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (N_freq, N_ant) steady part of the autocorrelations, and its smooth trend.

        Each time has a smooth spectrum of its own, so that flags which change with time leave no steps.
        """
        autos = np.einsum("ftaa->fta", self.matrices).real.transpose(1, 2, 0).astype(float)
        known = autos > 0
        autos = np.where(known, autos, 0)
        basis = self.polynomials().T
        trend = _trend(basis, autos.sum(axis=0) / np.where(known.any(axis=0), known.sum(axis=0), np.nan))
        roots = known * np.nan_to_num(trend / np.fmax(autos, trend)) ** _EDGE_POWER
        changes = np.zeros(autos.shape)
        for _ in range(_ALTERNATIONS):
            steady = ((autos - changes) * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
            changes = trends.trend(basis, autos - steady, roots, _FIXED)
            changes -= changes.mean(axis=0)
        is_seen = known.any(axis=0) & (steady > 0)
        trend = filled_autos(np.where(is_seen.any(axis=1), _trend(basis, np.where(is_seen, steady, np.nan)).T, np.nan))
        return np.where(is_seen.T, steady.T, trend), trend

    def without_edges(self) -> "Averages":
        """Return the data with no weight where the band rolls off. An autocorrelation there is not what couples."""
        steady, trend = self.steady_autos()
        is_inside = quantile(steady / trend) < 1 + _OUTLYING[0]
        return self._replace(weight=self.weight * is_inside[:, None, None])

    def horizon(self, margin: float = 0.0) -> BeyondHorizon:
        """Return what weighs the delays beyond the horizon, and beyond this `margin` in seconds too."""
        lengths = upper(self.distances) + margin * SPEED_OF_LIGHT
        return BeyondHorizon(self.frequencies, lengths, np.nan_to_num(upper(self.matrices)), self.weight)

    def weights(self, vis: np.ndarray) -> RedundantWeights:
        return RedundantWeights(self.frequencies, upper(self.distances), upper(self.separations), vis, self.weight)
