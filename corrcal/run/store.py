"""Finished work, in memory or on disk, under keys that say what it was made from."""

import hashlib
import re
from collections.abc import Container, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np

from corrcal.flags.record import Verdict, flagged
from corrcal.io.solutions.checkpoint import from_arrays, to_arrays
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason
from corrcal.run import stages
from corrcal.run.job import has_flags_by_time
from corrcal.run.partition import Block
from corrcal.run.plan import Plan
from corrcal.support.digests import FileVersion, digest, fingerprint
from corrcal.support.store import Store
from corrcal.support.tasks import Failure
from corrcal.terms.smooth.refits import PerChannel, Refit

REWRITTEN = Failure("the input was rewritten during the run")
_POSITION_DIGITS = 3  # of a metre: the files of one night may round positions differently


class Inputs:
    """The files that a run reads, as they were when it began. Data in memory have no versions."""

    def __init__(self, plan: Plan, versions: Mapping[str, FileVersion], settings: Mapping[str, Any]) -> None:
        self._plan = plan
        self._versions = versions
        self._fingerprint = cache(fingerprint)
        observation = plan.observation
        _, channels, polarizations = plan.setup.selection
        positions = observation.positions.round(_POSITION_DIGITS) + 0.0  # adding zero turns -0 into 0
        layout = observation.numbers, observation.measured, positions, observation.frequencies[channels]
        self._shared = digest(settings, *layout, polarizations, plan.conventions.fringes.get("fringe_sign"))
        if plan.setup.products and not (plan.options.cross_hands or plan.options.feed_leakage):
            self._shared = digest(self._shared, "cross-hands")  # which these same settings once left unsolved

    def _versions_at(self, times: Iterable[int]) -> dict[str, FileVersion]:
        observation = self._plan.observation
        names = [observation.parts[part].name for part in observation.parts_at(times)]
        return {name: self._versions[name] for name in names if name in self._versions}

    def digest(self, pools: range) -> str:
        """Return a digest of all that the solves of these pools depend on."""
        partition = self._plan.setup.partition
        all_times = self._plan.observation.times
        first = pools.start
        while partition.chained[first]:
            first -= 1
        times = partition.times(range(first, pools.stop))
        # The noise may come from differences with the adjacent times.
        read = np.clip(np.unique([times - 1, times, times + 1]), 0, len(all_times) - 1)
        fingerprints = sorted(version.fingerprint for version in self._versions_at(read).values())
        flags = self._plan.setup.reader.flags
        if flags and has_flags_by_time(self._plan.options.flags):
            fingerprints += map(self._fingerprint, flags.files_at(times))
        return digest(self._shared, all_times[times], fingerprints)

    def changed(self, times: Iterable[int]) -> list[str]:
        """Return the names of the files at these times that have been rewritten since the run began."""
        return [name for name, version in self._versions_at(times).items() if version.has_changed()]


class WorkStore:
    """A run's solved blocks, judged windows and refits. The key of each names its pool as `time12-`."""

    def __init__(self, plan: Plan, inputs: Inputs, pieces: Store) -> None:
        self.inputs = inputs
        self.pieces = pieces
        self.spared: set[int] = set()
        self._setup = plan.setup
        self._digests: dict[int, str] = {}

    def block_key(self, block: Block) -> str:
        if block.pool not in self._digests:
            self._digests[block.pool] = self.inputs.digest(range(block.pool, block.pool + 1))
        return f"{block.name}-{self._digests[block.pool]}"

    def has_block(self, block: Block) -> bool:
        return self.block_key(block) in self.pieces

    def put_block(self, block: Block, solutions: Solutions) -> None:
        self.pieces[self.block_key(block)] = to_arrays(solutions)

    def joined_blocks(self, pools: range, failed: Container[Block]) -> Solutions:
        """Return the solutions of these pools over all channels. The blocks that `failed` are flagged."""
        solutions = stages.empty(self._setup, pools)
        for block in self._setup.partition.blocks(pools):
            part = stages.empty_block(self._setup, block)
            if block in failed:
                part = flagged(part, Verdict(np.array(True), Reason.FAILED))
            else:
                from_arrays(self.pieces[self.block_key(block)], part)
            solutions.paste(part, block.start, block.pool - pools.start)
        return solutions

    def put_window(self, window: range, solutions: Solutions) -> None:
        self.pieces[f"judged-time{window.start}-"] = {name: array for name, (array, _) in solutions.arrays().items()}

    def window(self, window: range, discard: bool = False) -> Solutions:
        key = f"judged-time{window.start}-"
        solutions = stages.empty(self._setup, window)
        for name, (array, _) in solutions.arrays().items():
            array[...] = self.pieces.array(key, name)
        if discard:
            self.pieces.discard([key])
        return solutions

    @staticmethod
    def refit_key(pool: int, start: PerChannel) -> str:
        """The key depends on the per-channel gains, since blocks that failed before may have been solved since.

        Its first word names the form of a refit, so that those of earlier releases are made again.
        """
        feed, sub_band, modes = start.feed_band
        content = hashlib.sha256(start.gains.tobytes() + start.variance.tobytes() + modes.tobytes()).hexdigest()[:12]
        return f"refit3-time{pool}-feed{feed}-channel{sub_band.channels[0]}-{content}"

    def refit(self, key: str) -> Refit:
        return Refit(**self.pieces[key])

    def spare(self, pools: range) -> None:
        """Keep the work on these pools to the end, since --resume will need it to make up for a failure."""
        self.spared.update(pools)

    def forget_before(self, first_needed: int) -> None:
        """Discard what was made from the pools before this one."""
        for key in self.pieces.names() if first_needed > 0 else ():
            match = re.search(r"time(\d+)-", key)
            if match and int(match[1]) < first_needed and int(match[1]) not in self.spared:
                self.pieces.discard([key])
