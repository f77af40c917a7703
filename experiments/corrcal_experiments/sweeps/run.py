"""Running a sweep: a row for each trial, a summary with intervals, and plots."""

import tempfile
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from corrcal.errors import warn
from corrcal.support.locks import locked_folder
from corrcal.support.store import Store
from corrcal.support.workers import Execution, available_cores
from corrcal_experiments import runner
from corrcal_experiments.band_trials import fingerprints
from corrcal_experiments.folders import sweep_folder
from corrcal_experiments.sweeps import band, channel
from corrcal_experiments.sweeps.description import Sweep
from corrcal_experiments.sweeps.file import parse_sweep, read_sweep
from corrcal_experiments.sweeps.predictors import in_words, predictors
from corrcal_experiments.sweeps.spherical import mean_over_trials, plot_spherical
from corrcal_experiments.sweeps.summary import plot_sweep, summarise
from corrcal_experiments.sweeps.wedges import median_power, plot_wedges
from corrcal_validation.metrics.verdict import shortfalls
from corrcal_validation.simulation.limits import processes_that_fit

_SHAPE_THE_CELLS = (
    "layout",
    "spacing",
    "frequency_mhz",
    "channels",
    "channel_width_mhz",
    "bandwidth_mhz",
    "flag_gap_mhz",
    "max_baseline",
    "horizon_buffer_ns",
)


def _kind(sweep: Sweep) -> Any:
    """Return the module that makes and computes this kind of sweep's tasks."""
    return band if sweep.end_to_end else channel


def fixed_settings(sweep: Sweep) -> dict[str, Any]:
    """Return what must stay the same in one output folder. The axes' values and the number of trials may change."""
    settings = sweep.scenario({}, resolved=False).model_dump(exclude_defaults=True, exclude={"trials", *sweep.axes})
    # A function that is edited keeps its name here, and its trials get new names.
    files = {key: value for key, value in fingerprints(sweep.scenario({})).items() if key in settings}
    # Folders from before `kind` record none, so it is recorded only where the other keys would not imply it.
    kind = {"kind": sweep.kind} if sweep.end_to_end and not sweep.needs_a_band else {}
    return {**settings, **files, **kind, "axes": sorted(sweep.axes)}


def workers_that_fit(sweep: Sweep, tasks: list[Any], workers: int | None) -> int:
    """Return as many workers as were asked for, or as fit in memory. Refuse the sweep if none does."""
    largest = max({task.scenario: task for task in tasks}.values(), key=_kind(sweep).memory)
    wanted = min(workers or available_cores(), len(tasks))
    needed = _kind(sweep).memory(largest)
    fitting = processes_that_fit(largest.scenario, needed)
    if fitting < wanted:
        warn(
            f"a trial needs about {needed / 1e9:.1f} GB, so there is memory for {fitting} of the {wanted} workers, "
            "and only those will run. To run more, use a smaller 'layout', or fewer 'channels' or 'times'"
        )
    return min(wanted, fitting)


def _write_spectra(sweep: Sweep, solved: list[tuple[Any, runner.Tables]], folder: Path) -> None:
    """Write the cylindrical and the spherical power spectra, from a band's tasks and their tables."""
    wedges = [(task.point, tables["power"]) for task, tables in solved if len(tables.get("power", ()))]
    if wedges:
        power = median_power(wedges)
        runner.write_table(runner.harmless_in_a_spreadsheet(power), folder / "power_spectra.csv", digits=6)
        plot_wedges(power, sweep, folder)
    n_old = sum("power" in tables and "spherical" not in tables for _, tables in solved)
    if n_old:
        warn(
            f"{n_old} trials were stored by an earlier release, and are kept. They are not in spherical.csv, and their "
            "wedges count coupling and crosstalk as sky. Pass --overwrite to solve them again"
        )
    means = []
    for _, of_one_point in groupby(solved, key=lambda pair: pair[0].point):
        tasks, tables = zip(*of_one_point, strict=True)
        spectra = [of_trial["spherical"] for of_trial in tables if len(of_trial.get("spherical", ()))]
        n_failed = sum((of_trial["trials"].error != "").any() for of_trial in tables)
        if spectra or n_failed:
            means.append(mean_over_trials(tasks[0].point, spectra, tasks[0].method.name, n_failed))
    if any(mean.n_trials.any() for mean in means):
        spherical = pd.concat(means, ignore_index=True)
        spherical = spherical[list(dict.fromkeys([*sweep.axes, *spherical]))]
        runner.write_table(runner.harmless_in_a_spreadsheet(spherical), folder / "spherical.csv", digits=6)
        plot_spherical(spherical, sweep, folder)


