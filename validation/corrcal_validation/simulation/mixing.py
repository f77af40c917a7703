"""Crosstalk and interference, which no gain can undo, from hera_sim's models."""

import numpy as np

from corrcal_validation import hera_extra

_CROSSTALK_DELAYS = 700.0, 1300.0  # ns, as on HERA
_BURST, _BURST_SCATTER = 100.0, 20.0  # over the mean visibility


def crosstalk(n_pairs: int, frequencies: np.ndarray, amplitude: float, rng: np.random.Generator) -> np.ndarray:
    """(N_freq, N_pairs) factors by which the first antenna's autocorrelation enters each baseline."""
    hera_extra.require("simulating crosstalk")
    from hera_sim.sigchain import CrossCouplingCrosstalk

    model = CrossCouplingCrosstalk(amp=amplitude, rng=rng)
    ones = np.ones((1, len(frequencies)))
    return np.transpose(
        [model(frequencies / 1e9, ones, dly=delay)[0] for delay in rng.uniform(*_CROSSTALK_DELAYS, n_pairs)]
    )


def bursts(n_times: int, frequencies: np.ndarray, chance: float, rng: np.random.Generator) -> np.ndarray:
    """(N_times, N_freq) power of interference, over the mean visibility."""
    if not chance:
        return np.zeros((n_times, len(frequencies)))
    hera_extra.require("simulating interference")
    from hera_sim.rfi import Scatter

    model = Scatter(scatter_chance=chance, scatter_strength=_BURST, scatter_std=_BURST_SCATTER, rng=rng)
    return np.abs(model(np.arange(n_times), frequencies / 1e9))
