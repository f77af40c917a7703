"""Calibration from many files to a folder of gain files, in memory that does not grow with their number."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.flags.wording import agreeing, counted, listed
from corrcal.io.quality import read_axes
from corrcal.io.solutions.gains import GAIN_SUFFIXES, check_format, new_uvcal
from corrcal.io.solutions.outputs import EarlierFiles, OutputFiles
from corrcal.records.findings import Finding, Severity
from corrcal.records.matching import SAME_FREQUENCY, SAME_TIME, nearest
from corrcal.run.driver import drive
from corrcal.run.folder_writer import FolderWriter, Output, check_names, output_of, outputs_of
from corrcal.run.job import START_AGAIN, Job
from corrcal.run.plan import Plan
from corrcal.run.start import planned, started, versions_of
from corrcal.support.atomic import make_folder
from corrcal.support.digests import differences
from corrcal.support.store import Store, scratch_folder
from corrcal.terms.interface import REWRITTEN

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What a run into a folder has made, for the night's summary and page."""

    outputs: list[Path]  # in order of time
    n_kept: int  # from an earlier run
    troubles: dict[str, str]  # the inputs that were skipped or failed in part, and why
    input_findings: list[Finding]  # which were given before the solve
    folder_findings: list[Finding]  # about earlier files in the folder, which are still to be given
    antenna_names: dict[int, str]
    telescope: str
    site: tuple[float, float]  # longitude and latitude in radians


def _is_from_a_folder_run(record: dict[str, Any]) -> bool:
    return "made_from" in record or "night" in record


def _suffix(folder: Path, file_format: str | None) -> str:
    """Return the suffix of the gain files. A folder keeps the format that it has, so that no input has two."""
    present = [
        suffix
        for suffix in GAIN_SUFFIXES
        if any(_is_from_a_folder_run(OutputFiles(path).record()) for path in folder.glob(f"*{suffix}"))
    ]
    if file_format is None:
        return (present or GAIN_SUFFIXES)[0]
    if present and f".{file_format}" not in present:
        raise InputError(
            f"{folder} holds a night's {present[0]} files: choose another folder for --format {file_format}"
        )
    return f".{file_format}"


def _check_planned(expected: list[OutputFiles], resume: bool) -> None:
    """Refuse to replace files that are not ours."""
    for files in expected:
        existing = files.existing()
        if files.gains.exists() and not resume:
            raise InputError(f"{files.gains} exists already: pass --resume to keep what is finished, or --overwrite")
        if existing and not _is_from_a_folder_run(files.record()):
            raise InputError(
                f"{existing[0]} exists, and has no companion from a run into this folder: remove it, or {START_AGAIN}"
            )


def _check_settings(paths: Iterable[Path], settings: dict[str, Any]) -> None:
    """Refuse to put gains beside these, if they are ours and have other settings."""
    for path in sorted(paths):
        record = OutputFiles(path).record()
        if _is_from_a_folder_run(record) and (changes := differences(record["settings"], settings)):
            raise InputError(
                f"{path} was made with other settings: {changes}. Restore those settings, "
                f"choose another folder, or {START_AGAIN}"
            )


def _check_same_data(plan: Plan, output: Output) -> None:
    """An input that was repaired or extended still overlaps its old gains. One of another night does not."""
    frequencies, times, polarizations = read_axes(output.files.gains)
    _, our_frequencies, our_times, our_polarizations = output.grid.labels(plan.observation)
    overlaps = {
        "times": nearest(times, our_times, SAME_TIME) >= 0,
        "channels": nearest(frequencies, our_frequencies, SAME_FREQUENCY * our_frequencies) >= 0,
        "feeds": np.isin(our_polarizations, polarizations),
    }
    for axis, shared in overlaps.items():
        if not shared.any():
            raise InputError(
                f"{output.files.gains} holds gains for other {axis} than those of {output.part.name}, so it belongs "
                "to another file of that name: choose another folder, or pass --overwrite"
            )


