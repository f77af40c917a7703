"""From a scene's visibilities to the data that an instrument records, and what its calibrator is told."""

from dataclasses import replace
from typing import Any

import numpy as np

from corrcal.io.offline import offline
from corrcal.io.pointing import state_pointing
from corrcal.model.fringes import ZENITH
from corrcal.model.groups import find_groups
from corrcal.model.sources import Catalog
from corrcal_validation.simulation import mixing, site
from corrcal_validation.simulation.antenna_beams import assumed_beam
from corrcal_validation.simulation.chain import NOISE_FLOOR, draw_chain
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.flags import draw_flags, transmitters
from corrcal_validation.simulation.instrument import draw_noise
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.limits import check_simulation
from corrcal_validation.simulation.observations import empty_uvdata
from corrcal_validation.simulation.scene import Scene, make_scene
from corrcal_validation.simulation.truth import Truth

_UNDER_FLAGS = 50.0  # times their true value, so that a method which ignores the flags fails


def sky_model(catalog: Catalog) -> Any:
    from astropy import units
    from astropy.coordinates import SkyCoord
    from pyradiosky import SkyModel

    with offline():
        return SkyModel(
            name=np.char.add("source", np.arange(len(catalog)).astype(str)),
            skycoord=SkyCoord(*site.angles(catalog.directions), unit="rad"),
            stokes=np.pad(catalog.flux[None, None], ((0, 3), (0, 0), (0, 0))) * units.Jy,
            spectral_type="spectral_index",
            reference_frequency=catalog.frequency * units.Hz,
            spectral_index=catalog.spectral_index,
        )


def _known_sources(simulation: Simulation, sources: Catalog, rng: np.random.Generator) -> Any:
    factors = np.maximum(1 + simulation.flux_error * rng.normal(size=len(sources)), 0.01)
    known = replace(sources, flux=sources.flux * factors)[sources.flux >= simulation.catalog_depth]
    return sky_model(known) if len(known) else None


