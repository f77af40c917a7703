"""A sky's visibilities from matvis, which is slower than `summation` and shares none of its arithmetic."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyuvdata import AiryBeam
from pyuvdata.analytic_beam import UnpolarizedAnalyticBeam

from corrcal.array.pointing import ZENITH
from corrcal.io.offline import offline
from corrcal_validation.simulation import site
from corrcal_validation.simulation.antenna_beams import AntennaBeams
from corrcal_validation.simulation.summation import Spectra

_RESPONSES_AT_ONCE = 1 << 23  # antennas times sources, which bounds matvis's memory


@dataclass(kw_only=True)
class _OwnBeam(UnpolarizedAnalyticBeam):
    """One antenna's voltage beam, as pyuvdata describes an electric field."""

    antenna: AntennaBeams = field(repr=False)

    def _efield_eval(self, *, az_grid: np.ndarray, za_grid: np.ndarray, f_grid: np.ndarray) -> np.ndarray:
        azimuth, angle = az_grid[0], za_grid[0]  # pyuvdata's azimuth runs from the east to the north
        directions = np.column_stack([np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle)])
        voltages = self.antenna.voltages(directions, f_grid[:, 0])
        response = self._get_empty_data_array(az_grid.shape)
        for channel in range(len(f_grid)):
            response[:, :, channel] = voltages(channel)[0].astype(float) / np.sqrt(2)
        return np.asarray(response)


def _beam_arguments(beams: AntennaBeams) -> dict[str, Any]:
    """Return the keywords that describe these beams to matvis.

    Without polarisation it takes the root of each power beam, which would lose the signs of unequal sidelobes.
    """
    are_alike = len(beams.widths) == 1
    if are_alike and beams.pattern == "airy" and np.array_equal(beams.pointings[0], ZENITH):
        return {"beams": [AiryBeam(diameter=beams.diameter / beams.widths[0])], "polarized": False}
    antennas = [beams.rows([row]) for row in range(len(beams.widths))]
    return {
        "beams": [_OwnBeam(antenna=antenna) for antenna in antennas],
        "beam_idx": None if are_alike else np.arange(len(antennas)),
        "polarized": True,
    }


def batches(n_sources: int, n_antennas: int, n_channels: int) -> list[np.ndarray]:
    """Return the numbers of the sources, in batches that are small enough for matvis's memory."""
    at_once = max(_RESPONSES_AT_ONCE // max(n_antennas, n_channels), 1)
    return [np.arange(first, min(first + at_once, n_sources)) for first in range(0, n_sources, at_once)]


def by_sign(
    positions: np.ndarray,
    icrs: np.ndarray,
    flux: np.ndarray,
    frequencies: np.ndarray,
    time: float,
    place: Any,
    beam_arguments: dict[str, Any],
) -> Iterator[np.ndarray]:
    """Yield matvis's visibilities of the positive and then the negative (N_freq, N_sources) fluxes in Jy.

    matvis takes the root of each flux, so it cannot sum both together.
    """
    import matvis
    from astropy.time import Time

    ra, dec = site.angles(icrs)
    for sign in (1, -1):
        if (sign * flux > 0).any():
            with offline():
                vis = matvis.simulate_vis(
                    ants=dict(enumerate(positions)),
                    fluxes=np.maximum(sign * flux.T, 0, dtype=float),
                    ra=ra,
                    dec=dec,
                    freqs=frequencies,
                    times=Time([time], format="jd"),
                    telescope_loc=site.location() if place is None else place,
                    precision=2,
                    **beam_arguments,
                )
            yield sign * vis


def visibilities(
    positions: np.ndarray,
    icrs: np.ndarray,
    spectra: Spectra,
    beams: AntennaBeams,
    frequencies: np.ndarray,
    time: float = site.TIME,
    place: Any = None,
) -> np.ndarray:
    """Return one feed's (N_freq, N_ant, N_ant) visibilities in Jy, in double precision.

    `icrs` holds the sources' unit vectors, and `time` is a Julian date. The default `place` is HERA's.
    """
    total = np.zeros((len(frequencies), len(positions), len(positions)), complex)
    for rows in batches(len(icrs), len(positions), len(frequencies)):
        for vis in by_sign(positions, icrs[rows], spectra(rows), frequencies, time, place, _beam_arguments(beams)):
            total += vis.reshape(*total.shape, -1)[..., 0]
    return total
