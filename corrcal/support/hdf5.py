"""Writing HDF5 files so that they are whole or absent.

The HDF5 library can crash the process when a write fails, as on a full disk, so it gets a file that never fails.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from corrcal.support.atomic import atomic_path


class UnfailingFile(io.RawIOBase):
    """A file that h5py takes in place of a name. From the first error on, it keeps what is written in memory."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self._position = 0
        self._size = 0
        self._unwritten: list[tuple[int, bytes]] = []  # with the position of each
        self._error: OSError | None = None

    def __fspath__(self) -> str:
        """pyuvdata looks whether its output exists, and must be told that it does not."""
        return ""

    def check(self) -> None:
        """Raise the error that was hidden from HDF5, if there was one."""
        if self._error:
            raise self._error

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start = self._position
        self._file.seek(start)
        n_read = self._file.readinto(target) or 0
        target[n_read:] = bytes(len(target) - n_read)
        for position, data in self._unwritten:
            low = max(position, start)
            high = min(position + len(data), start + len(target))
            if low < high:
                target[low - start : high - start] = data[low - position : high - position]
        self._position += len(target)
        return len(target)

    def write(self, buffer: Any) -> int:
        data = memoryview(buffer).cast("B")
        n_written = 0
        try:
            self._file.seek(self._position)
            while n_written < len(data) and not self._error:
                n_written += self._file.write(data[n_written:])
        except OSError as error:
            self._error = error
        if self._error:
            self._unwritten.append((self._position, bytes(data)))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self._error = self._error or error
        return self._size


@contextmanager
def atomic_hdf5(path: Path) -> Iterator[UnfailingFile]:
    """Give a file for h5py or pyuvdata to write, which replaces `path` if every write succeeds."""
    with atomic_path(path) as temporary, temporary.open("w+b", buffering=0) as file:
        unfailing = UnfailingFile(file)
        yield unfailing
        unfailing.check()


def opens(path: Path) -> bool:
    """Return whether an HDF5 file is there, and is not cut short."""
    import h5py

    try:
        with h5py.File(path, "r"):
            return True
    except OSError:
        return False
