"""The one loop over a run's spans. The workers solve blocks ahead, while the driver finishes the spans in order."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from corrcal.records.reasons import Reason, Remark
from corrcal.run import stages
from corrcal.run.partition import Block, Chain, Span
from corrcal.run.plan import Plan
from corrcal.run.record import Loss, WindowResult
from corrcal.run.signs import with_fringe_sign
from corrcal.run.store import REWRITTEN, WorkStore
from corrcal.run.writers import Writer
from corrcal.support.executors import TaskExecutor
from corrcal.support.tasks import Failure, one_thread
from corrcal.support.timing import stage
from corrcal.support.workers import Execution, Progress, open_executor, results_as_finished
from corrcal.terms.cross_hands.window import WindowSettings, with_cross_hands
from corrcal.terms.gain.compiling import compile_kernels, is_compiled
from corrcal.terms.gain.reference import Anchor
from corrcal.terms.intervals.averages import at_every_time, averaged_in_intervals
from corrcal.terms.smooth.term import smooth_windows

_log = logging.getLogger(__name__)
_TASKS_AHEAD = 16  # for each worker: enough to keep it busy while the driver judges and writes
_FIXED_COST = 2000  # baselines that cost as much as the fixed work of a solve
_SMALL_JOB = 2_000_000  # samples that one process solves in less time than others take to start


def ready_to_solve(plan: Plan, execution: Execution) -> Plan:
    """Compile the kernels if they are not cached, and return the plan with the sign of its fringes settled.

    Otherwise each local worker would compile them too. A cluster's workers compile for their own processors.
    """
    if not execution.scheduler and not is_compiled():
        _log.warning("note: compiling the kernels for this machine. That takes under a minute, once.")
        compile_kernels()
    return with_fringe_sign(plan)


def _n_workers(plan: Plan, asked: int | None) -> int | None:
    setup = plan.setup
    n_solves = len(setup.partition.pools) * len(setup.selection.channels) * len(setup.selection.polarizations)
    is_small = n_solves * (len(setup.fitting.groups.ant1) + _FIXED_COST) < _SMALL_JOB
    return 1 if asked is None and is_small else asked


class _BlockSolver:
    """Has the workers solve blocks, in order of time, and puts the results in the store."""

    def __init__(self, plan: Plan, store: WorkStore, executor: TaskExecutor, progress: Progress) -> None:
        self._partition = plan.setup.partition
        self._store = store
        self._executor = executor
        self._progress = progress
        self._planned: set[range] = set()  # the stretches whose tasks have been made
        self._expected: Iterator[range] = iter(())
        self._waiting: deque[list[Chain]] = deque()
        self._running: dict[Future, list[Chain]] = {}
        self.failures: dict[Block, Failure] = {}

    def expect(self, pools: Iterable[range]) -> None:
        """Say which pools will probably be needed, so that idle workers can solve them ahead."""
        self._expected = (stretch for wanted in pools for stretch in self._partition.stretches_of(wanted))

    def _tasks(self, stretch: range) -> list[list[Chain]]:
        """A chain that is stored in part is solved again from its start, so that it gives what it gave before."""
        if stretch in self._planned:
            return []
        self._planned.add(stretch)
        tasks = self._partition.tasks(stretch)
        unsolved = [[chain for chain in chains if not all(map(self._store.has_block, chain))] for chains in tasks]
        return [chains for chains in unsolved if chains]

    def _submit(self, most_running: int) -> None:
        while len(self._running) < most_running:
            if self._waiting:
                chains = self._waiting.popleft()
                self._running[self._executor.submit(stages.solve_chains, chains)] = chains
            elif stretch := next(self._expected, None):
                self._waiting.extend(self._tasks(stretch))
            else:
                break

    def _collect(self, future: Future) -> None:
        results = self._executor.result(future)
        for block in (block for chain in self._running.pop(future) for block in chain):
            result = results if isinstance(results, Failure) else results[block]
            if self._store.inputs.changed(self._partition.pools[block.pool]):
                result = REWRITTEN
            if isinstance(result, Failure):
                self.failures[block] = result
            else:
                self._store.put_block(block, result)

    def wait_for(self, pools: range) -> None:
        """Return once every block of these pools is in the store, or has failed."""
        for stretch in self._partition.stretches_of(pools):
            self._waiting.extend(self._tasks(stretch))
        n_bands = len(self._partition.blocks(range(1)))
        ahead = _TASKS_AHEAD * self._executor.n_workers
        while True:
            unfinished = (
                block for task in (*self._waiting, *self._running.values()) for chain in task for block in chain
            )
            n_left = sum(block.pool in pools for block in unfinished)
            self._progress(pools.stop * n_bands - n_left, len(self._partition.pools) * n_bands)
            if not n_left:
                break
            self._submit(max(ahead, 1))
            for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                self._collect(future)
        self._submit(ahead)


def _judged_windows(
    plan: Plan, span: Span, anchor: Anchor, solver: _BlockSolver, store: WorkStore
) -> Iterator[WindowResult]:
    """Yield each window's per-channel solutions, with phases that continue the anchor and each other."""
    partition = plan.setup.partition
    for window in span.windows:
        in_view = partition.with_neighbours(window)
        with stage(f"Solving {partition.describe(window)}"):
            solver.wait_for(in_view)
        with stage(f"Judging {partition.describe(window)}"):
            solutions = store.joined_blocks(in_view, solver.failures)
            solutions, reference = stages.judge(plan, solutions, np.array(window) - in_view.start, anchor)
        anchor = anchor.after(solutions.unflagged_gains(), reference)
        failed = [block for block in partition.blocks(in_view) if block in solver.failures]
        losses = [Loss(block.name, partition.pools[block.pool], solver.failures[block]) for block in failed]
        yield WindowResult(window, solutions, reference, [], losses)


