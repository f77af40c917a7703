"""The one loop over a run's spans. The workers solve blocks ahead, while the driver finishes the spans in order."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from corrcal.records.anchor import Anchor
from corrcal.records.arrays import TIME
from corrcal.records.calibration import Solutions
from corrcal.records.partition import Span
from corrcal.records.reasons import Reason
from corrcal.run.blocks import BlockSolver
from corrcal.run.plan import Plan
from corrcal.run.store import WorkStore
from corrcal.run.writers import Writer, anchor_after
from corrcal.support.executors import TaskExecutor
from corrcal.support.tasks import one_thread
from corrcal.support.timing import stage
from corrcal.support.workers import Execution, open_executor, results_as_finished
from corrcal.terms.interface import Data, Loss, Window
from corrcal.terms.phases import choose_reference

_FIXED_COST = 2000  # baselines that cost as much as the fixed work of a solve
_SMALL_JOB = 2_000_000  # samples that one process solves in less time than others take to start


def _n_workers(plan: Plan, asked: int | None) -> int | None:
    data = plan.data
    n_solves = len(data.partition.pools) * len(data.selection.channels) * len(data.selection.polarizations)
    is_small = n_solves * (len(data.groups.ant1) + _FIXED_COST) < _SMALL_JOB
    return 1 if asked is None and is_small else asked


class _Work:
    """What the terms see as their `Work`."""

    def __init__(self, plan: Plan, store: WorkStore, executor: TaskExecutor) -> None:
        self.data: Data = plan.data
        self.pieces = store.pieces
        self._observation = plan.observation
        self._store = store
        self._executor = executor
        self._aside: dict[range, Solutions] = {}

    def run(self, function: Callable[[Data, Any], Any], tasks: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        return results_as_finished(self._executor, function, tasks)

    def key(self, pool: int, name: str) -> str:
        return self._store.key(pool, name)

    def set_aside(self, window: Window) -> Window:
        """Arrays with an axis of time go to the store. The others are the same through a span, and stay in memory."""
        self._store.put_window(window.pools, window.solutions)
        self._aside[window.pools] = window.solutions.taken(np.arange(0), TIME)
        return window._replace(solutions=self._aside[window.pools])

    def window(self, pools: range, discard: bool = False) -> Solutions:
        solutions = self._store.window(pools, discard)
        for kind, solution in (self._aside.pop(pools) if discard else self._aside[pools]).terms.items():
            solutions.terms[kind].gather(solution, is_typical=True)
        return solutions

    def is_rewritten(self, pool: int) -> bool:
        return bool(self._store.inputs.changed(self.data.partition.pools[pool]))

    def read_together(self, pool: int) -> Hashable:
        if not self._observation.compresses_times_together:
            return None
        return tuple(self._observation.parts_at(self.data.partition.pools[pool][:1]))


def _reference(plan: Plan, solutions: Solutions, before: int | None) -> int:
    """Return the antenna that was asked for, as soon as it has gains. Until then the one `before` stays."""
    good = solutions.quality.reason == Reason.SOLVED
    if plan.reference is not None and good[plan.reference].any():
        return plan.reference
    return choose_reference(plan.data.groups, good) if before is None else before


def _judged_windows(plan: Plan, span: Span, anchor: Anchor, solver: BlockSolver, store: WorkStore) -> Iterator[Window]:
    """Yield each window of a span, once the terms have judged its blocks among their neighbours."""
    partition = plan.data.partition
    before = anchor.reference
    for pools in span.windows:
        in_view = partition.with_neighbours(pools)
        with stage(f"Solving {partition.describe(pools)}"):
            solver.wait_for(in_view)
        with stage(f"Judging {partition.describe(pools)}"):
            solutions = store.joined_blocks(in_view, solver.failures)
            for term in plan.data.terms:
                solutions = term.judge(plan.data, solutions, plan.excluded)
        reference = _reference(plan, solutions, before)
        solutions = solutions.taken(np.array(pools) - in_view.start, TIME)
        before = reference if solutions.quality.solved.any() else before
        failed = [block for block in partition.blocks(in_view) if block in solver.failures]
        losses = [Loss(block.name, partition.pools[block.pool], solver.failures[block]) for block in failed]
        yield Window(pools, solutions, reference, [], losses)


def _along_the_chain(plan: Plan, windows: Iterator[Window], anchor: Anchor, work: _Work) -> Iterator[Window]:
    """Yield the final solutions of a span's windows. Each term draws them from the one before, as it needs them."""
    for term in plan.data.terms:
        windows = term.fit(windows, anchor, work)
    for window in windows:
        for term in plan.data.terms:
            window = term.check(window, work)
        yield window


def drive(plan: Plan, store: WorkStore, writer: Writer, execution: Execution) -> None:
    """Calibrate every span that the writer needs, and hand it the results one window at a time."""
    partition = plan.data.partition
    anchor = Anchor()
    with one_thread(), open_executor(plan.data, _n_workers(plan, execution.workers), execution.scheduler) as executor:
        work = _Work(plan, store, executor)
        solver = BlockSolver(plan, store, executor, execution.progress)
        solver.expect(partition.with_neighbours(span.pools) for span in partition.spans if writer.expects(span))
        for span in partition.spans:
            if writer.needs(span, anchor):
                for window in _along_the_chain(plan, _judged_windows(plan, span, anchor, solver, store), anchor, work):
                    anchor = anchor_after(window.solutions, window.reference, anchor)
                    writer.add(window)
            else:
                anchor = writer.anchor_after(span, anchor)
            store.forget_before(writer.first_pool_needed(span))
