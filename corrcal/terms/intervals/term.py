"""The steps of solution intervals: averaging the pools' gains, and then reading each integration by itself."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from corrcal.flags.record import Flags, Verdict
from corrcal.records.anchor import Anchor
from corrcal.records.partition import Block
from corrcal.records.reasons import Reason, Remark
from corrcal.records.samples import Samples
from corrcal.sky.horizon import Horizon
from corrcal.support.tasks import Failure
from corrcal.support.timing import stage
from corrcal.terms import interface
from corrcal.terms.interface import Data, Loss, Products, Window, Work
from corrcal.terms.intervals.averages import at_every_time, averaged_in_intervals, recheck
from corrcal.terms.intervals.solution import Solution
from corrcal.terms.pooling import pooled


class _Task(NamedTuple):
    """One block, with the (N_ant, N_freq, N_times, N_feeds) gains of its integrations, and their reasons."""

    block: Block
    gains: np.ndarray
    reason: np.ndarray


@np.errstate(all="ignore")
def _recheck_block(data: Data, task: _Task) -> np.ndarray:
    """Read each integration of a block by itself, and return the reasons with which they leave the gains."""
    groups = data.groups
    times = data.partition.pools[task.block.pool]
    channels = np.arange(task.block.start, task.block.stop)
    gains = task.gains.T / data.heights(channels)
    reason = task.reason.T.copy()

    def checked(feed: int) -> Iterator[tuple[Samples, Horizon]]:
        for place, time in enumerate(times):
            samples = data.read(time, channels, feed, groups)
            reason[feed, place] = recheck(samples, gains[feed, place], reason[feed, place], groups, data.overruled)
            yield samples, data.horizon(time)

    middle = data.horizon(times[len(times) // 2])
    for feed, of_feed in enumerate(reason):
        _, used = pooled(checked(feed), middle, groups, data.frequencies[channels], data.overruled)
        was_left_out = ~np.isin(range(len(times)), used)[:, None, None]
        reason[feed] = Flags(of_feed, data.overruled).add(Verdict(was_left_out, Reason.NOT_SMOOTH)).reason
    return reason.T


class Term(interface.Term):
    solution = Solution

    def __init__(self, settings: Any) -> None:
        super().__init__(settings)
        self.interval_seconds = settings.solution_interval

    @classmethod
    def for_run(cls, settings: Any, products: Products) -> Self | None:
        return cls(settings) if settings.solution_interval else None

    def fit_window(self, window: Window, anchor: Anchor, work: Work) -> Window:
        intervals = work.data.partition.intervals[window.pools]
        return window._replace(solutions=averaged_in_intervals(window.solutions, intervals, window.is_smooth))

    def check(self, window: Window, work: Work) -> Window:
        """Give every integration the gains of its interval, and flag those that it does not bear out."""
        partition = work.data.partition
        sizes = [len(partition.pools[pool]) for pool in window.pools]
        firsts = np.cumsum([0, *sizes])
        solutions = at_every_time(window.solutions, sizes, work.data.dates[partition.times(window.pools)])
        before = solutions.quality.reason
        reason = before.copy()
        losses = list(window.losses)

        def place(block: Block) -> tuple[slice, ...]:
            number = block.pool - window.pools.start
            return slice(None), slice(block.start, block.stop), slice(firsts[number], firsts[number + 1])

        blocks = partition.blocks(window.pools)
        tasks = ((block, _Task(block, solutions.gains[place(block)], before[place(block)])) for block in blocks)
        with stage(f"Checking each integration of {partition.describe(window.pools)}"):
            for block, checked in work.run(_recheck_block, tasks):
                if isinstance(checked, Failure):
                    losses.append(Loss(f"recheck-{block.name}", partition.pools[block.pool], checked))
                    checked = Reason.FAILED
                reason[place(block)] = checked
        newly_flagged = reason != before
        solutions.evidence.remarks[newly_flagged & (reason == Reason.NOT_SMOOTH)] |= np.uint8(Remark.CHANGE_IN_INTERVAL)
        solutions.gains[newly_flagged if window.fills_flagged else reason != Reason.SOLVED] = 1
        return window._replace(solutions=solutions.with_reasons(reason), losses=losses)
