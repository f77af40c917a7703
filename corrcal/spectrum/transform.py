"""The window and the delays that every transform to delay uses."""

import numpy as np
from scipy.signal import get_window


def window(n_channels: int) -> np.ndarray:
    """Return the (N_freq,) Blackman–Harris window."""
    return np.asarray(get_window("blackmanharris", n_channels))


def delays_of(frequencies: np.ndarray) -> np.ndarray:
    """Return the delays in seconds, in the order of an FFT, for evenly spaced frequencies in hertz."""
    return np.fft.fftfreq(len(frequencies), abs(frequencies[-1] - frequencies[0]) / max(len(frequencies) - 1, 1) or 1)
