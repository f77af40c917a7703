"""Choosing where tasks run, and running a set of tasks that do not depend on each other."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple, TypeVar

from corrcal.errors import InputError
from corrcal.support.cluster import ClusterExecutor
from corrcal.support.executors import LocalExecutor, TaskExecutor

Progress = Callable[[int, int], None]  # is called with the number of tasks done, and their total
Key = TypeVar("Key")


class Execution(NamedTuple):
    """Where tasks run, and who hears of their progress."""

    workers: int | None = None  # None for every core
    scheduler: str | None = None  # the address of a dask scheduler, which takes the place of local workers
    progress: Progress = lambda done, total: None
    executor: TaskExecutor | None = None  # one that is open already, with no context, and serves several runs


def available_cores() -> int:
    """Return how many cores this process may use, within any limit of its container or its affinity."""
    from loky import cpu_count

    return int(cpu_count())


def open_executor(context: Any, workers: int | None, scheduler: str | None) -> TaskExecutor:
    """Return an executor for tasks that share this context. Use it in a `with` block, which stops its workers."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}")
    if scheduler:
        return ClusterExecutor(context, scheduler)
    workers = workers or available_cores()
    return LocalExecutor(context, workers) if workers > 1 else TaskExecutor(context)


def results_as_finished(
    executor: TaskExecutor, function: Callable[[Any, Any], Any], tasks: Iterable[tuple[Key, Any]]
) -> Iterator[tuple[Key, Any]]:
    """Yield each task's key with its result or `Failure`.

    Tasks are drawn from the iterable only as workers come free, so that few of them are in memory at once.
    """
    running: dict[Future, Key] = {}

    def finished() -> Iterator[tuple[Key, Any]]:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), executor.result(future)

    for key, task in tasks:
        running[executor.submit(function, task)] = key
        if len(running) > 2 * executor.n_workers:
            yield from finished()
    while running:
        yield from finished()


def run_tasks(
    function: Callable[[Any, Any], Any],
    context: Any,
    tasks: Mapping[str, Any],
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[tuple[str, Any]]:
    """Call `function(context, task)` for each task, and yield its key with its result or `Failure`."""
    if not tasks:
        return
    workers = min(available_cores() if workers is None else workers, len(tasks))
    with open_executor(context, workers, scheduler) as executor:
        yield from results_as_finished(executor, function, tasks.items())
