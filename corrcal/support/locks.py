"""The one lock that every command takes on what it writes. The system drops it if the process dies."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from corrcal.errors import InputError
from corrcal.support.atomic import check_writable, make_folder

LOCK = ".lock"


@contextmanager
def locked(output: Path, wait: bool = False) -> Iterator[None]:
    """Hold a file, or a folder that exists, for this run alone. With `wait`, let another run finish first."""
    from filelock import FileLock, Timeout

    lock = FileLock(output / LOCK if output.is_dir() else output.with_name(f".{output.name}{LOCK}"), blocking=wait)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {output}: wait for it, or choose another output") from None
    except OSError as error:
        raise InputError(f"cannot write to {output}: {error.strerror}. Choose another output") from error
    try:
        yield
    finally:
        with suppress(OSError):  # Windows cannot remove a file that is open
            Path(lock.lock_file).unlink()
        lock.release()


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Make a folder if it is missing, and hold it."""
    with locked(make_folder(folder)):
        yield


@contextmanager
def locked_file(path: Path, overwrite: bool) -> Iterator[None]:
    """Hold the name of a file that is to be written, and refuse it if it exists and may not be replaced."""
    check_writable(path, overwrite=True)
    with locked(path):
        check_writable(path, overwrite)
        yield
