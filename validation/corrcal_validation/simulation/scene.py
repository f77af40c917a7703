"""The array and sky that a `Simulation` describes, and their visibilities. All that follows them is cheap."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.model.diffuse import DiffuseMap
from corrcal.model.pointing import dish_frame
from corrcal.model.sources import Catalog
from corrcal.model.units import SPEED_OF_LIGHT, jansky_per_kelvin
from corrcal_validation.simulation import cosmology, real_sky, site, skies
from corrcal_validation.simulation.antenna_beams import draw_beams, squared_beam_area
from corrcal_validation.simulation.description import (
    ANALYTIC_BEAMS,
    ArraySettings,
    ObservationSettings,
    Simulation,
    SkySettings,
)
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.summation import Spectra, visibilities

_FINEST_PATCH, _COARSE = 512, 128  # nsides that give about 100,000 pixels, in a patch and in a hemisphere
_SIGNAL_PIXELS = 4  # nside for each wavelength across the dish, which puts about 50 pixels in its beam


@dataclass(frozen=True, eq=False)
class Scene:
    positions: np.ndarray  # with their errors
    vis: np.ndarray  # (N_times, N_freq, N_pairs) of the antennas' upper triangle, with its diagonal
    beam_area: np.ndarray  # (N_freq,) Ω_pp
    sources: Catalog  # in ICRS

    def arrays(self) -> dict[str, np.ndarray]:
        return {"positions": self.positions, "vis": self.vis, "beam_area": self.beam_area, **vars(self.sources)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Scene":
        sources = Catalog(*(arrays[name] for name in ("directions", "flux", "frequency", "spectral_index")))
        return cls(arrays["positions"], arrays["vis"], arrays["beam_area"], sources)


class Layer(NamedTuple):
    icrs: np.ndarray
    spectra: Spectra
    kept: np.ndarray | float = 1.0  # of each pair's visibility


def essentials(simulation: Simulation) -> Simulation:
    """Equal for simulations that differ only after the scene."""
    names = {*SkySettings.model_fields, *ArraySettings.model_fields, *ObservationSettings.model_fields, "seed"}
    if simulation.beam not in ANALYTIC_BEAMS:
        names.add("beam_error")
    return Simulation(**simulation.model_dump(include=names))


def real_files(simulation: Simulation) -> tuple[str, str]:
    diffuse_map, catalog = real_sky.locate(simulation.sky_map, simulation.sky_catalog)
    if not (diffuse_map and catalog):
        raise InputError(
            "the real sky needs the GSM and GLEAM: run `corrcal-experiments data`, set CORRCAL_DATA, or name "
            "sky_map and sky_catalog"
        )
    return diffuse_map, catalog


def _patch(simulation: Simulation, longest: float, rng: np.random.Generator) -> tuple[Catalog, DiffuseMap | None]:
    """The paper's sky, which is in the beam in the middle of the observation."""
    for_sources, for_diffuse = rng.spawn(2)
    frequencies, where = (
        site.frequencies_of(simulation),
        (site.times_of(simulation).mean(), site.location_of(simulation)),
    )
    sources = skies.draw_field(for_sources, simulation)
    sources = replace(sources, directions=site.to_icrs(site.tilted(sources.directions, simulation.tilt_deg), *where))
    if not simulation.diffuse_peak:
        return sources, None
    radius = skies.taper_radius(simulation.dish, frequencies[0])
    nside = simulation.diffuse_nside or skies.resolution_for(
        longest, frequencies[-1], _FINEST_PATCH if radius else _COARSE
    )
    if simulation.diffuse_nside or nside == _COARSE:
        radius = np.pi  # it fades out underfoot, so that the sky may turn
    diffuse = skies.draw_diffuse(for_diffuse, nside, simulation.diffuse_index, simulation.diffuse_peak, radius)[0]
    return sources, replace(
        diffuse, directions=site.to_icrs(site.tilted(diffuse.directions, simulation.tilt_deg), *where)
    )