def _about_other_gains(folder: Path, ours: list[Path], settings: dict[str, Any]) -> list[Finding]:
    records = {path.name: OutputFiles(path).record() for path in sorted({*folder.glob(f"*{ours[0].suffix}")} - {*ours})}
    names = [name for name, record in records.items() if _is_from_a_folder_run(record)]
    if not names:
        return []
    differ = any(differences(records[name]["settings"], settings) for name in names)
    message = (
        f"the folder also holds {listed(names, most=1)} from an earlier run{' with other settings' if differ else ''}. "
        "This run was not given those data, or could not read them. The earlier gains are left as they were, so their "
        "phases may not continue the others'. Remove them if they are outdated"
    )
    return [Finding("other_gains", Severity.MISSING, message)]


def calibrate_to_folder(job: Job, folder: Path, file_format: str | None = None) -> Outcome:
    """Write NAME.calh5 or NAME.calfits, and its companion, for each file. Unfinished work waits in night.partial."""
    suffix = _suffix(folder, file_format)
    paths = sorted(path.absolute() for path in job.paths)
    check_names(paths)
    request = job.request([])
    settings = request["settings"]
    expected = [OutputFiles(output_of(folder, path, suffix)) for path in paths]
    scratch = make_folder(folder) / "night.partial"
    earlier = EarlierFiles(scratch / "renamed.json")
    troubles: dict[str, str] = {}
    with scratch_folder(scratch):
        if not job.overwrite:
            _check_planned(expected, job.resume)
            # A run that began with --overwrite was allowed to leave other gains in the folder.
            began_again = job.resume and earlier.note.exists()
            _check_settings([files.gains for files in expected] if began_again else folder.glob(f"*{suffix}"), settings)
        job.check_unfinished_work(scratch)
        pieces = Store(scratch, settings, START_AGAIN, overwrite=not job.resume)
        versions = versions_of(paths)
        plan = planned(paths, job.options, scratch, troubles)
        outputs = outputs_of(plan, folder, suffix)
        for output in outputs:
            if suffix == ".calfits":
                check_format(new_uvcal(plan.observation, *output.grid, "sum"), output.files.gains)
            if output.files.gains.exists() and not job.overwrite:
                _check_same_data(plan, output)
        plan, store = started(plan, versions, settings, pieces, job.execution)
        if not job.overwrite and any(files.cannot_be_resumed for files in expected):
            _log.warning(
                "note: an earlier release did not record what these gains rest on, so they are solved again. "
                "The earlier files are kept as NAME.earlier."
            )
        if job.overwrite and not job.resume:
            earlier.rename(expected)
        writer = FolderWriter(plan, outputs, store, request, job.overwrite)
        drive(plan, store, writer, job.execution)

        troubles |= {output.part.name: cause for output, cause in writer.troubles.items()}
        troubles |= dict.fromkeys(store.inputs.changed(plan.data.selection.times), REWRITTEN.message)
        not_replaced = earlier.remove([output.files for output in writer.finished if output not in writer.troubles])
        if not store.spared:
            pieces.discard(pieces.names())
            earlier.note.unlink(missing_ok=True)
    written = [output.files.gains for output in outputs if output in writer.finished]
    if not written:
        name, cause = next(iter(troubles.items()))
        raise InputError(f"nothing was solved. The first file to fail was {name}: {cause}")
    leftovers = _about_other_gains(folder, written, settings)
    if not_replaced:
        message = (
            f"{counted(len(not_replaced), 'earlier gain file')} {agreeing(len(not_replaced), 'was', 'were')} "
            "not replaced, since the data were not selected or could not be read. The earlier gains are kept as "
            f"{listed(not_replaced, most=1)}. Remove them if they are outdated"
        )
        leftovers.append(Finding("gains_not_replaced", Severity.MISSING, message))
    antennas = plan.observation.antennas
    names = dict(zip(antennas.numbers.tolist(), antennas.names or map(str, antennas.numbers), strict=True))
    n_kept = sum(writer.finished.values())
    return Outcome(
        written,
        n_kept,
        troubles,
        plan.findings,
        leftovers,
        names,
        str(plan.observation.telescope.name),
        plan.observation.site,
    )
