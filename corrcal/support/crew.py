"""Workers that do the jobs that a run is waiting for, and meanwhile those that it will need."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from typing import Any

from corrcal.support.workers import Execution, Failure, stream_tasks

Job = Callable[[Any], Any]  # called with the context, on a worker
Order = tuple[Job, Callable[[Any], None]]  # and who gets its result or `Failure`


def _do(context: Any, job: Job) -> Any:
    return job(context)


class Crew:
    """Orders are drawn only as workers come free, so that few exist at once. `close` it to stop the workers."""

    def __init__(self, context: Any, execution: Execution) -> None:
        self.spare = deque[Iterator[Order]]()  # the caller adds to it, and the first is drawn on first
        self._urgent, self._takers, self._keys = iter(list[Order]()), dict[str, Callable[[Any], None]](), count()
        self._results = stream_tasks(_do, context, self._next, execution.workers, execution.scheduler)

    def _next(self) -> tuple[str, Job] | None:
        order = next(self._urgent, None)
        while not order and self.spare:
            if not (order := next(self.spare[0], None)):
                self.spare.popleft()
        if not order:
            return None
        self._takers[key := str(next(self._keys))] = order[1]
        return key, order[0]

    def work_until(self, done: Callable[[], bool]) -> None:
        while not done():
            key, result = next(self._results)
            if isinstance(result, Failure) and result.is_a_full_disk:
                raise OSError(result.message)
            self._takers.pop(key)(result)

    def results(self, jobs: Iterable[Job], n_jobs: int) -> list[Any]:
        """Of jobs that are done before any other, in their order."""
        found: dict[int, Any] = {}
        self._urgent = (
            (job, partial(found.__setitem__, number)) for number, job in zip(range(n_jobs), jobs, strict=False)
        )
        self.work_until(lambda: len(found) == n_jobs)
        return [found[number] for number in range(n_jobs)]

    def close(self) -> None:
        self._results.close()
