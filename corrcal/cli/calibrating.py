"""What `corrcal calibrate` runs and prints, for one output or for a folder. Heavy imports wait until then."""

import shlex
import sys
import time
from pathlib import Path
from typing import Any

from corrcal.errors import warn
from corrcal.run.options import Options
from corrcal.support.console import progress_bar

_MOST_NAMED = 20


def command_line(files: list[Path]) -> str:
    """For the record. A night's names would outweigh the gains."""
    hidden = {str(path) for path in files[1:-1]} if len(files) > _MOST_NAMED else set()
    words = ["..." if str(Path(word)) in hidden else word for word in sys.argv[1:]]
    return shlex.join(
        [
            "corrcal",
            *(word for word, before in zip(words, ["", *words], strict=False) if (word, before) != ("...", "...")),
        ]
    )


def to_file(files: list[Path], output: Path, options: Options, command: str, where: Any, **how: bool) -> bool:
    """Returns whether all the work succeeded."""
    began = time.perf_counter()
    from corrcal.io.draco import draco_path
    from corrcal.io.quality import companion_path
    from corrcal.report.summary import summary
    from corrcal.run.files import calibrate_files
    from corrcal.support.workers import Execution

    with progress_bar("Calibrating") as progress:
        quality = calibrate_files(files, output, options, command, Execution(*where)._replace(progress=progress), **how)
    print(*summary(quality, time.perf_counter() - began), sep="\n")
    print(f"Gains: {output}; error bars and reasons: {companion_path(output)}")
    if "fringe_sign" in quality.run and draco_path(output).exists():
        print(f"For draco: {draco_path(output)}")
    if quality.run["failures"]:
        print(f"{len(quality.run['failures'])} chunks failed: --resume tries them again")
    return not quality.run["failures"]


def to_folder(files: list[Path], folder: Path, options: Options, command: str, where: Any, **how: bool) -> bool:
    began = time.perf_counter()
    from corrcal.report.night import PAGE, night_summary, night_warnings, write_page
    from corrcal.run.night.folder import calibrate_night
    from corrcal.support.workers import Execution

    with progress_bar("Calibrating") as progress:
        outcome = calibrate_night(files, folder, options, command, Execution(*where)._replace(progress=progress), **how)
    warn(*(doubts := list(night_warnings(outcome))))
    print(*(lines := night_summary(outcome, time.perf_counter() - began)), sep="\n")
    write_page(outcome, [*lines, *(f"Warning: {one}" for one in (*outcome.warnings, *doubts))], folder / PAGE)
    print(f"Gains: {folder / 'NAME.calh5'}; the night at a glance: {folder / PAGE}")
    return not outcome.troubles
