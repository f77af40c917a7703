"""A sky's visibilities across a band: V₁₂ = Σ E₁ C E₂ᴴ exp(2πi (x₂ − x₁)·s/λ), for beams E and the coherency C.

As in matvis, they are a product of the feeds' responses to every source. Here each channel's phases follow from
the last one's by a multiplication, which is what makes a band cheap. The product is in single precision, and is
summed in double.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import cgemm, cherk

from corrcal.array.units import wavenumber
from corrcal.core.kernels.jit import kernel
from corrcal.sky.beam import Beam
from corrcal_validation.simulation import site
from corrcal_validation.simulation.antenna_beams import AntennaBeams
from corrcal_validation.simulation.field_beams import Beams
from corrcal_validation.simulation.polarized_sources import Fractions

Spectra = Callable[[np.ndarray], np.ndarray]  # the numbers of some sources -> their Stokes I, (N_freq, N)
_IN_CACHE, _FEWEST = 12_000, 512  # antennas times sources that are summed at once, and the fewest sources among them
_BEAM_VALUES = 20_000_000  # that a file of power is asked for at once, since each call is slow


class Layer(NamedTuple):
    """One part of the sky as point sources: the catalogue, the diffuse map, the 21 cm signal or the Sun."""

    icrs: np.ndarray  # (N, 3) unit vectors
    spectra: Spectra
    kept: np.ndarray | float = 1.0  # the share of each pair's visibility that the map's pixels resolve
    fractions: Fractions | None = None  # of Stokes Q, U and V, if it is polarised


@kernel
def _responses(waves: np.ndarray, steps: np.ndarray, beams: np.ndarray, roots: np.ndarray, out: np.ndarray) -> None:
    """out = waves × conj(beams) × roots, and then waves ×= steps. Those two hold real and imaginary parts as planes."""
    reals, imaginaries = np.empty(len(roots), np.float32), np.empty(len(roots), np.float32)
    for i in range(len(out)):
        real, imag, cosine, sine = waves[0, i], waves[1, i], steps[0, i], steps[1, i]
        for j in range(len(roots)):
            x, y = real[j], imag[j]
            reals[j], imaginaries[j] = x * roots[j], y * roots[j]
            real[j], imag[j] = x * cosine[j] - y * sine[j], x * sine[j] + y * cosine[j]
        for feed, axis in np.ndindex(out.shape[1:3]):
            beam, row = beams[i % len(beams), feed, axis], out[i, feed, axis]
            for j in range(len(roots)):
                row[2 * j] = reals[j] * beam[j].real + imaginaries[j] * beam[j].imag
                row[2 * j + 1] = imaginaries[j] * beam[j].real - reals[j] * beam[j].imag


def _phasors(paths: np.ndarray, frequency: float) -> np.ndarray:
    phases = wavenumber(frequency) * paths
    return np.array([np.cos(phases), np.sin(phases)])


def _times_coherency(responses: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Return conjugate (..., 2 axes, N) responses times the coherency of sources with (3, N) Q, U and V, over I/2."""
    q, u, v = fractions.astype(np.float32)
    north = responses[..., 0, :]
    east = responses[..., 1, :]
    return np.stack([north * (1 + q) + east * (u - 1j * v), north * (u + 1j * v) + east * (1 - q)], axis=-2)


def visibilities(
    positions: np.ndarray,
    layer: Layer,
    beams: Beams,
    frequencies: np.ndarray,
    time: float = site.TIME,
    place: Any = None,
) -> np.ndarray:
    """Return the (N_freq, N_inputs, N_inputs) visibilities in Jy. With two feeds, antenna a has inputs 2a and 2a + 1.

    `positions` is (N_ant, 3) in metres east, north and up, `frequencies` are in hertz, and `time` is a Julian date.
    The default `place` is HERA's. Fluxes may be negative.
    """
    n_antennas = len(positions)
    n_inputs = beams.n_feeds * n_antennas
    directions, (pole,) = np.split(site.to_local(np.vstack([layer.icrs, [0, 0, 1]]), time, place), [-1])
    above_horizon = np.flatnonzero(directions[:, 2] > 0)
    total = np.zeros((len(frequencies), n_inputs, n_inputs), complex)
    spacings = np.diff(frequencies, append=np.nan)
    at_once = max(_IN_CACHE // n_antennas, _FEWEST)
    if isinstance(beams, AntennaBeams) and isinstance(beams.pattern, Beam):
        at_once = max(min(_BEAM_VALUES // (len(frequencies) * beams.n_antennas), _BEAM_VALUES // (8 * n_antennas)), 1)
    for first in range(0, len(above_horizon), at_once):
        rows = above_horizon[first : first + at_once]
        paths = positions @ directions[rows].T
        flux = layer.spectra(rows) / 2
        fractions = layer.fractions(rows) if layer.fractions and beams.n_feeds > 1 else None
        is_plain = fractions is None and (flux >= 0).all()
        jones = beams.jones(directions[rows], pole, frequencies)
        roots = np.sqrt(np.abs(flux))
        waves = _phasors(paths, frequencies[0])
        responses = np.empty((n_antennas, beams.n_feeds, beams.n_feeds, len(rows)), np.complex64)
        columns = responses.reshape(n_inputs, -1).T
        steps = np.zeros(waves.shape)
        spacing = np.inf
        for channel in range(len(frequencies)):
            if abs(spacings[channel] - spacing) > 1e-3:
                spacing = spacings[channel]
                steps = _phasors(paths, spacing)
            _responses(waves, steps, np.ascontiguousarray(jones(channel)), roots[channel], responses.view(np.float32))
            if is_plain:
                total[channel] += cherk(1, columns, trans=2)  # BLAS conjugates the first factor
                continue
            weighted = responses * np.sign(flux[channel], dtype=np.float32)
            if fractions is not None:
                weighted = _times_coherency(weighted, fractions[:, channel])
            total[channel] += cgemm(1, weighted.reshape(n_inputs, -1).T, columns, trans_a=2)
    for matrix in total:  # only the upper triangle is sure to be filled
        matrix[:] = np.triu(matrix) + np.triu(matrix, 1).conj().T
    return total
