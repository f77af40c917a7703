"""Applying gains to visibilities: in memory, to one file, or to many."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from corrcal.errors import CalibrationWarning, InputError, warn
from corrcal.io import calibrated as records
from corrcal.io.calibrated import check_replaceable, label_as_calibrated, sources_digest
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


def _is_up_to_date(path: Path, gains: Path, output: Path, fringe_sign: str) -> bool:
    """A file without a record counts as up to date if we calibrated it, and it is newer than its data and gains."""
    record = records.read_record(output)
    if record is None or not (path.exists() and gains.exists()):
        return False
    if record:
        return bool(record["sources"] == sources_digest([FileVersion.of(path), FileVersion.of(gains)], fringe_sign))
    return output.stat().st_mtime > max(path.stat().st_mtime, gains.stat().st_mtime)


def apply_to_file(
    path: Path, gains: Path, output: Path, overwrite: bool, fringe_sign: str = "auto", resume: bool = False
) -> float | None:
    """Write calibrated visibilities as uvh5, and return the share of them that is flagged.

    With `resume`, an output of ours is renewed if its data or gains have changed. Otherwise the result is None.
    """
    if output.suffix != ".uvh5":
        raise InputError(f"the output {output} must end in .uvh5")
    if output.resolve() == path.resolve():
        raise InputError(f"the output {output} is also the input")
    check_writable(output, overwrite or resume)
    if resume and _is_up_to_date(path, gains, output, fringe_sign):
        return None
    versions = [FileVersion.of(path), FileVersion.of(gains)]
    opened = open_visibilities(path, None)
    header = opened.header
    if output.exists() and not overwrite:
        check_replaceable(output, header)
    raw_units = header.vis_units
    division = Division(header, gains)
    solved_sign = division.table.fringe_sign
    warn(*check_sign(opened.has_open_fringe_sign, fringe_sign, solved_sign))
    if opened.has_open_fringe_sign:
        opened = opened._replace(conjugated=(solved_sign if fringe_sign == "auto" else fringe_sign) != "standard")
    label_as_calibrated(header, division.table, str(gains))

    def calibrated() -> Iterator[Tile]:
        yield from map(division.divide, read_tiles(opened, path))
        _check_result(division, header, raw_units)
        for version in filter(FileVersion.has_changed, versions):
            raise InputError(f"{version.path} was rewritten during the run, so nothing was written: run it again")

    write_tiles(opened, calibrated(), output, sources_digest(versions, fringe_sign))
    return float(division.n_flagged / (header.Nblts * header.Nfreqs * header.Npols))


class _Task(NamedTuple):
    path: Path
    gains: Path
    output: Path


def gains_for(path: Path, gains: Path) -> Path:
    """Return the gain file for one input. `gains` is a file for all inputs, or a folder with a NAME.calh5 for each."""
    return output_of(gains, path) if gains.is_dir() else gains


def _apply_in_worker(settings: tuple[bool, str, bool], task: _Task) -> tuple[float | None, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        flagged = apply_to_file(*task, *settings)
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
        check_writable(task.output, overwrite or resume)
        tasks[str(path)] = task
    were_there = {name for name, task in tasks.items() if task.output.exists()}
    gain_files = sorted({gains_for(path, gains) for path in paths})
    warn(*about_a_set_of_gains({file.name: record for file in gain_files if (record := read_record(file))}))

    is_small = sum(path.stat().st_size for path in paths if path.exists()) < _SMALL_JOB
    workers = execution.workers or (1 if is_small else None)
    flagged: dict[str, float] = {}
    troubles = {}
    said: set[str] = set()
    results = run_tasks(_apply_in_worker, (overwrite, fringe_sign, resume), tasks, workers, execution.scheduler)
    for n_done, (name, result) in enumerate(results, 1):
        if not isinstance(result, Failure):
            share, messages = result
            flagged |= {} if share is None else {name: share}
            warn(*(f"{message} (first in {Path(name).name})" for message in messages if message not in said))
            said.update(messages)
        elif result.is_a_full_disk:
            raise OSError(f"cannot write {tasks[name].output}: {result.message}")
        else:
            is_stale = name in were_there and tasks[name].output.name not in result.message
            troubles[name] = result.message + (". Its earlier output is left as it was" if is_stale else "")
        execution.progress(n_done, len(tasks))
    others = sorted({*folder.absolute().glob("*.uvh5")} - {task.output for task in tasks.values()})
    if were_there & flagged.keys() and (ours := [path for path in others if records.read_record(path) is not None]):
        warn(f"{len(ours)} other calibrated files in {folder}, such as {ours[0].name}, were not renewed with these")
    return flagged, dict(sorted(troubles.items()))
