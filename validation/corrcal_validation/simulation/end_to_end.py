"""From a scene's visibilities to the data that an instrument records, and what its calibrator is told."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from corrcal.array.groups import Groups, find_groups
from corrcal.array.pointing import ZENITH
from corrcal.io.offline import offline
from corrcal.io.pointing import state_pointing
from corrcal.sky.sources import Catalog
from corrcal_validation.simulation import mixing, products, site
from corrcal_validation.simulation.antenna_beams import assumed_beam
from corrcal_validation.simulation.chain import draw_chain
from corrcal_validation.simulation.coupling import coupled, coupling_matrix
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.effects import Plugins, changed_visibilities, plugins_of
from corrcal_validation.simulation.flags import draw_flags, transmitters
from corrcal_validation.simulation.instrument import for_night
from corrcal_validation.simulation.layouts import Layout, load_layout
from corrcal_validation.simulation.limits import check_feeds, check_settings, memory_needed, processes_that_fit
from corrcal_validation.simulation.observations import empty_uvdata
from corrcal_validation.simulation.recording import Noise, noise_level, recorded
from corrcal_validation.simulation.scene import Scene, in_group_order, make_scene
from corrcal_validation.simulation.truth import Truth, joined

_UNDER_FLAGS = 50.0  # times their true value, so that a method which ignores the flags fails


def sky_model(catalog: Catalog) -> Any:
    """Return a catalogue in ICRS as a pyradiosky SkyModel that holds only Stokes I."""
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
    """Return the catalogue that a calibrator is told, with its errors of flux, or None if it would be empty."""
    factors = np.maximum(1 + simulation.flux_error * rng.normal(size=len(sources)), 0.01)
    known = replace(sources, flux=sources.flux * factors)[sources.flux >= simulation.catalog_depth]
    return sky_model(known) if len(known) else None


def _empty_data(simulation: Simulation, layout: Layout, times: np.ndarray, noise: Noise) -> Any:
    uvdata = empty_uvdata(
        layout,
        simulation.dish,
        site.frequencies_of(simulation),
        times,
        products.POLARIZATIONS[: simulation.products or simulation.feeds],
        site.location_of(simulation),
        simulation.channel_width,
        simulation.cadence_s,
    )
    state_pointing(uvdata, site.tilted(ZENITH, simulation.tilt_deg))
    uvdata.nsample_array[:] = noise.n_independent / (simulation.channel_width * simulation.cadence_s)
    return uvdata


def _with_crosstalk(simulation: Simulation, vis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add crosstalk to (N_times, N_freq, N_pairs) visibilities. It is as strong in the cross-hands as in the others."""
    first, second = np.triu_indices(int(np.sqrt(2 * vis.shape[-1])))
    is_baseline = first // simulation.inputs_per_antenna != second // simulation.inputs_per_antenna
    factors = mixing.crosstalk(len(first), site.frequencies_of(simulation), simulation.crosstalk, rng) * is_baseline
    return np.asarray(vis + factors * vis[..., first == second].real[..., first])


def _radiated(simulation: Simulation, matrix: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_pairs) visibilities that coupling makes of the receivers' (N_freq, N_inputs) powers."""
    first, second = np.triu_indices(receivers.shape[1])
    own = simulation.radiated_noise * receivers[None, :, first] * (first == second)
    return np.asarray((coupled(own, matrix, simulation.coupling_order) - own)[0])


def _true_visibilities(
    simulation: Simulation, by_chain: list[np.ndarray], groups: Groups, order: np.ndarray
) -> list[Any]:
    """Return the triangles' parallel hands and their cross-hands, or None for those, shaped as `Truth` holds them."""
    if simulation.has_cross_hands:
        return np.split(products.between(by_chain[0], order[groups.ant1], order[groups.ant2]), 2, axis=-1)
    return [np.stack([in_group_order(vis, groups, order) for vis in by_chain], axis=-1), None]


