"""Where in delay the short baselines differ from their groups."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.array.windows import known_median
from corrcal.terms.interface import Data

FEWEST_CHANNELS = 32
NARROWEST = 8e6  # hertz, under which the window's main lobe reaches past the delays of coupling
_SHORT = 2.1  # times the shortest baseline
_MOST_BASELINES = 1500
_MAIN_LOBE = 2.0  # of a Hann window, over the bandwidth
_NEAR = 300e-9  # seconds beyond the horizon, within which dishes couple to each other
_FEWEST_FAR = 4  # delays, from which the noise's level is measured
_MOSTLY = 0.6  # of its channels are unflagged in a spectrum that is used


class Zone(IntEnum):
    """Where the excess lies. The numbers are part of the file format."""

    WITHIN = 0  # the horizon
    NEAR = 1
    FAR = 2  # in peaks at long delays
    EVERYWHERE = 3  # evenly at all delays, as noise does


class Task(NamedTuple):
    feed: int
    time: int
    channels: np.ndarray  # which are consecutive
    gains: np.ndarray  # (N_freq, N_ant), with NaN for a flag
    is_smooth: bool


def _short_groups(groups: Groups) -> Groups:
    repeated = groups.sizes > 1
    is_short = repeated & (groups.lengths < _SHORT * groups.lengths[repeated].min())
    return groups.select(is_short & (np.cumsum(groups.sizes * is_short) - groups.sizes < _MOST_BASELINES))


def _departures(data: Data, task: Task, groups: Groups) -> np.ndarray:
    """Return the (N_bl, N_freq) departures from the groups' means over their noise, with NaN for a flag."""
    samples = data.read(task.time, task.channels, task.feed, groups)
    gains = task.gains / data.heights(task.channels)
    products = gains[:, groups.ant1] * gains[:, groups.ant2].conj()
    weight = np.nan_to_num(np.abs(products) ** 2 / samples.variance)
    vis = np.nan_to_num(samples.vis / products)
    total = groups.total(weight)[:, groups.index]
    departures = vis - groups.total(weight * vis)[:, groups.index] / total
    return np.where((weight > 0) & (weight < total), departures * np.sqrt(weight / (1 - weight / total)), np.nan).T


@np.errstate(all="ignore")  # NaN marks the flags
def excess_by_zone(data: Data, task: Task) -> np.ndarray:
    """Return the χ² per sample that each `Zone` adds to the noise's, or NaN if these data cannot tell."""
    groups = _short_groups(data.groups)
    departures = _departures(data, task, groups)
    known = np.isfinite(departures)
    is_used = known.mean(axis=1) > _MOSTLY
    frequencies = data.frequencies[task.channels]
    delays = np.abs(np.fft.fftfreq(len(frequencies), np.ptp(frequencies) / (len(frequencies) - 1)))
    horizons = groups.horizons[groups.index[is_used], None] / SPEED_OF_LIGHT + _MAIN_LOBE / np.ptp(frequencies)
    zones = np.digitize(delays - horizons, [0, _NEAR])
    if not is_used.any() or (zones == Zone.FAR).sum(axis=1).min() < _FEWEST_FAR:
        return np.full(len(Zone), np.nan)
    taper = np.hanning(len(frequencies)) * known[is_used]
    power = np.abs(np.fft.fft(taper * np.nan_to_num(departures[is_used]))) ** 2 / (taper**2).sum(axis=1, keepdims=True)
    floor = known_median(power[zones == Zone.FAR]) / np.log(2)
    above = np.bincount(zones.ravel(), (power - floor).ravel(), Zone.EVERYWHERE) / power.size
    # A gap spreads a share of what lies above the floor over all delays, which is no sign of noise.
    spread = above.sum() * (1 / known[is_used].mean() - 1)
    every = data.groups
    absorbed = 0 if task.is_smooth else len(every.antennas) / max(len(every.ant1) - len(every.sizes), 1)
    return np.append(above, floor - spread - (1 - absorbed)).clip(0)
