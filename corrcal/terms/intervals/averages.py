"""Giving one gain to all the integrations of a solution interval, and checking each against it."""

from dataclasses import replace

import numpy as np

from corrcal.array.groups import Groups
from corrcal.flags.interference import screen
from corrcal.flags.record import Flags, Verdict
from corrcal.flags.steadiness import unsteady
from corrcal.records.arrays import TIME
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason, Remark, Rules
from corrcal.records.samples import Samples

_OTHER_GAIN = 0.3  # a pool whose log gain differs from the best one's by this much, and by six errors, has another
_BEYOND_NOISE = 4  # times the gains' variance: a scatter beyond this is a real change within the interval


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
    solutions = solutions.taken(every_pool, TIME)  # a copy
    for interval in np.unique(intervals):
        pools = every_pool[intervals == interval]
        if len(pools) > 1:
            _average_gains(solutions, pools, are_independent=not smoothed)
    return solutions


def at_every_time(solutions: Solutions, pool_sizes: list[int], times: np.ndarray) -> Solutions:
    """Give each integration the solutions of its pool. `times` are the Julian dates of all the integrations."""
    spread = solutions.taken(np.repeat(np.arange(len(pool_sizes)), pool_sizes), TIME)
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
