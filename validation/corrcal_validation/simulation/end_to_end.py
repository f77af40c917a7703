"""From a scene's visibilities to the data that an instrument records, and what its calibrator is told."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from corrcal.array.groups import Groups, find_groups
from corrcal.array.pointing import ZENITH
from corrcal.io.offline import offline
from corrcal.io.pointing import state_pointing
from corrcal.sky.sources import Catalog
from corrcal_validation.simulation import mixing, products, site
from corrcal_validation.simulation.antenna_beams import assumed_beam
from corrcal_validation.simulation.chain import NOISE_FLOOR, Chain, draw_chain
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.flags import draw_flags, transmitters
from corrcal_validation.simulation.instrument import draw_noise, for_night
from corrcal_validation.simulation.layouts import Layout, load_layout
from corrcal_validation.simulation.limits import check_feeds, check_settings, memory_needed, processes_that_fit
from corrcal_validation.simulation.observations import empty_uvdata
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


def _mixed(simulation: Simulation, scene: Scene, frequencies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the scene's (N_times, N_freq, N_pairs) visibilities with coupling and crosstalk added."""
    vis = scene.vis.astype(complex)
    n_feeds = simulation.inputs_per_antenna
    first, second = np.triu_indices(n_feeds * len(scene.positions))
    if simulation.coupling:
        matrix = mixing.coupling_matrix(scene.positions, frequencies, simulation.coupling)
        vis = mixing.coupled(vis, np.kron(matrix, np.eye(n_feeds)))  # a feed couples only to those parallel to it
    if simulation.crosstalk:  # it is as strong in the cross-hands as in the parallel hands, and so is interference
        is_baseline = first // n_feeds != second // n_feeds
        factors = mixing.crosstalk(len(first), frequencies, simulation.crosstalk, rng) * is_baseline
        vis += factors * vis[..., first == second].real[..., first]
    return vis


class _Noise(NamedTuple):
    n_independent: float  # samples in an integration, which set the noise through the radiometer equation
    receiver_power: np.ndarray  # (N_freq, 1) in Jy, before each antenna's own factor
    receiver_noise: float  # the mean of that factor


def _noise_level(simulation: Simulation, sky_power: np.ndarray, level: float, frequencies: np.ndarray) -> _Noise:
    """Return the noise for (N_times, N_freq, N_ant) autocorrelations of the sky, and a mean visibility of `level`."""
    if simulation.sefd_jy:
        power = np.full((len(frequencies), 1), simulation.sefd_jy / 2)
        return _Noise(simulation.channel_width * simulation.cadence_s, power, 1.0)
    n_independent = float((1 + simulation.receiver_noise) * sky_power.mean() * simulation.snr / level) ** 2
    # A receiver's noise is smooth, so it follows the slope of the sky's spectrum and none of its wiggles.
    scaled = np.log(frequencies / frequencies[0])
    slope = np.polyfit(scaled, np.log(np.abs(sky_power).mean(axis=(0, 2))), min(len(scaled) - 1, 1))
    return _Noise(n_independent, np.exp(np.polyval(slope, scaled))[:, None], simulation.receiver_noise)


