"""A sky's visibilities across a band, through unequal beams: V₁₂ = ½ Σ S E₁ E₂ exp(2πi (x₂ − x₁)·s/λ).

As in matvis, they are a product of the antennas' responses to every source. Here each channel's phases follow from
the last one's by a multiplication, which is what makes a band cheap. The product is in single precision, and is
summed in double.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import cgemm, cherk

from corrcal.array.units import wavenumber
from corrcal.core.kernels.jit import kernel
from corrcal.sky.beam import Beam
from corrcal_validation.simulation.antenna_beams import AntennaBeams

Spectra = Callable[[np.ndarray], np.ndarray]  # the numbers of some sources -> their Stokes I, (N_freq, N)
_IN_CACHE, _FEWEST = 12_000, 512  # responses that are made at once, and the fewest sources among them
_BEAM_VALUES = 20_000_000  # that a beam file is asked for at once, since each call is slow


@kernel
def _responses(waves: np.ndarray, steps: np.ndarray, voltages: np.ndarray, roots: np.ndarray, out: np.ndarray) -> None:
    """out = waves × voltages × roots, and then waves ×= steps. Both hold real and imaginary parts as planes."""
    for i in range(len(out)):
        real = waves[0, i]
        imag = waves[1, i]
        cosine = steps[0, i]
        sine = steps[1, i]
        beam = voltages[i % len(voltages)]
        row = out[i]
        for j in range(len(roots)):
            x = real[j]
            y = imag[j]
            size = beam[j] * roots[j]
            row[2 * j], row[2 * j + 1] = x * size, y * size
            real[j], imag[j] = x * cosine[j] - y * sine[j], x * sine[j] + y * cosine[j]


def _phasors(paths: np.ndarray, frequency: float) -> np.ndarray:
    phases = wavenumber(frequency) * paths
    return np.array([np.cos(phases), np.sin(phases)])


def visibilities(
    positions: np.ndarray, directions: np.ndarray, spectra: Spectra, beams: AntennaBeams, frequencies: np.ndarray
) -> np.ndarray:
    """Return one feed's (N_freq, N_ant, N_ant) visibilities in Jy.

    `positions` is (N_ant, 3) in metres, and `directions` holds the sources' (N, 3) unit vectors. Both are east, north
    and up. `frequencies` are in hertz. Fluxes may be negative.
    """
    n_antennas = len(positions)
    above_horizon = np.flatnonzero(directions[:, 2] > 0)
    total = np.zeros((len(frequencies), n_antennas, n_antennas), complex)
    spacings = np.diff(frequencies, append=np.nan)
    at_once = max(_IN_CACHE // n_antennas, _FEWEST)
    if isinstance(beams.pattern, Beam):
        at_once = max(min(_BEAM_VALUES // (len(frequencies) * len(beams.widths)), _BEAM_VALUES // (8 * n_antennas)), 1)
    for first in range(0, len(above_horizon), at_once):
        rows = above_horizon[first : first + at_once]
        paths = positions @ directions[rows].T
        flux = spectra(rows) / 2
        voltages = beams.voltages(directions[rows], frequencies)
        roots = np.sqrt(np.abs(flux))
        waves = _phasors(paths, frequencies[0])
        responses = np.empty(paths.shape, np.complex64)
        steps = np.zeros(waves.shape)
        spacing = np.inf
        has_negative_flux = (flux < 0).any()
        for channel in range(len(frequencies)):
            if abs(spacings[channel] - spacing) > 1e-3:
                spacing = spacings[channel]
                steps = _phasors(paths, spacing)
            _responses(waves, steps, voltages(channel), roots[channel], responses.view(np.float32))
            if has_negative_flux:
                total[channel] += cgemm(1, responses.T, (responses * np.sign(flux[channel], dtype="f4")).T, trans_a=2)
            else:
                total[channel] += cherk(1, responses.T, trans=2)
    for matrix in total:  # only the upper triangle is sure to be filled
        matrix[:] = np.triu(matrix) + np.triu(matrix, 1).conj().T
    return total
