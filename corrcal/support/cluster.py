"""An executor that runs tasks on a dask cluster."""

import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from corrcal.errors import InputError, warn
from corrcal.support.executors import TaskExecutor
from corrcal.support.tasks import WORKER_DIED, attempt

_PACKAGES = "corrcal", "corrcal_validation", "corrcal_experiments"


def _version_reader() -> Callable[[], str]:
    """A nested function travels as code, so it runs on a worker whatever CorrCal that worker has."""

    def version() -> str:
        import hashlib
        from importlib.util import find_spec
        from pathlib import Path

        specs = [find_spec(name) for name in _PACKAGES]
        folders = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
        if not folders:
            return "none"
        digest = hashlib.sha256()
        for folder in folders:
            for path in sorted(folder.rglob("*.py")):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return f"{__import__('corrcal').__version__} (code {digest.hexdigest()[:8]})"

    return version


def _attempt_pickled(function: Callable[..., Any], context: Any, arguments: bytes) -> Any:
    """Arguments travel as bytes, since dask would take a tuple apart in search of its own keys."""
    return attempt(function, context, *pickle.loads(arguments))


class ClusterExecutor(TaskExecutor):
    """Runs tasks on the workers of a dask scheduler, which itself repeats the task of a worker that dies."""

    def __init__(self, context: Any, address: str) -> None:
        from distributed import Client

        self._address = address
        self._version = _version_reader()()
        self._checked: set[str] = set()
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a dask scheduler at {address}: start one with `dask scheduler`") from error
        try:
            self._check_new_workers()
        except BaseException:
            self._client.close()
            raise
        if not self._checked:
            warn(
                f"waiting for workers: the scheduler at {address} has none yet. Start some with `dask worker {address}`"
            )
        self._executor = self._client.get_executor(pure=False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, unlike scattered data, the context is made again if its worker dies.
            super().__init__(self._client.submit(pickle.loads, pickle.dumps(context), pure=False))

    @property
    def n_workers(self) -> int:
        return max(len(self._checked), 1)

    def _check_new_workers(self) -> None:
        new_workers = list(self._client.nthreads().keys() - self._checked)
        if not new_workers:
            return
        versions = self._client.run(_version_reader(), workers=new_workers, on_error="ignore")
        for worker, version in versions.items():
            if version != self._version:
                raise InputError(
                    f"the worker at {worker} has CorrCal version {version}, and this is {self._version}: install the "
                    "same on all, and restart the workers"
                )
        self._checked.update(versions)

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future:  # type: ignore[override]
        return self._executor.submit(_attempt_pickled, function, self._context, pickle.dumps(arguments))

    def result(self, future: Future) -> Any:
        """Workers may join at any time, so no result is taken before the new ones have been checked."""
        from distributed import KilledWorker

        error = future.exception()
        self._check_new_workers()
        if isinstance(error, KilledWorker):
            return WORKER_DIED
        if error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(
                f"the cluster at {self._address} failed ({cause}); finished work is kept, so restart the cluster "
                "and resume the run"
            ) from error
        return future.result()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Leave the cluster. Tasks that have not finished are abandoned."""
        self._executor.shutdown(wait=False)
        self._client.close()
