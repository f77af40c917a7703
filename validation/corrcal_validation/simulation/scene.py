"""The array and sky that a `Simulation` describes, and their visibilities. All that follows them is cheap."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.pointing import dish_frame
from corrcal.errors import InputError
from corrcal.sky.diffuse import DiffuseMap
from corrcal.sky.map_sources import without_sources
from corrcal.sky.sources import Catalog
from corrcal_validation.plugins import Code
from corrcal_validation.simulation import real_sky, site, skies, summation
from corrcal_validation.simulation.antenna_beams import draw_beams, squared_beam_area
from corrcal_validation.simulation.description import (
    ANALYTIC_BEAMS,
    ArraySettings,
    ObservationSettings,
    Simulation,
    SkySettings,
)
from corrcal_validation.simulation.effects import Plugins, Sources, changed_sources, plugins_of
from corrcal_validation.simulation.field_beams import Beams, FieldBeams
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.polarized_sources import draw_fractions
from corrcal_validation.simulation.redundancy import cover_of, everyone
from corrcal_validation.simulation.signal_21cm import draw_signal
from corrcal_validation.simulation.summation import Layer


@dataclass(frozen=True, eq=False)
class Scene:
    """An array and its sky's visibilities in Jy, before the signal chain."""

    positions: np.ndarray  # as the file records them, with the errors that the survey found
    # (N_times, N_freq, N_pairs) of the antennas' upper triangle with its diagonal, or with four products the inputs'
    vis: np.ndarray
    beam_area: np.ndarray  # (N_freq,) Ω_pp
    sources: Catalog  # in ICRS

    def arrays(self) -> dict[str, np.ndarray]:
        return {"positions": self.positions, "vis": self.vis, "beam_area": self.beam_area, **vars(self.sources)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Scene":
        sources = Catalog(*(arrays[name] for name in ("directions", "flux", "frequency", "spectral_index")))
        return cls(arrays["positions"], arrays["vis"], arrays["beam_area"], sources)


def essentials(simulation: Simulation) -> Simulation:
    """Return a simulation that is equal for all those that share their scene."""
    names = {*SkySettings.model_fields, *ArraySettings.model_fields, *ObservationSettings.model_fields, "seed"}
    if simulation.beam not in ANALYTIC_BEAMS:
        names.add("beam_error")
    if simulation.has_cross_hands:
        names.add("products")
    if not (simulation.sky_effect and simulation.sky_effect_level):
        names -= {"sky_effect", "sky_effect_level"}
    return Simulation(**simulation.model_dump(include=names - {"nights"}))


def real_files(simulation: Simulation) -> tuple[str, str]:
    """Return where the real sky's map and catalogue are. Refuse to go on if either is absent."""
    diffuse_map, catalog = real_sky.locate(simulation.sky_map, simulation.sky_catalog)
    if not (diffuse_map and catalog):
        raise InputError(
            "the real sky needs the GSM and GLEAM: run `corrcal-experiments data`, set CORRCAL_DATA, or name "
            "sky_map and sky_catalog"
        )
    return diffuse_map, catalog


def placed_in_the_beam(simulation: Simulation, sky: skies.Sky) -> tuple[Catalog, DiffuseMap | None]:
    """Return a patch's sources and map in ICRS, so that they are in the beam in the middle of the observation."""
    middle = site.times_of(simulation).mean()

    def to_icrs(directions: np.ndarray) -> np.ndarray:
        return site.to_icrs(site.tilted(directions, simulation.tilt_deg), middle, site.location_of(simulation))

    sources = replace(sky.sources, directions=to_icrs(sky.sources.directions))
    if not simulation.diffuse_peak:
        return sources, None
    return sources, replace(sky.diffuse, directions=to_icrs(sky.diffuse.directions))


def draw_sky(simulation: Simulation, longest: float, rng: np.random.Generator) -> tuple[Catalog, DiffuseMap | None]:
    """Return the sources and the diffuse map in ICRS. `longest` is the array's longest baseline in metres."""
    if simulation.sky == "random":
        return placed_in_the_beam(simulation, skies.draw_patch(simulation, longest, rng))
    diffuse_map, catalog = real_files(simulation) if simulation.sky == "real" else (None, None)
    sources = real_sky.source_sky(catalog, rng)[0]
    sources = sources[sources.flux > simulation.faintest_source]
    if not diffuse_map:
        return sources, skies.draw_galaxy(rng)
    return sources, without_sources(real_sky.diffuse_sky(diffuse_map, rng)[0], sources)


def pixels_as_sources(diffuse: DiffuseMap) -> Catalog:
    """Return a map's pixels as point sources in Jy."""
    flux = diffuse.flux(diffuse.frequency)
    index = np.broadcast_to(diffuse.index, flux.shape) + 2
    return Catalog(diffuse.directions, flux, np.full(len(flux), diffuse.frequency), index)


def layer_of(sources: Catalog, frequencies: np.ndarray, kept: np.ndarray | float = 1.0) -> Layer:
    """Return a catalogue in ICRS as a layer, with its spectra at these (N_freq,) frequencies in hertz."""
    return Layer(sources.directions, lambda rows: sources[rows].spectra(frequencies), kept)


def sky_visibilities(
    simulation: Simulation, layers: list[Layer], positions: np.ndarray, beams: Beams, time: float
) -> np.ndarray:
    """Return (N_freq, N_pairs) visibilities in Jy at a Julian date, from the simulation's engine.

    The pairs are the inputs' upper triangle with its diagonal, as `products` describes.
    """
    engine = summation.visibilities
    cover = cover_of(positions) if beams.n_antennas == 1 else everyone(len(positions))
    if simulation.engine == "matvis":
        from corrcal_validation.simulation import matvis_engine  # it loads pyuvdata

        engine, cover = matvis_engine.visibilities, everyone(len(positions))  # so that it checks the cover too
    frequencies = site.frequencies_of(simulation)
    n_inputs = beams.n_feeds * len(positions)
    total = np.zeros((len(frequencies), n_inputs * (n_inputs + 1) // 2), complex)
    for layer in layers:
        matrix = engine(positions[cover.antennas], layer, beams, frequencies, time, site.location_of(simulation))
        total += layer.kept * cover.pairs(matrix, beams.n_feeds)
    return total


def in_group_order(vis: np.ndarray, groups: Groups, order: np.ndarray | None = None) -> np.ndarray:
    """Return visibilities (..., N_pairs) of the upper triangle as (..., N_bl), in the groups' order and direction.

    If the groups number the antennas in another way, `order` gives each one's place in the triangle.
    """
    n_antennas = len(groups.positions)
    first, second = np.triu_indices(n_antennas)
    pair = np.zeros((n_antennas, n_antennas), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    ant1, ant2 = (groups.ant1, groups.ant2) if order is None else (order[groups.ant1], order[groups.ant2])
    ordered = vis[..., pair[ant1, ant2]]
    return np.where(ant1 > ant2, ordered.conj(), ordered)


def _sun_if_up(simulation: Simulation, sun: Catalog, time: float) -> list[Layer]:
    place = site.location_of(simulation)
    centre = site.sun(time, place)
    if centre[2] <= 0:
        return []
    icrs = site.to_icrs(sun.directions @ dish_frame(centre), time, place)
    return [layer_of(replace(sun, directions=icrs), site.frequencies_of(simulation))]


def _through_the_effect(
    simulation: Simulation, code: Code, layer: Layer, step: int, rng: np.random.Generator
) -> Iterator[tuple[slice, Simulation, Layer]]:
    """Yield some channels, a simulation of only those, and the sources as the user's effect leaves them there."""
    time = site.times_of(simulation)[step]
    place = site.location_of(simulation)
    frequencies = site.frequencies_of(simulation)
    directions = site.to_local(layer.icrs, time, place)
    up = np.flatnonzero(directions[:, 2] > 0)
    if not len(up):
        return
    sources = Sources(directions[up], layer.spectra(up), frequencies, step * simulation.cadence_s)
    # Every time gets the same random numbers, so that a screen can be drawn once and then drift.
    changed = changed_sources(code, sources, simulation.sky_effect_level, deepcopy(rng))
    icrs = site.to_icrs(changed.directions.reshape(-1, 3), time, place).reshape(changed.directions.shape)
    n_channels = len(frequencies) // len(icrs)

    def in_channels(channels: slice) -> Layer:
        fractions = layer.fractions
        polarized = (lambda rows: fractions(up[rows])[:, channels]) if fractions else None
        return Layer(icrs[channels.start], lambda rows: changed.flux[channels, rows], fractions=polarized)

    for first in range(len(icrs)):
        channels = slice(first, first + n_channels)
        band = {"frequency_mhz": frequencies[first] / 1e6, "channel_width_mhz": simulation.channel_width / 1e6}
        yield channels, simulation.but(**band, channels=n_channels, bandwidth_mhz=None), in_channels(channels)


def make_scene(simulation: Simulation, number: int = 0, plugins: Plugins | None = None) -> Scene:
    """Draw a sky and an array, and compute their visibilities on the first night.

    The seed and `number` fix the sky, the position errors and the beams, each apart from the others.
    """
    *generators, for_unsurveyed, for_effect = np.random.default_rng([simulation.seed, 20, number]).spawn(8)
    for_sky, for_positions, for_beams, for_signal, for_sun, for_polarization = generators
    frequencies = site.frequencies_of(simulation)
    nominal = load_layout(simulation.layout, simulation.spacing).positions
    surveyed = nominal + simulation.position_error * for_positions.normal(size=nominal.shape) * [1, 1, 0]
    positions = surveyed + simulation.unsurveyed_position_error * for_unsurveyed.normal(size=nominal.shape) * [1, 1, 0]
    antennas = np.repeat(np.arange(len(positions)), simulation.inputs_per_antenna)
    first, second = antennas[np.array(np.triu_indices(len(antennas)))]
    lengths = np.linalg.norm(nominal[second] - nominal[first], axis=1)
    beams = draw_beams(simulation, len(antennas), frequencies, for_beams)
    fields = FieldBeams.of(beams, simulation.beam, frequencies) if simulation.has_cross_hands else beams

    sources, diffuse = draw_sky(simulation, lengths.max(), for_sky)
    fractions = draw_fractions(simulation, len(sources), frequencies, for_polarization)
    layers = [layer_of(sources, frequencies)._replace(fractions=fractions)]
    if diffuse:
        kept = skies.resolved(lengths, frequencies[-1], diffuse.nside)
        layers.append(layer_of(pixels_as_sources(diffuse), frequencies, kept))
    if simulation.has_signal:
        layers.append(Layer(*draw_signal(simulation, frequencies, lengths[first != second].min(), for_signal)))
    sun = skies.draw_sun(for_sun, float(frequencies.mean()))
    vis = np.zeros((simulation.times, len(frequencies), len(first)), np.complex64)
    name = simulation.sky_effect if simulation.sky_effect_level else None
    effect = (plugins or plugins_of(simulation))[name] if name else None
    for step, time in enumerate(site.times_of(simulation)):
        vis[step] = sky_visibilities(
            simulation, layers[bool(effect) :] + _sun_if_up(simulation, sun, time), positions, fields, time
        )
        for channels, band, layer in (
            _through_the_effect(simulation, effect, layers[0], step, for_effect) if effect else ()
        ):
            vis[step, channels] += sky_visibilities(band, [layer], positions, fields, time)
    if not vis.any():
        raise InputError("the simulated sky is empty: lower 'faintest_source', or raise 'diffuse_peak'")
    return Scene(surveyed, vis, squared_beam_area(beams, frequencies), sources)
