"""What a correlator records of the visibilities that reach the signal chain."""

from typing import NamedTuple

import numpy as np

from corrcal_validation.simulation.chain import NOISE_FLOOR, Chain
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.instrument import draw_noise


class Noise(NamedTuple):
    n_independent: float  # samples in an integration, which set the noise through the radiometer equation
    receiver_power: np.ndarray  # (N_freq, 1) in Jy, before each antenna's own factor
    receiver_noise: float  # the mean of that factor


def noise_level(simulation: Simulation, sky_power: np.ndarray, level: float, frequencies: np.ndarray) -> Noise:
    """Return the noise for (N_times, N_freq, N_ant) autocorrelations of the sky, and a mean visibility of `level`."""
    if simulation.sefd_jy:
        power = np.full((len(frequencies), 1), simulation.sefd_jy / 2)
        return Noise(simulation.channel_width * simulation.cadence_s, power, 1.0)
    n_independent = float((1 + simulation.receiver_noise) * sky_power.mean() * simulation.snr / level) ** 2
    # A receiver's noise is smooth, so it follows the slope of the sky's spectrum and none of its wiggles.
    scaled = np.log(frequencies / frequencies[0])
    slope = np.polyfit(scaled, np.log(np.abs(sky_power).mean(axis=(0, 2))), min(len(scaled) - 1, 1))
    return Noise(n_independent, np.exp(np.polyval(slope, scaled))[:, None], simulation.receiver_noise)


def recorded(
    simulation: Simulation,
    arriving: np.ndarray,
    chain: Chain,
    time: int,
    alive: np.ndarray,
    noise: Noise,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the (2, N_freq, N_pairs) visibilities that a chain records of those `arriving`, with and without noise.

    The noise obeys the radiometer equation, in the autocorrelations too. So xy has the variance auto_x(1) auto_y(2) /
    N, independently of the other products. The receivers' noise joins after any feed leakage.
    """
    first, second = np.triu_indices(len(alive))
    is_auto = first == second
    dish = chain.dish.T * alive
    after = chain.after[:, :, time].T
    # A dead antenna that has no receiver noise would give zeros, and be no test of a calibrator.
    receiver = np.where(alive, chain.receiver, np.maximum(chain.receiver, 1.0)) * noise.receiver_power
    vis = arriving * (dish[:, first] * dish[:, second].conj())
    power = np.abs(vis[:, is_auto].real + receiver)
    if simulation.band_edges:
        power = power + NOISE_FLOOR * (power * np.abs(after) ** 2).mean(axis=0) / np.abs(after) ** 2
    vis[:, is_auto] = power
    draws = draw_noise(rng, vis.shape)
    draws[:, is_auto] = np.sqrt(2) * draws[:, is_auto].real
    vis = np.array([vis + np.sqrt(power[:, first] * power[:, second] / noise.n_independent) * draws, vis])
    vis *= after[:, first] * after[:, second].conj()
    vis[..., is_auto] = np.abs(vis[..., is_auto]) * chain.false_ripple.T
    return np.asarray(vis)
