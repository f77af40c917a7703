"""Applying gains to visibilities: in memory, to one file, or to many."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from corrcal.errors import CalibrationWarning, InputError, warn
from corrcal.io.calibrated import label_as_calibrated, read_origin, sources_digest
from corrcal.io.division import Division
from corrcal.io.labels import PARALLEL_HANDS
from corrcal.io.quality import read_record
from corrcal.io.streams import Tile, read_tiles, write_tiles
from corrcal.io.visibility_files import open_visibilities
from corrcal.judge.application import about_a_set_of_gains, check_coverage, check_meaning, check_sign
from corrcal.run.folder_writer import check_names, output_of
from corrcal.support.atomic import check_writable, make_folder
from corrcal.support.digests import FileVersion
from corrcal.support.tasks import Failure
from corrcal.support.workers import Execution, run_tasks

if TYPE_CHECKING:
    from pyuvdata import UVCal, UVData

_SMALL_JOB = 2e9  # bytes that one process gets through before others would have paid for their start


def _check_result(division: Division, header: "UVData", raw_units: str) -> None:
    table = division.table
    warn(*check_coverage(table.covered, table.offsets, division.any_survive))
    warn(*check_meaning(not set(header.polarization_array) <= set(PARALLEL_HANDS), raw_units, table.gain_scale))


def apply(uvdata: "UVData", gains: "UVCal | str | Path") -> "UVData":
    """Return a calibrated copy of the visibilities, in which each baseline is divided by g₁ conj(g₂).

    Parameters
    ----------
    uvdata
        A `UVData` that holds its data. It is left unchanged.
    gains
        A `UVCal`, or the path of a calh5 or calfits file. Antennas, times, channels and feeds are matched by label.

    Returns
    -------
    A `UVData` in the units of the gains. Samples that have no unflagged gain are flagged, and so are the cross-hands.
    Gains that cover none of the data raise `InputError`.
    """
    if isinstance(uvdata, str | Path):
        raise InputError("corrcal.apply takes a UVData: read the file with pyuvdata, or use the command corrcal apply")
    calibrated = open_visibilities(uvdata, None).header.copy()
    division = Division(calibrated, gains)
    arrays = calibrated.data_array, calibrated.flag_array, calibrated.nsample_array
    division.divide(Tile(slice(None), slice(None), *arrays))
    _check_result(division, calibrated, calibrated.vis_units)
    label_as_calibrated(calibrated, division.table, str(gains) if isinstance(gains, str | Path) else "a UVCal")
    return calibrated


def apply_to_file(path: Path, gains: Path, output: Path, overwrite: bool, fringe_sign: str = "auto") -> float:
    """Write calibrated visibilities as uvh5, and return the share of them that is flagged."""
    if output.suffix != ".uvh5":
        raise InputError(f"the output {output} must end in .uvh5")
    if output.resolve() == path.resolve():
        raise InputError(f"the output {output} is also the input")
    check_writable(output, overwrite)
    versions = [FileVersion.of(path), FileVersion.of(gains)]
    opened = open_visibilities(path, None)
    header = opened.header
    raw_units = header.vis_units
    division = Division(header, gains)
    solved_sign = division.table.fringe_sign
    warn(*check_sign(opened.has_open_fringe_sign, fringe_sign, solved_sign))
    if opened.has_open_fringe_sign:
        opened = opened._replace(conjugated=(solved_sign if fringe_sign == "auto" else fringe_sign) != "standard")
    label_as_calibrated(header, division.table, str(gains), sources_digest(versions, fringe_sign))

    def calibrated() -> Iterator[Tile]:
        yield from map(division.divide, read_tiles(opened, path))
        _check_result(division, header, raw_units)
        for version in filter(FileVersion.has_changed, versions):
            raise InputError(f"{version.path} was rewritten during the run, so nothing was written: run it again")

    write_tiles(opened, calibrated(), output)
    return float(division.n_flagged / (header.Nblts * header.Nfreqs * header.Npols))


class _Task(NamedTuple):
    path: Path
    gains: Path
    output: Path


def gains_for(path: Path, gains: Path) -> Path:
    """Return the gain file for one input. `gains` is a file for all inputs, or a folder with a NAME.calh5 for each."""
    return output_of(gains, path) if gains.is_dir() else gains


def _is_up_to_date(task: _Task, fringe_sign: str) -> bool:
    """A release recorded no digest, so its output counts as up to date if it is newer than what it was made from."""
    origin = read_origin(task.output)
    if not (task.path.exists() and task.gains.exists()):
        return False
    if origin.sources:
        return origin.sources == sources_digest([FileVersion.of(task.path), FileVersion.of(task.gains)], fringe_sign)
    return origin.is_ours and task.output.stat().st_mtime >= max(task.path.stat().st_mtime, task.gains.stat().st_mtime)


def _apply_in_worker(fringe_sign: str, task: _Task) -> tuple[float, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        flagged = apply_to_file(*task, True, fringe_sign)
    return flagged, [str(warning.message) for warning in caught if warning.category is CalibrationWarning]


def apply_to_files(
    paths: list[Path], gains: Path, folder: Path, execution: Execution, fringe_sign: str, overwrite: bool, resume: bool
) -> tuple[dict[str, float], dict[str, str]]:
    """Write NAME.uvh5 for each input. Return the flagged share of each that was written, and why the others failed."""
    check_names(paths)
    if not gains.exists():
        raise InputError(f"the gains {gains} do not exist")
    tasks = {}
    for path in paths:
        task = _Task(
            path.absolute(), gains_for(path, gains).absolute(), make_folder(folder).absolute() / f"{path.stem}.uvh5"
        )
        if task.output.resolve() == path.resolve():
            raise InputError(f"the output {task.output} is also the input")
        if not (resume and _is_up_to_date(task, fringe_sign)):
            check_writable(task.output, overwrite or (resume and read_origin(task.output).is_ours))
            tasks[str(path)] = task
    gain_files = sorted({gains_for(path, gains) for path in paths})
    warn(*about_a_set_of_gains({file.name: record for file in gain_files if (record := read_record(file))}))

    is_small = sum(path.stat().st_size for path in paths if path.exists()) < _SMALL_JOB
    workers = execution.workers or (1 if is_small else None)
    flagged = {}
    troubles = {}
    said: set[str] = set()
    for name, result in run_tasks(_apply_in_worker, fringe_sign, tasks, workers, execution.scheduler):
        if not isinstance(result, Failure):
            flagged[name], messages = result
            warn(*(f"{message} (first in {Path(name).name})" for message in messages if message not in said))
            said.update(messages)
        elif result.is_a_full_disk:
            raise OSError(f"cannot write {tasks[name].output}: {result.message}")
        else:
            is_stale = tasks[name].output.exists()
            troubles[name] = result.message + (". Its earlier output is left as it was" if is_stale else "")
        execution.progress(len(flagged) + len(troubles), len(tasks))
    return flagged, dict(sorted(troubles.items()))
