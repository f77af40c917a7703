"""Making a `Method` of a solver that takes one feed as arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from corrcal.array.groups import Groups, find_groups
from corrcal.array.noise import radiometer_variance
from corrcal.errors import InputError
from corrcal.io.sky.beams import load_beams
from corrcal.io.sky.catalogs import load_catalog
from corrcal.io.solutions.gains import new_uvcal
from corrcal.io.visibilities.joining import open_observation
from corrcal.io.visibilities.observation import Observation
from corrcal.io.visibilities.raw_samples import read_raw_samples
from corrcal_validation.simulation.antenna_beams import AntennaBeams
from corrcal_validation.simulation.scene import layer_of
from corrcal_validation.simulation.summation import visibilities
from corrcal_validation.simulation.truth import cross_hands_of

MIN_MODEL_BASELINE = 26.0  # metres: on shorter ones diffuse emission, which no catalogue holds, dominates
NO_CATALOG = "this method needs a catalogue, and was given none: give one, or in a simulation lower 'catalog_depth'"
_DEAD = 0.1  # of the median antenna's correlated power
_BRIGHT, _NEIGHBOURS = 5.0, 9  # interference has this many times the correlated power of so many channels around it


class Feed(NamedTuple):
    """One feed's data as arrays. Frequencies are in hertz, times are Julian dates, and flags have infinite variance."""

    groups: Groups
    frequencies: np.ndarray
    times: np.ndarray
    vis: np.ndarray  # (N_times, N_freq, N_bl) in the groups' order
    variance: np.ndarray
    autos: np.ndarray  # (N_times, N_freq, N_ant)


class Problem(NamedTuple):
    """One feed, without its dead antennas."""

    data: Feed
    model: np.ndarray  # the catalogue's visibilities
    good: np.ndarray  # (N_times, N_freq, N_ant) where there are data, and no interference
    uvdata: Any
    polarization: int


# Returns gains (N_times, N_freq, N_ant), with NaN where it has none.
Solver = Callable[[Problem], np.ndarray]


def read_feed(observation: Observation, groups: Groups, feed: int = 0) -> Feed:
    """Return all the channels and times of one feed, with the noise that its autocorrelations give."""
    channels = np.arange(len(observation.frequencies))
    by_time = []
    for time in range(len(observation.times)):
        samples = read_raw_samples(observation, groups, time, channels, observation.polarizations[feed])
        independent = samples.nsample * observation.channel_widths[:, None] * samples.integration_time
        variance = radiometer_variance(samples.autos, groups.ant1, groups.ant2, independent)
        by_time.append((samples.vis, variance, samples.autos))
    return Feed(groups, observation.frequencies, observation.times, *map(np.array, zip(*by_time, strict=True)))


def read_cross_hands(uvdata: Any, observation: Observation, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N_times, N_freq, N_bl, 2) xy and yx in the groups' order, and the variance of their noise.

    That of xy is auto_x(1) auto_y(2) / N, for the N samples of xx. It is infinite where the parallel hands are flagged.
    """
    if uvdata.Npols < 4:
        raise InputError(f"the data have {uvdata.Npols} products, and no cross-hands: simulate with 'products' = 4")
    x, y = (read_feed(observation, groups, feed) for feed in (0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        y_over_x = y.autos / x.autos
        variance = x.variance[..., None] * y_over_x[..., np.column_stack([groups.ant2, groups.ant1])]
    known = np.isfinite(variance) & np.isfinite(y.variance)[..., None]
    return cross_hands_of(uvdata, groups, observation.numbers), np.where(known, variance, np.inf)


def long_baselines(groups: Groups) -> np.ndarray:
    """Mark the groups that are fitted to the catalogue. A compact array keeps enough to give each antenna three."""
    lengths = np.zeros((len(groups.positions),) * 2)
    lengths[groups.ant1, groups.ant2] = lengths[groups.ant2, groups.ant1] = groups.lengths[groups.index]
    third = np.sort(lengths, axis=1)[:, -3]
    return groups.lengths > min(MIN_MODEL_BASELINE, third[third > 0].min() - 0.1)


def _screen(data: Feed) -> np.ndarray:
    """Return (N_times, N_freq, N_ant) marks of what has data, and looks neither dead nor hit by interference.

    HERA's pipeline flags those before it calibrates, so the peers are spared them too. The truth is not consulted.
    """
    groups = data.groups
    known = np.isfinite(data.variance)
    excess = np.where(known, np.abs(data.vis) ** 2 / data.variance - 1, 0)
    identity = np.eye(len(groups.positions))
    ends = identity[groups.ant1] + identity[groups.ant2]  # (N_bl, N_ant), with a 1 at each baseline's antennas
    level = np.median(excess, axis=2) + 1
    quiet = level < _BRIGHT * median_filter(level, (1, _NEIGHBOURS), mode="mirror")
    signal = excess[quiet].sum(axis=0) @ ends
    return (known @ ends > 0) & quiet[..., None] & (signal > _DEAD * np.median(signal))


def problems(uvdata: Any, catalog: Any, beam: Any) -> list[Problem]:
    """Return each feed's data without its dead antennas, beside the catalogue's visibilities through the beam."""
    if catalog is None:
        raise InputError(NO_CATALOG)
    observation = open_observation([uvdata])
    by_feed = []
    positions = observation.positions
    frequencies = observation.frequencies
    feeds = observation.polarizations
    sources = load_catalog(catalog, float(np.median(frequencies)))
    beams = load_beams(beam, observation.dish_diameter, frequencies, feeds, observation.orientation)
    layer = layer_of(sources, frequencies)
    for feed, pattern in enumerate(AntennaBeams.alike(power, observation.pointing) for power in beams):
        good = _screen(read_feed(observation, find_groups(positions), feed))
        alive = good.any(axis=(0, 1))
        first, second = np.nonzero(np.triu(np.outer(alive, alive), 1))
        groups = find_groups(positions, first, second)
        model = [
            visibilities(positions, layer, pattern, frequencies, time, observation.telescope.location)[
                :, groups.ant1, groups.ant2
            ]
            for time in observation.times
        ]
        by_feed.append(Problem(read_feed(observation, groups, feed), np.array(model), good, uvdata, feeds[feed]))
    return by_feed


def as_uvcal(solved: list[tuple[Problem, np.ndarray]]) -> Any:
    """Return a UVCal from each feed's problem and (N_times, N_freq, N_ant) gains. Gains of NaN or zero are flagged."""
    observation = open_observation([solved[0][0].uvdata])
    times = np.arange(len(observation.times))
    channels = np.arange(len(observation.frequencies))
    uvcal = new_uvcal(observation, times, channels, observation.polarizations, "sum")
    gains = np.array([np.where(problem.good, values, np.nan) for problem, values in solved]).T
    uvcal.flag_array = ~np.isfinite(gains) | (gains == 0)
    uvcal.gain_array = np.where(uvcal.flag_array, 1 + 0j, gains)
    return uvcal


def each_feed(solver: Solver, uvdata: Any, catalog: Any, beam: Any) -> Any:
    """Solve each feed by itself, and return a UVCal. With its first argument fixed, this is a `Method`."""
    return as_uvcal([(problem, solver(problem)) for problem in problems(uvdata, catalog, beam)])
