"""Running one task so that an error in it becomes a result, and does not stop the other tasks."""

import errno
import os
import traceback
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from corrcal.errors import InputError

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


class Failure(NamedTuple):
    """Stands for the result of a task that raised an error, or that killed its worker."""

    message: str
    details: str = ""  # the traceback

    @property
    def is_a_full_disk(self) -> bool:
        """HDF5 passes the system's error on only as text, so the text is what is tested."""
        return any(os.strerror(code) in self.message for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))


WORKER_DIED = Failure("its worker process died each time, perhaps for lack of memory")


@cache
def _thread_pools() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> Any:
    """Return a context in which linear algebra uses one thread.

    Tasks are the parallelism. With one thread each, sums also round alike however many workers there are.
    """
    return _thread_pools().limit(limits=1)


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the function's result, or a `Failure` if it raises an error."""
    with one_thread():
        try:
            return function(*arguments)
        except Exception as error:
            message = " ".join(str(error).split())
            if not isinstance(error, InputError):
                message = f"{type(error).__name__}: {message}"
            return Failure(message, traceback.format_exc())
