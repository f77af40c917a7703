"""Applying gains to visibilities: in memory, to one file, or to many."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from corrcal.errors import CalibrationWarning, InputError, warn
from corrcal.flags.application import (
    about_a_set_of_gains,
    check_meaning,
    check_sign,
)
from corrcal.flags.wording import agreeing, listed
from corrcal.io.pointing import stated_pointing
from corrcal.io.quality import read_record
from corrcal.io.solutions.gains import GAIN_SUFFIXES, absorbs_heights, stated_tolerance
from corrcal.io.visibilities import calibrated as records
from corrcal.io.visibilities.averaging import GroupAverager
from corrcal.io.visibilities.calibrated import check_replaceable, label_as_calibrated, sources_digest
from corrcal.io.visibilities.files import about_missing_nsample, open_visibilities
from corrcal.io.visibilities.reader import Opened, Tile
from corrcal.io.visibilities.streams import read_rows, read_tiles, write_tiles
from corrcal.run.correction import Corrector
from corrcal.run.folder_writer import check_names, output_of
from corrcal.run.options import borrowed_gains
from corrcal.support.atomic import check_writable, make_folder
from corrcal.support.digests import FileVersion
from corrcal.support.locks import locked_file
from corrcal.support.tasks import Failure
from corrcal.support.workers import Execution, run_tasks

if TYPE_CHECKING:
    from pyuvdata import UVCal, UVData

_SMALL_JOB = 2e9  # bytes that one process gets through before others would have paid for their start


class ApplyOptions(NamedTuple):
    """The options of `corrcal apply`."""

    overwrite: bool = False
    resume: bool = False
    fringe_sign: str = "auto"
    average: bool = False
    borrowed: Mapping[str, Any] = {}  # other nights' gains, by the option that names each


def _from_a_folder(gains: Any) -> Any:
    """Return the middle gain file if these gains are a night's folder, and otherwise the gains themselves."""
    if not (isinstance(gains, str | Path) and Path(gains).is_dir()):
        return gains
    files = sorted(path for path in Path(gains).iterdir() if path.suffix in GAIN_SUFFIXES)
    if not files:
        raise InputError(f"the folder {gains} holds no gain file")
    return files[len(files) // 2]


def borrowing(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the other nights' gains that some options name, each as one gain file or `UVCal`."""
    return {name: _from_a_folder(gains) for name, gains in borrowed_gains(keywords).items()}


def _averager(header: "UVData", corrector: Corrector) -> GroupAverager:
    history = corrector.table.history
    absorbs = absorbs_heights(history, header.telescope.name)
    return GroupAverager(header, stated_pointing(header), absorbs, stated_tolerance(history))


def _filled(header: "UVData", tiles: Iterator[Tile], like: "UVData") -> "UVData":
    shape = header.Nblts, header.Nfreqs, header.Npols
    for name in ("data_array", "flag_array", "nsample_array"):
        setattr(header, name, np.zeros(shape, getattr(like, name).dtype))
    for tile in tiles:
        header.data_array[tile.rows] = tile.data
        header.flag_array[tile.rows] = tile.flags
        header.nsample_array[tile.rows] = tile.nsample
    return header


def _calibrated(
    opened: Opened, name: Path, gains: Any, options: ApplyOptions
) -> tuple[Opened, Iterator[Tile], Counter[str]]:
    """Return the output's header and reader, its tiles, and the counts that fill as those are drawn.

    This is the one set-up, for a file and for data in memory. It labels the header in place.
    """
    header = opened.header
    warn(*about_missing_nsample(["the input"] * opened.reader.lacks_nsample))
    raw_units = header.vis_units
    corrector = Corrector(header, gains, options.borrowed)
    solved_sign = corrector.table.fringe_sign
    warn(*check_sign(opened.reader.has_open_sign, options.fringe_sign, solved_sign))
    if opened.reader.has_open_sign:
        sign = solved_sign if options.fringe_sign == "auto" else options.fringe_sign
        opened = opened._replace(reader=opened.reader.with_sign(sign != "standard"))
    elif opened.reader.conjugated:
        header.uvw_array *= -1
    gains_name = str(gains) if isinstance(gains, str | Path) else "a UVCal"
    label_as_calibrated(header, corrector.table, gains_name, corrector.remarks)

    def tiles() -> Iterator[Tile]:
        yield from map(corrector.correct, read_tiles(opened, name, corrector.needs_whole_times))
        warn(*corrector.warnings(), *check_meaning(raw_units, corrector.table.gain_scale))

    if not options.average:
        return opened, tiles(), corrector.counts
    averager = _averager(header, corrector)
    averaged = averager.average(tiles(), lambda rows: corrector.correct(read_rows(opened, rows, name), counted=False))
    return opened._replace(header=averager.header), averaged, corrector.counts


def apply(uvdata: "UVData", gains: "UVCal | str | Path", average: bool = False, **options: Any) -> "UVData":
    """Return a calibrated copy of the visibilities, in which each baseline is divided by g₁ conj(g₂).

    Parameters
    ----------
    uvdata : pyuvdata.UVData
        The raw visibilities, with a ``data_array`` of shape (N_blts, N_freq, N_pols) in any units. It is left
        unchanged. For a file, read it with pyuvdata first, or use the command ``corrcal apply``.
    gains : pyuvdata.UVCal, str or pathlib.Path
        The gains, with a ``gain_array`` of shape (N_ant, N_freq, N_times, N_jones), or the path of a calh5 or calfits
        file. Antennas, times, channels and feeds are matched by their labels, so their order does not matter.
    average : bool, default False
        Whether to return one baseline for each redundant group, and one autocorrelation. The average is weighted by
        the inverse of each sample's noise variance.
    **options
        ``coupling_from`` names another night's gains, as a ``UVCal``, a file or a folder. Their coupling and crosstalk
        are then removed from these data.

    Returns
    -------
    pyuvdata.UVData
        The calibrated visibilities, in Jy if the ``gain_scale`` of the gains is ``"Jy"``. They have the shape of the
        input, or fewer baselines with ``average``. Samples that have no unflagged gain are flagged. So are the
        cross-hands wherever the gains do not hold the phase between the feeds.

    Raises
    ------
    InputError
        If the gains cannot be read, cover none of the data, or would leave nothing unflagged.

    Warns
    -----
    CalibrationWarning
        If some times have no gains, the channels differ, or the data seem to be calibrated already.

    Examples
    --------
    Seven antennas in a hexagon have 21 baselines, which fall into 9 redundant groups.

    >>> import corrcal
    >>> from corrcal_validation import simulate
    >>> truth = simulate(layout="hex:7", channels=4, diffuse_peak=0.0)
    >>> gains = corrcal.calibrate(truth.uvdata, catalog=truth.catalog)
    >>> calibrated = corrcal.apply(truth.uvdata, gains)
    >>> calibrated.data_array.shape == truth.uvdata.data_array.shape
    True
    >>> corrcal.apply(truth.uvdata, gains, average=True).Nbls  # the groups, and one autocorrelation
    10
    """
    if isinstance(uvdata, str | Path):
        raise InputError("corrcal.apply takes a UVData: read the file with pyuvdata, or use the command corrcal apply")
    opened = open_visibilities(deepcopy(uvdata), None)
    output, tiles, _ = _calibrated(opened, Path(), gains, ApplyOptions(average=average, borrowed=borrowing(options)))
    if average:
        return _filled(output.header, tiles, opened.header)
    (tile,) = tiles  # which shares the copy's data and flags
    output.header.nsample_array = tile.nsample
    return output.header


def _versions(path: Path, gains: Path, options: ApplyOptions) -> list[FileVersion]:
    return [FileVersion.of(source) for source in (path, gains, *options.borrowed.values())]


def _is_up_to_date(path: Path, gains: Path, output: Path, options: ApplyOptions) -> bool:
    """A file without a record counts as up to date if we calibrated it, and it is newer than its data and gains."""
    record = records.read_record(output)
    if record is None or not (path.exists() and gains.exists()):
        return False
    if record:
        digest = sources_digest(_versions(path, gains, options), options.fringe_sign, options.average)
        return bool(record["sources"] == digest)
    return not (options.average or options.borrowed) and output.stat().st_mtime > max(
        path.stat().st_mtime, gains.stat().st_mtime
    )


def apply_to_file(path: Path, gains: Path, output: Path, options: ApplyOptions) -> Counter[str] | None:
    """Write calibrated visibilities as uvh5, and return the counts of their `Corrector`.

    With `resume`, an output of ours is renewed if its data or gains have changed. Otherwise the result is None.
    """
    if output.suffix != ".uvh5":
        raise InputError(f"the output {output} must end in .uvh5")
    if output.resolve() == path.resolve():
        raise InputError(f"the output {output} is also the input: choose another output")
    with locked_file(output, options.overwrite or options.resume):
        if options.resume and _is_up_to_date(path, gains, output, options):
            return None
        return _write_calibrated(path, gains, output, options)


def _write_calibrated(path: Path, gains: Path, output: Path, options: ApplyOptions) -> Counter[str]:
    versions = _versions(path, gains, options)
    opened = open_visibilities(path, None)
    if output.exists() and not options.overwrite:
        check_replaceable(output, opened.header, options.average)
    written, tiles, counts = _calibrated(opened, path, gains, options)

    def while_unchanged() -> Iterator[Tile]:
        yield from tiles
        for version in filter(FileVersion.has_changed, versions):
            raise InputError(f"{version.path} was rewritten during the run, so nothing was written: run it again")

    write_tiles(written, while_unchanged(), output, sources_digest(versions, options.fringe_sign, options.average))
    return counts


class _Task(NamedTuple):
    path: Path
    gains: Path
    output: Path


def gains_for(path: Path, gains: Path) -> Path:
    """Return the gain file for one input. `gains` is a file for all inputs, or a folder with one of each NAME."""
    if not gains.is_dir():
        return gains
    candidates = [output_of(gains, path, suffix) for suffix in GAIN_SUFFIXES]
    return next((file for file in candidates if file.exists()), candidates[0])


def _apply_in_worker(options: ApplyOptions, task: _Task) -> tuple[Counter[str] | None, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        counts = apply_to_file(*task, options)
    return counts, [str(warning.message) for warning in caught if warning.category is CalibrationWarning]


def apply_to_files(
    paths: list[Path], gains: Path, folder: Path, execution: Execution, options: ApplyOptions
) -> tuple[dict[str, Counter[str]], dict[str, str]]:
    """Write NAME.uvh5 for each input. Return the counts of each that was written, and why the others failed."""
    check_names(paths)
    if not gains.exists():
        raise InputError(f"the gains {gains} do not exist: name a gain file, or a night's folder")
    tasks = {}
    for path in paths:
        task = _Task(
            path.absolute(), gains_for(path, gains).absolute(), make_folder(folder).absolute() / f"{path.stem}.uvh5"
        )
        if task.output.resolve() == path.resolve():
            raise InputError(f"the output {task.output} is also the input: choose another output")
        check_writable(task.output, options.overwrite or options.resume)
        tasks[str(path)] = task
    were_there = {name for name, task in tasks.items() if task.output.exists()}
    gain_files = sorted({gains_for(path, gains) for path in paths})
    warn(*about_a_set_of_gains({file.name: record for file in gain_files if (record := read_record(file))}))

    is_small = sum(path.stat().st_size for path in paths if path.exists()) < _SMALL_JOB
    workers = execution.workers or (1 if is_small else None)
    written: dict[str, Counter[str]] = {}
    troubles = {}
    said: set[str] = set()
    results = run_tasks(_apply_in_worker, options, tasks, workers, execution.scheduler)
    for n_done, (name, result) in enumerate(results, 1):
        if not isinstance(result, Failure):
            counts, messages = result
            written |= {} if counts is None else {name: counts}
            warn(*(f"{message} (first seen in {Path(name).name})" for message in messages if message not in said))
            said.update(messages)
        elif result.is_a_full_disk:
            raise OSError(f"cannot write {tasks[name].output}: {result.message}")
        else:
            is_stale = name in were_there and tasks[name].output.name not in result.message
            troubles[name] = result.message + (". Its earlier output is left as it was" if is_stale else "")
        execution.progress(n_done, len(tasks))
    others = sorted({*folder.absolute().glob("*.uvh5")} - {task.output for task in tasks.values()})
    if were_there & written.keys():
        stale = [path.name for path in others if records.read_record(path) is not None]
        if stale:
            warn(
                f"{listed(stale, most=1)} in {folder} {agreeing(len(stale), 'was', 'were')} calibrated earlier, "
                "and not renewed with these files. If the gains have changed, apply them to those data too"
            )
    return written, dict(sorted(troubles.items()))
