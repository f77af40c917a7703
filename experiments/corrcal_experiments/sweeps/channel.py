"""The tasks of a sweep that solves one channel from near the truth: batches of trials."""

import time
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.support.digests import fingerprint
from corrcal_experiments.runner import Tables
from corrcal_experiments.sweeps.description import Sweep
from corrcal_validation.methods.near_truth import solve_batch
from corrcal_validation.metrics.trials import metrics
from corrcal_validation.simulation.layouts import is_named
from corrcal_validation.simulation.limits import memory_needed
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.trials import Batch
from corrcal_validation.simulation.world import forget_worlds, world_key

COLUMNS = ()
_MAX_BATCH = 100  # trials


class Task(NamedTuple):
    point: dict[str, Any]
    trials: range
    scenario: Scenario


def compute(task: Task) -> Tables:
    """Solve a batch of trials. If it fails, they run alone, so that only those at fault are lost."""
    try:
        table = metrics(solve_batch(Batch(task.scenario, task.trials))).assign(error="")
        return {"trials": table}
    except (ArithmeticError, ValueError) as error:
        if len(task.trials) == 1:
            return {"trials": failed(task.trials, f"{type(error).__name__}: {error}")}
    alone = (compute(task._replace(trials=range(trial, trial + 1)))["trials"] for trial in task.trials)
    return {"trials": pd.concat(alone)}


def failed(trials: range, message: str) -> pd.DataFrame:
    """Return the rows of trials that failed with this message."""
    return pd.DataFrame({"trial": trials, "converged": False, "error": message})


def tasks(sweep: Sweep) -> dict[str, Task]:
    """Return each batch under a name that depends only on its scenario and trials, with each sky's batches together."""
    by_name = {}
    for point in sweep.points():
        scenario = sweep.scenario(point)
        name = sweep.scenario(point, resolved=False)
        assert isinstance(scenario, Scenario)
        if not is_named(scenario.layout):
            name = name.but(layout=fingerprint(scenario.layout))
        # Earlier releases gave this method a survey's positions, so their trials are not reused.
        is_surveyed = not scenario.layout.startswith(("hex", "grid"))
        mark = "i" if scenario.method == "ideal_positions" and is_surveyed else ""
        edges = sorted(
            {
                *range(0, scenario.trials, scenario.trials_per_sky),
                *range(0, scenario.trials, _MAX_BATCH),
                scenario.trials,
            }
        )
        for start, stop in pairwise(edges):
            by_name[f"{name.digest}{mark}-{start}-{stop}"] = Task(point, range(start, stop), scenario)
    return dict(sorted(by_name.items(), key=lambda item: repr(world_key(item[1].scenario, item[1].trials[0]))))


def memory(task: Task) -> float:
    """Return about how many bytes a batch needs. A solve here holds under half of what a channel does in a band."""
    scenario = task.scenario
    return memory_needed(scenario.but(channels=max(len(task.trials) * scenario.noise_draws * scenario.starts // 3, 1)))


def seconds(all_tasks: list[Task], workers: int) -> float:
    """Estimate the seconds that these tasks take on so many workers, by timing a few trials."""
    for_worlds = []
    for_trials = []
    samples = np.unique(np.linspace(0, len(all_tasks) - 1, 4).astype(int))
    for place in (samples[0], *samples):  # the first also loads the libraries and kernels
        task = all_tasks[place]
        timings = []
        forget_worlds()
        for _ in range(2):
            began = time.perf_counter()
            compute(task._replace(trials=task.trials[:1]))
            timings.append(time.perf_counter() - began)
        for_worlds.append(max(timings[0] - timings[1], 0))
        for_trials.append(timings[1] * (1 if task.scenario.method == "hera_cal" else len(task.trials)))
    n_worlds = len({world_key(task.scenario, task.trials[0]) for task in all_tasks})
    work = np.mean(for_worlds[1:]) * min(n_worlds * workers, len(all_tasks)) + np.mean(for_trials[1:]) * len(all_tasks)
    return float(for_worlds[0] + work / workers)
