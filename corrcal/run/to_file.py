"""Calibration from files to one file, which can be stopped at any point and resumed."""

from pathlib import Path
from typing import Any

from corrcal.errors import InputError
from corrcal.io.solutions.gains import check_format, new_uvcal
from corrcal.io.solutions.outputs import OutputFiles
from corrcal.io.solutions.quality import read_quality
from corrcal.io.visibilities.chord import draco
from corrcal.records.calibration import Quality
from corrcal.records.findings import Finding, Severity, most_serious_first
from corrcal.run.driver import drive, ready_to_solve
from corrcal.run.job import START_AGAIN, Job
from corrcal.run.migration import adopt_blocks
from corrcal.run.plan import Plan, make_plan, observation_of
from corrcal.run.store import Inputs, WorkStore
from corrcal.run.writers import MemoryWriter
from corrcal.support.atomic import check_writable
from corrcal.support.digests import FileVersion, differences
from corrcal.support.locks import locked
from corrcal.support.store import Store, scratch_folder
from corrcal.support.timing import stage


def _check_existing(files: OutputFiles, settings: dict[str, Any], job: Job, started: bool) -> None:
    """An unfinished run beside our own gains was begun with --overwrite, so it may replace them."""
    existing = files.existing()
    if not existing or job.overwrite:
        return
    record = files.record()
    if not record or (files.gains.exists() and not job.resume):
        raise InputError(f"{existing[0]} exists already: choose another output, or pass --overwrite")
    changes = differences(record.get("settings", {}), settings)
    if changes and files.gains.exists() and not started:
        raise InputError(
            f"cannot resume, since {files.gains} was finished with other settings: {changes}. "
            f"Restore those settings, or {START_AGAIN}"
        )


def _is_finished(files: OutputFiles, plan: Plan, settings: dict[str, Any]) -> bool:
    record = files.record()
    is_same_run = bool(record) and not differences(record.get("settings", {}), settings)
    return is_same_run and not record["failures"] and files.are_intact(plan.observation.parts)


def calibrate_to_file(job: Job, output: Path) -> tuple[Quality, list[Finding]]:
    """Write the gains and their companion. Finished blocks wait in OUTPUT.partial until all have succeeded.

    Return the gains' quality, and the warnings that are still to be given, with the most serious first.
    """
    check_writable(output, job.overwrite or job.resume)
    if any(path.resolve() == output.resolve() for path in job.paths):
        raise InputError(f"the output {output} is also an input: choose another output")
    files = OutputFiles(output)
    versions = [FileVersion.of(path) for path in job.paths]
    request = job.request(versions)
    settings = request["settings"]
    scratch = output.with_name(output.name + ".partial")
    with locked(output), scratch_folder(scratch):
        started = job.check_unfinished_work(scratch)
        _check_existing(files, settings, job, started)
        pieces = Store(scratch, settings, START_AGAIN, job.overwrite and not job.resume)
        with stage("Reading the headers and the sky"):
            plan = make_plan(observation_of(job.paths, job.options, scratch), job.options)
        if not (started or job.overwrite) and _is_finished(files, plan, settings):
            note = f"{output} is finished already, and is left as it is. To solve it again, pass --overwrite"
            return read_quality(output), [Finding("finished_already", Severity.NOTE, note)]
        metadata = new_uvcal(plan.observation, *plan.setup.selection, plan.conventions.pol_convention)
        check_format(metadata, output)
        plan = ready_to_solve(plan, job.execution)
        inputs = Inputs(plan, dict(zip(map(str, job.paths), versions, strict=True)), settings)
        store = WorkStore(plan, inputs, pieces)
        adopt_blocks(plan, store, scratch)
        writer = MemoryWriter(plan, keep_work=True)
        drive(plan, store, writer, job.execution)

        for name in inputs.changed(plan.setup.selection.times):
            pieces.discard(pieces.names())
            raise InputError(f"{name} was rewritten during the run, so no gains were written: run it again")
        try:
            solutions, findings = writer.finish(request)
        except InputError:
            if not writer.collector.losses:  # resuming would only say the same
                pieces.discard(pieces.names())
            raise
        if plan.observation.chord_parts and not draco.can_hold(plan.observation.parts):
            findings.append(
                Finding(
                    "no_draco_gains",
                    Severity.MISSING,
                    "the files differ in their correlator inputs, so no gains for draco are written. "
                    "To get them, name a folder as the output",
                )
            )
        with stage(f"Writing {output.name}"):
            files.write(metadata, solutions, plan.observation.parts, scratch, job.overwrite)
        if not writer.collector.losses:
            pieces.discard(pieces.names())
        return solutions.quality, most_serious_first(findings)
