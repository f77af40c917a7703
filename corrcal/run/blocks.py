"""Having the workers take each block along the chain, ahead of the driver."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from corrcal.records.calibration import Solutions
from corrcal.records.partition import Block, Chain
from corrcal.run.data import RunData
from corrcal.run.plan import Plan
from corrcal.run.store import WorkStore
from corrcal.support.executors import TaskExecutor
from corrcal.support.tasks import Failure, attempt
from corrcal.support.workers import Progress
from corrcal.terms.interface import REWRITTEN, BlockData

_TASKS_AHEAD = 16  # for each worker: enough to keep it busy while the driver judges and writes


def solve(data: RunData, block: Block, before: Solutions | None = None) -> Solutions:
    """Have every term measure one block. `before` is the same band at the time before, from which it may start."""
    times = data.partition.pools[block.pool]
    keeps_samples = any(term.reads_cross_hands for term in data.terms)
    channels = np.arange(block.start, block.stop)
    on_its_way = BlockData(times, channels, data.horizon(times[len(times) // 2]), before, keeps_samples)
    solutions = data.empty_pools(block.pools, block.channels)
    for term in data.terms:
        term.measure(data, on_its_way, solutions)
    return solutions


def _solve_chains(data: RunData, chains: list[Chain]) -> dict[Block, Solutions | Failure]:
    """Solve every block. One that fails does not stop the others."""
    results = {}
    for chain in chains:
        before = None
        for block in chain:
            results[block] = attempt(solve, data, block, before)
            before = None if isinstance(results[block], Failure) else results[block]
    return results


class BlockSolver:
    """Has the workers solve blocks, in order of time, and puts the results in the store."""

    def __init__(self, plan: Plan, store: WorkStore, executor: TaskExecutor, progress: Progress) -> None:
        self._partition = plan.data.partition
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
                self._running[self._executor.submit(_solve_chains, chains)] = chains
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
