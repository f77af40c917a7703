"""All four products of a sky across a band: V₁₂ = Σ E₁ C E₂ᴴ exp(2πi (x₂ − x₁)·s/λ), for the coherency C.

As in `summation`, they are a product of the feeds' responses to every source, in single precision.
"""

import numpy as np
from scipy.linalg.blas import cgemm, cherk

from corrcal.array.units import wavenumber
from corrcal_validation.simulation.field_beams import FieldBeams, celestial_axes
from corrcal_validation.simulation.polarized_sources import Fractions
from corrcal_validation.simulation.summation import Spectra

_IN_CACHE, _FEWEST = 30_000, 512  # antennas times sources that are summed at once, and the fewest sources among them


def _times_coherency(responses: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Return (..., 2 axes, N) responses times the coherency of sources with (3, N) Q, U and V, over I/2."""
    q, u, v = fractions.astype(np.float32)
    north = responses[..., 0, :]
    east = responses[..., 1, :]
    return np.stack([north * (1 + q) + east * (u + 1j * v), north * (u - 1j * v) + east * (1 - q)], axis=-2)


def visibilities(
    positions: np.ndarray,
    directions: np.ndarray,
    spectra: Spectra,
    fractions: Fractions | None,
    beams: FieldBeams,
    frequencies: np.ndarray,
    pole: np.ndarray,
) -> np.ndarray:
    """Return (N_freq, 2 N_ant, 2 N_ant) visibilities in Jy, in which feed p of antenna a has the index 2a + p.

    The sources' `directions` and the celestial `pole` are east-north-up. Fluxes may be negative, and the `frequencies`
    must be evenly spaced.
    """
    n_inputs = 2 * len(positions)
    up = np.flatnonzero(directions[:, 2] > 0)
    total = np.zeros((len(frequencies), n_inputs, n_inputs), complex)
    spacing = (frequencies[-1] - frequencies[0]) / max(len(frequencies) - 1, 1)
    at_once = max(_IN_CACHE // len(positions), _FEWEST)
    for first in range(0, len(up), at_once):
        rows = up[first : first + at_once]
        jones = beams.jones(directions[rows], celestial_axes(directions[rows], pole), frequencies)
        flux = spectra(rows) / 2
        roots = np.sqrt(np.abs(flux)).astype(np.float32)
        polarization = fractions(rows) if fractions else None
        is_plain = polarization is None and (flux >= 0).all()
        paths = positions @ directions[rows].T
        waves = np.exp(-1j * wavenumber(frequencies[0]) * paths)
        steps = np.exp(-1j * wavenumber(spacing) * paths)
        for channel in range(len(frequencies)):
            responses = (waves.astype(np.complex64) * roots[channel])[:, None, None] * jones(channel)
            columns = responses.reshape(n_inputs, -1).T
            waves *= steps
            # BLAS conjugates the first factor, so these sums are the conjugates of the visibilities.
            if is_plain:
                total[channel] += cherk(1, columns, trans=2)
                continue
            weighted = responses * np.sign(flux[channel], dtype=np.float32)
            if polarization is not None:
                weighted = _times_coherency(weighted, polarization[:, channel])
            total[channel] += cgemm(1, weighted.reshape(n_inputs, -1).T, columns, trans_a=2)
    for matrix in total:  # only the upper triangle is sure to be filled
        matrix[:] = np.triu(matrix).conj() + np.triu(matrix, 1).T
    return total
