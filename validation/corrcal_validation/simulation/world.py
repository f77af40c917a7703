"""The scene of the paper's trials: a simulation of one channel, whose antennas move anew in each trial."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from corrcal.array.groups import Groups, find_groups
from corrcal.errors import InputError
from corrcal.sky.beam import Beam
from corrcal.sky.field import rank_sources
from corrcal_validation.simulation import site
from corrcal_validation.simulation.antenna_beams import AntennaBeams
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.perturbed import PerturbedArray
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.scene import (
    in_group_order,
    layer_of,
    pixels_as_sources,
    placed_in_the_beam,
    sky_visibilities,
)
from corrcal_validation.simulation.skies import FIELDS, Sky, aliases, draw_patch, resolved
from corrcal_validation.simulation.summation import Layer

_SHAPES_THE_WORLD = (
    "layout", "spacing", "dish", "frequency_mhz", "field", "bright_within_deg", "diffuse_index", "diffuse_peak",
    "faintest_source", "diffuse_nside", "min_baseline", "min_group_size", "engine",
)  # fmt: skip


def array_of(scenario: Scenario) -> Groups:
    """Return the groups of the array without position errors, after the scenario's cuts."""
    groups = find_groups(load_layout(scenario.layout, scenario.spacing).positions)
    groups = groups.select((groups.lengths >= scenario.min_baseline) & (groups.sizes >= scenario.min_group_size))
    if len(np.union1d(groups.ant1, groups.ant2)) < len(groups.positions):
        raise InputError("'min_baseline' and 'min_group_size' leave some antennas without a baseline: lower them")
    return groups


def brightest(sky: Sky, dish: float, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the sources' (N, 3) directions and (N,) apparent Stokes I in Jy, from the brightest down."""
    order, apparent = rank_sources(sky.sources, Beam(dish), np.array([frequency]))
    return sky.sources.directions[order], apparent[0]


class World:
    """One sky over one array. The sky and its visibilities come from the same steps as any other scene's."""

    def __init__(self, scenario: Scenario, sky_seed: int, sky_number: int) -> None:
        self._scenario = scenario
        self.dish = scenario.dish
        self.frequency = scenario.frequency_mhz * 1e6
        self.groups = array_of(scenario)
        rng = np.random.default_rng([sky_seed, 0, FIELDS.index(scenario.field), sky_number])
        sky = draw_patch(scenario, self.groups.lengths.max(), rng)
        # The sky does not turn in one instant, so what is not clearly above the horizon is dropped.
        self.sky = replace(sky, diffuse=sky.diffuse.at(sky.diffuse.directions.round(15)))
        self.ranked_sources = brightest(self.sky, self.dish, self.frequency)
        self._series: dict[float, PerturbedArray | None] = {}
        self._beyond_any_map = aliases(self.groups.lengths.max(), self.frequency)

    @cached_property
    def _layers(self) -> list[Layer]:
        frequencies = np.array([self.frequency])
        sources, diffuse = placed_in_the_beam(self._scenario, self.sky)
        if diffuse is None:
            return [layer_of(sources, frequencies)]
        kept: np.ndarray | float = 1.0  # so that a map which was chosen too coarse shows its aliasing
        if self._beyond_any_map:
            groups = self.groups
            shares = np.ones((len(groups.positions),) * 2)
            shares[groups.ant1, groups.ant2] = resolved(groups.lengths, self.frequency, diffuse.nside)[groups.index]
            kept = (shares * shares.T)[np.triu_indices(len(shares))]
        return [layer_of(sources, frequencies), layer_of(pixels_as_sources(diffuse), frequencies, kept)]

    def visibilities(self, positions: np.ndarray) -> np.ndarray:
        """Return (N_bl,) visibilities in the groups' order, for antennas at these positions."""
        beams = AntennaBeams.alike(Beam(self.dish))
        time = site.times_of(self._scenario)[0]
        return in_group_order(sky_visibilities(self._scenario, self._layers, positions, beams, time)[0], self.groups)

    @cached_property
    def _unperturbed(self) -> np.ndarray:
        return self.visibilities(self.groups.positions)

    def perturbed(self, rng: np.random.Generator, error: float) -> tuple[Groups, np.ndarray]:
        """Return the array with position errors of `error` metres east and north, and its true (N_bl,) visibilities."""
        if not error:
            return self.groups, self._unperturbed
        shifts = np.pad(rng.normal(0, error, (len(self.groups.positions), 2)), ((0, 0), (0, 1)))
        groups = replace(self.groups, positions=self.groups.positions + shifts)
        reach = 9 * error
        if error not in self._series and not self._beyond_any_map:
            directions, flux = self.sky.components(np.array([self.frequency]))
            try:
                self._series[error] = PerturbedArray(self.groups, directions, flux[0], self.dish, self.frequency, reach)
            except ValueError:  # no series is valid, so the engine runs for each trial
                self._series[error] = None
        series = self._series.get(error)
        if series is None or np.linalg.norm(shifts[groups.ant2] - shifts[groups.ant1], axis=1).max() > reach:
            return groups, self.visibilities(groups.positions)
        return groups, series.visibilities(groups.positions)


_cached_world = lru_cache(3)(World)
forget_worlds = _cached_world.cache_clear


def world_key(scenario: Scenario, trial: int) -> tuple[Scenario, int, int]:
    """Return a key that is equal for trials that share their array and sky."""
    essentials = Scenario(**{name: getattr(scenario, name) for name in _SHAPES_THE_WORLD})
    return (
        essentials,
        scenario.seed if scenario.sky_seed is None else scenario.sky_seed,
        trial // scenario.trials_per_sky,
    )


def world_of(scenario: Scenario, trial: int) -> World:
    """Return the array and sky of a scenario's trial. The last few are cached."""
    return _cached_world(*world_key(scenario, trial))
