"""What the command line asks of a calibration, whether its output is one file or a folder."""

from pathlib import Path
from typing import Any, NamedTuple

from corrcal.errors import InputError, flag
from corrcal.run.options import SEVERAL_FILES, Options
from corrcal.support.digests import FileVersion, digest, fingerprint
from corrcal.support.file_lists import expand
from corrcal.support.workers import Execution, Progress

START_AGAIN = "pass --overwrite without --resume to start again"
_FILE_OPTIONS = "beam", "catalog", "diffuse_map", "diffuse_spectrum", "flags", "initial_gains"


def has_flags_by_time(flags: Any) -> bool:
    """Return whether --flags stands for a set of files, which may grow with a night, and not for just one."""
    return isinstance(flags, list | tuple) or (isinstance(flags, str | Path) and not Path(flags).is_file())


def _setting(name: str, value: Any, may_grow: bool) -> Any:
    """Return what identifies an option's value. For a file that is its content."""
    has_several_flags = name == "flags" and has_flags_by_time(value)
    if has_several_flags and may_grow:
        return "several files"  # each time's gains record their own
    if has_several_flags or name == "model":
        return f"files #{digest(sorted(map(fingerprint, expand(value, SEVERAL_FILES[name], flag(name)))))}"
    return fingerprint(value) if name in _FILE_OPTIONS and Path(value).exists() else value


class Job(NamedTuple):
    """One run of `corrcal calibrate`: its input files, its options, and how it is to be carried out."""

    paths: list[Path]
    options: Options
    command: str
    execution: Execution
    overwrite: bool = False
    resume: bool = False

    def with_progress(self, progress: Progress) -> "Job":
        """Return the same job, which reports the blocks done and their total to `progress`."""
        return self._replace(execution=self.execution._replace(progress=progress))

    def request(self, inputs: list[FileVersion]) -> dict[str, Any]:
        """Return the start of an output's record. Its `settings` are all that the result depends on.

        Defaults are left out of those, so that a later release's new options change nothing.
        A night gives no `inputs`, since it may grow.
        """
        settings = {f"input {number}": version.fingerprint for number, version in enumerate(inputs, 1)}
        for name, value in self.options.chosen().items():
            settings[flag(name)] = _setting(name, value, may_grow=not inputs)
        return {"command": self.command, "options": self.options.chosen(), "settings": settings}

    def check_unfinished_work(self, scratch: Path) -> bool:
        """Return whether the folder holds an unfinished run. Refuse that unless the user has said what to do."""
        started = any(scratch.rglob("*.npz"))
        if started and not (self.resume or self.overwrite):
            raise InputError(f"{scratch} holds an unfinished run: pass --resume to finish it, or --overwrite")
        return started
