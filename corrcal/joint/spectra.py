"""Stationary Gaussian processes across a band, described by their power in delay.

A spectrum is given on a grid of delays, in the units in which white noise of variance σ² has the power σ² everywhere.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import get_lapack_funcs
from scipy.ndimage import gaussian_filter1d

_OVERSAMPLING = 2
_CONDITION = 1e-13  # of a covariance's diagonal is added to it, so that rounding leaves it positive


def inverse(covariance: np.ndarray) -> np.ndarray:
    """Of a positive definite matrix."""
    factorise, invert = get_lapack_funcs(("potrf", "potri"), (covariance,))
    diagonal, padded = covariance.diagonal().real, np.array(covariance, order="F")
    np.fill_diagonal(padded, diagonal + _CONDITION * len(diagonal) * np.median(diagonal))
    factor, failed = factorise(padded, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance across the band is not positive definite")
    lower = invert(factor, lower=True, overwrite_c=True)[0]
    whole = lower + lower.conj().T
    np.fill_diagonal(whole, lower.diagonal())
    return np.asarray(whole)


def zeroed(values: np.ndarray) -> np.ndarray:
    """With zero for NaN. numpy's `nan_to_num` would keep the other part of a complex number."""
    return np.where(np.isnan(values), 0, values)


def without(precision: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The precision of the other channels, with zeros for the `missing`."""
    if not missing.any():
        return precision
    columns = precision[:, missing]
    left = precision - columns @ np.linalg.solve(columns[missing], columns.conj().T)
    left[missing] = left[:, missing] = 0
    return np.asarray(left)


def filled(values: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """With each NaN replaced by what the other channels lead one to expect."""
    missing, values = np.isnan(values), zeroed(values)
    if missing.any():
        values[missing] = -np.linalg.solve(precision[np.ix_(missing, missing)], precision[missing] @ values)
    return values


def projected(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The least-squares fit of orthonormal columns to each row, whose NaNs are left out. It is tame across gaps."""
    known, fitted = ~np.isnan(values), zeroed(values) @ basis
    ridge = np.diag(1e-9 * np.arange(1, basis.shape[1] + 1) ** 2)
    for row in np.flatnonzero(~known.all(axis=1) & known.any(axis=1)):
        fitted[row] = np.linalg.solve(basis[known[row]].T @ basis[known[row]] + ridge, fitted[row])
    return np.asarray(fitted @ basis.T)


@dataclass(frozen=True, eq=False)
class Grid:
    """Some of a band's evenly spaced channels. Arrays have them, or the delays, on their last axis."""

    slots: np.ndarray  # increasing channel numbers
    n_slots: int
    spacing: float  # hertz

    def only(self, kept: np.ndarray) -> "Grid":
        return Grid(self.slots[kept], self.n_slots, self.spacing)

    @property
    def resolution(self) -> float:
        """Seconds."""
        return 1 / (self.n_slots * self.spacing)

    @cached_property
    def delays(self) -> np.ndarray:
        return np.asarray(fft.fftfreq(fft.next_fast_len(_OVERSAMPLING * self.n_slots), self.spacing))

    @cached_property
    def offsets(self) -> np.ndarray:
        """Hertz from the middle of the band."""
        return (self.slots - (self.n_slots - 1) / 2) * self.spacing

    @cached_property
    def _lags(self) -> np.ndarray:
        return np.subtract.outer(self.slots, self.slots) % len(self.delays)

    def covariance(self, power: np.ndarray, real: bool = False) -> np.ndarray:
        """With `real`, that of the spectrum's even part."""
        correlation = fft.ifft(power)
        return np.asarray((correlation.real if real else correlation).take(self._lags))

    def transform(self, values: np.ndarray, oversampling: int = 1) -> np.ndarray:
        """e(τ)†values at each delay, where e is a wave of unit amplitude."""
        placed = np.zeros((*values.shape[:-1], self.n_slots), values.dtype)
        placed[..., self.slots] = values
        return np.asarray(fft.fft(placed, oversampling * len(self.delays)))

    def sensitivity(self, precision: np.ndarray, oversampling: int = 1) -> np.ndarray:
        """e(τ)† precision e(τ) at each delay."""
        size, lags = len(self.delays), self._lags.ravel()
        sums = np.bincount(lags, precision.real.ravel(), size).astype(complex)
        if np.iscomplexobj(precision):
            sums += 1j * np.bincount(lags, precision.imag.ravel(), size)
        found = np.asarray(fft.hfft(sums[: self.n_slots], oversampling * size))
        return np.maximum(found, 1e-15 * found.max())

    def periodogram(self, values: np.ndarray, taper: float = 6.0) -> np.ndarray:
        """Through a Kaiser window of that shape."""
        window = np.kaiser(self.n_slots + 2, taper)[1:-1][self.slots]
        return np.abs(self.transform(values * window)) ** 2 / (window @ window)

    def smoothed(self, power: np.ndarray, bins: float) -> np.ndarray:
        """By a Gaussian whose width is so many times the resolution."""
        return np.asarray(gaussian_filter1d(power, bins * len(self.delays) / self.n_slots, mode="wrap"))

    def improved(self, power: np.ndarray, precision: np.ndarray, rows: np.ndarray, bins: float) -> np.ndarray:
        """One step from `power`, whose covariance has this inverse, to the most likely spectrum of `rows`.

        Unlike a periodogram's, its dynamic range does not suffer from gaps.
        """
        found = np.mean(np.abs(self.transform(rows @ precision.T)) ** 2, axis=0)
        return power * self.smoothed(found * power, bins) / self.smoothed(self.sensitivity(precision) * power, bins)

    def slow_basis(self, delay: float, fewest: int = 3) -> np.ndarray:
        """(N, n) orthonormal polynomials that span the delays up to about this one."""
        n = min(max(int(np.ceil(np.pi * delay / self.resolution)) + 1, fewest), len(self.slots))
        scaled = self.offsets / (self.n_slots * self.spacing / 2)
        return np.asarray(np.linalg.qr(np.polynomial.legendre.legvander(scaled, n - 1))[0])


def mirrored(power: np.ndarray) -> np.ndarray:
    """At the opposite delays."""
    return np.roll(power[..., ::-1], 1, axis=-1)


def even(power: np.ndarray) -> np.ndarray:
    return (power + mirrored(power)) / 2


def information(signal: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """How well a factor at each delay is measured, from the spectra of what it multiplies and of the errors."""
    found = fft.ifft(fft.fft(signal).conj() * fft.fft(1 / errors)).real / signal.shape[-1]
    return np.asarray(np.maximum(found, 0))
