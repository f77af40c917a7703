"""The 21 cm signal: a Gaussian field that is fixed on the sky, and whose power is a power law in k."""

import numpy as np
from scipy import fft

from corrcal.array.units import SPEED_OF_LIGHT, jansky_per_kelvin
from corrcal_validation.simulation import cosmology
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.summation import Spectra

PIVOT = 0.2  # h/Mpc: the k at which the power is `signal_power`
FIDUCIAL_POWER = 2 * np.pi**2 * 25 / PIVOT**3  # Δ² = 25 mK² there, which is typical of models of reionisation
_PIXELS = 4  # nside for each wavelength across the dish, which puts about 50 pixels in its beam


def power_law(k: np.ndarray, index: float) -> np.ndarray:
    """Return P(k) over its value at the pivot, for k in h/Mpc."""
    return np.asarray((k / PIVOT) ** index)


def draw_signal(
    simulation: Simulation, frequencies: np.ndarray, shortest: float, rng: np.random.Generator
) -> tuple[np.ndarray, Spectra]:
    """Return the ICRS directions of the signal's pixels, and their spectra in Jy.

    White voxels have a variance of the power over their volume. The power law is then imposed along the line of sight,
    with the k⊥ of the `shortest` baseline in metres: beyond the horizon, k⊥ is a few percent of k at most.
    """
    import healpy

    nside = max(int(_PIXELS * simulation.dish * frequencies[-1] / SPEED_OF_LIGHT), 16)
    area = healpy.nside2pixarea(nside)
    across, along = cosmology.distances(frequencies)
    kelvin = 1e-3 * np.sqrt(simulation.signal_power / (across**2 * area * along * simulation.channel_width))
    jansky = (kelvin * jansky_per_kelvin(frequencies) * area)[:, None]
    voxels = rng.standard_normal((len(frequencies), 12 * nside**2), np.float32)
    if simulation.signal_index:
        delays = fft.rfftfreq(len(frequencies), simulation.channel_width)
        k = np.hypot(*cosmology.wavenumbers(frequencies.mean(), shortest, delays))
        shape = np.sqrt(power_law(k, simulation.signal_index)).astype(np.float32)
        voxels = fft.irfft(fft.rfft(voxels, axis=0) * shape[:, None], len(frequencies), axis=0)
    directions = np.transpose(healpy.pix2vec(nside, np.arange(voxels.shape[1])))
    return directions, lambda rows: jansky * voxels[:, rows]