def draw_sky(simulation: Simulation, longest: float, rng: np.random.Generator) -> tuple[Catalog, DiffuseMap | None]:
    """In ICRS. `longest` is the array's longest baseline."""
    if simulation.sky == "random":
        return _patch(simulation, longest, rng)
    diffuse_map, catalog = real_files(simulation) if simulation.sky == "real" else (None, None)
    sources = real_sky.source_sky(catalog, rng)[0]
    sources = sources[sources.flux > simulation.faintest_source]
    if not diffuse_map:
        return sources, skies.draw_galaxy(rng)
    return sources, real_sky.without_sources(real_sky.diffuse_sky(diffuse_map, rng)[0], sources)


def pixels_as_sources(diffuse: DiffuseMap) -> Catalog:
    flux = diffuse.flux(diffuse.frequency)
    index = np.broadcast_to(diffuse.index, flux.shape) + 2
    return Catalog(diffuse.directions, flux, np.full(len(flux), diffuse.frequency), index)


def _layer(sources: Catalog, frequencies: np.ndarray, kept: np.ndarray | float = 1.0) -> Layer:
    return Layer(sources.directions, lambda rows: sources[rows].spectra(frequencies), kept)


def _signal(simulation: Simulation, frequencies: np.ndarray, rng: np.random.Generator) -> Layer:
    """Independent voxels, whose variance is the power over their volume."""
    import healpy

    nside = max(int(_SIGNAL_PIXELS * simulation.dish * frequencies[-1] / SPEED_OF_LIGHT), 16)
    area, (across, along) = healpy.nside2pixarea(nside), cosmology.distances(frequencies)
    kelvin = 1e-3 * np.sqrt(simulation.signal_power / (across**2 * area * along * simulation.channel_width))
    jansky = (kelvin * jansky_per_kelvin(frequencies) * area)[:, None]
    draws = rng.standard_normal((len(frequencies), 12 * nside**2), np.float32)
    return Layer(np.transpose(healpy.pix2vec(nside, np.arange(draws.shape[1]))), lambda rows: jansky * draws[:, rows])


def make_scene(simulation: Simulation, number: int = 0) -> Scene:
    """The seed and `number` fix the sky, the position errors and the beams, each apart from the others."""
    for_sky, for_positions, for_beams, for_signal, for_sun = np.random.default_rng([simulation.seed, 20, number]).spawn(
        5
    )
    frequencies, place = site.frequencies_of(simulation), site.location_of(simulation)
    nominal = load_layout(simulation.layout, simulation.spacing).positions
    positions = nominal + simulation.position_error * for_positions.normal(size=nominal.shape) * [1, 1, 0]
    first, second = np.triu_indices(len(positions))
    lengths = np.linalg.norm(nominal[second] - nominal[first], axis=1)
    beams = draw_beams(simulation, len(positions), frequencies, for_beams)

    sources, diffuse = draw_sky(simulation, lengths.max(), for_sky)
    layers = [_layer(sources, frequencies)]
    if diffuse:
        kept = skies.resolved(lengths, frequencies[-1], diffuse.nside)
        layers.append(_layer(pixels_as_sources(diffuse), frequencies, kept))
    if simulation.signal_power:
        layers.append(_signal(simulation, frequencies, for_signal))
    sun = skies.draw_sun(for_sun, float(frequencies.mean()))
    vis = np.zeros((simulation.times, len(frequencies), len(first)), np.complex64)
    for out, time in zip(vis, site.times_of(simulation), strict=True):
        for icrs, spectra, share in layers:
            seen = site.to_local(icrs, time, place)
            out += share * visibilities(positions, seen, spectra, beams, frequencies)[:, first, second]
        if (centre := site.sun(time, place))[2] > 0:
            seen, spectra = sun.directions @ dish_frame(centre), _layer(sun, frequencies).spectra
            out += visibilities(positions, seen, spectra, beams, frequencies)[:, first, second]
    if not vis.any():
        raise InputError("the sky is empty: lower faintest_source, or raise diffuse_peak")
    return Scene(positions, vis, squared_beam_area(beams, frequencies), sources)