def observe_scene(
    simulation: Simulation, scene: Scene, trial: int = 0, night: int = 0, plugins: Plugins | None = None
) -> Truth:
    """Return one night's observation of a scene.

    The seed and `trial` fix the instrument, the transmitters and the catalogue's errors.
    The noise, the flags, the bursts of interference and the drifts depend on the `night` too.
    """
    *generators, for_leakage, for_coupling, for_effect = np.random.default_rng([simulation.seed, 21, trial]).spawn(11)
    for_chain, for_noise, for_crosstalk, for_bursts, for_dead, for_catalog, for_flags, for_transmitters = generators
    for_noise, for_bursts, for_flags = (for_night(rng, night) for rng in (for_noise, for_bursts, for_flags))
    layout = replace(load_layout(simulation.layout, simulation.spacing), positions=scene.positions)
    n_antennas = len(layout.positions)
    frequencies = site.frequencies_of(simulation)
    times = site.times_of(simulation, night)
    n_feeds = simulation.inputs_per_antenna
    antennas = np.repeat(np.arange(n_antennas), n_feeds)  # of each input
    first, second = np.triu_indices(len(antennas))
    alive = for_dead.permutation(n_antennas) >= simulation.dead_antennas

    vis = scene.vis.astype(complex)
    if simulation.coupling:
        matrix = coupling_matrix(simulation, scene.positions, frequencies, for_coupling)
        vis = coupled(vis, matrix, simulation.coupling_order)
    if simulation.crosstalk:
        vis = _with_crosstalk(simulation, vis, for_crosstalk)
    # The signal-to-noise refers to the mean of the parallel hands.
    level = np.abs(scene.vis[..., (first != second) & (first % n_feeds == second % n_feeds)]).mean()
    sky_power = vis[..., first == second].real
    noise = noise_level(simulation, sky_power, level, frequencies)
    bursts = level * mixing.bursts(len(times), frequencies, simulation.interference, for_bursts)
    waves = transmitters(scene.positions[antennas], frequencies, for_transmitters) * bool(simulation.faint_interference)
    auto_power = sky_power.mean(axis=(0, 2))[:, None] + noise.receiver_noise * noise.receiver_power
    transmitted = simulation.faint_interference * auto_power * waves[:, first] * waves[:, second].conj()
    flags = draw_flags(simulation, frequencies, for_flags)

    uvdata = _empty_data(simulation, layout, times, noise)
    hours = 24 * (times - times[0])
    settings = simulation.but(receiver_noise=noise.receiver_noise)
    chains = [
        draw_chain(settings, n_antennas, frequencies, hours, rng, night) for rng in for_chain.spawn(simulation.feeds)
    ]
    leakage = products.draw_leakage(simulation.feed_leakage, n_antennas, frequencies, for_leakage)
    of_inputs = [products.interleaved(*chains)] if simulation.has_cross_hands else chains
    by_chain = [vis] * len(of_inputs)
    if simulation.coupling and simulation.radiated_noise:
        by_chain = [vis + _radiated(simulation, matrix, chain.receiver * noise.receiver_power) for chain in of_inputs]
    effect = simulation.effect if simulation.effect_level else None
    if effect:
        code = (plugins or plugins_of(simulation))[effect]
        by_chain = changed_visibilities(code, by_chain, uvdata, simulation.effect_level, for_effect)
    data = np.empty((2, len(of_inputs), *vis.shape), complex)  # with noise and without it
    for feed, chain in enumerate(of_inputs):
        arrival = np.exp(2j * np.pi * for_bursts.uniform(size=(len(frequencies), len(antennas))))
        for time, arriving in enumerate(by_chain[feed]):
            arriving = arriving + transmitted + bursts[time, :, None] * arrival[:, first] * arrival[:, second].conj()
            if simulation.feed_leakage:
                arriving = products.leaked(arriving, leakage)
            data[:, feed, time] = recorded(simulation, arriving, chain, time, alive[antennas], noise, for_noise)
    data[:, :, flags] *= _UNDER_FLAGS
    uvdata.data_array, without_noise = (products.as_data_array(list(version), n_antennas) for version in data)
    uvdata.flag_array[:] = np.repeat(flags, uvdata.Nbls, axis=0)[..., None]

    order = np.argsort(layout.numbers)
    groups = find_groups(scene.positions[order])
    parallel, cross = _true_visibilities(simulation, by_chain, groups, order)
    is_mixed = simulation.coupling or simulation.crosstalk or effect
    of_the_sky = [scene.vis] * len(by_chain)
    unmixed, cross_unmixed = _true_visibilities(simulation, of_the_sky, groups, order) if is_mixed else (None, None)
    return Truth(
        uvdata,
        _known_sources(simulation, scene.sources, for_catalog),
        assumed_beam(simulation),
        np.stack([chain.gains for chain in chains], axis=-1)[order],
        alive[order],
        groups,
        parallel,
        scene.beam_area,
        flags | waves.any(axis=1) | (bursts > 0),
        unmixed,
        cross,
        cross_unmixed,
        leakage[order] if simulation.has_cross_hands else None,
        without_noise,
    )