def _mixed(simulation: Simulation, scene: Scene, frequencies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    vis, (first, second) = scene.vis.astype(complex), np.triu_indices(len(scene.positions))
    if simulation.coupling:
        vis = mixing.coupled(vis, mixing.coupling_matrix(scene.positions, frequencies, simulation.coupling))
    if simulation.crosstalk:
        factors = mixing.crosstalk(len(first), frequencies, simulation.crosstalk, rng) * (first != second)
        vis += factors * vis[..., first == second].real[..., first]
    return vis


def observe_scene(simulation: Simulation, scene: Scene, trial: int = 0) -> Truth:
    """The seed and `trial` fix the gains, the noise and the catalogue's errors."""
    generators = np.random.default_rng([simulation.seed, 21, trial]).spawn(8)
    for_chain, for_noise, for_crosstalk, for_bursts, for_dead, for_catalog, for_flags, for_transmitters = generators
    layout = replace(load_layout(simulation.layout, simulation.spacing), positions=scene.positions)
    n, frequencies, times = len(layout.positions), site.frequencies_of(simulation), site.times_of(simulation)
    first, second = np.triu_indices(n)
    is_auto, alive = first == second, for_dead.permutation(n) >= simulation.dead_antennas
    vis = _mixed(simulation, scene, frequencies, for_crosstalk)
    level, sky_power = np.abs(scene.vis[..., ~is_auto]).mean(), vis[..., is_auto].real
    # The radiometer equation holds: the signal-to-noise sets how many samples went into an integration.
    n_independent = float((1 + simulation.receiver_noise) * sky_power.mean() * simulation.snr / level) ** 2
    # A receiver's noise is smooth, so it follows the slope of the sky's spectrum and none of its wiggles.
    scaled = np.log(frequencies / frequencies[0])
    slope = np.polyfit(scaled, np.log(np.abs(sky_power).mean(axis=(0, 2))), min(len(scaled) - 1, 1))
    smooth_power = np.exp(np.polyval(slope, scaled))[:, None]
    if simulation.sefd_jy:
        smooth_power[:] = simulation.sefd_jy / 2
        simulation = simulation.but(receiver_noise=1.0)
        n_independent = simulation.channel_width * simulation.cadence_s
    bursts = level * mixing.bursts(len(times), frequencies, simulation.interference, for_bursts)

    waves = transmitters(scene.positions, frequencies, for_transmitters) * bool(simulation.faint_interference)
    auto_power = sky_power.mean(axis=(0, 2))[:, None] + simulation.receiver_noise * smooth_power
    transmitted = simulation.faint_interference * auto_power * waves[:, first] * waves[:, second].conj()
    flags = draw_flags(simulation, frequencies, for_flags)

    polarizations, place = (-5, -6)[: simulation.feeds], site.location_of(simulation)
    uvdata = empty_uvdata(
        layout,
        simulation.dish,
        frequencies,
        times,
        polarizations,
        place,
        simulation.channel_width,
        simulation.cadence_s,
    )
    state_pointing(uvdata, site.tilted(ZENITH, simulation.tilt_deg))
    uvdata.nsample_array[:] = n_independent / (simulation.channel_width * simulation.cadence_s)
    data, gains = uvdata.data_array.reshape(len(times), len(first), len(frequencies), -1), []
    for feed, rng in enumerate(for_chain.spawn(simulation.feeds)):
        chain = draw_chain(simulation, n, frequencies, 24 * (times - times[0]), rng)
        gains.append(chain.gains)
        dish, arrival = chain.dish.T * alive, np.exp(2j * np.pi * for_bursts.uniform(size=(len(frequencies), n)))
        # A dead antenna that has no receiver noise would give zeros, and be no test of a calibrator.
        receiver = np.where(alive, chain.receiver, np.maximum(chain.receiver, 1.0)) * smooth_power
        for time, after in enumerate(chain.after.T):
            signal = vis[time] + transmitted + bursts[time, :, None] * arrival[:, first] * arrival[:, second].conj()
            signal *= dish[:, first] * dish[:, second].conj()
            signal[:, is_auto] = power = np.abs(signal[:, is_auto].real + receiver)
            if simulation.band_edges:
                floor = NOISE_FLOOR * (power * np.abs(after) ** 2).mean(axis=0)
                signal[:, is_auto] = power = power + floor / np.abs(after) ** 2
            noise = draw_noise(for_noise, signal.shape)
            noise[:, is_auto] = np.sqrt(2) * noise[:, is_auto].real
            signal += np.sqrt(power[:, first] * power[:, second] / n_independent) * noise
            signal *= after[:, first] * after[:, second].conj()
            signal[:, is_auto] = np.abs(signal[:, is_auto]) * chain.false_ripple.T
            signal[flags[time]] *= _UNDER_FLAGS
            data[time, :, :, feed] = signal.T
    uvdata.flag_array[:] = np.repeat(flags, len(first), axis=0)[..., None]

    order, pair = np.argsort(layout.numbers), np.zeros((n, n), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    groups = find_groups(scene.positions[order])
    one, other = order[groups.ant1], order[groups.ant2]
    ordered = np.where(one > other, vis[..., pair[one, other]].conj(), vis[..., pair[one, other]])
    return Truth(
        uvdata,
        _known_sources(simulation, scene.sources, for_catalog),
        assumed_beam(simulation),
        np.stack(gains, axis=-1)[order],
        alive[order],
        groups,
        np.broadcast_to(ordered[..., None], (*ordered.shape, simulation.feeds)),
        scene.beam_area,
        flags | waves.any(axis=1) | (bursts > 0),
    )


def simulate(simulation: Simulation | None = None, **settings: Any) -> Truth:
    """An observation and its truth, from a `Simulation`, from its settings, or from both."""
    check_simulation(chosen := (simulation or Simulation()).but(**settings))
    return observe_scene(chosen, make_scene(chosen))
