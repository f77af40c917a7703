"""Fitting a cable delay to phases across a band. The cold start does so for each antenna, from compiled code."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.jit import helper, inner_loop, kernel

# A gap like that of FM radio says nothing of one side to the other. The joint solve gives the two sides unrelated
# slopes, so the tie of the feeds' slopes must break at the same gaps.
DEEP_TAPER = 12.0  # the shape of a Kaiser window whose sidelobes are 90 dB down
WIDE_GAP = 16e6  # hertz
_OVERSAMPLING = 4
_MIN_CHANNELS = 6


class DelayFitter(NamedTuple):
    """What finds τ in exp(2πi τ ν), for spectra on one set of channels, which may have gaps."""

    offsets: np.ndarray  # (N_freq,) hertz above the lowest channel
    spacing: float  # hertz between the slots of the Fourier transform
    slots: np.ndarray  # (N_freq,) each channel's, with its bits reversed as the transform needs them
    twiddles: np.ndarray  # (2, size) cos and sin of −π j / half at [half + j], for each power of two `half`


@lru_cache(8)
def _fitter(channels: bytes) -> DelayFitter:
    frequencies = np.frombuffer(channels)
    offsets = frequencies - frequencies.min()
    spacing = 1.0
    if len(frequencies) > 1:
        spacing = max(np.abs(np.diff(frequencies)).min(), offsets.max() / (16 * len(frequencies)))
    slots = np.rint(offsets / spacing).astype(int)
    n_bits = int(np.ceil(np.log2(_OVERSAMPLING * (slots.max() + 1))))
    reversed_slots = np.sum([(slots >> bit & 1) << (n_bits - 1 - bit) for bit in range(n_bits)], axis=0)
    angles = np.concatenate([[0], *(-np.pi * np.arange(2**bit) / 2**bit for bit in range(n_bits))])
    return DelayFitter(offsets, float(spacing), reversed_slots, np.array([np.cos(angles), np.sin(angles)]))


def delay_fitter(frequencies: np.ndarray) -> DelayFitter:
    """Return the tables with which delays are fitted on these (N_freq,) frequencies in Hz."""
    return _fitter(frequencies.astype(float).tobytes())


@inner_loop
def _transform(real: np.ndarray, imag: np.ndarray, twiddles: np.ndarray) -> None:
    """Take the Fourier transform in place, of values in bit-reversed order. numba cannot call scipy's."""
    half = 1
    while half < len(real):
        cosines, sines = twiddles[0, half:], twiddles[1, half:]
        for first in range(0, len(real), 2 * half):
            low_real, low_imag = real[first:], imag[first:]
            high_real, high_imag = real[first + half :], imag[first + half :]
            for j in range(half):
                x = high_real[j] * cosines[j] - high_imag[j] * sines[j]
                y = high_real[j] * sines[j] + high_imag[j] * cosines[j]
                high_real[j], high_imag[j] = low_real[j] - x, low_imag[j] - y
                low_real[j], low_imag[j] = low_real[j] + x, low_imag[j] + y
        half *= 2


@helper
def best_delay(fitter: DelayFitter, spectrum: np.ndarray) -> float:
    """Return the best delay in seconds, or NaN unless it stands out from what chance would give."""
    size = fitter.twiddles.shape[1]
    real, imag = np.zeros(size), np.zeros(size)
    n_channels, power = 0, 0.0
    for channel, value in enumerate(spectrum):
        real[fitter.slots[channel]], imag[fitter.slots[channel]] = value.real, value.imag
        n_channels += value != 0
        power += squared(value)
    if n_channels < _MIN_CHANNELS or not power < np.inf:
        return np.nan
    _transform(real, imag, fitter.twiddles)
    heights, peak = real, 0
    for k in range(size):
        heights[k] = math.sqrt(real[k] ** 2 + imag[k] ** 2)
    for k in range(size):
        if heights[k] > heights[peak]:
            peak = k
    if heights[peak] ** 2 < min(math.log(n_channels) + 4, 0.75 * n_channels) * power:
        return np.nan
    left, right = heights[peak - 1], heights[(peak + 1) % size]
    turns = (peak + 0.5 * (right - left) / max(2 * heights[peak] - left - right, 1e-300)) / size
    return (turns - np.rint(turns)) / fitter.spacing


@kernel
def _best_delays(fitter: DelayFitter, spectra: np.ndarray, delays: np.ndarray) -> None:
    for row in range(len(spectra)):
        delays[row] = best_delay(fitter, spectra[row])


def ramps(fitter: DelayFitter, spectra: np.ndarray) -> np.ndarray:
    """Return the phases 2πτν of the best delay of each of (N, N_freq) spectra, or NaN for one that shows none."""
    delays = np.empty(len(spectra))
    _best_delays(fitter, np.ascontiguousarray(spectra, complex), delays)
    return 2 * np.pi * np.outer(delays, fitter.offsets)


def unit(values: np.ndarray) -> np.ndarray:
    """Return the values' phase factors. Zero stays zero."""
    size = np.abs(values)
    return values / np.where(size > 0, size, 1)
