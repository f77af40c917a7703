"""Solution intervals: which times are averaged and solved together, and giving their gains back to every time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrcal.io.observation import Observation
from corrcal.joint import partition
from corrcal.model.quality import Reason, Solutions
from corrcal.model.units import SPEED_OF_LIGHT

_COHERENT = 0.4  # of λ/b on the shortest baseline, which is about the beam's width: the sky may turn so far in a pool
_TURN = 2 * np.pi / 86164  # radians in a second


class Intervals(NamedTuple):
    """An interval that the sky cannot be followed through has several pools, which are solved apart."""

    times: np.ndarray  # all that were selected, as indices of the observation's
    pools: list[np.ndarray]  # likewise
    interval: np.ndarray  # each pool's

    @property
    def middles(self) -> np.ndarray:
        return np.array([pool[len(pool) // 2] for pool in self.pools])


def plan_intervals(
    observation: Observation, times: np.ndarray, length: float, top: float, shortest: float
) -> Intervals:
    """`top` is the highest frequency, and `shortest` the shortest baseline."""
    seconds = (observation.times[times] - observation.times[0]) * 86400
    coherent, pools, labels = _COHERENT * SPEED_OF_LIGHT / top / shortest / _TURN, [], []
    for label, places in enumerate(partition.intervals(seconds, observation.integration_times[times], length)):
        for part in partition.spans(seconds[places], coherent):
            pools.append(times[places[part]])
            labels.append(label)
    return Intervals(times, pools, np.array(labels))


def _one_gain(solutions: Solutions, places: np.ndarray, independent: bool) -> None:
    """Gives the pools at these `places` their weighted mean, in place."""
    quality, own = solutions.quality, np.s_[:, :, places]
    good = quality.reason[own] == Reason.SOLVED
    variance = np.nan_to_num(quality.amplitude_error[own] ** 2 + quality.phase_error[own] ** 2, nan=np.inf)
    # Weights that differed between channels would roughen smooth gains.
    weight = good / np.clip(variance, 1e-30, 1e30) if independent else good * 1.0
    weight /= np.maximum(weight.sum(axis=2, keepdims=True), 1e-300)
    best = np.take_along_axis(solutions.gains[own], weight.argmax(axis=2, keepdims=True), axis=2)
    logs = np.log(solutions.gains[own] / best)
    solutions.gains[own] = best * np.exp((weight * logs).sum(axis=2, keepdims=True))
    for errors, part in ((quality.amplitude_error, logs.real), (quality.phase_error, logs.imag)):
        squares = np.where(good, errors[own], 0) ** 2
        spread = (weight * (part - (weight * part).sum(axis=2, keepdims=True)) ** 2).sum(axis=2, keepdims=True)
        # A gain that changes within the interval is wrong at each time by that change.
        changed = np.maximum(spread - 4 * (weight * squares).sum(axis=2, keepdims=True), 0)
        total = np.sqrt((weight ** (1 + independent) * squares).sum(axis=2, keepdims=True) + changed)
        errors[own] = np.where(good.any(axis=2, keepdims=True), total, errors[own])
    quality.reason[own] = np.where(good.any(axis=2, keepdims=True), Reason.SOLVED, quality.reason[own])


def at_every_time(solutions: Solutions, intervals: Intervals, observation: Observation, smoothed: bool) -> Solutions:
    """From the solutions of the pools."""
    solutions = solutions.taken(np.arange(len(intervals.pools)), 1)
    for label in np.unique(intervals.interval):
        if len(places := np.flatnonzero(intervals.interval == label)) > 1:
            _one_gain(solutions, places, independent=not smoothed)
    spread = solutions.taken(np.repeat(np.arange(len(intervals.pools)), list(map(len, intervals.pools))), 1)
    return replace(spread, quality=replace(spread.quality, times=observation.times[intervals.times]))
