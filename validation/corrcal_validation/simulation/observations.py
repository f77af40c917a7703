"""The forms in which a simulation is handed over: a UVData, and a catalogue as text."""

from typing import Any

import numpy as np

from corrcal.io.offline import offline
from corrcal.sky.sources import Catalog
from corrcal_validation.simulation import site
from corrcal_validation.simulation.layouts import Layout

INTEGRATION_TIME = 10.0


def empty_uvdata(
    layout: Layout,
    diameter: float,
    frequencies: np.ndarray,
    times: int | np.ndarray,
    polarizations: tuple[int, ...] = (-5,),
    place: Any = None,
    channel_width: float | None = None,
    integration_time: float = INTEGRATION_TIME,
) -> Any:
    """All pairs of antennas and their autocorrelations, in time order, holding zeros. `times` may be a count."""
    from pyuvdata import Telescope, UVData, utils

    spacing = float(abs(frequencies[1] - frequencies[0])) if len(frequencies) > 1 else 1e5
    with offline():
        location = site.location() if place is None else place
        offsets = utils.ECEF_from_ENU(layout.positions, center_loc=location) - [
            axis.to_value("m") for axis in location.geocentric
        ]
        telescope = Telescope.new(
            name="simulated",
            instrument="simulated",
            location=location,
            antenna_positions=offsets,
            antenna_numbers=layout.numbers,
            antenna_names=layout.names,
            antenna_diameters=np.full(len(offsets), float(diameter)),
            x_orientation="east",
            feeds=["x", "y"],
            mount_type="fixed",
            update_from_known=False,
        )
        return UVData.new(
            freq_array=np.array(frequencies, float),
            channel_width=channel_width or spacing,
            polarization_array=np.array(polarizations),
            times=times if np.ndim(times) else site.TIME + np.arange(times) * integration_time / 86400,
            integration_time=integration_time,
            telescope=telescope,
            antpairs=layout.numbers[np.transpose(np.triu_indices(len(offsets)))],
            do_blt_outer=True,
            time_axis_faster_than_bls=False,
            update_telescope_from_known=False,
            empty=True,
        )


def catalog_text(catalog: Catalog) -> str:
    """A catalogue in ICRS as CSV that `corrcal calibrate` reads."""
    columns = *np.degrees(site.angles(catalog.directions)), catalog.flux, catalog.frequency, catalog.spectral_index
    rows = (",".join(f"{value:.12g}" for value in row) for row in zip(*columns, strict=True))
    return "\n".join(["ra [deg],dec [deg],flux [Jy],frequency [Hz],alpha", *rows, ""])
