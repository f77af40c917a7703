"""Running a sweep: a row for each trial, a summary with intervals, and plots."""

import tempfile
import time
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.errors import warn
from corrcal.support.store import Store, fingerprint, locked
from corrcal.support.workers import Execution, available_cores
from corrcal_experiments import runner
from corrcal_experiments.runner import Tables
from corrcal_experiments.sweeps.file import KEYS, Sweep, parse_sweep, read_sweep
from corrcal_experiments.sweeps.summary import plot_sweep, summarise
from corrcal_validation.methods.near_truth import solve_batch
from corrcal_validation.metrics.trials import metrics
from corrcal_validation.simulation.layouts import is_named
from corrcal_validation.simulation.trials import Batch
from corrcal_validation.simulation.world import forget_worlds, world_key

_MAX_BATCH = 100  # trials


class Task(NamedTuple):
    point: dict[str, Any]
    batch: Batch


def compute(task: Task) -> Tables:
    """If a batch fails, its trials run alone, so that only those at fault are lost."""
    scenario, trials = task.batch
    try:
        return {"trials": metrics(solve_batch(task.batch)).assign(error="")}
    except (ArithmeticError, ValueError) as error:
        if len(trials) == 1:
            return {"trials": _failed(task.batch, f"{type(error).__name__}: {error}")}
    alone = (compute(Task(task.point, Batch(scenario, range(trial, trial + 1))))["trials"] for trial in trials)
    return {"trials": pd.concat(alone)}


def _failed(batch: Batch, message: str) -> pd.DataFrame:
    return pd.DataFrame({"trial": batch.trials, "converged": False, "error": message})


def _tasks(sweep: Sweep) -> dict[str, Task]:
    """By name, which depends on the scenario and trials alone; in an order that keeps each sky's tasks together."""
    tasks = {}
    for point in sweep.points():
        scenario, name = sweep.scenario(point), sweep.scenario(point, resolved=False)
        if not is_named(scenario.layout):
            name = name.but(layout=fingerprint(scenario.layout))
        # Earlier releases gave this method a survey's positions, so their trials are not reused.
        mark = "i" * (scenario.method == "ideal_positions" and not scenario.layout.startswith(("hex", "grid")))
        edges = sorted(
            {
                *range(0, scenario.trials, scenario.trials_per_sky),
                *range(0, scenario.trials, _MAX_BATCH),
                scenario.trials,
            }
        )
        for start, stop in pairwise(edges):
            tasks[f"{name.digest}{mark}-{start}-{stop}"] = Task(point, Batch(scenario, range(start, stop)))
    return dict(
        sorted(tasks.items(), key=lambda item: repr(world_key(item[1].batch.scenario, item[1].batch.trials[0])))
    )


def _settings(sweep: Sweep) -> dict[str, Any]:
    """What must stay the same in one output folder. The axes' values and the number of trials may change."""
    base = sweep.scenario({}, resolved=False)
    settings = base.model_dump(exclude_defaults=True, exclude={"trials", *sweep.axes})
    if "layout" in settings and not is_named(base.layout):
        settings["layout"] = fingerprint(sweep.scenario({}).layout)
    return {**settings, "axes": sorted(sweep.axes)}


def run_sweep(
    sweep: Sweep, output: Path, execution: Execution, overwrite: bool = False
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Returns the table of trials and the provenance."""
    tasks, order = _tasks(sweep), {repr(point): place for place, point in enumerate(sweep.points())}
    with locked(output):
        store = Store(
            output / "pieces", _settings(sweep), "choose another output, or pass --overwrite to start again", overwrite
        )
        outcome = runner.run(compute, tasks, store, execution)
        pieces = []
        for key, (point, batch) in sorted(
            tasks.items(), key=lambda item: (order[repr(item[1].point)], item[1].batch.trials[0])
        ):
            rows = (
                _failed(batch, outcome.failures[key].message)
                if key in outcome.failures
                else outcome.tables[key]["trials"]
            )
            if batch.scenario.method == "hera_cal":  # redundancy leaves these as the start had them
                rows = rows.assign(**dict.fromkeys(rows.filter(regex="^(pointing|flux_scale)"), np.nan))
            pieces.append(pd.concat([pd.DataFrame(point, index=rows.index), rows], axis=1))
            if key in outcome.tables and (rows.error != "").any():
                store.discard(key)  # so that the next run tries again
        trials = pd.concat(pieces, ignore_index=True)
        summary = summarise(trials, list(sweep.axes))
        runner.write_table(trials, output / "trials.csv")
        runner.write_table(summary, output / "summary.csv", digits=6)
        settings = {
            "base": sweep.scenario({}, resolved=False).model_dump(include=KEYS.keys() - sweep.axes),
            "axes": sweep.axes,
            "n_failed": int((trials.error != "").sum()),
        }
        provenance = runner.write_provenance(output, settings, outcome, trials)
        plot_sweep(summary, sweep.axes, output)
    if provenance["n_failed"]:
        warn(f"{provenance['n_failed']} trials failed, the first with: {trials.error[trials.error != ''].iloc[0]}")
    return trials, provenance


def estimate(sweep: Sweep, workers: int | None) -> tuple[int, int, float]:
    """Numbers of scenarios and trials, and seconds on `workers` cores, from timing a few trials."""
    tasks, count = list(_tasks(sweep).values()), workers or available_cores()
    for_worlds, for_trials = [], []
    samples = np.unique(np.linspace(0, len(tasks) - 1, 4).astype(int))
    for place in (samples[0], *samples):  # the first also loads the libraries and kernels
        point, (scenario, trials) = tasks[place]
        one, seconds = Task(point, Batch(scenario, trials[:1])), []
        forget_worlds()
        for _ in range(2):
            began = time.perf_counter()
            compute(one)
            seconds.append(time.perf_counter() - began)
        for_worlds.append(max(seconds[0] - seconds[1], 0))
        for_trials.append(seconds[1] * (1 if scenario.method == "hera_cal" else len(trials)))
    n_worlds = len({world_key(task.batch.scenario, task.batch.trials[0]) for task in tasks})
    total = for_worlds[0] + (
        np.mean(for_worlds[1:]) * min(n_worlds * count, len(tasks)) + np.mean(for_trials[1:]) * len(tasks)
    ) / min(count, len(tasks))
    return len(sweep.points()), sum(len(task.batch.trials) for task in tasks), float(total)


def sweep(
    source: str | Path | Mapping[str, Any],
    output: str | Path | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Run a sweep file, or a dictionary of the same form, and return a row for each trial.

    With `output`, the tables and plots are kept there, and a later call computes only what is new.
    """
    plan = parse_sweep(source, Path()) if isinstance(source, Mapping) else read_sweep(source)
    with tempfile.TemporaryDirectory() as scratch:
        return run_sweep(plan, Path(output or scratch), Execution(workers, scheduler), overwrite)[0]
