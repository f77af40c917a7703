"""The work of a budget: the spectrum that a method leaves in noise-free data, and how a fault changes that."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.support.store import Store
from corrcal.support.workers import Execution
from corrcal_experiments import runner
from corrcal_experiments.band_trials import result_of
from corrcal_experiments.budget.file import Budget
from corrcal_experiments.sweeps.band import Nights, Task, task_of
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.scene import Scene
from corrcal_validation.simulation.signal_21cm import FIDUCIAL_POWER, signal_of


class Run(NamedTuple):
    """One method with some faults, as pairs of a key and its level."""

    method: str
    levels: tuple[tuple[str, Any], ...] = ()


def compute(given: tuple[Task, dict[str, np.ndarray]]) -> runner.Tables:
    """Calibrate each noisy night, and stack the same nights without their noise."""
    task, arrays = given
    scenario = task.scenario
    scene = Scene.from_arrays(arrays)
    nights = None
    for night in range(scenario.nights):
        truth = observe_scene(scenario, scene, task.trials[0], night, task.plugins)
        result = result_of(task.method, scenario, truth)
        quiet = replace(truth, uvdata=truth.noise_free)
        nights = nights or Nights(task, result, quiet, signal_of(scenario)[0] or FIDUCIAL_POWER)
        nights.add(result, quiet)
    assert nights is not None
    return {"spherical": nights.power()}


def tasks_of(budget: Budget, run: Run) -> dict[str, Task]:
    """Return a run's trials under names that depend on all that goes into them. Runs share each trial's draws."""
    point = {"method": run.method, **dict(run.levels)}
    named = (task_of(budget.sweep, point, trial) for trial in range(budget.scenario({}).trials))
    return {f"budget-{name}-{task.trials[0]}": task for name, task in named}


class Spectra:
    """Each run's mean spectrum over its trials. A trial is computed once, and is then found in the store."""

    def __init__(self, budget: Budget, store: Store, execution: Execution) -> None:
        self._budget = budget
        self._store = store
        self._execution = execution
        self._tables: dict[Run, pd.DataFrame] = {}
        self.failures: dict[Run, str] = {}
        self.outcome = runner.Outcome()  # of all the tasks so far

    def compute(self, runs: Iterable[Run]) -> None:
        """Compute, side by side, those of these runs that have not been tried."""
        new = {run: tasks_of(self._budget, run) for run in runs if run not in self._tables | self.failures}
        tasks = {name: task for of_run in new.values() for name, task in of_run.items()}
        outcome = runner.run(compute, tasks, self._store, self._execution)
        self.outcome.add(outcome)
        for run, names in new.items():
            failed = [outcome.failures[name].message for name in names if name in outcome.failures]
            if failed:
                self.failures[run] = failed[0]
            else:
                self._tables[run] = pd.concat(outcome.tables[name]["spherical"] for name in names).groupby("k").mean()

    def bias(self, run: Run) -> pd.DataFrame:
        """Return the `bias` and the `signal` in mK² against k. The bias is NaN wherever the run gave no spectrum."""
        clean = self._tables[Run(run.method)]
        measured = self._tables[run].measured if run in self._tables else np.nan
        return pd.DataFrame({"bias": measured - clean.measured, "signal": clean.signal}).reindex(clean.index)

    def floor(self, method: str) -> pd.DataFrame:
        """Return the same for what the method leaves with no fault at all, beyond any signal that the sky has."""
        clean = self._tables[Run(method)]
        in_the_sky = clean.signal * self._budget.scenario({}).has_signal
        return pd.DataFrame({"bias": clean.measured - in_the_sky, "signal": clean.signal})

    def worst(self, run: Run) -> float:
        """Return the worst shell's bias over its signal, which is infinite if the run failed."""
        table = self.bias(run)
        return float(np.nan_to_num((table.bias.abs() / table.signal).max(), nan=np.inf, posinf=np.inf))
