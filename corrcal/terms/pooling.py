"""Averaging the integrations of a pool, so that they are solved as one.

Each is phased to follow the patch of sky that is in the beam in the middle of its pool. Redundant baselines turn alike,
so they stay redundant.

If the gains of many antennas change within a pool, only the largest set of integrations that agree is averaged.
Seeing such a change needs about six channels, and a signal-to-noise of about 1 in one integration.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.units import SPEED_OF_LIGHT, wavenumber
from corrcal.flags.interference import screen
from corrcal.flags.steadiness import many_changed
from corrcal.records.reasons import Rules
from corrcal.records.samples import CrossSamples, Samples
from corrcal.sky.horizon import Horizon
from corrcal.terms.interface import Data

_COHERENT = 0.4  # of λ/b on the shortest baseline, which is about the beam's width: the sky may turn so far in a pool
_EARTH_ROTATION = 2 * np.pi / 86164  # radians in a second
_SKY_CHANGE = 10.0  # times the signal's power: the most that a long baseline changes by in the longest pool
_MOST_SETS = 3  # of integrations with different gains, that are kept in memory


def longest_pool(highest_frequency: float, shortest_baseline: float) -> float:
    """Return the seconds over which visibilities can be averaged. The arguments are in hertz and metres."""
    return _COHERENT * SPEED_OF_LIGHT / highest_frequency / shortest_baseline / _EARTH_ROTATION


class _Sums:
    """The weighted sums of the integrations that have one set of gains."""

    def __init__(self) -> None:
        self.places: list[int] = []
        self.latest = np.zeros(()), 0.0  # the visibilities of the last of them, and its Julian date
        self._totals: dict[str, np.ndarray] = {}

    def add(self, place: int, samples: Samples, date: float) -> None:
        levels = np.array([samples.level, samples.autos])
        known = np.isfinite(levels) & np.isfinite(samples.variance).any(axis=1, keepdims=True)
        terms = {
            "vis": samples.vis / samples.variance,
            "weight": 1 / samples.variance,
            "levels": np.where(known, levels, 0),
            "n_levels": known,
            "n_outliers": samples.n_outliers,
            "n_independent": samples.n_independent,
            "from_differences": samples.from_differences,
        }
        self._totals = {name: self._totals.get(name, 0) + term for name, term in terms.items()}
        self.places.append(place)
        self.latest = samples.vis, date

    @np.errstate(all="ignore")
    def mean(self) -> Samples:
        totals = self._totals
        level, autos = totals["levels"] / totals["n_levels"]
        # A channel whose mean lacks some of the times would stand out from its neighbours.
        autos[totals["n_levels"][1] < totals["n_levels"][1].max(axis=0)] = np.nan
        vis = np.nan_to_num(totals["vis"] / totals["weight"])
        from_differences = bool(totals["from_differences"])
        return Samples(
            vis,
            1 / totals["weight"],
            level,
            from_differences,
            totals["n_outliers"],
            autos,
            float(totals["n_independent"]),
        )


def _tracking(middle: Horizon, horizon: Horizon, groups: Groups, frequencies: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_bl) factors that phase an integration to the sky that is in the beam at the `middle`."""
    tracked = middle.directions(np.eye(3))[:, 2]
    tracked /= np.linalg.norm(tracked)
    paths = groups.baselines @ (horizon.directions(tracked) - middle.directions(tracked))
    return np.asarray(np.exp(-1j * np.outer(wavenumber(frequencies), paths)))


def pooled(
    integrations: Iterable[tuple[Samples, Horizon]],
    middle: Horizon,
    groups: Groups,
    frequencies: np.ndarray,
    overruled: Rules = frozenset(),
) -> tuple[Samples, list[int]]:
    """Return the weighted mean of several integrations, each phased to the sky that is in the beam at the `middle`.

    Redundant baselines turn alike, so they stay redundant however much of the sky's signal the mean loses.
    If many gains change among them, the mean is of the largest set that agree. The places of those are returned too.
    """
    coherent_days = longest_pool(frequencies.max(), groups.lengths.min()) / 86400
    sets: list[_Sums] = []
    without_data = []
    for place, (raw, horizon) in enumerate(integrations):
        samples = screen(raw, groups, overruled)[0]
        samples = replace(samples, vis=samples.vis * _tracking(middle, horizon, groups, frequencies))
        if place and not samples.vis.any():
            without_data.append(place)
            continue
        for sums in sets:
            vis, date = sums.latest
            if not many_changed(vis, samples.vis, _SKY_CHANGE * ((horizon.time - date) / coherent_days) ** 2):
                break
        else:
            sums = _Sums()
            sets = [sums, *sorted(sets, key=lambda kept: -len(kept.places))[: _MOST_SETS - 1]]
        sums.add(place, samples, horizon.time)
    largest = max(reversed(sets), key=lambda kept: len(kept.places))
    return largest.mean(), largest.places + without_data


@np.errstate(divide="ignore")
def pooled_cross_hands(
    integrations: Iterable[tuple[CrossSamples, Horizon]], middle: Horizon, groups: Groups, frequencies: np.ndarray
) -> CrossSamples:
    """Return the weighted mean of several integrations' cross-hands, which are phased as `pooled` phases the others."""
    total = weight = np.zeros(())
    for samples, horizon in integrations:
        total = total + samples.vis / samples.variance * _tracking(middle, horizon, groups, frequencies)[:, None]
        weight = weight + 1 / samples.variance
    return CrossSamples(total / np.maximum(weight, 1e-300), 1 / weight)


def read_pool(
    data: Data, groups: Groups, times: np.ndarray, channels: np.ndarray, feed: int
) -> tuple[Samples, np.ndarray]:
    """Return the mean of one feed's samples at these times, and those of the times that went into it."""
    if len(times) == 1:
        return data.read(times[0], channels, feed, groups), times
    integrations = ((data.read(time, channels, feed, groups), data.horizon(time)) for time in times)
    middle = data.horizon(times[len(times) // 2])
    samples, places = pooled(integrations, middle, groups, data.frequencies[channels], data.overruled)
    return samples, times[places]
