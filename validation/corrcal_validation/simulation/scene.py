"""The array and sky that a `Simulation` describes, their observation over a band, and what a calibrator is told."""

from dataclasses import dataclass, replace

import numpy as np

from corrcal.errors import warn
from corrcal.model.sources import Catalog
from corrcal.model.units import SPEED_OF_LIGHT
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.layouts import Layout, load_layout
from corrcal_validation.simulation.observations import Simulated, observe
from corrcal_validation.simulation.skies import Sky, draw_diffuse, draw_field, resolution_for, taper_radius

_MAX_DIFFUSE_WAVELENGTHS = 115  # beyond this the map has too many pixels to simulate in every channel


@dataclass(frozen=True, eq=False)
class Scene:
    layout: Layout  # with its position errors
    sky: Sky | Catalog  # as seen at the first time
    frequencies: np.ndarray


def draw_scene(simulation: Simulation, rng: np.random.Generator) -> Scene:
    for_sources, for_diffuse, for_positions = rng.spawn(3)
    frequencies = 1e6 * (simulation.frequency_mhz + simulation.channel_width_mhz * np.arange(simulation.channels))
    layout = load_layout(simulation.layout, simulation.spacing)
    shifts = simulation.position_error * for_positions.normal(size=layout.positions.shape) * [1, 1, 0]
    layout, sources = replace(layout, positions=layout.positions + shifts), draw_field(for_sources, simulation)
    longest = np.linalg.norm(layout.positions[:, None] - layout.positions, axis=2).max()
    if not simulation.diffuse_peak:
        return Scene(layout, sources, frequencies)
    if longest * frequencies[-1] / SPEED_OF_LIGHT >= _MAX_DIFFUSE_WAVELENGTHS:
        warn(f"baselines exceed {_MAX_DIFFUSE_WAVELENGTHS} wavelengths, so the sky has point sources only")
        return Scene(layout, sources, frequencies)
    nside, radius = resolution_for(longest, frequencies[-1]), taper_radius(simulation.dish, frequencies[0])
    if simulation.diffuse_nside:
        nside, radius = simulation.diffuse_nside, None
    diffuse = draw_diffuse(for_diffuse, nside, simulation.diffuse_index, simulation.diffuse_peak, radius)
    return Scene(layout, Sky(sources, *diffuse), frequencies)


def observe_scene(simulation: Simulation, scene: Scene, rng: np.random.Generator) -> Simulated:
    """By direct summation, with neither reflections nor interference: hera_simulation.py adds those."""
    if simulation.reflection or simulation.interference:
        raise ValueError("reflections and interference are simulated only with hera_sim")
    return observe(
        rng,
        scene.layout,
        scene.sky,
        scene.frequencies,
        diameter=simulation.dish,
        signal_to_noise=simulation.snr,
        n_times=simulation.times,
        polarizations=(-5, -6)[: simulation.feeds],
        max_delay=simulation.max_delay_ns / 1e9,
    )


def knowledge(simulation: Simulation, truth: Catalog, rng: np.random.Generator) -> tuple[Catalog, str]:
    """The imperfect catalogue and beam that every method is given."""
    factors = np.maximum(1 + simulation.flux_error * rng.normal(size=len(truth)), 0.01)
    catalog = replace(truth, flux=truth.flux * factors)[truth.flux >= simulation.catalog_depth]
    return catalog, f"airy:{simulation.dish / (1 + simulation.beam_error)}"
