"""Calibration from files to a file, which can be interrupted at any point and resumed."""

import shutil
from pathlib import Path
from typing import Any

from corrcal.errors import InputError, warn
from corrcal.io import draco
from corrcal.io.gains import check_format, filled_uvcal, in_ascending_order, new_uvcal, write_uvcal
from corrcal.io.quality import companion_path, read_quality, write_quality
from corrcal.model.quality import Quality
from corrcal.run.assembly import assemble
from corrcal.run.first_run import compile_if_needed
from corrcal.run.options import Options, flag
from corrcal.run.plan import make_plan, observation_of
from corrcal.run.signs import with_fringe_sign
from corrcal.run.tasks import solve_chunks
from corrcal.support.atomic import check_writable
from corrcal.support.store import Store, differences, fingerprint, locked
from corrcal.support.workers import Execution

_FILE_OPTIONS = ("beam", "catalog", "diffuse_map", "diffuse_spectrum", "flags", "initial_gains")
START_AGAIN = "pass --overwrite without --resume to start again"


def settings_of(paths: list[Path], options: Options) -> dict[str, Any]:
    """All that the result depends on. Defaults are left out, so that a later release's new options change nothing."""
    settings = {f"input {number}": fingerprint(path) for number, path in enumerate(paths, 1)}
    for name, value in options.chosen().items():
        settings[flag(name)] = fingerprint(value) if name in _FILE_OPTIONS and Path(value).exists() else value
    return settings


def calibrate_files(
    paths: list[Path],
    output: Path,
    options: Options,
    command: str,
    execution: Execution,
    *,
    overwrite: bool = False,
    resume: bool = False,
) -> Quality:
    """Write the gains and their companion. Finished chunks wait in OUTPUT.partial until all have succeeded."""
    partial = output.with_name(output.name + ".partial")
    check_writable(output, overwrite or resume)
    if any(path.resolve() == output.resolve() for path in paths):
        raise InputError(f"the output {output} is also an input")
    settings = settings_of(paths, options)
    with locked(partial):
        try:
            started = any(partial.glob("*.npz"))
            if resume and output.exists() and not (started or overwrite):
                return _finished(output, settings)
            check_writable(output, overwrite or resume)  # another run may have ended since the first look
            if started and not (resume or overwrite):
                raise InputError(
                    f"{partial} holds an unfinished run: pass --resume to finish it, or --overwrite to start again"
                )
            store = Store(partial, settings, START_AGAIN, overwrite and not resume)
            plan = make_plan(observation_of(paths, options, partial), options)
            metadata = new_uvcal(plan.observation, *plan.output, plan.pol_convention)
            check_format(metadata, output)
            compile_if_needed(execution.scheduler)
            plan = with_fringe_sign(plan, options.fringe_sign)

            solutions, failures = solve_chunks(plan.work, plan.chunks, execution, store)
            run = {"command": command, "options": options.chosen(), "settings": settings}
            try:
                solutions = assemble(plan, solutions, failures, run, execution, store)
            except InputError:
                if not failures:  # resuming would only say the same
                    shutil.rmtree(partial)
                raise
            if draco.can_hold(plan.observation.parts):
                draco.write_gain_data(plan.observation.parts, solutions, draco.draco_path(output))
            elif plan.observation.chord_parts:
                warn("the files differ in their inputs, so gains for draco need a folder as the output")
            if output.suffix == ".calfits":
                metadata, solutions = in_ascending_order(metadata, solutions)
            write_quality(solutions.quality, companion_path(output))
            write_uvcal(filled_uvcal(metadata, solutions), output)
            if not solutions.quality.run["failures"]:
                shutil.rmtree(partial, ignore_errors=True)
            return solutions.quality
        finally:
            if not any(partial.glob("*.npz")):
                shutil.rmtree(partial, ignore_errors=True)


def _finished(output: Path, settings: dict[str, Any]) -> Quality:
    if not companion_path(output).exists():
        raise InputError(
            f"{output} exists, and there is no unfinished run to resume: choose another output, or pass --overwrite"
        )
    quality = read_quality(output)
    if changed := differences(quality.run.get("settings", {}), settings):
        raise InputError(
            f"cannot resume, since {output} was finished with other settings: {changed}. Restore that, or {START_AGAIN}"
        )
    warn(f"{output} is finished already")
    return quality
