"""Runs the tasks of a suite or a sweep, keeping each one's tables as soon as it ends."""

import json
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import corrcal
from corrcal.support.atomic import atomic_path, write_text
from corrcal.support.store import Store
from corrcal.support.tasks import Failure
from corrcal.support.workers import Execution, available_cores, results_as_finished, run_tasks

Tables = dict[str, pd.DataFrame]
FORMAT_VERSION = 1  # of the tables and provenance in a results folder
_WAVE_BYTES = 1 << 30  # of shared arrays, counted once for each task, that are in flight together
_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "astropy",
    "healpy",
    "pyuvdata",
    "matvis",
    "hera-calibration",
    "hera_sim",
)


class Shared(NamedTuple):
    """Arrays that several tasks need. They are made once, and stored under `key`."""

    key: str
    make: Callable[[], dict[str, np.ndarray]]


@dataclass
class Outcome:
    """The tables of a run's tasks, its failures, and what it cost."""

    tables: dict[str, Tables] = field(default_factory=dict)  # by task, in the tasks' order
    failures: dict[str, Failure] = field(default_factory=dict)
    n_reused: int = 0
    n_shared_made: int = 0
    task_seconds: float = 0.0
    wall_seconds: float = 0.0
    commits: set[str] = field(default_factory=set)

    def add(self, later: "Outcome") -> None:
        """Take in the outcome of more tasks."""
        for name, value in vars(later).items():
            ours = getattr(self, name)
            setattr(self, name, ours | value if isinstance(value, dict | set) else ours + value)


@cache
def commit() -> str:
    """Return the checkout's commit, marked if the code differs from it, or "unknown" for an installed package."""
    root = Path(corrcal.__file__).parents[1]

    def git(*words: str) -> str:
        return subprocess.run(["git", "-C", root, *words], capture_output=True, text=True, check=True).stdout.strip()

    try:
        if (root / ".git").exists():
            head = git("rev-parse", "HEAD")
            has_changes = git("status", "--porcelain", "corrcal", "validation", "experiments")
            return f"{head}+changes" if has_changes else head
    except (OSError, subprocess.CalledProcessError):
        pass
    return "unknown"


def _timed(compute: Callable[[Any], Tables], task: Any) -> dict[str, np.ndarray]:
    """Compute a task, and return its tables as arrays that can be stored, with the seconds that it took."""
    began = time.perf_counter()
    arrays = {}
    for name, table in compute(task).items():
        for column, values in table.items():
            arrays[f"{name}/{column}"] = (
                values.to_numpy() if pd.api.types.is_numeric_dtype(values) else np.array(values.tolist(), str)
            )
    return {**arrays, "seconds": np.array(time.perf_counter() - began)}


def _make(_: None, shared: Shared) -> dict[str, np.ndarray]:
    return shared.make()


def _call(_: None, call: tuple[Callable[[Any, Any], Any], Any, Any]) -> Any:
    function, context, task = call
    return function(context, task)


def _results(
    function: Callable[[Any, Any], Any], context: Any, tasks: Mapping[str, Any], execution: Execution
) -> Iterator[tuple[str, Any]]:
    """Yield each task's key with its result. An executor that is open saves new workers the seconds of imports."""
    if execution.executor is None:
        return run_tasks(function, context, tasks, execution.workers, execution.scheduler)
    calls = ((key, (function, context, task)) for key, task in tasks.items())
    return results_as_finished(execution.executor, _call, calls)