def _is_right(trial: pd.Series) -> bool:
    return not (trial.error or shortfalls(trial.to_dict()))


def _write_predictors(sweep: Sweep, trials: pd.DataFrame, folder: Path) -> list[str]:
    """Write which drawn settings go with wrong trials, and return the same in a line for each point of the axes."""
    tables = []
    lines = []
    for values, of_point in (
        trials.groupby(list(sweep.axes), sort=False, dropna=False) if sweep.axes else [((), trials)]
    ):
        point = dict(zip(sweep.axes, values, strict=True))
        table = predictors(of_point, list(sweep.random))
        tables.append(table.assign(**point)[[*point, *table]])
        where = ", ".join(f"{key} = {value}" for key, value in point.items())
        lines.append(f"With {where}: {in_words(table, of_point.right)}" if where else in_words(table, of_point.right))
    runner.write_table(runner.harmless_in_a_spreadsheet(pd.concat(tables)), folder / "predictors.csv", digits=3)
    return lines


def _write_results(sweep: Sweep, trials: pd.DataFrame, folder: Path) -> None:
    summary = summarise(trials, list(sweep.axes), sweep.end_to_end)
    runner.write_table(runner.harmless_in_a_spreadsheet(trials), folder / "trials.csv")
    runner.write_table(runner.harmless_in_a_spreadsheet(summary), folder / "summary.csv", digits=6)
    plot_sweep(summary, sweep.axes, folder)


