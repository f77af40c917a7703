"""A sky's visibilities from matvis, which is slower than `summation` and shares only the beams with it.

matvis differs from pyuvsim in two ways. Its element [p, q] of baseline (1, 2) is Σ conj(E₁q) E₂p, where pyuvsim has
Σ E₁p conj(E₂q). These agree only if both antennas have the same beam, so it is given conjugated beams, and its feeds
are transposed. It also takes only Stokes I, so Q, U and V each go through a beam that sees one pure polarisation.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyuvdata.analytic_beam import AiryBeam, AnalyticBeam

from corrcal.array.pointing import ZENITH
from corrcal.io.offline import offline
from corrcal_validation.simulation import site
from corrcal_validation.simulation.antenna_beams import AntennaBeams
from corrcal_validation.simulation.field_beams import Beams
from corrcal_validation.simulation.summation import Layer

_RESPONSES_AT_ONCE = 1 << 23  # antennas times sources, which bounds matvis's memory
# The fields, to the north and east, of waves that are wholly +Q, +U and +V.
_PURE_STATES = np.array([[1, 0], [1, 1], [1, 1j]]) / np.sqrt([[1], [2], [2]])


@dataclass(kw_only=True)
class _ProjectedBeam(AnalyticBeam):
    """The conjugate of one antenna's Jones matrix times a projector. A single feed sees half of each axis's power."""

    basis_vector_type = "az_za"  # a sum over both axes is the same in any basis

    antenna: Beams = field(repr=False)
    pole: np.ndarray = field(repr=False)
    projector: np.ndarray = field(repr=False)

    def _efield_eval(self, *, az_grid: np.ndarray, za_grid: np.ndarray, f_grid: np.ndarray) -> np.ndarray:
        azimuth, angle = az_grid[0], za_grid[0]  # pyuvdata's azimuth runs from the east to the north
        directions = np.column_stack([np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle)])
        jones = self.antenna.jones(directions, self.pole, f_grid[:, 0])
        scale = np.full((2, 2, 1), np.sqrt(self.antenna.n_feeds / 2), complex)
        matrices = np.array([scale * jones(channel)[0] for channel in range(len(f_grid))])
        return np.asarray(np.einsum("fpan,ab->bpfn", matrices, self.projector).conj())


def _beam_arguments(beams: Beams, pole: np.ndarray, projector: np.ndarray) -> dict[str, Any]:
    """Return the keywords that describe these beams to matvis.

    Without polarisation it takes the root of each power beam, which would lose the signs of unequal sidelobes.
    """
    if isinstance(beams, AntennaBeams) and beams.pattern == "airy" and np.array_equal(beams.pointings, [ZENITH]):
        return {"beams": [AiryBeam(diameter=beams.diameter / beams.widths[0])], "polarized": False}
    everyone = np.arange(beams.n_antennas)
    return {
        "beams": [_ProjectedBeam(antenna=beams.antenna(index), pole=pole, projector=projector) for index in everyone],
        "beam_idx": everyone if len(everyone) > 1 else None,
        "polarized": True,
    }


def _terms(flux: np.ndarray, fractions: np.ndarray | None) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield signs, fluxes S and projectors P for which the coherency is ½ Σ ±S P. matvis takes the root of a flux."""
    terms = [(flux if fractions is None else flux * (1 - fractions.sum(axis=0)), np.eye(2))]
    if fractions is not None:
        terms += zip(2 * flux * fractions, (np.outer(state, state.conj()) for state in _PURE_STATES), strict=True)
    for fluxes, projector in terms:
        for sign in (1, -1):
            if (sign * fluxes > 0).any():
                yield sign, np.maximum(sign * fluxes, 0, dtype=float), projector


def visibilities(
    positions: np.ndarray,
    layer: Layer,
    beams: Beams,
    frequencies: np.ndarray,
    time: float = site.TIME,
    place: Any = None,
) -> np.ndarray:
    """Return what `summation.visibilities` does, in double precision."""
    import matvis
    from astropy.time import Time

    n_antennas, n_feeds = len(positions), beams.n_feeds
    pole = site.celestial_pole(time, place)
    total = np.zeros((len(frequencies), n_antennas, n_antennas, n_feeds, n_feeds), complex)
    at_once = max(_RESPONSES_AT_ONCE // max(n_antennas, len(frequencies)), 1)
    for first in range(0, len(layer.icrs), at_once):
        rows = np.arange(first, min(first + at_once, len(layer.icrs)))
        ra, dec = site.angles(layer.icrs[rows])
        fractions = layer.fractions(rows) if layer.fractions and n_feeds > 1 else None
        for sign, flux, projector in _terms(layer.spectra(rows), fractions):
            with offline():
                vis = matvis.simulate_vis(
                    ants=dict(enumerate(positions)),
                    fluxes=flux.T,
                    ra=ra,
                    dec=dec,
                    freqs=frequencies,
                    times=Time([time], format="jd"),
                    telescope_loc=site.location() if place is None else place,
                    precision=2,
                    **_beam_arguments(beams, pole, projector),
                )
            total += sign * vis.reshape(*total.shape[:3], -1)[..., : n_feeds**2].reshape(total.shape)
    return total.transpose(0, 1, 4, 2, 3).reshape(len(frequencies), n_feeds * n_antennas, -1)
