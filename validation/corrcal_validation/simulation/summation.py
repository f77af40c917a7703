"""A sky's visibilities across a band, through unequal beams: V₁₂ = ½ Σ S E₁ E₂ exp(2πi (x₂ − x₁)·s/λ).

As in matvis, they are a product of the antennas' responses to every source. Here each channel's phases follow from
the last one's by a multiplication, which is what makes a band cheap. The product is in single precision, and is
summed in double.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import cgemm, cherk

from corrcal.core.kernels.jit import kernel
from corrcal.model.beam import Beam
from corrcal.model.units import wavenumber
from corrcal_validation.simulation.antenna_beams import AntennaBeams

Spectra = Callable[[np.ndarray], np.ndarray]  # the numbers of some sources -> their Stokes I, (N_freq, N)
_IN_CACHE, _FEWEST = 12_000, 512  # responses that are made at once, and the fewest sources among them
_BEAM_VALUES = 20_000_000  # that a beam file is asked for at once, since each call is slow


@kernel
def _responses(waves: np.ndarray, steps: np.ndarray, voltages: np.ndarray, roots: np.ndarray, out: np.ndarray) -> None:
    """out = waves × voltages × roots, and then waves ×= steps. Both hold real and imaginary parts as planes."""
    for i in range(len(out)):
        real, imag, cosine, sine = waves[0, i], waves[1, i], steps[0, i], steps[1, i]
        beam, row = voltages[i % len(voltages)], out[i]
        for j in range(len(roots)):
            x, y, size = real[j], imag[j], beam[j] * roots[j]
            row[2 * j], row[2 * j + 1] = x * size, y * size
            real[j], imag[j] = x * cosine[j] - y * sine[j], x * sine[j] + y * cosine[j]


def _phasors(paths: np.ndarray, frequency: float) -> np.ndarray:
    return np.array([np.cos(phases := wavenumber(frequency) * paths), np.sin(phases)])


def visibilities(
    positions: np.ndarray, directions: np.ndarray, spectra: Spectra, beams: AntennaBeams, frequencies: np.ndarray
) -> np.ndarray:
    """(N_freq, N_ant, N_ant) for sources in east-north-up `directions`. Fluxes may be negative."""
    n, up = len(positions), np.flatnonzero(directions[:, 2] > 0)
    total, spacings = np.zeros((len(frequencies), n, n), complex), np.diff(frequencies, append=np.nan)
    at_once = max(_IN_CACHE // n, _FEWEST)
    if isinstance(beams.pattern, Beam):
        at_once = max(min(_BEAM_VALUES // (len(frequencies) * len(beams.widths)), _BEAM_VALUES // (8 * n)), 1)
    for first in range(0, len(up), at_once):
        rows = up[first : first + at_once]
        paths, flux = positions @ directions[rows].T, spectra(rows) / 2
        voltages, roots = beams.voltages(directions[rows], frequencies), np.sqrt(np.abs(flux))
        waves, responses = _phasors(paths, frequencies[0]), np.empty(paths.shape, np.complex64)
        steps, spacing, signed = np.zeros(waves.shape), np.inf, (flux < 0).any()
        for channel in range(len(frequencies)):
            if abs(spacings[channel] - spacing) > 1e-3:
                steps = _phasors(paths, spacing := spacings[channel])
            _responses(waves, steps, voltages(channel), roots[channel], responses.view(np.float32))
            if signed:
                total[channel] += cgemm(1, responses.T, (responses * np.sign(flux[channel], dtype="f4")).T, trans_a=2)
            else:
                total[channel] += cherk(1, responses.T, trans=2)
    for matrix in total:  # only the upper triangle is sure to be filled
        matrix[:] = np.triu(matrix) + np.triu(matrix, 1).conj().T
    return total
