"""The 21 cm signal: a Gaussian field that is fixed on the sky, and whose power is a power law or a table."""

from functools import partial

import numpy as np
from scipy import fft

from corrcal.array.units import SPEED_OF_LIGHT, jansky_per_kelvin
from corrcal.errors import InputError
from corrcal.io.sky.tables import read_table
from corrcal.spectrum import cosmology
from corrcal.spectrum.probes import Shape
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.summation import Spectra

PIVOT = 0.2  # h/Mpc: the k at which the power is `signal_power`
FIDUCIAL_POWER = 2 * np.pi**2 * 25 / PIVOT**3  # Δ² = 25 mK² there, which is typical of models of reionisation
_K, _POWER = "k|wavenumber", "p|pk|power"
_PIXELS = 4  # nside for each wavelength across the dish, which puts about 50 pixels in its beam


def power_law(k: np.ndarray, index: float) -> np.ndarray:
    """Return P(k) over its value at the pivot, for k in h/Mpc."""
    return np.asarray((k / PIVOT) ** index)


def read_signal(path: str) -> Shape:
    """Return the P(k) of a table, as a power law between its rows and as a constant beyond them."""
    table = read_table(path, "signal file", (_K, _POWER), "k and P")
    columns = table.require(_K, "k"), table.require(_POWER, "P")
    if any("mpc" in column.unit.lower() and "h" not in column.unit.lower() for column in columns):
        raise InputError(f"{path} must give k in h/Mpc and P in mK² (Mpc/h)³: convert its columns")
    k, power = (column.numbers() for column in columns)
    unusable = ~((k > 0) & (power > 0) & np.isfinite(k + power))
    if unusable.any():
        raise InputError(f"{path}: data row {unusable.argmax() + 1} lacks a positive k or P: correct or remove it")
    if len(np.unique(k)) < max(len(k), 2):
        raise InputError(f"{path} needs at least two rows, each with its own k")
    logs = np.log([k, power])[:, np.argsort(k)]
    return lambda wanted: np.exp(np.interp(np.log(wanted), *logs))


def signal_of(simulation: Simulation) -> tuple[float, Shape]:
    """Return the signal's P(k) as a power in mK² (Mpc/h)³, which is zero for none, and the shape that it multiplies."""
    if simulation.signal_file:
        return 1.0, read_signal(simulation.signal_file)
    return simulation.signal_power, partial(power_law, index=simulation.signal_index)


def draw_signal(
    simulation: Simulation, frequencies: np.ndarray, shortest: float, rng: np.random.Generator
) -> tuple[np.ndarray, Spectra]:
    """Return the ICRS directions of the signal's pixels, and their spectra in Jy.

    White voxels have a variance of the power over their volume. The shape is then imposed along the line of sight,
    with the k⊥ of the `shortest` baseline in metres: beyond the horizon, k⊥ is a few percent of k at most.
    """
    import healpy

    power, shape_at = signal_of(simulation)
    nside = max(int(_PIXELS * simulation.dish * frequencies[-1] / SPEED_OF_LIGHT), 16)
    area = healpy.nside2pixarea(nside)
    across, along = cosmology.distances(frequencies)
    kelvin = 1e-3 * np.sqrt(power / (across**2 * area * along * simulation.channel_width))
    jansky = (kelvin * jansky_per_kelvin(frequencies) * area)[:, None]
    voxels = rng.standard_normal((len(frequencies), 12 * nside**2), np.float32)
    if simulation.signal_index or simulation.signal_file:
        delays = fft.rfftfreq(len(frequencies), simulation.channel_width)
        k = np.hypot(*cosmology.wavenumbers(frequencies.mean(), shortest, delays))
        shape = np.sqrt(shape_at(k)).astype(np.float32)
        voxels = fft.irfft(fft.rfft(voxels, axis=0) * shape[:, None], len(frequencies), axis=0)
    directions = np.transpose(healpy.pix2vec(nside, np.arange(voxels.shape[1])))
    return directions, lambda rows: jansky * voxels[:, rows]
