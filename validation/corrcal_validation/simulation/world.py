"""A scenario's array and sky, and the true visibilities that they give."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from corrcal.errors import InputError
from corrcal.model.beam import Beam
from corrcal.model.field import rank_sources
from corrcal.model.groups import Groups, find_groups
from corrcal_validation.simulation import site
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.skies import (
    FIELDS,
    Sky,
    aliases,
    draw_diffuse,
    draw_field,
    resolution_for,
    resolved,
    taper_radius,
)
from corrcal_validation.simulation.visibilities import PerturbedArray, with_matvis

_SHAPES_THE_WORLD = (
    "layout", "spacing", "dish", "frequency_mhz", "field", "bright_within_deg", "diffuse_index", "diffuse_peak",
    "faintest_source", "diffuse_nside", "min_baseline", "min_group_size",
)  # fmt: skip


def array_of(scenario: Scenario) -> Groups:
    """The groups of the unperturbed array, after the scenario's cuts."""
    groups = find_groups(load_layout(scenario.layout, scenario.spacing).positions)
    groups = groups.select((groups.lengths >= scenario.min_baseline) & (groups.sizes >= scenario.min_group_size))
    if len(np.union1d(groups.ant1, groups.ant2)) < len(groups.positions):
        raise InputError("min_baseline and min_group_size leave some antennas without a baseline")
    return groups


def brightest(sky: Sky, dish: float, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    """Directions and apparent Stokes I of the sources, from the brightest down."""
    order, apparent = rank_sources(sky.sources, Beam(dish), np.array([frequency]))
    return sky.sources.directions[order], apparent[0]


class World:
    """One sky over one array."""

    def __init__(self, scenario: Scenario, sky_seed: int, sky_number: int) -> None:
        self.dish, self.frequency = scenario.dish, scenario.frequency_mhz * 1e6
        self.groups = array_of(scenario)
        for_sources, for_diffuse = np.random.default_rng([sky_seed, 0, FIELDS.index(scenario.field), sky_number]).spawn(
            2
        )
        nside = scenario.diffuse_nside or resolution_for(self.groups.lengths.max(), self.frequency)
        radius = taper_radius(self.dish, self.frequency) if nside > 128 and not scenario.diffuse_nside else None
        self.sky = Sky(
            draw_field(for_sources, scenario),
            *draw_diffuse(for_diffuse, nside, scenario.diffuse_index, scenario.diffuse_peak, radius),
        )
        self.ranked_sources = brightest(self.sky, self.dish, self.frequency)
        self._series: dict[float, PerturbedArray | None] = {}
        self._beyond_any_map = aliases(self.groups.lengths.max(), self.frequency)

    def with_matvis(self, positions: np.ndarray) -> np.ndarray:
        flux, groups, n = self.sky.components(np.array([self.frequency]))[1][0], self.groups, len(self.sky.sources)

        def of(part: slice) -> np.ndarray:
            vis = with_matvis(positions, self._icrs[part], flux[part], self.dish, self.frequency)
            return vis[groups.ant1, groups.ant2]

        if not self._beyond_any_map:
            return of(slice(None))
        kept = resolved(groups.lengths, self.frequency, self.sky.diffuse.nside)[groups.index]
        return of(slice(n)) + kept * of(slice(n, None))

    @cached_property
    def _icrs(self) -> np.ndarray:
        return site.to_icrs(self.sky.components(np.array([self.frequency]))[0])

    @cached_property
    def _unperturbed(self) -> np.ndarray:
        return self.with_matvis(self.groups.positions)

    def perturbed(self, rng: np.random.Generator, error: float) -> tuple[Groups, np.ndarray]:
        """The array with position errors of `error` metres east and north, and its true visibilities."""
        if not error:
            return self.groups, self._unperturbed
        shifts = np.pad(rng.normal(0, error, (len(self.groups.positions), 2)), ((0, 0), (0, 1)))
        groups, reach = replace(self.groups, positions=self.groups.positions + shifts), 9 * error
        if error not in self._series and not self._beyond_any_map:
            directions, flux = self.sky.components(np.array([self.frequency]))
            try:
                self._series[error] = PerturbedArray(self.groups, directions, flux[0], self.dish, self.frequency, reach)
            except ValueError:  # no series is valid, so matvis runs for each trial
                self._series[error] = None
        series = self._series.get(error)
        if series is None or np.linalg.norm(shifts[groups.ant2] - shifts[groups.ant1], axis=1).max() > reach:
            return groups, self.with_matvis(groups.positions)
        return groups, series.visibilities(groups.positions)


_cached_world = lru_cache(3)(World)
forget_worlds = _cached_world.cache_clear


def world_key(scenario: Scenario, trial: int) -> tuple[Scenario, int, int]:
    """Equal for trials that share their array and sky."""
    essentials = Scenario(**{name: getattr(scenario, name) for name in _SHAPES_THE_WORLD})
    return (
        essentials,
        scenario.seed if scenario.sky_seed is None else scenario.sky_seed,
        trial // scenario.trials_per_sky,
    )


def world_of(scenario: Scenario, trial: int) -> World:
    return _cached_world(*world_key(scenario, trial))
