"""All four products from matvis's polarised path, which shares only the beams with `field_summation`.

matvis differs from pyuvsim in two ways. Its element [p, q] of baseline (1, 2) is Σ conj(E₁q) E₂p, where pyuvsim has
Σ E₁p conj(E₂q). These agree only if both antennas have the same beam, so it is given conjugated beams, and its feeds
are transposed. It also takes only Stokes I, so Q, U and V each go through a beam that sees one pure polarisation.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyuvdata.analytic_beam import AnalyticBeam

from corrcal_validation.simulation import site
from corrcal_validation.simulation.field_beams import FieldBeams, celestial_axes
from corrcal_validation.simulation.matvis_engine import batches, by_sign
from corrcal_validation.simulation.polarized_sources import Fractions
from corrcal_validation.simulation.summation import Spectra

# The fields, to the north and east, of waves that are wholly +Q, +U and +V.
_PURE_STATES = np.array([[1, 0], [1, 1], [1, 1j]]) / np.sqrt([[1], [2], [2]])


@dataclass(kw_only=True)
class _ProjectedBeam(AnalyticBeam):
    """The conjugate of one antenna's Jones matrix times a projector."""

    basis_vector_type = "az_za"  # a sum over both axes is the same in any basis

    antenna: FieldBeams = field(repr=False)
    pole: np.ndarray = field(repr=False)
    projector: np.ndarray = field(repr=False)

    def _efield_eval(self, *, az_grid: np.ndarray, za_grid: np.ndarray, f_grid: np.ndarray) -> np.ndarray:
        azimuth, angle = az_grid[0], za_grid[0]  # pyuvdata's azimuth runs from the east to the north
        directions = np.column_stack([np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle)])
        jones = self.antenna.jones(directions, celestial_axes(directions, self.pole), f_grid[:, 0])
        matrices = np.array([jones(channel)[0] for channel in range(len(f_grid))])
        return np.asarray(np.einsum("fpan,ab->bpfn", matrices, self.projector).conj())


def _terms(flux: np.ndarray, polarization: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return fluxes S and projectors P for which the coherency is ½ Σ S P."""
    if polarization is None:
        return [(flux, np.eye(2))]
    projectors = [np.outer(state, state.conj()) for state in _PURE_STATES]
    return [(flux * (1 - polarization.sum(axis=0)), np.eye(2)), *zip(2 * flux * polarization, projectors, strict=True)]


def visibilities(
    positions: np.ndarray,
    icrs: np.ndarray,
    spectra: Spectra,
    fractions: Fractions | None,
    beams: FieldBeams,
    frequencies: np.ndarray,
    time: float = site.TIME,
    place: Any = None,
) -> np.ndarray:
    """Return (N_freq, 2 N_ant, 2 N_ant) visibilities in Jy, in which feed p of antenna a has the index 2a + p.

    `icrs` holds the sources' unit vectors, and `time` is a Julian date. The default `place` is HERA's.
    """
    n_antennas = len(positions)
    pole = site.celestial_pole(time, place)
    antennas = [beams.antenna(index) for index in range(beams.n_antennas)]
    total = np.zeros((len(frequencies), n_antennas, n_antennas, 2, 2), complex)
    for rows in batches(len(icrs), n_antennas, len(frequencies)):
        for flux, projector in _terms(spectra(rows), fractions(rows) if fractions else None):
            beam_arguments = {
                "polarized": True,
                "beams": [_ProjectedBeam(antenna=antenna, pole=pole, projector=projector) for antenna in antennas],
                "beam_idx": np.arange(n_antennas) if len(antennas) > 1 else None,
            }
            for vis in by_sign(positions, icrs[rows], flux, frequencies, time, place, beam_arguments):
                total += vis.reshape(total.shape)
    return total.transpose(0, 1, 4, 2, 3).reshape(len(frequencies), 2 * n_antennas, 2 * n_antennas)
