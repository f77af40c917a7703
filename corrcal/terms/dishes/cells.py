"""One feed's calibrated data, averaged in cells of a few minutes and a few channels.

The unknown sky sets the errors, and it changes slowly. So a bounded number of cells serves for a span of any length.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.pointing import ZENITH
from corrcal.array.units import EARTH_SPIN, wavenumber
from corrcal.terms.dishes.templates import TemplateMaker, Templates
from corrcal.terms.interface import Data
from corrcal.terms.solution import Unmixing

_LONGEST = 120.0  # seconds in a cell, through which the sky hardly moves in the beam
_MOST_INTEGRATIONS = 12
_WIDEST = 0.01  # of its frequency
_MOST_TIMES, _MOST_BANDS = 16, 12  # on a small array
_SMALL_ARRAY = 60  # antennas, beyond which each cell says more and costs more, and fewer are used
_FEWEST = 4


class Task(NamedTuple):
    feed: int
    times: list[np.ndarray]  # the integrations of each stretch of time
    bands: list[np.ndarray]  # the channels of each band, in increasing order
    gains: dict[int, np.ndarray]  # each integration's (N_freq, N_ant) in those channels, with NaN for a flag
    unmixings: list[Unmixing]  # of the earlier terms


class Cell(NamedTuple):
    means: np.ndarray  # (N_groups,) phased to the beam's centre
    departures: np.ndarray  # (N_bl,) from those means
    weight: np.ndarray  # (N_bl,) inverse variances
    templates: Templates
    place: tuple[int, int]  # the numbers of its stretch of time and its band


def _spread(values: np.ndarray, usable: np.ndarray, reach: float, most: int, n_antennas: int) -> list[np.ndarray]:
    """Divide increasing values into runs that span `reach`. Return the usable indices of some, spread evenly."""
    places = np.flatnonzero(usable)
    runs = (
        np.split(places, np.flatnonzero(np.diff((values[places] - values.min()) // reach)) + 1) if len(places) else []
    )
    count = min(len(runs), max(round(most * min(_SMALL_ARRAY / n_antennas, 1)), _FEWEST))
    return [runs[int((number + 0.5) * len(runs) / count)] for number in range(count)]


def choose_cells(data: Data, times: np.ndarray, solved: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the cells' times and channels. `solved` marks the (N_freq, N_times) solves that have gains."""
    n_antennas = len(data.groups.positions)
    stretches = _spread(86400 * data.dates[times], solved.max(axis=0), _LONGEST, _MOST_TIMES, n_antennas)
    logs = np.abs(np.log(data.frequencies / data.frequencies[0]))
    bands = _spread(logs, solved.max(axis=1), _WIDEST, _MOST_BANDS, n_antennas)
    return [times[stretch[:_MOST_INTEGRATIONS]] for stretch in stretches], bands


def _calibrated(data: Data, task: Task, time: int, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one integration's (N_freq, N_bl) samples in the model's phases, and their weights. A flag has zeros."""
    groups = data.groups
    samples = data.read(time, channels, task.feed, groups)
    gains = task.gains[time]
    products = gains[:, groups.ant1] * gains[:, groups.ant2].conj()
    weight = np.nan_to_num(np.abs(products) ** 2 / samples.variance)
    vis = np.where(weight > 0, samples.vis / products, np.nan)
    assert samples.autos is not None
    for unmix in task.unmixings:
        vis = unmix(data.frequencies[channels], groups, vis, samples.autos / np.abs(gains) ** 2)
    heights = data.heights(channels)
    return np.nan_to_num(vis * heights[:, groups.ant1] * heights[:, groups.ant2].conj()), weight * np.isfinite(vis)


def _ratio(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.asarray(total / np.where(weight > 0, weight, np.inf))


def _turn(groups: Groups, pole: np.ndarray, seconds: float, frequencies: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_groups) phase factors that the beam's centre gains in so many seconds."""
    return np.exp(
        1j * seconds * EARTH_SPIN * np.outer(wavenumber(frequencies), groups.vectors @ np.cross(ZENITH, pole))
    )


def cells_of(data: Data, task: Task) -> Iterator[Cell]:
    """Yield the cells that have data. The means and the departures are averaged apart, so flags do not mix them."""
    groups = data.groups
    channels = np.concatenate(task.bands)
    starts = np.cumsum([0, *map(len, task.bands)])[:-1]
    frequencies = np.array([data.frequencies[band].mean() for band in task.bands])
    maker = TemplateMaker(data.sky, data.beams[task.feed], data.horizon(task.times[0][0]), frequencies)
    for stretch, times in enumerate(task.times):
        middle = times[len(times) // 2]
        horizon = data.horizon(middle)
        sums = np.zeros((3, len(task.bands), len(groups.ant1)), complex)
        for time in times:
            vis, weight = _calibrated(data, task, time, channels)
            seconds = 86400 * (data.dates[middle] - data.dates[time])
            vis *= _turn(groups, horizon.pole, seconds, data.frequencies[channels])[:, groups.index]
            means = _ratio(groups.total(weight * vis), groups.total(weight))[:, groups.index]
            sums += np.add.reduceat([weight * means, weight * (vis - means), weight], starts, axis=1)
        for band, templates in enumerate(maker.at(horizon, groups.vectors)):
            weighted_means, weighted_departures, weight = sums[:, band]
            weight = weight.real
            if weight.any():
                means = _ratio(groups.total(weighted_means), groups.total(weight))
                yield Cell(means, _ratio(weighted_departures, weight), weight, templates, (stretch, band))
