"""A band's evenly spaced channels, and the delays that go with them.

A *spectrum* is power as a function of delay, in units in which white noise of variance σ² has the power σ² everywhere.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from corrcal.array.trends import legendre

_OVERSAMPLING = 2
_TAPER = 9.0  # the shape of a Kaiser window whose sidelobes are 66 dB down


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays have the channels, or the delays, on their last axis."""

    slots: np.ndarray  # the increasing numbers of the channels, among which some may be absent
    spacing: float  # hertz

    @property
    def n_slots(self) -> int:
        return int(self.slots[-1]) + 1

    @property
    def resolution(self) -> float:
        """The difference of delays that the band can tell apart, in seconds."""
        return 1 / (self.n_slots * self.spacing)

    @cached_property
    def delays(self) -> np.ndarray:
        """In seconds, and in the order of a Fourier transform."""
        return np.asarray(fft.fftfreq(fft.next_fast_len(_OVERSAMPLING * self.n_slots), self.spacing))

    @cached_property
    def offsets(self) -> np.ndarray:
        """Hertz from the middle of the band."""
        return (self.slots - (self.n_slots - 1) / 2) * self.spacing

    @cached_property
    def places(self) -> np.ndarray:
        """Each channel's place in the band, from −1 to 1."""
        return 2 * self.resolution * self.offsets

    @cached_property
    def _lags(self) -> np.ndarray:
        return np.subtract.outer(self.slots, self.slots) % len(self.delays)

    def covariance(self, power: np.ndarray, real: bool = False) -> np.ndarray:
        """Return the covariance between channels that has this spectrum. With `real`, it has the even part of it."""
        correlation = fft.ifft(power)
        return np.asarray((correlation.real if real else correlation).take(self._lags))

    def transform(self, values: np.ndarray, oversampling: int = 1) -> np.ndarray:
        """Return e(τ)† values at each delay, where e(τ) is a wave exp(2πiντ)."""
        placed = np.zeros((*values.shape[:-1], oversampling * len(self.delays)), np.result_type(values, np.complex64))
        placed[..., self.slots if len(self.slots) < self.n_slots else slice(self.n_slots)] = values
        return np.asarray(fft.fft(placed, overwrite_x=True))

    def filtered(self, power: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return `covariance(power) @ values` for each row, without forming the matrix."""
        return np.asarray(fft.ifft(power * self.transform(values))[..., self.slots])

    def sensitivity(self, precision: np.ndarray, oversampling: int = 1) -> np.ndarray:
        """Return e(τ)† precision e(τ) at each delay."""
        size = len(self.delays)
        sums = np.bincount(self._lags.ravel(), precision.real.ravel(), size).astype(complex)
        if np.iscomplexobj(precision):
            sums += 1j * np.bincount(self._lags.ravel(), precision.imag.ravel(), size)
        sensitivity = np.asarray(fft.hfft(sums[: self.n_slots], oversampling * size))
        return np.maximum(sensitivity, 1e-15 * sensitivity.max() + 1e-300)

    def periodogram(self, values: np.ndarray, taper: float = _TAPER) -> np.ndarray:
        """Return a rough spectrum of each row. Gaps, which must be zero, spread its power over all delays."""
        window = np.kaiser(self.n_slots + 2, taper)[1:-1][self.slots]
        return np.abs(self.transform(values * window)) ** 2 / (window @ window)

    def smoothed(self, power: np.ndarray) -> np.ndarray:
        """Return a spectrum that is smoothed over about the band's resolution."""
        return np.asarray(gaussian_filter1d(power, 0.7 * len(self.delays) / self.n_slots, mode="wrap"))

    def polynomials(self, count: int) -> np.ndarray:
        return legendre(self.places, count)

    def slow_basis(self, delay: float) -> np.ndarray:
        """Return orthonormal rows that span the delays up to about this one, and a parabola at least."""
        count = max(int(np.ceil(np.pi * delay / self.resolution)) + 1, 3)
        return np.asarray(np.linalg.qr(self.polynomials(count).T)[0].T)


def mirrored(power: np.ndarray) -> np.ndarray:
    """Return the spectrum at the opposite delays."""
    return np.roll(power[..., ::-1], 1, axis=-1)


def even(power: np.ndarray) -> np.ndarray:
    return (power + mirrored(power)) / 2


def information(signal: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return how well a factor at each delay is measured, from the spectra of what it multiplies and of the errors."""
    correlation = fft.ifft(fft.fft(signal).conj() * fft.fft(1 / errors)).real / signal.shape[-1]
    return np.asarray(np.maximum(correlation, 0))
