"""Empty UVData, and plain observations of a given sky by direct summation, for tests and benchmarks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from corrcal.io.offline import offline
from corrcal.sky.sources import Catalog
from corrcal_validation.simulation import site
from corrcal_validation.simulation.instrument import draw_gains, draw_noise
from corrcal_validation.simulation.layouts import Layout
from corrcal_validation.simulation.skies import Sky
from corrcal_validation.simulation.visibilities import direct_sum

INTEGRATION_TIME = 10.0


@dataclass(frozen=True, eq=False)
class Simulated:
    uvdata: Any
    gains: np.ndarray  # (N_ant, N_freq, N_times, N_feeds), like a UVCal's
    true_vis: np.ndarray  # (N_times, N_freq, N_ant, N_ant), without gains or noise
    catalog: Catalog  # all the sky's sources, in ICRS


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


def draw_bandpasses(rng: np.random.Generator, n_antennas: int, frequencies: np.ndarray, max_delay: float) -> np.ndarray:
    """(N_ant, N_freq): the paper's random gains, with cable delays and a smooth ripple of 3%."""
    offset = frequencies - 150e6
    delays = rng.uniform(-max_delay, max_delay, (n_antennas, 1))
    ripples = rng.uniform(-40e-9, 40e-9, (n_antennas, 1))
    ripple = 1 + 0.03 * np.exp(2j * np.pi * (ripples * offset + rng.uniform(size=(n_antennas, 1))))
    return draw_gains(rng, n_antennas)[:, None] * np.exp(2j * np.pi * delays * offset) * ripple


def observe(
    rng: np.random.Generator,
    layout: Layout,
    sky: Sky | Catalog,
    frequencies: np.ndarray,
    *,
    diameter: float = 14.0,
    signal_to_noise: float = 30.0,
    n_times: int = 1,
    polarizations: tuple[int, ...] = (-5,),
    max_delay: float = 200e-9,
) -> Simulated:
    """`sky` is given as seen at the first time. The autocorrelations state the noise, as a radiometer's would."""
    sources = sky if isinstance(sky, Catalog) else sky.sources
    n = len(layout.positions)
    directions, flux = (
        sky.components(frequencies) if isinstance(sky, Sky) else (sky.directions, sky.spectra(frequencies))
    )
    uvdata = empty_uvdata(layout, diameter, frequencies, n_times, polarizations)
    icrs = site.to_icrs(directions)
    true_vis = np.empty((n_times, len(frequencies), n, n), complex)
    for step, time in enumerate(np.unique(uvdata.time_array)):
        seen = site.to_local(icrs, time) if step else directions
        for channel, frequency in enumerate(frequencies):
            true_vis[step, channel] = direct_sum(layout.positions, seen, flux[channel], diameter, frequency)

    first, second = np.triu_indices(n)
    is_auto = (first == second)[:, None]
    sigma = np.abs(true_vis[0][:, *np.triu_indices(n, 1)]).mean() / signal_to_noise
    system = sigma * np.sqrt(INTEGRATION_TIME * uvdata.channel_width)
    gains = np.stack([draw_bandpasses(rng, n, frequencies, max_delay) for _ in polarizations], axis=-1)
    data = uvdata.data_array.reshape(n_times, len(first), len(frequencies), -1)
    for step, feed in np.ndindex(n_times, len(polarizations)):
        noisy = true_vis[step][:, first, second].T + sigma * draw_noise(rng, data.shape[1:3])
        product = gains[first, :, feed] * gains[second, :, feed].conj()
        data[step, :, :, feed] = np.where(is_auto, system * product.real, noisy * product)
    catalog = replace(sources, directions=icrs[: len(sources)])
    return Simulated(uvdata, np.repeat(gains[:, :, None], n_times, axis=2), true_vis, catalog)


def catalog_text(catalog: Catalog) -> str:
    """A catalogue in ICRS as CSV that `corrcal calibrate` reads."""
    columns = *np.degrees(site.angles(catalog.directions)), catalog.flux, catalog.frequency, catalog.spectral_index
    rows = (",".join(f"{value:.12g}" for value in row) for row in zip(*columns, strict=True))
    return "\n".join(["ra [deg],dec [deg],flux [Jy],frequency [Hz],alpha", *rows, ""])
