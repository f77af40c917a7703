"""Observations by a plain sum over the sources, which shares nothing with the calibrator or the simulator's engines."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from corrcal.array.units import wavenumber
from corrcal.sky.sources import Catalog
from corrcal_validation.simulation import site
from corrcal_validation.simulation.instrument import draw_gains, draw_noise
from corrcal_validation.simulation.layouts import Layout
from corrcal_validation.simulation.observations import INTEGRATION_TIME, empty_uvdata
from corrcal_validation.simulation.perturbed import airy_power
from corrcal_validation.simulation.skies import Sky

_SOURCES_AT_ONCE = 10_000


def direct_sum(positions, directions, flux, diameter, frequency):
    """Return the (N_ant, N_ant) V = ½ Σ S A exp(+2πi b·s/λ) of sources with this Stokes I, through an Airy beam."""
    apparent = 0.5 * flux * airy_power(directions, diameter, frequency)
    total = np.zeros((len(positions),) * 2, complex)
    for first in range(0, len(apparent), _SOURCES_AT_ONCE):
        block = slice(first, first + _SOURCES_AT_ONCE)
        waves = np.exp(1j * (wavenumber(frequency) * positions @ directions[block].T))
        total += (waves.conj() * apparent[block]) @ waves.T
    return total


@dataclass(frozen=True, eq=False)
class Simulated:
    uvdata: Any
    gains: np.ndarray  # (N_ant, N_freq, N_times, N_feeds), like a UVCal's
    true_vis: np.ndarray  # (N_times, N_freq, N_ant, N_ant), without gains or noise
    catalog: Catalog  # all the sky's sources, in ICRS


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
