"""Writing files so that they are whole or absent."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from corrcal.errors import InputError

TEMPORARY_PREFIX = ".writing-"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Give a temporary name beside `path`. The file of that name replaces `path` once the block has finished."""
    temporary = path.with_name(f"{TEMPORARY_PREFIX}{secrets.token_hex(4)}-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write text in UTF-8, so that the file appears whole or not at all."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def make_folder(path: Path) -> Path:
    """Make a folder and its parents if they are missing, and return its path."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}. Choose another output") from error
    return path


def check_writable(path: Path, overwrite: bool) -> None:
    """Refuse now an output that would fail, or destroy something, after the work is done."""
    if path.is_dir():
        raise InputError(f"the output {path} is a folder: name a file")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already: choose another output, or pass --overwrite")
    if not path.parent.is_dir():
        raise InputError(f"the output's folder {path.parent} does not exist: make it, or choose another output")
    probe = path.with_name(f"{TEMPORARY_PREFIX}{secrets.token_hex(4)}")
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"the output's folder {path.parent} is not writable: {error.strerror}. Choose another output"
        ) from error