def _rechecked(plan: Plan, result: WindowResult, executor: TaskExecutor) -> WindowResult:
    """Give every integration the gains of its solution interval, and flag those that it does not bear out."""
    partition = plan.setup.partition
    times = partition.times(result.pools)
    sizes = [len(partition.pools[pool]) for pool in result.pools]
    solutions = at_every_time(result.solutions, sizes, plan.observation.times[times])
    before = solutions.quality.reason
    reason = before.copy()
    losses = list(result.losses)

    firsts = np.cumsum([0, *sizes])

    def place(block: Block) -> tuple[slice, ...]:
        number = block.pool - result.pools.start
        return slice(None), slice(block.start, block.stop), slice(firsts[number], firsts[number + 1])

    blocks = partition.blocks(result.pools)
    tasks = (
        (block, stages.RecheckTask(block, solutions.gains[place(block)], before[place(block)])) for block in blocks
    )
    for block, checked in results_as_finished(executor, stages.recheck, tasks):
        if isinstance(checked, Failure):
            losses.append(Loss(f"recheck-{block.name}", partition.pools[block.pool], checked))
            checked = Reason.FAILED
        reason[place(block)] = checked
    newly_flagged = reason != before
    solutions.evidence.remarks[newly_flagged & (reason == Reason.NOT_SMOOTH)] |= np.uint8(Remark.CHANGE_IN_INTERVAL)
    solutions.gains[newly_flagged if plan.options.fill_flagged else reason != Reason.SOLVED] = 1
    return result._replace(solutions=solutions.with_reasons(reason), losses=losses)


def _finished(plan: Plan, result: WindowResult, anchor: Anchor, executor: TaskExecutor) -> WindowResult:
    """Take a window's gains through the steps that the options add: solution intervals, and the cross-hands."""
    partition = plan.setup.partition
    intervals = partition.intervals[result.pools]
    if plan.options.solution_interval:
        result = result._replace(solutions=averaged_in_intervals(result.solutions, intervals, plan.options.smooth))
    if plan.setup.products:
        settings = WindowSettings(plan.setup.fitting.groups, result.reference, plan.options.smooth, intervals)
        with stage(f"Joining the feeds of {partition.describe(result.pools)}"):
            result = result._replace(solutions=with_cross_hands(result.solutions, settings, anchor.signs))
    if plan.options.solution_interval:
        with stage(f"Checking each integration of {partition.describe(result.pools)}"):
            result = _rechecked(plan, result, executor)
    return result


def _anchor_after(result: WindowResult, anchor: Anchor) -> Anchor:
    gains = result.solutions.unflagged_gains()
    quality = result.solutions.quality
    if quality.cross_reason.size:
        anchor = anchor.after_cross_hands(gains, quality.cross_reason == Reason.SOLVED, quality.sign_is_known)
    return anchor.after(gains, result.reference)


def drive(plan: Plan, store: WorkStore, writer: Writer, execution: Execution) -> None:
    """Calibrate every span that the writer needs, and hand it the results one window at a time."""
    partition = plan.setup.partition
    anchor = Anchor()
    with one_thread(), open_executor(plan.setup, _n_workers(plan, execution.workers), execution.scheduler) as executor:
        solver = _BlockSolver(plan, store, executor, execution.progress)
        solver.expect(partition.with_neighbours(span.pools) for span in partition.spans if writer.expects(span))
        for span in partition.spans:
            if writer.needs(span, anchor):
                results = _judged_windows(plan, span, anchor, solver, store)
                if plan.options.smooth:
                    results = smooth_windows(plan, results, store, executor)
                for result in results:
                    result = _finished(plan, result, anchor, executor)
                    anchor = _anchor_after(result, anchor)
                    writer.add(result)
            else:
                anchor = writer.anchor_after(span, anchor)
            store.forget_before(writer.first_pool_needed(span))
