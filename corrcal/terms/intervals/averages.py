"""Solution intervals: averaging several integrations before the solve, and giving one gain to all of them after it.

The integrations that are averaged and solved together are a pool.
Each is phased to follow the patch of sky that is in the beam in the middle of its pool. Redundant baselines turn alike,
so they stay redundant.
An interval through which the sky cannot be followed has several pools, whose gains are then averaged.

If the gains of many antennas change within a pool, only the largest set of integrations that agree is averaged.
Seeing such a change needs about six channels, and a signal-to-noise of about 1 in one integration.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.units import SPEED_OF_LIGHT, wavenumber
from corrcal.flags.interference import screen
from corrcal.flags.record import Flags, Verdict
from corrcal.flags.steadiness import many_changed, unsteady
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason, Remark, Rules
from corrcal.records.samples import CrossSamples, Samples
from corrcal.sky.horizon import Horizon

_COHERENT = 0.4  # of λ/b on the shortest baseline, which is about the beam's width: the sky may turn so far in a pool
_EARTH_ROTATION = 2 * np.pi / 86164  # radians in a second
_SKY_CHANGE = 10.0  # times the signal's power: the most that a long baseline changes by in the longest pool
_MOST_SETS = 3  # of integrations with different gains, that are kept in memory
_OTHER_GAIN = 0.3  # a pool whose log gain differs from the best one's by this much, and by six errors, has another
_BEYOND_NOISE = 4  # times the gains' variance: a scatter beyond this is a real change within the interval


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


def _average_gains(solutions: Solutions, pools: np.ndarray, are_independent: bool) -> None:
    """Replace the gains of these pools by their weighted mean, and their errors by that of the mean."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.asarray(values.sum(axis=2, keepdims=True))

    quality = solutions.quality
    where = np.s_[:, :, pools]
    good = quality.reason[where] == Reason.SOLVED
    variance = np.nan_to_num(quality.amplitude_error[where] ** 2 + quality.phase_error[where] ** 2, nan=np.inf)
    # Smooth gains get equal weights, since weights that differed between channels would roughen them.
    weight = good / np.clip(variance, 1e-30, 1e30) if are_independent else good.astype(float)
    weight /= np.maximum(total(weight), 1e-300)
    best = np.take_along_axis(solutions.gains[where], weight.argmax(axis=2, keepdims=True), axis=2)
    logs = np.log(solutions.gains[where] / best)
    is_other = good & (np.abs(logs) > np.maximum(_OTHER_GAIN, 6 * np.sqrt(variance)))
    weight = np.where(is_other, 0, weight)
    weight /= np.maximum(total(weight), 1e-300)
    solutions.gains[where] = best * np.exp(total(weight * logs))
    any_good = good.any(axis=2, keepdims=True)
    for errors, part in ((quality.amplitude_error, logs.real), (quality.phase_error, logs.imag)):
        squares = np.where(good, errors[where], 0) ** 2
        scatter = total(weight * (part - total(weight * part)) ** 2)
        # A gain that changes within the interval is wrong at each time by that change.
        change = np.maximum(scatter - _BEYOND_NOISE * total(weight * squares), 0)
        of_the_mean = total((weight**2 if are_independent else weight) * squares)
        errors[where] = np.where(any_good, np.sqrt(of_the_mean + change), errors[where])
    # A pool without a gain of its own takes that of its interval.
    shared = Flags(np.where(any_good, Reason.SOLVED, quality.reason[where]))
    quality.reason[where] = shared.add(Verdict(is_other, Reason.NOT_SMOOTH)).reason
    solutions.evidence.remarks[where] |= is_other * np.uint8(Remark.CHANGE_IN_INTERVAL)


def averaged_in_intervals(solutions: Solutions, intervals: np.ndarray, smoothed: bool) -> Solutions:
    """Give each pool the gains of its interval. `solutions` has one time for each, and `intervals` numbers theirs."""
    every_pool = np.arange(len(intervals))
    solutions = solutions.taken(every_pool, 1)  # a copy
    for interval in np.unique(intervals):
        pools = every_pool[intervals == interval]
        if len(pools) > 1:
            _average_gains(solutions, pools, are_independent=not smoothed)
    return solutions


def at_every_time(solutions: Solutions, pool_sizes: list[int], times: np.ndarray) -> Solutions:
    """Give each integration the solutions of its pool. `times` are the Julian dates of all the integrations."""
    spread = solutions.taken(np.repeat(np.arange(len(pool_sizes)), pool_sizes), 1)
    return replace(spread, quality=replace(spread.quality, times=times))


@np.errstate(all="ignore")
def recheck(samples: Samples, gains: np.ndarray, reason: np.ndarray, groups: Groups, overruled: Rules) -> np.ndarray:
    """Return the reasons for flags, once a single integration has been compared with its interval's gains.

    The interval's solve says nothing of interference, or of a jump, in one of its integrations.
    `gains` and `reason` are (N_freq, N_ant).
    """
    samples, is_bright, _ = screen(samples, groups, overruled)
    good = reason == Reason.SOLVED
    changed = unsteady(samples, np.where(good, gains, np.nan), groups)
    verdicts = Verdict(good & is_bright[:, None], Reason.INTERFERENCE), Verdict(changed, Reason.NOT_SMOOTH)
    return Flags(reason, overruled).add(*verdicts).reason
