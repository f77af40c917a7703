"""Short digests that identify files and settings, so that a result can record what it was made from."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from corrcal.errors import InputError

_LARGEST_HASHED = 1 << 26  # bytes
_MOST_DIFFERENCES = 8  # that one message names


def digest(*values: Any) -> str:
    """Return a digest of arrays, and of anything that JSON can hold."""
    plain = [value.tobytes().hex() if getattr(value, "ndim", 0) else value for value in values]
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:20]


def checksum(path: Path) -> str:
    """Return a digest of every byte of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:20]


def _files_in(path: Path) -> list[Path]:
    """A measurement set is a folder, whose lock files change whenever it is read."""
    candidates = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [file for file in candidates if file.is_file() and file.suffix != ".lock"]


def fingerprint(path: str | Path) -> str:
    """Identify a file or folder by its name and content. A large file's size and time stand for its content."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    content = hashlib.sha256()
    for file in _files_in(path):
        status = file.stat()
        if status.st_size <= _LARGEST_HASHED:
            content.update(file.read_bytes())
        else:
            content.update(f"{status.st_size} {status.st_mtime_ns}".encode())
    return f"{path.name} #{content.hexdigest()[:12]}"


def _sizes_and_times(path: Path) -> list[tuple[int, int]]:
    statuses = [file.stat() for file in _files_in(path)]
    return [(status.st_size, status.st_mtime_ns) for status in statuses]


class FileVersion(NamedTuple):
    """A file as it was at one moment, with a quick way to tell whether it still is."""

    path: Path
    fingerprint: str
    sizes_and_times: list[tuple[int, int]]

    @classmethod
    def of(cls, path: str | Path) -> "FileVersion":
        """Return the present version of a file or folder."""
        path = Path(path)
        sizes_and_times = _sizes_and_times(path)
        return cls(path.absolute(), fingerprint(path), sizes_and_times)

    def has_changed(self) -> bool:
        """Return whether the file is gone, or has another fingerprint. It is read only if its size or time differs."""
        if _sizes_and_times(self.path) == self.sizes_and_times:
            return False
        return not self.path.exists() or fingerprint(self.path) != self.fingerprint


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """Say in words what changed between two sets of settings. The text is empty if nothing did."""
    now = json.loads(json.dumps(now))
    changed = [name for name in {**before, **now} if before.get(name) != now.get(name)]
    phrases = [f"{name} was {before.get(name, 'unset')}, now {now.get(name, 'unset')}" for name in changed]
    return "; ".join(phrases[:_MOST_DIFFERENCES])