def run_sweep(
    sweep: Sweep, output: Path, execution: Execution, overwrite: bool = False
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Solve the trials that `output` lacks, write its tables and plots, and return the trials and the provenance."""
    kind = _kind(sweep)
    order = {repr(point): place for place, point in enumerate(sweep.points())}
    tasks = kind.tasks(sweep)
    if sweep.end_to_end:
        warn(*dict.fromkeys(band.cautions(sweep)))
    if not execution.scheduler:
        execution = execution._replace(workers=workers_that_fit(sweep, list(tasks.values()), execution.workers))
    folder = sweep_folder(output, overwrite)
    folder.check_free(["trials.csv", "summary.csv", "provenance.json"])
    with locked_folder(output):
        store = Store(
            output / "pieces",
            fixed_settings(sweep),
            "choose another output, or pass --overwrite to start again",
            overwrite,
        )
        outcome = runner.run(kind.compute, tasks, store, execution)
        pieces = []
        solved = []
        for key, task in sorted(tasks.items(), key=lambda item: (order[repr(item[1].point)], item[1].trials[0])):
            tables = outcome.tables.get(key) or {"trials": channel.failed(task.trials, outcome.failures[key].message)}
            rows = tables["trials"]
            if kind is channel and task.scenario.method == "hera_cal":  # redundancy leaves these as the start had them
                rows = rows.assign(**dict.fromkeys(rows.filter(regex="^(pointing|flux_scale)"), np.nan))
            settings = task.point | (task.drawn if sweep.random else {})
            pieces.append(pd.concat([pd.DataFrame(settings, index=rows.index), rows], axis=1))
            solved.append((task, tables))
            if key in outcome.tables and (rows.error != "").any():
                store.discard([key])  # so that the next run tries again
        trials = pd.concat(pieces, ignore_index=True)
        first = [*sweep.axes, *sweep.random, *kind.COLUMNS]
        trials = trials.reindex(columns=[*dict.fromkeys([*first, *trials.drop(columns="error")]), "error"])
        if sweep.end_to_end:  # trials that an earlier release stored, and those whose task failed, have no verdict
            trials["right"] = trials.right.where(trials.right.notna(), trials.apply(_is_right, axis=1)).astype(bool)
        settings = {
            "base": sweep.scenario({}, resolved=False).model_dump(include=sweep.keys - sweep.axes.keys()),
            "kind": sweep.kind,
            "axes": sweep.axes,
            "random": {key: draw.model_dump(exclude_defaults=True) for key, draw in sweep.random.items()},
            "functions": {name: code.digest for name, code in sweep.plugins.items()},
            "n_failed": int((trials.error != "").sum()),
            **(
                {"methods": {name: method.digest for name, method in sweep.methods.items()}} if sweep.end_to_end else {}
            ),
        }
        with folder.writing() as staging:
            if sweep.random:
                settings["verdicts"] = _write_predictors(sweep, trials, staging)
            provenance = runner.write_provenance(staging, settings, outcome, trials)
            _write_results(sweep, trials, staging)
            # Trials whose arrays or bands differ have other cells of k, and cannot be averaged.
            if sweep.end_to_end and not sweep.random.keys() & _SHAPE_THE_CELLS:
                _write_spectra(sweep, solved, staging)
    if provenance["n_failed"]:
        warn(
            f"{provenance['n_failed']} of {len(trials)} trials failed, and are left out of the medians. The column "
            "`error` of the trials has each cause, and running the sweep again retries them. "
            f"The first was: {trials.error[trials.error != ''].iloc[0]}"
        )
    return trials, provenance


def estimate(sweep: Sweep, workers: int | None) -> tuple[int, int, float]:
    """Return the numbers of scenarios and trials, and about how many seconds they take on `workers` cores."""
    tasks = list(_kind(sweep).tasks(sweep).values())
    seconds = _kind(sweep).seconds(tasks, workers_that_fit(sweep, tasks, workers))
    return len(sweep.points()), sum(len(task.trials) for task in tasks), seconds


def sweep(
    source: str | Path | Mapping[str, Any],
    output: str | Path | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Simulate and calibrate every combination of a sweep's axes, and return a row for each solve.

    The whole sweep is checked before any work. It may cross at most 10,000 scenarios and ten million solves, and one
    trial must fit in memory. A trial's draws depend only on the seed and its number, so scenarios share their skies,
    gains and noise. A sweep that names your own method runs that code, so treat one from someone else as a program.

    Parameters
    ----------
    source : str, Path or dict
        A TOML file, or a dictionary of the same form. Its ``base`` has one value for each key, its ``axes`` have a
        list of values for each, and its ``random`` says how each trial draws one.
        The keys are the settings of a ``corrcal_validation.Simulation``, and those such as
        ``method`` and ``trials`` on the manual's page on sweeps. Paths are relative to the file, or in a dictionary
        to the working folder.
    output : str or Path, optional
        A folder that keeps the trials, tables and plots. A later call may add trials, or values on an axis, and
        computes only what is new. By default nothing is kept.
    workers : int, optional
        The number of processes. The default is one for each core. Fewer run if not all fit in memory.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used instead. A method's file travels to them with the
        modules beside it that it imports, while an installed package must be installed there too.
    overwrite : bool, optional
        Whether to solve every trial again, and replace any file in the way. Other changes of the settings need it.

    Returns
    -------
    pandas.DataFrame
        The table ``trials.csv``. It has a column for each axis, ``trial``, ``converged``, and errors such as those
        of ``corrcal_validation.band_metrics``. Each night is calibrated by itself, and a trial's row is the median of
        its nights. If a method raises an exception or returns the wrong shape, the cause is in that trial's
        ``error``, and the other trials go on.

    Raises
    ------
    corrcal.InputError
        If a key or a value is not valid, or ``output`` holds a sweep with other settings.

    Examples
    --------
    >>> from corrcal_experiments import sweep
    >>> base = {"layout": "hex:7", "diffuse_nside": 32, "engine": "summation", "trials": 3}
    >>> trials = sweep({"base": base, "axes": {"snr": [10, 1000]}}, workers=1)
    >>> len(trials)
    6
    >>> errors = trials.groupby("snr").gain_error.median()
    >>> bool(errors[1000] < errors[10] / 10)
    True
    """
    plan = parse_sweep(source, Path()) if isinstance(source, Mapping) else read_sweep(source)
    with tempfile.TemporaryDirectory() as scratch:
        return run_sweep(plan, Path(output or scratch), Execution(workers, scheduler), overwrite)[0]
