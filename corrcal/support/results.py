"""Writing into a folder of results without harming any file there that we did not make.

A ledger in the folder lists the checksum of every file that we wrote.
Only a file that still matches it is replaced or deleted, unless the user passes --overwrite.
"""

import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from corrcal.errors import InputError
from corrcal.support.atomic import make_folder, write_text
from corrcal.support.digests import checksum
from corrcal.support.locks import locked

LEDGER = ".corrcal-files.json"
FORMAT_VERSION = 1


class ResultsFolder(NamedTuple):
    """A folder of tables, figures and reports.

    Released versions kept no ledger. In a folder without one, `released_names` says which files they wrote there.
    """

    path: Path
    overwrite: bool
    released_names: Callable[[Path], Iterable[str]] = lambda folder: ()

    def _read_ledger(self) -> dict[str, list[str]]:
        """Return the checksums that each of our files may have."""
        try:
            ledger = json.loads((self.path / LEDGER).read_text(encoding="utf-8"))
            version = ledger["format_version"]
            files = dict(ledger["files"])
        except FileNotFoundError:
            paths = [self.path / name for name in self.released_names(self.path)]
            return {path.name: [checksum(path)] for path in paths if path.is_file()}
        except (ValueError, KeyError, TypeError):
            return {}
        if version > FORMAT_VERSION:
            raise InputError(f"{self.path / LEDGER} has format version {version}: upgrade CorrCal to write there")
        return {name: checksums for name, checksums in files.items() if Path(name).name == name}

    def _write_ledger(self, files: dict[str, list[str]]) -> None:
        write_text(self.path / LEDGER, json.dumps({"format_version": FORMAT_VERSION, "files": files}, indent=1))

    def _is_ours(self, name: str, ledger: dict[str, list[str]]) -> bool:
        path = self.path / name
        return path.is_file() and checksum(path) in ledger.get(name, [])

    def check_free(self, names: Iterable[str]) -> None:
        """Refuse to go on if writing files of these names would replace one that is not ours."""
        if self.path.is_file():
            raise InputError(f"the output {self.path} is a file: name a folder")
        ledger = self._read_ledger()
        for name in names:
            if (self.path / name).exists() and not (self.overwrite or self._is_ours(name, ledger)):
                raise InputError(
                    f"{self.path / name} would be replaced, but CorrCal did not write it, or it has been changed "
                    "since: move it, choose another output, or pass --overwrite"
                )

    @contextmanager
    def writing(self, is_outdated: Callable[[str], bool] = lambda name: True) -> Iterator[Path]:
        """Give a temporary folder, whose files are moved into this one when the block ends.

        Our earlier files that were not written again are then deleted, if their name `is_outdated`.
        """
        with tempfile.TemporaryDirectory(prefix=".staging-", dir=make_folder(self.path)) as staging:
            yield Path(staging)
            written = {path.name: [checksum(path)] for path in Path(staging).iterdir()}
            with locked(self.path / LEDGER, wait=True):
                self._take(Path(staging), written, is_outdated)

    def _take(self, staging: Path, written: dict[str, list[str]], is_outdated: Callable[[str], bool]) -> None:
        self.check_free(written)
        ledger = self._read_ledger()
        # If the run stops among the moves, the old and the new form of each file must both count as ours.
        self._write_ledger(ledger | {name: ledger.get(name, []) + new for name, new in written.items()})
        for name in written:
            (staging / name).replace(self.path / name)
        outdated = [name for name in ledger if name not in written and is_outdated(name)]
        for name in outdated:
            if self._is_ours(name, ledger):
                (self.path / name).unlink()
        self._write_ledger({name: old for name, old in ledger.items() if name not in outdated} | written)
