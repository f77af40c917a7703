"""Running tasks in this process, on local workers, or on a dask cluster."""

import errno
import gc
import os
import pickle
import signal
import threading
import time
import traceback
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from functools import cache
from typing import Any, NamedTuple

from corrcal.errors import CalibrationWarning, InputError

Function = Callable[[Any, Any], Any]  # called with the context that all tasks share, and one task
Supply = Callable[[], tuple[str, Any] | None]  # gives the next key and task, or None if there is none for now
Progress = Callable[[int, int], None]  # called with the tasks done and their total

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_QUEUED = 256  # tasks handed to a scheduler at once, or two for each of its threads if that is more
_PACKAGES = "corrcal", "corrcal_validation", "corrcal_experiments"
_context: Any = None  # in a local worker


class Execution(NamedTuple):
    """Where tasks run, and who hears of them."""

    workers: int | None = None
    scheduler: str | None = None
    progress: Progress = lambda done, total: None


class Failure(NamedTuple):
    """Stands for the result of a task that raised, or that killed its worker."""

    message: str
    details: str = ""

    @property
    def is_a_full_disk(self) -> bool:
        """HDF5 passes the system's error on only as text."""
        return any(os.strerror(code) in self.message for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def attempt(function: Function, context: Any, task: Any) -> Any:
    # One thread each: tasks are the parallelism, and sums then round alike however many workers there are.
    with _thread_pools().limit(limits=1):
        try:
            return function(context, task)
        except Exception as error:
            cause = " ".join(str(error).split())
            return Failure(
                cause if isinstance(error, InputError) else f"{type(error).__name__}: {cause}", traceback.format_exc()
            )


def collect_seldom() -> None:
    """Imports make millions of objects that last, and looking among them for garbage takes half a second."""
    gc.set_threshold(100_000)


def available_cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


def run_tasks(
    function: Function, context: Any, tasks: Mapping[str, Any], workers: int | None = None, scheduler: str | None = None
) -> Iterator[tuple[str, Any]]:
    """Yield each task's key with its result or `Failure`, as they finish. By default every core works."""
    waiting, most = iter(tasks.items()), max(len(tasks), 1)
    workers = min(available_cores() if workers is None else workers, most)
    return stream_tasks(function, context, lambda: next(waiting, None), workers, scheduler if tasks else None, _QUEUED)


def stream_tasks(
    function: Function, context: Any, supply: Supply, workers: int | None, scheduler: str | None, queued: int = 2
) -> Generator[tuple[str, Any]]:
    """The same for tasks that depend on results. It ends once none is running and `supply` has none."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}")
    if scheduler:
        yield from _on_cluster(function, context, supply, scheduler, queued)
    elif (count := workers or available_cores()) > 1:
        yield from _on_local_workers(function, context, supply, count)
    else:
        for key, task in iter(supply, None):
            yield key, attempt(function, context, task)


def _start_worker(context: bytes, parent: int) -> None:
    """The context comes as bytes: each worker would otherwise have to import its modules before the next is started."""
    global _context
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the client answers Ctrl-C
    collect_seldom()
    _context = pickle.loads(context)

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _in_worker(function: Function, task: Any) -> Any:
    return attempt(function, _context, task)


def _on_local_workers(function: Function, context: Any, supply: Supply, count: int) -> Iterator[tuple[str, Any]]:
    """Workers talk through pipes, so nothing listens. A dead worker takes the pool down with it: the tasks
    that were running then go again one at a time, and one that kills a worker by itself twice has failed.
    """
    from loky import BrokenProcessPool, ProcessPoolExecutor
    from loky.backend.reduction import dumps

    waiting, deaths = deque[tuple[str, Any]](), Counter[str]()

    def has_more() -> bool:
        if not waiting and (item := supply()):
            waiting.append(item)
        return bool(waiting)

    while has_more():
        start = bytes(dumps(context)), os.getpid()
        pool = ProcessPoolExecutor(count, initializer=_start_worker, initargs=start, env=_ONE_THREAD)
        running: dict[Any, tuple[str, Any]] = {}
        try:
            while running or has_more():
                while len(running) <= count and has_more():
                    if running and any(deaths[key] for key, _ in (waiting[0], *running.values())):
                        break
                    future = pool.submit(_in_worker, function, waiting[0][1])
                    running[future] = waiting.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    result = future.result()
                    yield running.pop(future)[0], result
        except BrokenProcessPool:
            for key, task in running.values():
                deaths[key] += 1
                if deaths[key] < 3:
                    waiting.appendleft((key, task))
                else:
                    yield key, Failure("its worker process died each time, perhaps for lack of memory")
        finally:
            pool.shutdown(kill_workers=True)


def _version_reader() -> Callable[[], str]:
    """A nested function travels as code, so it runs on a worker whatever CorrCal that has."""

    def version() -> str:
        import hashlib
        from importlib.util import find_spec
        from pathlib import Path

        if not (found := [spec.origin for name in _PACKAGES if (spec := find_spec(name)) and spec.origin]):
            return "none"
        digest = hashlib.sha256()
        for path in (path for origin in found for path in sorted(Path(origin).parent.rglob("*.py"))):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return f"{__import__('corrcal').__version__} (code {digest.hexdigest()[:8]})"

    return version


def _check_versions(versions: Mapping[str, str], own: str) -> None:
    for worker, version in versions.items():
        if version != own:
            raise InputError(
                f"the worker at {worker} has CorrCal version {version}, and this is {own}: install the same on all, "
                "and restart the workers"
            )


def _on_cluster(
    function: Function, context: Any, supply: Supply, address: str, queued: int
) -> Iterator[tuple[str, Any]]:
    from distributed import Client, KilledWorker, as_completed

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a dask scheduler at {address}: start one with `dask scheduler`") from error
    with client:
        version, checked = _version_reader(), set[str]()
        own = version()

        def check_workers() -> None:
            """Workers may join at any time, so no result is taken before they are known."""
            if new := client.nthreads().keys() - checked:
                found = client.run(version, workers=list(new), on_error="ignore")
                _check_versions(found, own)
                checked.update(found)

        check_workers()
        if not client.nthreads():
            warnings.warn(
                f"waiting for workers: the scheduler at {address} has none yet", CalibrationWarning, stacklevel=2
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, unlike scattered data, the context is made again if its worker dies.
            shared = client.submit(pickle.loads, pickle.dumps(context), pure=False)
        keys, running = dict[Any, str](), as_completed(loop=client.loop)

        def submit() -> None:
            most = max(queued, 2 * sum(client.nthreads().values()))
            while len(keys) < most and (item := supply()):
                future = client.submit(_attempt_packed, function, shared, pickle.dumps(item[1]), pure=False)
                keys[future.key] = item[0]
                running.add(future)

        submit()
        for future in running:
            check_workers()
            try:
                result = future.result()
            except KilledWorker:
                result = Failure("its worker died each time, perhaps for lack of memory")
            except Exception as error:
                raise InputError(
                    f"the cluster at {address} failed ({type(error).__name__}: {error}); finished work is kept"
                ) from error
            yield keys.pop(future.key), result
            future.release()
            submit()


def _attempt_packed(function: Function, context: Any, task: bytes) -> Any:
    """Tasks travel as bytes, since dask would take a tuple apart in search of its own keys."""
    return attempt(function, context, pickle.loads(task))
