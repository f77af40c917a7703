"""Carrying on from the unfinished work and the finished folders that releases 277da29 and f9c24f4 stored.

They divided a night into *units*, each the files that share some times, and named each by a digest of its inputs.
Only those digests can show that their work is still valid, so this module repeats how they were made.
"""

import re
import shutil
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.run.partition import Block, equal_parts, gathered
from corrcal.run.plan import Plan
from corrcal.run.store import WorkStore
from corrcal.support.digests import digest, fingerprint
from corrcal.support.store import MANIFEST
from corrcal.terms.intervals.averages import longest_pool

_BLOCK = re.compile(r"time(\d+)-channels(\d+)-(\d+)")
_TIMES_IN_VIEW = 3
_SCALES_IN_A_SPAN = 4
_LONGEST_LAST_SPAN = 1.25  # of a full span


def adopt_blocks(plan: Plan, store: WorkStore, folder: Path, first_pool: int = 0) -> None:
    """Give a release's solved blocks in this folder their present keys. Its manifest must have been checked.

    Solution intervals were divided differently then, so the blocks of a run that has them are solved again.
    """
    for path in folder.glob("time*.npz"):
        match = _BLOCK.fullmatch(path.stem)
        if match and not plan.options.solution_interval:
            block = Block(first_pool + int(match[1]), int(match[2]), int(match[3]))
            path.replace(store.pieces.path(store.block_key(block)))


def unit_stores(scratch: Path) -> list[Path]:
    """Return the folders in which f9c24f4 kept the unfinished work of a night, one for each unit."""
    return [path.parent for path in scratch.glob(f"*/{MANIFEST}") if re.fullmatch("[0-9a-f]{20}", path.parent.name)]


class ReleasedNight:
    """A night as f9c24f4 divided it."""

    def __init__(self, plan: Plan, settings: Mapping[str, Any]) -> None:
        self._plan = plan
        self._settings = settings

    def _gathered(self, runs: list[np.ndarray], length: float) -> list[range]:
        observation = self._plan.observation
        seconds = (observation.times - observation.times[0]) * 86400
        starts = seconds - observation.integration_times / 2
        return gathered(starts[[run[0] for run in runs]], seconds[[run[-1] for run in runs]], length)

    @cached_property
    def _units(self) -> list[tuple[str, np.ndarray]]:
        """Each unit's name, and the observation's indices of its times."""
        observation = self._plan.observation
        times, channels, polarizations = self._plan.setup.selection
        parts = [observation.parts_at([time]) for time in times]
        last_place = {part: place for place, at_time in enumerate(parts) for part in at_time}
        reach = np.maximum.accumulate([max(last_place[part] for part in at_time) for at_time in parts])
        runs = np.split(times, np.flatnonzero(reach[:-1] == np.arange(len(times) - 1)) + 1)
        rows = [list(observation.telescope.antenna_numbers).index(number) for number in observation.numbers]
        positions = observation.telescope.get_enu_antpos()[rows]
        layout = observation.numbers, observation.measured, positions, observation.frequencies[channels]
        shared = digest(self._settings, *layout, polarizations, self._plan.conventions.fringes.get("fringe_sign"))
        units = []
        for members in self._gathered(runs, self._plan.options.solution_interval or 0):
            in_unit = np.concatenate(runs[members.start : members.stop])
            files = [fingerprint(observation.parts[part].name) for part in observation.parts_at(in_unit)]
            units.append((digest(shared, files, observation.times[in_unit]), in_unit))
        return units

    def _n_solved_times(self, times: np.ndarray) -> int:
        interval = self._plan.options.solution_interval
        if not interval:
            return len(times)
        observation = self._plan.observation
        setup = self._plan.setup
        coherent = longest_pool(
            observation.frequencies[setup.selection.channels].max(), setup.fitting.groups.lengths.min()
        )
        seconds = (observation.times[times] - observation.times[0]) * 86400
        intervals = self._gathered(np.split(times, len(times)), interval)
        return sum(len(list(equal_parts(seconds[members], coherent))) for members in intervals)

    @cached_property
    def _inputs(self) -> dict[int, str]:
        """For each time, the digest that a finished file has of its span's units and those in view of them."""
        names, runs = map(list, zip(*self._units, strict=True))
        options = self._plan.options
        length = _SCALES_IN_A_SPAN * options.time_scale if options.smooth else 0
        spans = self._gathered(runs, length)
        if len(spans) > 1:
            first, last = self._plan.observation.times[[runs[spans[-2].start][0], runs[-1][-1]]]
            if (last - first) * 86400 < _LONGEST_LAST_SPAN * length:
                spans[-2:] = [range(spans[-2].start, len(runs))]
        counts = [self._n_solved_times(run) for run in runs]
        ends = np.cumsum(counts)
        starts = ends - counts
        digests: dict[int, str] = {}
        for span in spans:
            in_view = (ends > starts[span[0]] - _TIMES_IN_VIEW) & (starts < ends[span[-1]] + _TIMES_IN_VIEW)
            inputs = digest([names[unit] for unit in span], [names[unit] for unit in np.flatnonzero(in_view)])
            digests |= {int(time): inputs for unit in span for time in runs[unit]}
        return digests

    def is_up_to_date(self, record: Mapping[str, Any], time: int) -> bool:
        """Return whether the `night` record of a file that holds this time shows it whole, and its inputs unchanged."""
        return bool(record["whole"] and record["inputs"] == self._inputs[int(time)])

    def adopt_unfinished_work(self, store: WorkStore) -> None:
        """Move the blocks that are still valid into the store, and remove the rest."""
        for folder in unit_stores(store.pieces.folder):
            times = dict(self._units).get(folder.name)
            if times is not None:
                first_pool = int(np.searchsorted(self._plan.setup.selection.times, times[0]))
                adopt_blocks(self._plan, store, folder, first_pool)
            shutil.rmtree(folder)