def _checked(
    simulation: Simulation | None, settings: dict[str, Any], nights_in_memory: int | None = None
) -> Simulation:
    chosen = (simulation or Simulation()).but(**settings)
    check_feeds(chosen.products, settings.get("feeds"))
    processes_that_fit(chosen, memory_needed(chosen.but(times=chosen.times * (nights_in_memory or chosen.nights))))
    check_settings(chosen)
    return chosen


def each_night(simulation: Simulation | None = None, **settings: Any) -> Iterator[Truth]:
    """Simulate the nights of an observation one at a time, so that only one of them is in memory.

    The nights repeat the same sidereal times. Each has new noise, flags, bursts of interference and drifts, while the
    sky, the instrument and the steady transmitters stay the same. The sky is computed once, so the sources' aberration,
    of up to 20″, stays that of the first night.

    Parameters
    ----------
    simulation : Simulation, optional
        What to simulate. Its ``nights`` is the number of nights.
    **settings
        Settings of a ``Simulation``, which replace those of ``simulation``.

    Returns
    -------
    iterator of Truth
        Each night's observation, as ``simulate`` describes it. The first fifty nights follow each other. Later ones
        go back from the first, so that about 130 fit before the Sun is up.

    Raises
    ------
    corrcal.InputError
        As for ``simulate``, and if there are several nights and the Sun is up in one of them.

    Examples
    --------
    >>> from corrcal_validation import each_night
    >>> nights = each_night(layout="hex:7", channels=8, times=2, nights=3, diffuse_peak=0.0)
    >>> [night.uvdata.Ntimes for night in nights]
    [2, 2, 2]
    """
    chosen = _checked(simulation, settings, nights_in_memory=1)
    plugins = plugins_of(chosen)
    scene = make_scene(chosen, plugins=plugins)
    return (observe_scene(chosen, scene, night=night, plugins=plugins) for night in range(chosen.nights))


def simulate(simulation: Simulation | None = None, **settings: Any) -> Truth:
    """Simulate an observation, and return it with the truth that is needed to judge its calibration.

    The sky's visibilities pass through each antenna's beam and signal chain, and get the noise of the radiometer
    equation. The same settings always give the same data. Flagged samples hold 50 times their value, so that a method
    which ignores the flags fails.

    Parameters
    ----------
    simulation : Simulation, optional
        What to simulate. The default is one channel and one time of an ideal hexagon of 19 dishes.
    **settings
        Settings of a ``Simulation``, which replace those of ``simulation``.

    Returns
    -------
    Truth
        Give its ``uvdata``, ``catalog`` and ``beam`` to a calibrator. Its ``gains``, shaped
        (N_ant, N_freq, N_times, N_feeds), are the true ones. Its ``vis``, shaped (N_times, N_freq, N_bl, N_feeds),
        are the visibilities in Jy without gains or noise. Several nights come as one observation, in order of time.

    Raises
    ------
    corrcal.InputError
        If the settings contradict each other, need the ``hera`` extra when it is absent, or need too much memory.

    Examples
    --------
    >>> from corrcal_validation import simulate
    >>> truth = simulate(layout="hex:7", channels=8, times=2, diffuse_peak=0.0)
    >>> truth.gains.shape, truth.vis.shape
    ((7, 8, 2, 1), (2, 8, 21, 1))
    >>> truth.beam
    'airy:14.0'
    """
    return joined(list(each_night(_checked(simulation, settings))))
