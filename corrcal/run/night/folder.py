"""Calibration from many files to a folder."""

import shutil
from collections import Counter
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from corrcal.errors import InputError
from corrcal.io.draco import draco_path
from corrcal.io.quality import companion_path, read_record
from corrcal.run.files import START_AGAIN, settings_of
from corrcal.run.first_run import compile_if_needed
from corrcal.run.night.course import Course
from corrcal.run.night.jobs import Night
from corrcal.run.night.units import find_units, output_of
from corrcal.run.options import Options
from corrcal.run.plan import make_plan, observation_of
from corrcal.run.signs import with_fringe_sign
from corrcal.run.tasks import workers_worth_starting
from corrcal.support.atomic import TEMPORARY_PREFIX, make_folder
from corrcal.support.crew import Crew
from corrcal.support.store import Store, differences, locked
from corrcal.support.workers import Execution

_EARLIER = ".earlier"  # the suffix of outputs that --overwrite has yet to replace


class Outcome(NamedTuple):
    outputs: list[Path]  # in order of time
    n_kept: int  # from an earlier run
    troubles: dict[str, str]  # the inputs that were skipped or failed in part, and why
    warnings: list[str]  # of the whole night, which have been given
    antenna_names: dict[int, str]
    telescope: str


def check_names(paths: list[Path]) -> None:
    for name, count in Counter(path.stem for path in paths).most_common(1):
        if count > 1:
            raise InputError(f"{count} inputs are named {name}, and would share one output: rename or drop some")


def _check_outputs(outputs: list[Path], settings: dict[str, Any], resume: bool) -> None:
    for path in filter(Path.exists, outputs):
        record = read_record(path) or {}
        if not resume:
            raise InputError(f"{path} exists already: pass --resume to keep what is finished, or --overwrite")
        if "night" not in record:
            raise InputError(
                f"{path} exists, and has no companion from a run into this folder: remove it, or {START_AGAIN}"
            )
        if changed := differences(record["settings"], settings):
            raise InputError(
                f"cannot resume, since {path} has other settings: {changed}. Restore that, or {START_AGAIN}"
            )


def _files_of(output: Path) -> tuple[Path, ...]:
    return output, companion_path(output), draco_path(output)


def _set_aside(outputs: list[Path]) -> None:
    """So that neither --resume nor `apply` takes them for this run's."""
    for path in filter(Path.exists, chain(*map(_files_of, outputs))):
        path.replace(f"{path}{_EARLIER}")


def _sweep_up(folder: Path) -> None:
    for stale in folder.glob(f"{TEMPORARY_PREFIX}*"):
        stale.unlink(missing_ok=True)


def calibrate_night(
    paths: list[Path],
    folder: Path,
    options: Options,
    command: str,
    execution: Execution,
    *,
    overwrite: bool = False,
    resume: bool = False,
) -> Outcome:
    """Write NAME.calh5 and its companion for each file. Unfinished work waits in the folder's night.partial."""
    check_names(paths := sorted(path.absolute() for path in paths))
    settings, scratch = settings_of([], options), make_folder(folder) / "night.partial"
    with locked(scratch):
        try:
            started, skipped = any(scratch.glob("*/*.npz")), dict[str, str]()
            if not overwrite:
                _check_outputs([output_of(folder, path) for path in paths], settings, resume)
            if started and not (resume or overwrite):
                raise InputError(f"{scratch} holds an unfinished run: pass --resume to finish it, or --overwrite")
            for store in filter(Path.is_dir, scratch.iterdir()):
                if resume:
                    Store(store, settings, START_AGAIN)  # refuses other settings
                else:
                    shutil.rmtree(store)
            _sweep_up(folder)
            plan = make_plan(observation_of(paths, options, scratch, skipped), options)
            compile_if_needed(execution.scheduler)
            plan = with_fringe_sign(plan, options.fringe_sign)
            night = Night(
                plan, folder.absolute(), {"command": command, "options": options.chosen(), "settings": settings}
            )
            n_solves = len(plan.work.selection.times) * len(plan.output.channels) * len(plan.output.polarizations)
            workers = workers_worth_starting(plan.work, n_solves, execution.workers)
            _set_aside([] if resume else [output_of(folder, path) for path in paths])
            with closing(Crew(night, execution._replace(workers=workers))) as crew:
                course = Course(night, find_units(plan, settings), scratch.absolute(), crew, keep=resume)
                course.run(execution.progress)
            _sweep_up(folder)
            for path in chain(*map(_files_of, course.written)):
                Path(f"{path}{_EARLIER}").unlink(missing_ok=True)
            if not course.failed:
                shutil.rmtree(scratch)
        finally:
            if not any(scratch.glob("*/*.npz")):
                shutil.rmtree(scratch, ignore_errors=True)
    troubles = skipped | {name: failure.message for name, failure in course.failed.items()}
    for path in course.written:
        for failure in list((read_record(path) or {}).get("failures", {}).values())[:1]:
            troubles.setdefault(next(str(one) for one in paths if one.stem == path.stem), failure["message"])
    if not course.written:
        raise InputError("nothing was solved; {}: {}".format(*next(iter(troubles.items()))))
    antennas = plan.observation.antennas
    names = dict(zip(antennas.numbers.tolist(), antennas.names or map(str, antennas.numbers), strict=True))
    return Outcome(course.written, course.n_kept, troubles, plan.warnings, names, str(plan.observation.telescope.name))