def _with_shared(
    compute: Callable[[Any], Tables], tasks: Mapping[str, Any], store: Store, execution: Execution, outcome: Outcome
) -> Iterator[tuple[str, Any]]:
    """Yield the keys and results of tasks that each name their `shared` arrays, after making those that are missing.

    `compute` gets the pair of a task and its arrays. The tasks go out in waves, which bounds the memory in flight.
    """
    needed = {task.shared.key: task.shared for task in tasks.values()}
    failed = {}
    for key, made in _results(
        _make, None, {key: shared for key, shared in needed.items() if key not in store}, execution
    ):
        if isinstance(made, Failure):
            failed[key] = made
        else:
            store[key] = made
            outcome.n_shared_made += 1
    wave: dict[str, Any] = {}
    size = 0
    latest = ""
    arrays = {}
    places = {key: place for place, key in enumerate(needed)}
    for key, task in sorted(tasks.items(), key=lambda item: places[item[1].shared.key]):
        if task.shared.key in failed:
            yield key, failed[task.shared.key]
            continue
        if task.shared.key != latest:
            latest = task.shared.key
            arrays = store[latest]
        wave[key] = task, arrays
        size += sum(array.nbytes for array in arrays.values())
        if size > _WAVE_BYTES and len(wave) >= 4 * (execution.workers or available_cores()):
            yield from _results(_timed, compute, wave, execution)
            wave = {}
            size = 0
    yield from _results(_timed, compute, wave, execution)


def run(compute: Callable[[Any], Tables], tasks: Mapping[str, Any], store: Store, execution: Execution) -> Outcome:
    """Compute the tasks that `store` lacks, and gather the tables of all."""
    began = time.perf_counter()
    outcome = Outcome()
    current = commit()
    missing = {key: task for key, task in tasks.items() if key not in store}
    outcome.n_reused = len(tasks) - len(missing)
    report = execution.progress
    report(outcome.n_reused, len(tasks))
    if any(hasattr(task, "shared") for task in missing.values()):
        results = _with_shared(compute, missing, store, execution, outcome)
    else:
        results = _results(_timed, compute, missing, execution)
    for done, (key, result) in enumerate(results, outcome.n_reused + 1):
        if isinstance(result, Failure):
            outcome.failures[key] = result
        else:
            store[key] = {**result, "commit": np.array(current)}
        report(done, len(tasks))

    for key in tasks:
        if key not in outcome.failures:
            arrays = store[key]
            columns: dict[str, dict[str, np.ndarray]] = {}
            outcome.task_seconds += float(arrays.pop("seconds"))
            outcome.commits.add(str(arrays.pop("commit")))
            for label, values in arrays.items():
                name, column = label.split("/", 1)
                columns.setdefault(name, {})[column] = values
            outcome.tables[key] = {name: pd.DataFrame(values) for name, values in columns.items()}
    outcome.wall_seconds = time.perf_counter() - began
    return outcome


def write_table(table: pd.DataFrame, path: Path, digits: int | None = None) -> None:
    """Write a table as CSV in one step, with so many significant digits or else all of them."""
    with atomic_path(path) as temporary:
        table.to_csv(temporary, index=False, float_format=f"%.{digits}g" if digits else None)


def harmless_in_a_spreadsheet(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with an apostrophe before any text that a spreadsheet would run as a formula."""

    def harmless(cell: object) -> object:
        is_a_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_a_formula else cell

    texts = [name for name, column in table.items() if not pd.api.types.is_numeric_dtype(column)]
    return table.assign(**{name: table[name].map(harmless) for name in texts})


def versions() -> dict[str, str]:
    """Return the versions of CorrCal and of the libraries that affect its results."""
    by_name = {"corrcal": corrcal.__version__}
    for name in _LIBRARIES:
        try:
            by_name[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            by_name[name] = "not installed"
    return by_name


def write_provenance(
    folder: Path, settings: Mapping[str, Any], outcome: Outcome, trials: pd.DataFrame | None
) -> dict[str, Any]:
    """Write provenance.json with a run's settings, versions, times and failures, and return its content."""
    converged = pd.Series(dtype=bool) if trials is None else trials.converged
    record = {
        "format_version": FORMAT_VERSION,
        **settings,
        "versions": versions(),
        "commit": ", ".join(sorted(outcome.commits)),
        "run_time_seconds": round(outcome.wall_seconds, 1),
        "task_seconds": round(outcome.task_seconds, 1),
        "n_tasks_reused": outcome.n_reused,
        "n_skies_computed": outcome.n_shared_made,
        "n_solves": len(converged),
        "n_unconverged": int((~converged.astype(bool)).sum()),
        "failed_tasks": {key: failure.message for key, failure in outcome.failures.items()},
    }
    write_text(folder / "provenance.json", json.dumps(record, indent=1) + "\n")
    return record
