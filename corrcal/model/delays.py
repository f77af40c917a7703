"""Fitting a cable delay to phases across a band."""

import numpy as np
from scipy import fft

_OVERSAMPLING = 4
_MIN_CHANNELS = 6


class DelayFitter:
    """Finds τ in exp(2πi τ ν) for spectra on one set of channels, which may have gaps."""

    def __init__(self, frequencies: np.ndarray) -> None:
        self.offsets = frequencies - frequencies.min()
        self._spacing = 1.0
        if len(frequencies) > 1:
            self._spacing = max(np.abs(np.diff(frequencies)).min(), self.offsets.max() / (16 * len(frequencies)))
        self._slots = np.rint(self.offsets / self._spacing).astype(int)
        self._size = fft.next_fast_len(_OVERSAMPLING * (int(self._slots.max()) + 1))

    def ramp(self, spectrum: np.ndarray) -> np.ndarray | None:
        """The phase 2πτν of the best delay, or None unless it stands out from what chance would give."""
        n = np.count_nonzero(spectrum)
        if n < _MIN_CHANNELS or not np.isfinite(spectrum).all():
            return None
        grid = np.zeros(self._size, complex)
        grid[self._slots] = spectrum
        height = np.abs(fft.fft(grid))
        peak = int(height.argmax())
        if height[peak] ** 2 < min(np.log(n) + 4, 0.75 * n) * np.vdot(spectrum, spectrum).real:
            return None
        left, right = height[peak - 1], height[(peak + 1) % self._size]
        turns = (peak + 0.5 * (right - left) / max(2 * height[peak] - left - right, 1e-300)) / self._size
        return 2 * np.pi * (turns - np.rint(turns)) / self._spacing * self.offsets


def unit(values: np.ndarray) -> np.ndarray:
    """Phasors; zero stays zero."""
    size = np.abs(values)
    return values / np.where(size > 0, size, 1)
