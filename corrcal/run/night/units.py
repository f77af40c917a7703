"""Dividing a night into units, which are solved apart, and spans of them, which are finished together."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.io.observation import Observation
from corrcal.judge.neighbours import TIMES_IN_VIEW
from corrcal.run.plan import Plan
from corrcal.support.store import fingerprint

_SHORT = 0.25  # of a full span: a last one that is shorter joins the one before


class Unit(NamedTuple):
    """The files that share some times or a solution interval; mostly one."""

    parts: list[int]
    times: np.ndarray  # indices of the observation's
    name: str  # stands for all that its per-channel solves depend on


def digest(*things: Any) -> str:
    text = json.dumps([one.tobytes().hex() if isinstance(one, np.ndarray) else one for one in things], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def output_of(folder: Path, source: str | Path) -> Path:
    return folder / f"{Path(source).stem}.calh5"


def _linked(observation: Observation, times: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of the `times` that no file spans."""
    last = {segment.part: place for place, time in enumerate(times) for segment in observation.segments[time]}
    reach = np.maximum.accumulate([max(last[one.part] for one in observation.segments[time]) for time in times])
    yield from np.split(times, np.flatnonzero(reach[:-1] == np.arange(len(times) - 1)) + 1)


def _gathered(observation: Observation, runs: list[np.ndarray], seconds: float) -> list[list[int]]:
    """Places of the `runs`, each set as many as end within so many seconds of its start."""
    found, start = list[list[int]](), -np.inf
    for place, times in enumerate(runs):
        if (observation.times[times[-1]] - start) * 86400 >= seconds - 1e-3:
            found.append([])
            start = observation.times[times[0]] - observation.integration_times[times[0]] / 2 / 86400
        found[-1].append(place)
    return found


def find_units(plan: Plan, settings: dict[str, Any]) -> list[Unit]:
    observation, (times, channels, polarizations) = plan.observation, plan.output
    layout = observation.numbers, observation.measured, observation.positions, observation.frequencies[channels]
    shared = digest(settings, *layout, polarizations, plan.fringes.get("fringe_sign"))
    runs, units = list(_linked(observation, times)), []
    for places in _gathered(observation, runs, plan.solution_interval or 0):
        own = np.concatenate([runs[place] for place in places])
        parts = sorted({segment.part for time in own for segment in observation.segments[time]})
        files = [fingerprint(observation.parts[part].name) for part in parts]
        units.append(Unit(parts, own, digest(shared, files, observation.times[own])))
    return units


def find_spans(plan: Plan, units: list[Unit]) -> list[list[int]]:
    """They are counted from the start, so that later files leave all but the last as they are."""
    longest, times = plan.smoothing.longest_span if plan.smoothing else 0, plan.observation.times
    spans = _gathered(plan.observation, [unit.times for unit in units], longest)
    if len(spans) > 1:
        before, last = (times[units[span[end]].times[end]] for span, end in ((spans[-2], 0), (spans[-1], -1)))
        if (last - before) * 86400 < (1 + _SHORT) * longest:
            spans[-2:] = [spans[-2] + spans[-1]]
    return spans


def in_view(counts: list[int], unit: int) -> list[tuple[int, range]]:
    """The units and places in them that judge a unit, itself included. `counts` are each unit's solved times."""
    found = [(unit, range(counts[unit]))]
    for step in (-1, 1):
        other, left = unit + step, TIMES_IN_VIEW
        while left > 0 and 0 <= other < len(counts):
            places = range(counts[other])
            found.append((other, places[:left] if step > 0 else places[-left:]))
            other, left = other + step, left - counts[other]
    return sorted(found, key=lambda pair: pair[0])
