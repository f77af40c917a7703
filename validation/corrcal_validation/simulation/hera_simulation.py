"""An observation with a realistic signal chain, made with hera_sim."""

from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np

from corrcal.io.offline import offline
from corrcal.model.sources import Catalog
from corrcal_validation import hera_extra
from corrcal_validation.simulation import site
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.observations import INTEGRATION_TIME, empty_uvdata
from corrcal_validation.simulation.scene import Scene
from corrcal_validation.simulation.skies import Sky


def sky_visibilities(uvdata: Any, icrs: np.ndarray, flux: np.ndarray, diameter: float) -> np.ndarray:
    """(N_blts, N_freq) from hera_sim's wrapper of matvis, for fluxes (N_freq, N) and a UVData of zeros in xx."""
    hera_extra.require("`simulate`")
    from astropy import units
    from astropy.coordinates import SkyCoord
    from hera_sim.visibilities import MatVis, ModelData, VisibilitySimulation
    from pyradiosky import SkyModel
    from pyuvdata import AiryBeam

    with offline(), redirect_stdout(None):  # hera_sim prints its beams
        stokes = np.zeros((4, *flux.shape))
        stokes[0] = flux
        sky = SkyModel(
            name=np.arange(len(icrs)).astype(str),
            skycoord=SkyCoord(*site.angles(icrs), unit="rad"),
            stokes=stokes * units.Jy,
            spectral_type="full",
            freq_array=uvdata.freq_array * units.Hz,
        )
        model = ModelData(uvdata=uvdata.copy(), sky_model=sky, beams=[AiryBeam(diameter=diameter)])
        simulation = VisibilitySimulation(data_model=model, simulator=MatVis(precision=2))
        simulation.simulate()
    return np.array(simulation.uvdata.data_array[:, :, 0])


def _signal_chain(
    rng: np.random.Generator, n_antennas: int, gigahertz: np.ndarray, max_delay: float, reflection: float
) -> np.ndarray:
    """(N_ant, N_freq) bandpasses with delays and cable reflections."""
    from hera_sim import sigchain

    antennas = list(range(n_antennas))
    # hera_sim's default bandpass is HERA's, which vanishes outside 100 to 200 MHz.
    shape = np.cos(0.8 * (gigahertz / gigahertz.mean() - 1))
    bandpass = sigchain.Bandpass(gain_spread=0.1, dly_rng=(-max_delay, max_delay), bp_poly=lambda _: shape, rng=rng)(
        gigahertz, antennas
    )
    echoes = sigchain.Reflections(
        amp=np.full(n_antennas, reflection),
        dly=rng.uniform(200, 1000, n_antennas),
        phs=rng.uniform(-np.pi, np.pi, n_antennas),
        rng=rng,
    )(gigahertz, antennas)
    return np.array([bandpass[antenna] * echoes[antenna] for antenna in antennas])


def simulate(simulation: Simulation, scene: Scene, rng: np.random.Generator) -> tuple[Any, np.ndarray, Catalog]:
    """The UVData, the true gains (N_ant, N_freq, N_feeds) in the layout's order, and the sources in ICRS."""
    hera_extra.require("`simulate`")
    from hera_sim import rfi, utils

    layout, sky, frequencies = scene.layout, scene.sky, scene.frequencies
    diameter, n_times, n_feeds = simulation.dish, simulation.times, simulation.feeds
    sources = sky if isinstance(sky, Catalog) else sky.sources
    directions, flux = (
        sky.components(frequencies) if isinstance(sky, Sky) else (sky.directions, sky.spectra(frequencies))
    )
    icrs = site.to_icrs(directions)
    true_vis = sky_visibilities(empty_uvdata(layout, diameter, frequencies, n_times), icrs, flux, diameter)
    uvdata = empty_uvdata(layout, diameter, frequencies, n_times, (-5, -6)[:n_feeds])
    first, second = np.tile(np.triu_indices(len(layout.positions)), n_times)
    is_auto = first == second
    level = np.abs(true_vis[~is_auto]).mean()
    system = level / simulation.snr * np.sqrt(INTEGRATION_TIME * uvdata.channel_width)
    scatter = rfi.Scatter(
        scatter_chance=simulation.interference, scatter_strength=100 * level, scatter_std=20 * level, rng=rng
    )
    bursts = np.repeat(np.abs(scatter(np.unique(uvdata.lst_array), frequencies / 1e9)), len(first) // n_times, axis=0)
    gains = np.stack(
        [
            _signal_chain(rng, len(layout.positions), frequencies / 1e9, simulation.max_delay_ns, simulation.reflection)
            for _ in range(n_feeds)
        ],
        axis=-1,
    )
    for feed in range(n_feeds):
        noise = level / simulation.snr * utils.gen_white_noise(true_vis.shape, rng=rng)
        arrival = np.exp(2j * np.pi * rng.uniform(size=gains.shape[:2]))  # of the interference at each antenna
        product = gains[first, :, feed] * gains[second, :, feed].conj()
        crosses = product * (true_vis + noise + bursts * arrival[first] * arrival[second].conj())
        uvdata.data_array[:, :, feed] = np.where(is_auto[:, None], product.real * (system + bursts), crosses)
    return uvdata, gains, replace(sources, directions=icrs[: len(sources)])
