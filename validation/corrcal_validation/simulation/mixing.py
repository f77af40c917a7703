"""What no gain can undo: coupling, crosstalk and interference, from hera_sim's models."""

import numpy as np

from corrcal.io.offline import offline
from corrcal_validation import hera_extra

_CROSSTALK_DELAYS = 700.0, 1300.0  # ns, as on HERA
_BURST, _BURST_SCATTER = 100.0, 20.0  # over the mean visibility


def coupling_matrix(positions: np.ndarray, frequencies: np.ndarray, reflection: float) -> np.ndarray:
    """Return the (N_freq, N_ant, N_ant) share X = iΓ λ/(4πb) exp(2πi b/λ) of another's voltage that each antenna gets.

    Γ is the feeds' `reflection`, and b their distance. Towards each other the antennas are taken as isotropic, because
    an analytic beam says nothing true of the horizon.
    """
    hera_extra.require("simulating coupling")
    from hera_sim.sigchain import MutualCoupling
    from pyuvdata import UniformBeam

    with offline():
        both_feeds = MutualCoupling.build_coupling_matrix(
            freqs=frequencies / 1e9,
            array_layout=dict(enumerate(positions)),
            uvbeam=UniformBeam(),
            reflection=np.full(len(frequencies), reflection),
            omega_p=np.full(len(frequencies), 4 * np.pi),
        )
    return np.array(both_feeds[0, :, ::2, ::2])


def coupled(vis: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return V + XV + (XV)†, which is coupling to first order, for (N_times, N_freq, N_pairs) of the upper triangle."""
    first, second = np.triu_indices(matrix.shape[1])
    out = vis.astype(complex)
    square = np.empty(matrix.shape, complex)
    for integration in out:
        square[:, second, first], square[:, first, second] = integration.conj(), integration
        added = matrix @ square
        integration += added[:, first, second] + added[:, second, first].conj()
    return out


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
