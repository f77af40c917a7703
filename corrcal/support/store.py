"""A folder of finished pieces of work, from which an interrupted run carries on."""

import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.support.atomic import TEMPORARY_PREFIX, atomic_path, write_text

FORMAT, FORMAT_VERSION = "corrcal-store", 1
_HASH_LIMIT = 1 << 26  # bytes


def fingerprint(path: str | Path) -> str:
    """Identifies a file or folder by its content, or by size and time where reading it all would be slow."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file() and file.suffix != ".lock":
            status = file.stat()
            small = status.st_size <= _HASH_LIMIT
            digest.update(file.read_bytes() if small else f"{status.st_size} {status.st_mtime_ns}".encode())
    return f"{path.name} #{digest.hexdigest()[:12]}"


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """What changed between two sets of settings, in words; empty if nothing did."""
    now = json.loads(json.dumps(now))
    changed = [name for name in {**before, **now} if before.get(name) != now.get(name)]
    return "; ".join(f"{name} was {before.get(name, 'unset')}, now {now.get(name, 'unset')}" for name in changed[:8])


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold `folder` for this run alone. The system drops the lock if the process dies."""
    from filelock import FileLock, Timeout

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock", blocking=False)
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {folder}: wait for it, or choose another output") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()


class Store:
    """Named sets of arrays as .npz files, beside a manifest of the settings that made them.

    The caller holds the lock. `remedy` ends the message that refuses other settings.
    """

    def __init__(self, folder: Path, settings: Mapping[str, Any], remedy: str, overwrite: bool = False) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        manifest = folder / "manifest.json"
        for stale in {*folder.glob(f"{TEMPORARY_PREFIX}*"), *(folder.glob("*.npz") if overwrite else ())}:
            stale.unlink()
        if any(folder.glob("*.npz")):
            try:
                stored = json.loads(manifest.read_text(encoding="utf-8"))
                version, before = stored["format_version"], stored["settings"]
            except (OSError, ValueError, KeyError):
                raise InputError(
                    f"{manifest} is missing or damaged, so the work beside it cannot be trusted: {remedy}"
                ) from None
            if version > FORMAT_VERSION:
                raise InputError(f"{folder} has format version {version}: upgrade CorrCal to continue it")
            if changed := differences(before, settings):
                raise InputError(f"cannot resume {folder}: {changed}. Restore that, or {remedy}")
        else:
            write_text(
                manifest,
                json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, "settings": settings}, indent=1),
            )

    def __contains__(self, key: str) -> bool:
        """Whether the piece is there and whole."""
        try:
            with zipfile.ZipFile(self.folder / f"{key}.npz") as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def has(self, key: str) -> bool:
        """Without the test of its content, for a piece that was just written or tested."""
        return (self.folder / f"{key}.npz").exists()

    def discard(self, key: str) -> None:
        (self.folder / f"{key}.npz").unlink()

    def __getitem__(self, key: str) -> dict[str, np.ndarray]:
        with np.load(self.folder / f"{key}.npz", allow_pickle=False) as archive:
            return dict(archive)

    def array(self, key: str, name: str) -> np.ndarray:
        with np.load(self.folder / f"{key}.npz", allow_pickle=False) as archive:
            return np.asarray(archive[name])

    def __setitem__(self, key: str, arrays: Mapping[str, Any]) -> None:
        with atomic_path(self.folder / f"{key}.npz") as temporary:
            np.savez(temporary, allow_pickle=False, **arrays)
