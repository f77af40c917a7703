"""How far gains across a band are from the truth, and how much foreground power that leaks."""

from typing import Any

import numpy as np
from scipy.signal import get_window

from corrcal.model.groups import Groups
from corrcal.model.units import ARCMINUTE, SPEED_OF_LIGHT
from corrcal_validation.metrics.alignment import align, match_phase
from corrcal_validation.simulation.observations import Simulated

_BUFFER = 200e-9  # beyond the horizon, to clear the window's main lobe


def delay_power(spectra: np.ndarray) -> np.ndarray:
    """Along the first axis, through a Blackman-Harris window, such that a constant 1 has a peak of 1."""
    window = get_window("blackmanharris", len(spectra))[:, None]
    return np.abs(np.fft.fft(spectra * window, axis=0) / window.sum()) ** 2


def band_errors(uvcal: Any, simulated: Simulated, groups: Groups) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Metrics and delay spectra of the first time and feed. A flagged gain counts as the value that it holds."""
    frequencies, gains, truth = uvcal.freq_array, uvcal.gain_array[:, :, 0, 0].T, simulated.gains[:, :, 0, 0].T
    aligned = align(gains, truth, groups, frequencies[:, None])
    ratio = truth / match_phase(gains, truth)

    foregrounds = simulated.true_vis[0][:, groups.ant1, groups.ant2]
    leaked = delay_power((ratio[:, groups.ant1] * ratio[:, groups.ant2].conj() - 1) * foregrounds)
    delays, peak = (
        np.fft.fftfreq(len(frequencies), frequencies[1] - frequencies[0]),
        delay_power(foregrounds).max(axis=0).mean(),
    )
    beyond = np.abs(delays)[:, None] > groups.lengths[groups.index] / SPEED_OF_LIGHT + _BUFFER
    values = {
        "gain_error": np.sqrt((np.abs(1 / ratio - 1) ** 2).mean()),
        "relative_gain_error": np.sqrt((np.abs(aligned.gains / truth - 1) ** 2).mean()),
        "flux_scale_error": np.median(np.abs(aligned.scale - 1)),
        "pointing_arcmin": np.median(np.hypot(*aligned.pointing.T)) / ARCMINUTE,
        "leakage": leaked[beyond].mean() / peak,
    }
    spectra = {
        "delay_ns": delays * 1e9,
        "gain_error_power": delay_power(1 / ratio - 1).mean(axis=1),
        "leaked_power": leaked.mean(axis=1) / peak,
    }
    return values, spectra
