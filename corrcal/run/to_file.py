"""Calibration from files to one file, which can be stopped at any point and resumed."""

from pathlib import Path
from typing import Any

from corrcal.errors import InputError
from corrcal.io.quality import read_quality
from corrcal.io.solutions.gains import check_format, new_uvcal
from corrcal.io.solutions.outputs import OutputFiles, about_missing_files
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding, Severity, most_serious_first
from corrcal.run.driver import drive
from corrcal.run.job import START_AGAIN, Job
from corrcal.run.plan import Plan
from corrcal.run.start import planned, started
from corrcal.run.writers import MemoryWriter
from corrcal.support.atomic import check_writable
from corrcal.support.digests import FileVersion, differences
from corrcal.support.locks import locked
from corrcal.support.store import Store, scratch_folder
from corrcal.support.timing import stage
from corrcal.terms.views import as_solutions


def _check_existing(files: OutputFiles, settings: dict[str, Any], job: Job, was_begun: bool) -> None:
    """An unfinished run beside our own gains was begun with --overwrite, so it may replace them."""
    existing = files.existing()
    if not existing or job.overwrite:
        return
    record = files.record()
    if not record or (files.gains.exists() and not job.resume):
        raise InputError(f"{existing[0]} exists already: choose another output, or pass --overwrite")
    changes = differences(record.get("settings", {}), settings)
    if changes and files.gains.exists() and not was_begun:
        raise InputError(
            f"cannot resume, since {files.gains} was finished with other settings: {changes}. "
            f"Restore those settings, or {START_AGAIN}"
        )


def _is_finished(files: OutputFiles, plan: Plan, settings: dict[str, Any]) -> bool:
    record = files.record()
    is_same_run = bool(record) and not differences(record.get("settings", {}), settings)
    return is_same_run and not record["failures"] and files.are_intact(plan.observation.parts)


def calibrate_to_file(job: Job, output: Path) -> tuple[Solutions, list[Finding]]:
    """Write the gains and their companion. Finished blocks wait in OUTPUT.partial until all have succeeded.

    Return the solutions, and the warnings that are still to be given, with the most serious first.
    """
    check_writable(output, job.overwrite or job.resume)
    if any(path.resolve() == output.resolve() for path in job.paths):
        raise InputError(f"the output {output} is also an input: choose another output")
    files = OutputFiles(output)
    versions = {str(path): FileVersion.of(path) for path in job.paths}
    request = job.request([versions[str(path)] for path in job.paths])
    settings = request["settings"]
    scratch = output.with_name(output.name + ".partial")
    with locked(output), scratch_folder(scratch):
        was_begun = job.check_unfinished_work(scratch)
        _check_existing(files, settings, job, was_begun)
        pieces = Store(scratch, settings, START_AGAIN, job.overwrite and not job.resume)
        plan = planned(job.paths, job.options, scratch)
        if not (was_begun or job.overwrite) and _is_finished(files, plan, settings):
            note = f"{output} is finished already, and is left as it is. To solve it again, pass --overwrite"
            return as_solutions(read_quality(output)), [Finding("finished_already", Severity.NOTE, note)]
        metadata = new_uvcal(plan.observation, *plan.data.selection, plan.conventions.pol_convention)
        check_format(metadata, output)
        plan, store = started(plan, versions, settings, pieces, job.execution)
        writer = MemoryWriter(plan, keep_work=True)
        drive(plan, store, writer, job.execution)

        for name in store.inputs.changed(plan.data.selection.times):
            pieces.discard(pieces.names())
            raise InputError(f"{name} was rewritten during the run, so no gains were written: run it again")
        try:
            solutions, findings = writer.finish(request)
        except InputError:
            if not writer.collector.losses:  # resuming would only say the same
                pieces.discard(pieces.names())
            raise
        findings += about_missing_files(plan.observation.parts)
        with stage(f"Writing {output.name}"):
            files.write(metadata, solutions, plan.observation.parts, scratch, job.overwrite)
        if not writer.collector.losses:
            pieces.discard(pieces.names())
        return solutions, most_serious_first(findings)
