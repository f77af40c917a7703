"""Finished pieces of work, in memory or in a folder from which an interrupted run carries on."""

import json
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.support.atomic import TEMPORARY_PREFIX, atomic_path, write_text
from corrcal.support.digests import differences
from corrcal.support.locks import locked_folder

FORMAT = "corrcal-store"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
Arrays = dict[str, np.ndarray]


def _may_replace_manifest(folder: Path) -> bool:
    manifest = folder / MANIFEST
    return not manifest.exists() or f'"{FORMAT}"'.encode() in manifest.read_bytes()


@contextmanager
def scratch_folder(folder: Path) -> Iterator[None]:
    """Hold a folder for a run's store and its temporary files. It is removed afterwards if nothing else is in it."""
    try:
        with locked_folder(folder):
            try:
                yield
            finally:
                for path in folder.glob(f"{TEMPORARY_PREFIX}*"):
                    path.unlink(missing_ok=True)
                if not any(folder.rglob("*.npz")) and _may_replace_manifest(folder):
                    (folder / MANIFEST).unlink(missing_ok=True)
    finally:
        with suppress(OSError):
            folder.rmdir()


def check_manifest(folder: Path, settings: Mapping[str, Any], remedy: str) -> None:
    """Refuse the pieces in a folder unless its manifest shows that these settings made them."""
    manifest = folder / MANIFEST
    try:
        stored = json.loads(manifest.read_text(encoding="utf-8"))
        version = stored["format_version"]
        changes = differences(stored["settings"], settings)
    except (OSError, ValueError, KeyError, TypeError):
        message = f"{manifest} is missing or damaged, so the work beside it cannot be trusted: {remedy}"
        raise InputError(message) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} has format version {version}: upgrade CorrCal to continue it")
    if changes:
        raise InputError(f"cannot resume {folder}: {changes}. Restore that, or {remedy}")


class Store:
    """Named sets of arrays, kept as .npz files beside a manifest of the settings that made them.

    The caller holds the folder's lock.
    Pieces that other settings made are refused with a message that ends in `remedy`, or discarded with `overwrite`.
    """

    is_on_disk = True

    def __init__(self, folder: Path, settings: Mapping[str, Any], remedy: str, overwrite: bool = False) -> None:
        self.folder = folder.absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for temporary in folder.glob(f"{TEMPORARY_PREFIX}*"):
            temporary.unlink()
        if overwrite:
            self.discard(self.names())
        if self.names():
            check_manifest(folder, settings, remedy)
        elif not (overwrite or _may_replace_manifest(folder)):
            raise InputError(f"{folder / MANIFEST} exists, and CorrCal did not write it: move it, or pass --overwrite")
        else:
            manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "settings": settings}
            write_text(folder / MANIFEST, json.dumps(manifest, indent=1))

    def path(self, key: str) -> Path:
        """Return the file that holds the arrays of this key."""
        return self.folder / f"{key}.npz"

    def names(self) -> list[str]:
        """Return the keys that are stored."""
        return [path.stem for path in self.folder.glob("*.npz")]

    def __contains__(self, key: str) -> bool:
        """A damaged piece counts as absent."""
        try:
            with zipfile.ZipFile(self.path(key)) as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def __getitem__(self, key: str) -> Arrays:
        with np.load(self.path(key), allow_pickle=False) as archive:
            return dict(archive)

    def __setitem__(self, key: str, arrays: Mapping[str, Any]) -> None:
        if any(np.asarray(array).dtype.hasobject for array in arrays.values()):
            raise ValueError("a store holds plain arrays, and does not pickle objects")
        with atomic_path(self.path(key)) as temporary:
            np.savez(temporary, **arrays)

    def array(self, key: str, name: str) -> np.ndarray:
        """Read one array of a piece, without the others."""
        with np.load(self.path(key), allow_pickle=False) as archive:
            return np.asarray(archive[name])

    def discard(self, keys: Iterable[str]) -> None:
        """Remove the arrays of these keys, if they are stored."""
        for key in keys:
            self.path(key).unlink(missing_ok=True)

    def for_task(self, keys: Iterable[str]) -> "Store":
        """Return a store from which a worker can read these pieces."""
        return self


class MemoryStore(Store):
    """A store for a run that leaves nothing on disk. Its pieces travel to and from the workers with their tasks."""

    is_on_disk = False

    def __init__(self, pieces: Mapping[str, Arrays] | None = None) -> None:
        self._pieces = dict(pieces or {})

    def names(self) -> list[str]:
        return list(self._pieces)

    def __contains__(self, key: str) -> bool:
        return key in self._pieces

    def __getitem__(self, key: str) -> Arrays:
        return dict(self._pieces[key])

    def __setitem__(self, key: str, arrays: Mapping[str, Any]) -> None:
        self._pieces[key] = dict(arrays)

    def array(self, key: str, name: str) -> np.ndarray:
        return self._pieces[key][name]

    def discard(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._pieces.pop(key, None)

    def for_task(self, keys: Iterable[str]) -> Store:
        return MemoryStore({key: self._pieces[key] for key in keys})
