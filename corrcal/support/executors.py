"""Executors that run tasks in this process or on local workers, behind the interface of `concurrent.futures`."""

import gc
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

from corrcal.support.tasks import WORKER_DIED, attempt

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_TRIES = 3  # a task that kills this many workers has failed
_context: Any = None  # is set in each local worker


class TaskExecutor(Executor):
    """An executor whose tasks share a context, which reaches each worker only once.

    `submit(function, *arguments)` calls `function(context, *arguments)`.
    A task that raises an error, or keeps killing its worker, gives a `Failure` as its result.
    This base class does each task at once, in this process.
    """

    def __init__(self, context: Any) -> None:
        self._context = context

    @property
    def n_workers(self) -> int:
        """The number of other processes that do the tasks."""
        return 0

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future:  # type: ignore[override]
        future: Future = Future()
        future.set_result(attempt(function, self._context, *arguments))
        return future

    def result(self, future: Future) -> Any:
        """Wait for a task, and return its result or its `Failure`."""
        return future.result()


def collect_seldom() -> None:
    """Look for garbage less often. Imports make millions of lasting objects, and each search takes half a second."""
    gc.set_threshold(100_000)


def _start_worker(context: bytes, parent: int) -> None:
    global _context
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    collect_seldom()

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    _context = pickle.loads(context)


def _attempt_in_worker(function: Callable[..., Any], *arguments: Any) -> Any:
    return attempt(function, _context, *arguments)


class LocalExecutor(TaskExecutor):
    """Runs tasks on local processes, which talk through pipes, so that nothing listens on the network.

    A worker that dies breaks the whole of its loky pool.
    So each worker has a pool of its own, and a death costs only the task that it was doing.
    """

    def __init__(self, context: Any, n_workers: int) -> None:
        from loky.backend.reduction import dumps

        # As bytes, the context is handed over at once, and the workers import their modules side by side.
        super().__init__(bytes(dumps(context)))
        self._pools = [self._new_pool() for _ in range(n_workers)]
        self._threads = ThreadPoolExecutor(n_workers)
        self._lock = threading.Lock()
        self._idle: SimpleQueue[int] = SimpleQueue()
        for worker in range(n_workers):
            self._idle.put(worker)

    @property
    def n_workers(self) -> int:
        return len(self._pools)

    def _new_pool(self) -> Any:
        from loky import ProcessPoolExecutor

        return ProcessPoolExecutor(1, initializer=_start_worker, initargs=(self._context, os.getpid()), env=_ONE_THREAD)

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        from loky import BrokenProcessPool

        worker = self._idle.get()
        try:
            for _ in range(_TRIES):
                try:
                    with self._lock:
                        future = self._pools[worker].submit(_attempt_in_worker, function, *arguments)
                    return future.result()
                except BrokenProcessPool:
                    with self._lock:
                        self._pools[worker].shutdown(kill_workers=True)
                        self._pools[worker] = self._new_pool()
            return WORKER_DIED
        finally:
            self._idle.put(worker)

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future:  # type: ignore[override]
        return self._threads.submit(self._run, function, *arguments)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop the workers now. Tasks that have not finished are abandoned."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            while self._pools:
                self._pools.pop().shutdown(kill_workers=True)
        self._threads.shutdown()
