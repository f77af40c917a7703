"""Making a `Method` of a solver that takes one integration of one feed as arrays."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from corrcal.io.beams import load_beams
from corrcal.io.catalogs import load_catalog
from corrcal.io.gains import new_uvcal
from corrcal.io.observation import Observation, open_observation
from corrcal.io.visibilities import read_block
from corrcal.model.beam import Beam
from corrcal.model.groups import Groups, find_groups
from corrcal.model.noise import radiometer_variance
from corrcal.model.sources import Catalog
from corrcal_validation.simulation import site
from corrcal_validation.simulation.visibilities import sum_of_sources

MIN_MODEL_BASELINE = 26.0  # metres: on shorter ones diffuse emission, which no catalogue holds, dominates


class Integration(NamedTuple):
    groups: Groups
    frequencies: np.ndarray
    vis: np.ndarray  # (N_freq, N_bl) in the groups' order
    variance: np.ndarray
    autos: np.ndarray  # (N_freq, N_ant)


# Takes the data and the catalogue's visibilities; returns gains (N_freq, N_ant), and whether each channel converged.
Solver = Callable[[Integration, np.ndarray], tuple[np.ndarray, np.ndarray]]


def read_integration(observation: Observation, groups: Groups, time: int = 0, feed: int = 0) -> Integration:
    frequencies = observation.frequencies
    block = read_block(observation, groups, time, np.arange(len(frequencies)), observation.polarizations[feed])
    independent = block.nsample * observation.channel_widths[:, None] * block.integration_time
    variance = radiometer_variance(block.autos, groups.ant1, groups.ant2, independent)
    return Integration(groups, frequencies, block.vis, variance, block.autos)


def _model(data: Integration, catalog: Catalog, beam: Beam, time: float) -> np.ndarray:
    groups, seen = data.groups, catalog.at(site.to_local(catalog.directions, time))
    spectra = zip(0.5 * seen.apparent(beam, data.frequencies), data.frequencies, strict=True)
    return np.array(
        [sum_of_sources(groups.positions, seen.directions, *one)[groups.ant1, groups.ant2] for one in spectra]
    )


def each_integration(solver: Solver, uvdata: Any, catalog: Any, beam: Any) -> Any:
    observation = open_observation([uvdata])
    groups, frequencies, feeds = find_groups(observation.positions), observation.frequencies, observation.polarizations
    sources = load_catalog(catalog, float(np.median(frequencies)))
    beams = load_beams(beam, observation.dish_diameter, frequencies, feeds, observation.feed_angle)
    uvcal = new_uvcal(observation, np.arange(len(observation.times)), np.arange(len(frequencies)), feeds, "sum")
    shape = len(observation.numbers), len(frequencies), len(observation.times), len(feeds)
    uvcal.gain_array, uvcal.flag_array = np.ones(shape, complex), np.ones(shape, bool)
    for time, feed in product(*map(range, shape[2:])):
        data = read_integration(observation, groups, time, feed)
        gains, converged = solver(data, _model(data, sources, beams[feed], observation.times[time]))
        uvcal.gain_array[:, :, time, feed], uvcal.flag_array[:, :, time, feed] = gains.T, ~converged
    return uvcal
