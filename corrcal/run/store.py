"""Finished work, in memory or on disk, under keys that say what it was made from."""

import logging
import re
import shutil
from collections.abc import Container, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np

from corrcal.flags.record import Verdict, flagged
from corrcal.records.arrays import CHANNEL, TIME
from corrcal.records.calibration import Solutions
from corrcal.records.partition import Block
from corrcal.records.reasons import Reason
from corrcal.run.job import has_flags_by_time
from corrcal.run.plan import Plan
from corrcal.support.digests import FileVersion, digest, fingerprint
from corrcal.support.store import MANIFEST, Store

_log = logging.getLogger(__name__)
_FORM = "form4"  # begins every key. Change it when what is stored changes, so that older work is done again.
_POSITION_DIGITS = 3  # of a metre: the files of one night may round positions differently


class Inputs:
    """The files that a run reads, as they were when it began. Data in memory have no versions."""

    def __init__(self, plan: Plan, versions: Mapping[str, FileVersion], settings: Mapping[str, Any]) -> None:
        self._plan = plan
        self._versions = versions
        self._fingerprint = cache(fingerprint)
        observation = plan.observation
        _, channels, polarizations = plan.data.selection
        positions = observation.positions.round(_POSITION_DIGITS) + 0.0  # adding zero turns -0 into 0
        layout = observation.numbers, observation.measured, positions, observation.frequencies[channels]
        self._shared = digest(settings, *layout, polarizations, plan.conventions.fringes.get("fringe_sign"))
        for term in plan.data.terms:
            if term.new_default:
                self._shared = digest(self._shared, term.new_default)

    def _versions_at(self, times: Iterable[int]) -> dict[str, FileVersion]:
        observation = self._plan.observation
        names = [observation.parts[part].name for part in observation.parts_at(times)]
        return {name: self._versions[name] for name in names if name in self._versions}

    def digest(self, pools: range) -> str:
        """Return a digest of all that the solves of these pools depend on."""
        partition = self._plan.data.partition
        all_times = self._plan.observation.times
        first = pools.start
        while partition.chained[first]:
            first -= 1
        times = partition.times(range(first, pools.stop))
        # The noise may come from differences with the adjacent times.
        read = np.clip(np.unique([times - 1, times, times + 1]), 0, len(all_times) - 1)
        fingerprints = sorted(version.fingerprint for version in self._versions_at(read).values())
        flags = self._plan.data.reader.flags
        if flags and has_flags_by_time(self._plan.options.flags):
            fingerprints += map(self._fingerprint, flags.files_at(times))
        return digest(self._shared, all_times[times], fingerprints)

    def changed(self, times: Iterable[int]) -> list[str]:
        """Return the names of the files at these times that have been rewritten since the run began."""
        return [name for name, version in self._versions_at(times).items() if version.has_changed()]


class WorkStore:
    """A run's solved blocks, and what its terms keep. The key of each piece names its pool."""

    def __init__(self, plan: Plan, inputs: Inputs, pieces: Store) -> None:
        self.inputs = inputs
        self.pieces = pieces
        self.spared: set[int] = set()
        self._data = plan.data
        self._digests: dict[int, str] = {}

    def discard_earlier_forms(self) -> None:
        """Remove the unfinished work of earlier releases, some of which kept it in folders of its own."""
        pieces = [key for key in self.pieces.names() if not key.startswith(_FORM)]
        folders = [path.parent for path in self.pieces.folder.glob(f"{'[0-9a-f]' * 20}/{MANIFEST}")]
        if pieces or folders:
            _log.warning("note: an earlier release of CorrCal began this run, so its unfinished work is done again.")
        self.pieces.discard(pieces)
        for folder in folders:
            shutil.rmtree(folder)

    @staticmethod
    def key(pool: int, name: str) -> str:
        return f"{_FORM}-time{pool}-{name}"

    def block_key(self, block: Block) -> str:
        if block.pool not in self._digests:
            self._digests[block.pool] = self.inputs.digest(block.pools)
        return self.key(block.pool, f"channels{block.start}-{block.stop}-{self._digests[block.pool]}")

    def _filled(self, empty: Solutions, key: str) -> Solutions:
        stored = self.pieces[key]
        for name, values in empty.arrays().items():
            values[...] = stored[name]
        return empty

    def has_block(self, block: Block) -> bool:
        return self.block_key(block) in self.pieces

    def put_block(self, block: Block, solutions: Solutions) -> None:
        self.pieces[self.block_key(block)] = solutions.arrays()

    def joined_blocks(self, pools: range, failed: Container[Block]) -> Solutions:
        """Return the solutions of these pools over all channels. The blocks that `failed` are flagged."""
        solutions = self._data.empty_pools(pools)
        for block in self._data.partition.blocks(pools):
            part = self._data.empty_pools(block.pools, block.channels)
            if block in failed:
                part = flagged(part, Verdict(np.array(True), Reason.FAILED))
            else:
                part = self._filled(part, self.block_key(block))
            place = block.pool - pools.start
            solutions.put(part, {CHANNEL: block.channels, TIME: slice(place, place + 1)})
        return solutions

    def put_window(self, pools: range, solutions: Solutions) -> None:
        self.pieces[self.key(pools.start, "window")] = solutions.arrays()

    def window(self, pools: range, discard: bool = False) -> Solutions:
        key = self.key(pools.start, "window")
        solutions = self._filled(self._data.empty_pools(pools), key)
        if discard:
            self.pieces.discard([key])
        return solutions

    def spare(self, pools: range) -> None:
        """Keep the work on these pools to the end, since --resume will need it to make up for a failure."""
        self.spared.update(pools)

    def forget_before(self, first_needed: int) -> None:
        """Discard what was made from the pools before this one."""
        for key in self.pieces.names() if first_needed > 0 else ():
            match = re.search(r"time(\d+)-", key)
            if match and int(match[1]) < first_needed and int(match[1]) not in self.spared:
                self.pieces.discard([key])
