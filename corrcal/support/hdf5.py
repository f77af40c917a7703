"""Writing HDF5 files so that they are whole or absent.

The HDF5 library can crash the process when a write fails, as on a full disk, so it gets a file that never fails.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from corrcal.support.atomic import atomic_path


class Shield(io.RawIOBase):
    """h5py takes it in place of a name. From the first error on, it keeps what is written in memory."""

    def __init__(self, file: io.FileIO) -> None:
        self._file, self._place, self._size, self._kept = file, 0, 0, list[tuple[int, bytes]]()
        self._error: OSError | None = None

    def __fspath__(self) -> str:
        """pyuvdata looks whether its output exists."""
        return ""

    def check(self) -> None:
        if self._error:
            raise self._error

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._place, io.SEEK_END: self._size}[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._place
        self._file.seek(start)
        count = self._file.readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for place, data in self._kept:
            if (low := max(place, start)) < (high := min(place + len(data), start + len(view))):
                view[low - start : high - start] = data[low - place : high - place]
        self._place += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        rest = view = memoryview(buffer).cast("B")
        try:
            self._file.seek(self._place)
            while rest and not self._error:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._error = error
        if self._error:
            self._kept.append((self._place, bytes(view)))
        self._place += len(view)
        self._size = max(self._size, self._place)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._place if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self._error = self._error or error
        return self._size


@contextmanager
def atomic_hdf5(path: Path) -> Iterator[Shield]:
    with atomic_path(path) as temporary, temporary.open("w+b", buffering=0) as file:
        yield (shield := Shield(file))
        shield.check()


def opens(path: Path) -> bool:
    """Whether an HDF5 file is there, and not cut short."""
    import h5py

    try:
        with h5py.File(path, "r"):
            return True
    except OSError:
        return False
