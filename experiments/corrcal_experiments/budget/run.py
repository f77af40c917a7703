"""Running a budget: each fault at its expected level, and then at the levels that find its tolerance."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.errors import InputError, warn
from corrcal.support.locks import locked_folder
from corrcal.support.results import ResultsFolder
from corrcal.support.store import Store
from corrcal.support.workers import Execution, open_executor
from corrcal_experiments import runner
from corrcal_experiments.budget.display import ALL, draw_budget
from corrcal_experiments.budget.file import Budget
from corrcal_experiments.budget.tolerances import Search
from corrcal_experiments.budget.trials import Run, Spectra, tasks_of
from corrcal_experiments.sweeps.run import fixed_settings, workers_that_fit

_COLUMNS = ["fault", "level", "method", "k", "bias", "signal"]
_TABLES = "budget", "tolerances", "floors", "levels"


class Results(NamedTuple):
    tolerances: pd.DataFrame  # with each method's worst fault first
    provenance: dict[str, Any]


def _expected_runs(budget: Budget) -> dict[tuple[str, str], Run]:
    """Return the run of each fault's name and each method."""
    levels = {fault: ((fault, level),) for fault, level in budget.faults.items()} | {ALL: tuple(budget.faults.items())}
    return {(fault, method): Run(method, pairs) for method in budget.methods for fault, pairs in levels.items()}


def _searched(budget: Budget, spectra: Spectra) -> dict[tuple[str, str], Search]:
    """Return each fault's and method's finished search. All take their steps together, to keep the workers busy."""
    searches = {
        (fault, method): Search(budget.without(fault), level, partial(budget.allows, fault))
        for method in budget.methods
        for fault, level in budget.faults.items()
    }
    levels = {key: search.expected for key, search in searches.items()}
    while levels:
        runs = {(fault, method): Run(method, ((fault, level),)) for (fault, method), level in levels.items()}
        spectra.compute(runs.values())
        for key, run in runs.items():
            searches[key].ratios[levels[key]] = spectra.worst(run)
        levels = {key: level for key in levels if (level := searches[key].next_level()) is not None}
    return searches


def _tables(budget: Budget, spectra: Spectra, searches: dict[tuple[str, str], Search]) -> runner.Tables:
    biases = [
        spectra.bias(run)
        .reset_index()
        .assign(fault=fault, level=float(budget.faults.get(fault, np.nan)), method=method)
        for (fault, method), run in _expected_runs(budget).items()
    ]
    tolerances: list[dict[str, Any]] = []
    levels = []
    for (fault, method), search in searches.items():
        tolerance, remark = search.result()
        labels = {"fault": fault, "method": method}
        expected = {"level": float(search.expected), "bias_over_signal": search.ratios[search.expected]}
        tolerances.append({**labels, "tolerance": tolerance, **expected, "remark": remark})
        for level, ratio in sorted(search.ratios.items()):
            error = spectra.failures.get(Run(method, ((fault, level),)), "")
            levels.append({**labels, "level": float(level), "bias_over_signal": ratio, "error": error})
    tolerances.sort(key=lambda row: (budget.methods.index(row["method"]), -row["bias_over_signal"]))
    floors = pd.concat(spectra.floor(method).reset_index().assign(method=method) for method in budget.methods)
    tables = pd.concat(biases)[_COLUMNS], pd.DataFrame(tolerances), floors[_COLUMNS[2:]], pd.DataFrame(levels)
    return dict(zip(_TABLES, tables, strict=True))


def _warn_of_floors(floors: pd.DataFrame) -> None:
    for method, ratio in (floors.bias.abs() / floors.signal).groupby(floors.method, sort=False).max().items():
        if ratio > 1:
            warn(
                f"with no fault at all, {method} leaves {ratio:.2g} times the signal in its worst shell. That beats "
                "against each fault, and so tightens its tolerance. It is usually the gains' own noise: raise 'snr' "
                "or 'nights', or use smooth gains"
            )


def run_budget(budget: Budget, output: Path, execution: Execution, overwrite: bool = False) -> Results:
    """Solve the trials that `output` lacks, and write the budget's tables and its figure."""
    expected = _expected_runs(budget)
    if not execution.scheduler:
        tasks = [task for run in expected.values() for task in tasks_of(budget, run).values()]
        execution = execution._replace(workers=workers_that_fit(budget.sweep, tasks, execution.workers))
    folder = ResultsFolder(output, overwrite)
    folder.check_free([*(f"{name}.csv" for name in _TABLES), "budget.png", "provenance.json"])
    settings = fixed_settings(budget.sweep) | {"kind": "budget"}
    for fault in budget.faults:  # so that one can be added later
        settings.pop(fault, None)
    with locked_folder(output), open_executor(None, execution.workers, execution.scheduler) as executor:
        store = Store(
            output / "pieces", settings, "choose another output, or pass --overwrite to start again", overwrite
        )
        spectra = Spectra(budget, store, execution._replace(executor=executor))
        spectra.compute([*map(Run, budget.methods), *expected.values()])
        for method in budget.methods:
            if cause := spectra.failures.get(Run(method)):
                raise InputError(f"the run of {method} with no fault failed, so there is no budget: {cause}")
        failed = {key: spectra.failures[run] for key, run in expected.items() if run in spectra.failures}
        tables = _tables(budget, spectra, _searched(budget, spectra))
        record = {
            "base": budget.sweep.scenario({}, resolved=False).model_dump(exclude_defaults=True),
            "faults": budget.faults,
            "methods": {name: method.digest for name, method in budget.sweep.methods.items()},
            "functions": {name: code.digest for name, code in budget.sweep.plugins.items()},
            "n_failed": len(failed),
        }
        with folder.writing() as staging:
            for name, table in tables.items():
                runner.write_table(runner.harmless_in_a_spreadsheet(table), staging / f"{name}.csv", digits=6)
            draw_budget(tables["budget"], tables["floors"], staging)
            provenance = runner.write_provenance(staging, record, spectra.outcome, None)
    _warn_of_floors(tables["floors"])
    warn(*(f"{method} failed with {fault}, which has no bias: {cause}" for (fault, method), cause in failed.items()))
    return Results(tables["tolerances"], provenance)
