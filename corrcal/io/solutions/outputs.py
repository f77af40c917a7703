"""The files of one output: the gains, their companion, and the gains for draco if the data were CHORD's.

The companion records a checksum of the other two, which shows whether they are still what we wrote.
"""

import hashlib
import json
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from corrcal.errors import InputError, warn
from corrcal.io.quality import companion_path, read_quality, read_record, write_quality
from corrcal.io.solutions.gains import filled_uvcal, in_ascending_order, read_uvcal, write_uvcal
from corrcal.io.solutions.overview import Overview
from corrcal.io.visibilities.chord import draco
from corrcal.io.visibilities.observation import Part
from corrcal.records.calibration import GainQuality, Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.records.quality import Quality
from corrcal.support.atomic import TEMPORARY_PREFIX, write_text
from corrcal.support.digests import checksum
from corrcal.support.hdf5 import opens
from corrcal.terms.views import as_quality

if TYPE_CHECKING:
    from pyuvdata import UVCal

_CHECKED = "times", "frequencies", "reason", "amplitude_error", "phase_error", "antenna_chi2", "chi2"


def unused_name(path: Path, suffix: str) -> Path:
    """Return the path with this suffix added, and a number too if that name is taken."""
    candidates = (Path(f"{path}{suffix}{number if number > 1 else ''}") for number in count(1))
    return next(candidate for candidate in candidates if not candidate.exists())


def _can_be_read(path: Path) -> bool:
    if path.suffix != ".calfits":
        return opens(path)
    try:
        read_uvcal(path)
    except InputError:
        return False
    return True


def _checksum_of(quality: Quality | GainQuality) -> str:
    """Return a checksum of a companion's main arrays."""
    content = hashlib.sha256()
    for name in _CHECKED:
        content.update(np.ascontiguousarray(getattr(quality, name)).data)
    return content.hexdigest()[:20]


def about_missing_files(parts: list[Part]) -> list[Finding]:
    """Return a finding if one output for all these inputs lacks a file that each alone would get."""
    if draco.can_hold(parts) or not any(draco.can_hold([part]) for part in parts):
        return []
    message = (
        "the files differ in their correlator inputs, so no gains for draco are written. "
        "To get them, name a folder as the output"
    )
    return [Finding("no_draco_gains", Severity.MISSING, message)]


class OutputFiles(NamedTuple):
    """The paths of a gain file and of the files that go with it."""

    gains: Path

    @property
    def companion(self) -> Path:
        return companion_path(self.gains)

    @property
    def draco(self) -> Path:
        return draco.draco_path(self.gains)

    def existing(self) -> list[Path]:
        """Return those of the files that are on disk."""
        return [path for path in (self.gains, self.companion, self.draco) if path.exists()]

    def record(self) -> dict[str, Any]:
        """Return what the companion says of the run. That is empty if there is no companion of ours."""
        return read_record(self.gains) or {}

    @property
    def cannot_be_resumed(self) -> bool:
        """Whether it belongs to a night's folder of a release that recorded too little to show it up to date."""
        return "night" in self.record()

    def _is_as_written(self, kind: str) -> bool:
        """Released versions recorded no checksums. Their files need only open, and have the companion's flags."""
        path = getattr(self, kind)
        checksums = self.record().get("checksums")
        if not path.is_file():
            return False
        if checksums is not None:
            return checksum(path) == checksums.get(kind)
        if kind == "draco":
            return opens(path)
        try:
            return np.array_equal(read_uvcal(path).flag_array, read_quality(self.companion).reason != 0)
        except InputError:
            return False

    def _has_intact_companion(self) -> bool:
        try:
            quality = read_quality(self.companion)
        except InputError:
            return False
        recorded = quality.run.get("checksums", {}).get("quality")
        return recorded is None or recorded == _checksum_of(quality)

    def are_intact(self, parts: list[Part]) -> bool:
        """Return whether every file that these inputs should have is there, and is as it was written."""
        kinds = ["gains", "draco"] if draco.can_hold(parts) else ["gains"]
        return all(map(self._is_as_written, kinds)) and self._has_intact_companion()

    def _keep_edited_files(self) -> None:
        """A file that differs from what we wrote, and still opens, may hold someone's work."""
        for kind in ("gains", "draco"):
            path = getattr(self, kind)
            if path.is_file() and not self._is_as_written(kind) and _can_be_read(path):
                copy = path.replace(unused_name(path, ".changed"))
                warn(f"{path} was changed after it was written. It is made again, and the changed file is now {copy}")

    def write(
        self,
        metadata: "UVCal",
        solutions: Solutions,
        parts: list[Part],
        scratch: Path,
        overwrite: bool,
        overview: Overview | None = None,
    ) -> None:
        """Write all the files, or none of them. They are made in `scratch`, which must be on the same file system.

        `metadata` comes from `new_uvcal`, and `parts` are the inputs that these solutions cover.
        """
        staged = OutputFiles(scratch / f"{TEMPORARY_PREFIX}gains{self.gains.suffix}")
        checksums = {}
        if draco.can_hold(parts):
            draco.write_gain_data(parts, solutions, staged.draco)
            checksums["draco"] = checksum(staged.draco)
        if self.gains.suffix == ".calfits":
            metadata, solutions = in_ascending_order(metadata, solutions)
        write_uvcal(filled_uvcal(metadata, solutions), staged.gains)
        checksums |= {"gains": checksum(staged.gains), "quality": _checksum_of(solutions.quality)}
        quality = as_quality(replace(solutions, record={**solutions.record, "checksums": checksums}))
        write_quality(quality, staged.companion, overview)

        if not overwrite:
            self._keep_edited_files()
            for path in self.existing() if self.cannot_be_resumed else ():
                path.replace(unused_name(path, ".earlier"))
        # The old gains go first and the new come last, so that a crash leaves no gains beside another's companion.
        self.gains.unlink(missing_ok=True)
        self.draco.unlink(missing_ok=True)
        staged.companion.replace(self.companion)
        if "draco" in checksums:
            staged.draco.replace(self.draco)
        staged.gains.replace(self.gains)


class EarlierFiles(NamedTuple):
    """The outputs that --overwrite has yet to replace. They wait as NAME.earlier, and the `note` lists them.

    Under that name neither --resume nor `apply` takes them for the present run's.
    """

    note: Path

    def _names(self) -> dict[str, list[str]]:
        """Return the present names of the earlier files, for each gain file that is to replace them."""
        return json.loads(self.note.read_text(encoding="utf-8"))["files"] if self.note.exists() else {}

    def rename(self, outputs: list[OutputFiles]) -> None:
        """Move these outputs to unused names marked as earlier. The new names are recorded before any moves."""
        names = self._names()
        moves = {}
        for files in outputs:
            for path in files.existing():
                moves[path] = unused_name(path, ".earlier")
                names.setdefault(files.gains.name, []).append(moves[path].name)
        write_text(self.note, json.dumps({"format_version": 1, "files": names}))
        for path, new_name in moves.items():
            path.replace(new_name)

    def remove(self, replaced: list[OutputFiles]) -> list[str]:
        """Remove the earlier files of these outputs, and return the names of those that are left."""
        names = self._names()
        for files in replaced:
            for name in names.pop(files.gains.name, []):
                files.gains.with_name(name).unlink(missing_ok=True)
        return [of_output[0] for of_output in names.values()]
