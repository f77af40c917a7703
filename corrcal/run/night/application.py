"""Applying a folder of gains to many files."""

import warnings
from pathlib import Path
from typing import NamedTuple

from corrcal.errors import CalibrationWarning, InputError, warn
from corrcal.run.apply import apply_to_file
from corrcal.run.night.folder import check_names
from corrcal.run.night.units import output_of
from corrcal.support.atomic import check_writable, make_folder
from corrcal.support.workers import Execution, Failure, run_tasks

_SMALL_JOB = 2e9  # bytes that one process gets through before others would have paid for their start


class _Task(NamedTuple):
    path: Path
    gains: Path
    output: Path


def gains_for(path: Path, gains: Path) -> Path:
    return output_of(gains, path) if gains.is_dir() else gains


def _apply(fringe_sign: str, task: _Task) -> tuple[float, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        flagged = apply_to_file(*task, True, fringe_sign)
    return flagged, [str(one.message) for one in caught if one.category is CalibrationWarning]


def apply_to_files(
    paths: list[Path], gains: Path, folder: Path, execution: Execution, fringe_sign: str, overwrite: bool, resume: bool
) -> tuple[dict[str, float], dict[str, str]]:
    """`gains` is a file, or a folder with NAME.calh5. Returns each output's flagged share, and why others failed."""
    check_names(paths)
    if not gains.exists():
        raise InputError(f"the gains {gains} do not exist")
    tasks, flagged, troubles, said = {}, {}, {}, set[str]()
    for path in paths:
        output = make_folder(folder).absolute() / f"{path.stem}.uvh5"
        if output.resolve() == path.resolve():
            raise InputError(f"the output {output} is also the input")
        if not (resume and output.exists()):
            check_writable(output, overwrite)
            tasks[str(path)] = _Task(path.absolute(), gains_for(path, gains).absolute(), output)
    is_small = sum(path.stat().st_size for path in paths if path.exists()) < _SMALL_JOB
    workers = execution.workers or (1 if is_small else None)
    for done, (name, result) in enumerate(run_tasks(_apply, fringe_sign, tasks, workers, execution.scheduler), 1):
        if not isinstance(result, Failure):
            flagged[name] = result[0]
            warn(*(f"{message} (first in {Path(name).name})" for message in result[1] if message not in said))
            said.update(result[1])
        elif result.is_a_full_disk:
            raise OSError(f"cannot write {tasks[name].output}: {result.message}")
        else:
            troubles[name] = result.message
        execution.progress(done, len(tasks))
    return flagged, dict(sorted(troubles.items()))