def _recorded(
    simulation: Simulation,
    arriving: np.ndarray,
    chain: Chain,
    time: int,
    alive: np.ndarray,
    noise: _Noise,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the (N_freq, N_pairs) visibilities that the inputs of `chain` record of those `arriving` at them.

    The noise obeys the radiometer equation, in the autocorrelations too. So xy has the variance auto_x(1) auto_y(2) /
    N, independently of the other products. The receivers' noise joins after any feed leakage.
    """
    first, second = np.triu_indices(len(alive))
    is_auto = first == second
    dish = chain.dish.T * alive
    after = chain.after[:, :, time].T
    # A dead antenna that has no receiver noise would give zeros, and be no test of a calibrator.
    receiver = np.where(alive, chain.receiver, np.maximum(chain.receiver, 1.0)) * noise.receiver_power
    vis = arriving * (dish[:, first] * dish[:, second].conj())
    power = np.abs(vis[:, is_auto].real + receiver)
    if simulation.band_edges:
        power = power + NOISE_FLOOR * (power * np.abs(after) ** 2).mean(axis=0) / np.abs(after) ** 2
    vis[:, is_auto] = power
    draws = draw_noise(rng, vis.shape)
    draws[:, is_auto] = np.sqrt(2) * draws[:, is_auto].real
    vis += np.sqrt(power[:, first] * power[:, second] / noise.n_independent) * draws
    vis *= after[:, first] * after[:, second].conj()
    vis[:, is_auto] = np.abs(vis[:, is_auto]) * chain.false_ripple.T
    return np.asarray(vis)


def _empty_data(simulation: Simulation, layout: Layout, times: np.ndarray, noise: _Noise) -> Any:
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


def _true_visibilities(simulation: Simulation, vis: np.ndarray, groups: Groups, order: np.ndarray) -> list[Any]:
    """Return a triangle's parallel hands and its cross-hands, or None for those, shaped as `Truth` holds them."""
    if simulation.has_cross_hands:
        return np.split(products.between(vis, order[groups.ant1], order[groups.ant2]), 2, axis=-1)
    ordered = in_group_order(vis, groups, order)
    return [np.broadcast_to(ordered[..., None], (*ordered.shape, simulation.feeds)), None]


def observe_scene(simulation: Simulation, scene: Scene, trial: int = 0, night: int = 0) -> Truth:
    """Return one night's observation of a scene.

    The seed and `trial` fix the instrument, the transmitters and the catalogue's errors.
    The noise, the flags, the bursts of interference and the drifts depend on the `night` too.
    """
    *generators, for_leakage = np.random.default_rng([simulation.seed, 21, trial]).spawn(9)
    for_chain, for_noise, for_crosstalk, for_bursts, for_dead, for_catalog, for_flags, for_transmitters = generators
    for_noise, for_bursts, for_flags = (for_night(rng, night) for rng in (for_noise, for_bursts, for_flags))
    layout = replace(load_layout(simulation.layout, simulation.spacing), positions=scene.positions)
    n_antennas = len(layout.positions)
    frequencies = site.frequencies_of(simulation)
    times = site.times_of(simulation, night)
    n_feeds = simulation.inputs_per_antenna
    antennas = np.repeat(np.arange(n_antennas), n_feeds)  # of each input
    first, second = np.triu_indices(len(antennas))
    baselines = np.triu_indices(n_antennas)
    alive = for_dead.permutation(n_antennas) >= simulation.dead_antennas

    vis = _mixed(simulation, scene, frequencies, for_crosstalk)
    # The signal-to-noise refers to the mean of the parallel hands.
    level = np.abs(scene.vis[..., (first != second) & (first % n_feeds == second % n_feeds)]).mean()
    sky_power = vis[..., first == second].real
    noise = _noise_level(simulation, sky_power, level, frequencies)
    bursts = level * mixing.bursts(len(times), frequencies, simulation.interference, for_bursts)
    waves = transmitters(scene.positions[antennas], frequencies, for_transmitters) * bool(simulation.faint_interference)
    auto_power = sky_power.mean(axis=(0, 2))[:, None] + noise.receiver_noise * noise.receiver_power
    transmitted = simulation.faint_interference * auto_power * waves[:, first] * waves[:, second].conj()
    flags = draw_flags(simulation, frequencies, for_flags)

    uvdata = _empty_data(simulation, layout, times, noise)
    data = uvdata.data_array.reshape(len(times), uvdata.Nbls, len(frequencies), -1)
    hours = 24 * (times - times[0])
    settings = simulation.but(receiver_noise=noise.receiver_noise)
    chains = [
        draw_chain(settings, n_antennas, frequencies, hours, rng, night) for rng in for_chain.spawn(simulation.feeds)
    ]
    leakage = products.draw_leakage(simulation.feed_leakage, n_antennas, frequencies, for_leakage)
    for feed, chain in enumerate([products.interleaved(*chains)] if simulation.has_cross_hands else chains):
        arrival = np.exp(2j * np.pi * for_bursts.uniform(size=(len(frequencies), len(antennas))))
        for time in range(len(times)):
            arriving = vis[time] + transmitted + bursts[time, :, None] * arrival[:, first] * arrival[:, second].conj()
            if simulation.feed_leakage:
                arriving = products.leaked(arriving, leakage)
            recorded = _recorded(simulation, arriving, chain, time, alive[antennas], noise, for_noise)
            recorded[flags[time]] *= _UNDER_FLAGS
            if simulation.has_cross_hands:
                data[time] = products.between(recorded, *baselines).swapaxes(0, 1)
            else:
                data[time, :, :, feed] = recorded.T
    uvdata.flag_array[:] = np.repeat(flags, uvdata.Nbls, axis=0)[..., None]

    order = np.argsort(layout.numbers)
    groups = find_groups(scene.positions[order])
    parallel, cross = _true_visibilities(simulation, vis, groups, order)
    is_mixed = simulation.coupling or simulation.crosstalk
    unmixed, cross_unmixed = _true_visibilities(simulation, scene.vis, groups, order) if is_mixed else (None, None)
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
    scene = make_scene(chosen)
    return (observe_scene(chosen, scene, night=night) for night in range(chosen.nights))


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
