"""The tasks of a sweep that goes end to end: one for each trial."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.errors import warn
from corrcal.spectrum.cosmology import REST_FREQUENCY
from corrcal.spectrum.survey import why_not_analysed
from corrcal_experiments.band_trials import attempt, fingerprints, shared_scene
from corrcal_experiments.runner import Shared, Tables
from corrcal_experiments.sweeps.description import Sweep
from corrcal_validation.analysis.own_step import followed_by, kept_by_step
from corrcal_validation.analysis.pipeline import Stack
from corrcal_validation.methods.named import Named
from corrcal_validation.metrics.delays import BUFFER
from corrcal_validation.metrics.leaks import measured_channels
from corrcal_validation.metrics.power_spectra import power_spectrum
from corrcal_validation.simulation.effects import Plugins
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.limits import memory_needed
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.scene import Scene, real_files
from corrcal_validation.simulation.signal_21cm import signal_of
from corrcal_validation.simulation.site import frequencies_of
from corrcal_validation.simulation.truth import Truth

_STACK_BYTES = 1e5  # for each channel, time and feed: a few copies of the short groups and their probes
_MAIN_LOBE = 4  # of the window, over the bandwidth
COLUMNS = (
    "trial", "converged", "right", "contamination_near", "contamination_far", "flagged", "sound_flagged",
    "gain_error", "amplitude_error", "phase_error", "flux_scale",
    "pointing_error_arcmin", "chi2_per_dof", "redundant_chi2_per_dof", "leakage_near", "leakage_far", "signal_kept",
)  # fmt: skip

_WORTH_REPEATING = 5.0  # seconds: in a longer trial, loading the libraries hardly shows


class Task(NamedTuple):
    point: dict[str, Any]
    trials: range
    scenario: BandScenario
    method: Named
    shared: Shared
    drawn: dict[str, Any]  # the value that each key of [random] has in this trial
    plugins: Plugins


def task_of(sweep: Sweep, point: dict[str, Any], trial: int) -> tuple[str, Task]:
    """Return a trial's task, and its name, which depends on the scenario, its files and the method's code."""
    settings = sweep.in_trial(point, trial)
    scenario = sweep.scenario(settings)
    assert isinstance(scenario, BandScenario)
    if scenario.sky == "real":
        scenario = scenario.but(**dict(zip(("sky_map", "sky_catalog"), real_files(scenario), strict=True)))
    method = sweep.methods[scenario.method]
    name = scenario.but(**fingerprints(scenario, sweep.plugins), method=method.name + method.digest).digest
    drawn = sweep.scenario(settings, resolved=False).model_dump(include=set(sweep.random))
    sky = _sky_of(scenario, trial, sweep.plugins)
    return name, Task(point, range(trial, trial + 1), scenario, method, sky, drawn, sweep.plugins)


def _sky_of(scenario: BandScenario, trial: int, plugins: Plugins) -> Shared:
    skies = scenario.simulation
    if scenario.sky_seed is not None:
        skies = skies.but(seed=scenario.sky_seed)
    return shared_scene(skies, trial // scenario.trials_per_sky, plugins)


def tasks(sweep: Sweep) -> dict[str, Task]:
    """Return each trial's task under its name. Trials that share their settings and their sky are set up once."""
    by_name = {}
    for point in sweep.points():
        scenario = sweep.scenario(point)
        for trial in range(scenario.trials):
            if sweep.random or not trial % scenario.trials_per_sky:
                name, task = task_of(sweep, point, trial)
            by_name[f"band-{name}-{trial}"] = task._replace(trials=range(trial, trial + 1))
    return by_name


def cautions(sweep: Sweep) -> Iterator[str]:
    """Yield a warning for each result that some scenario's band or times will spoil or leave out."""
    narrowest = _MAIN_LOBE / BUFFER
    for scenario in sweep.along("frequency_mhz", "channels", "channel_width_mhz", "bandwidth_mhz"):
        width = scenario.channels * scenario.channel_width
        if width < narrowest:
            yield (
                f"a scenario's band is under {narrowest / 1e6:.0f} MHz wide, so its leakage_near counts even smooth "
                "errors of the gains. To measure leakage, widen the band with 'bandwidth_mhz'"
            )
        if 1e6 * scenario.frequency_mhz + width > REST_FREQUENCY:
            yield (
                "a scenario's band reaches the 21 cm line at 1,420 MHz, so it gets no power spectrum and no wedge. "
                "For those, lower 'frequency_mhz' or narrow the band"
            )
    for scenario in sweep.along("channels", "times"):
        cause = why_not_analysed(frequencies_of(scenario), scenario.times)
        if scenario.channels > 1 and cause:
            yield f"a scenario gets no spherical power spectrum, and is left out of spherical.csv: {cause}"


def _over_nights(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Return one row for a trial: the median of its nights, which is converged or right only if all of them are."""
    medians = pd.DataFrame(rows).drop(columns=["converged", "right", "error"]).median()
    return {**{name: all(row[name] for row in rows) for name in ("converged", "right")}, **medians, "error": ""}


class Nights:
    """The stack of a trial's nights, which pass through any step of the user's on their way in."""

    def __init__(self, task: Task, result: Any, first: Truth, signal_power: float) -> None:
        """`signal_power` multiplies the shape of the scenario's signal, in the spectrum's column `signal`."""
        scenario = task.scenario
        new_stack = partial(Stack, first, signal_of(scenario)[1], **scenario.analysis.model_dump())
        self._stack = new_stack()
        self._power_of = partial(
            Stack.power, notch=scenario.notch, signal_power=signal_power, fringe_rate_filter=scenario.fringe_rate_filter
        )
        self._step = task.plugins[scenario.analysis_step] if scenario.analysis_step else None
        self._kept = kept_by_step(self._step, result, first, new_stack, self._power_of) if self._step else None

    def add(self, result: Any, truth: Truth) -> None:
        self._stack.add(followed_by(result, truth, self._step), truth)

    def power(self) -> pd.DataFrame:
        """Return the spherical spectrum. The signal that the step lost is restored, and is in `kept_by_step`."""
        table = self._power_of(self._stack)
        if self._kept is None:
            return table
        kept = table.k.map(self._kept)
        return table.assign(measured=table.measured / kept, error=table.error / kept, kept_by_step=kept)[kept > 0]


def compute(given: tuple[Task, dict[str, np.ndarray]]) -> Tables:
    """Calibrate a trial's nights one by one. Only their stack is kept, and the wedge is the first night's."""
    task, arrays = given
    scenario = task.scenario
    trial = task.trials[0]
    scene = Scene.from_arrays(arrays)
    rows = []
    nights = None
    for night in range(scenario.nights):
        truth = observe_scene(scenario, scene, trial, night, task.plugins)
        result, row = attempt(task.method, scenario, truth)
        if result is None:
            return {"trials": pd.DataFrame([{"trial": trial, **row}])}
        rows.append(row)
        if not night:
            wedge = power_spectrum(result, truth)
            if not why_not_analysed(truth.frequencies[measured_channels(truth)], scenario.times):
                nights = Nights(task, result, truth, signal_of(scenario)[0])
        if nights:
            nights.add(result, truth)
    spherical = nights.power() if nights else pd.DataFrame(columns=["k"])
    return {
        "trials": pd.DataFrame([{"trial": trial, **_over_nights(rows)}]),
        "power": wedge,
        "spherical": spherical.assign(sky=trial // scenario.trials_per_sky),
    }


def memory(task: Task) -> float:
    """Return about how many bytes a task needs."""
    scenario = task.scenario
    return memory_needed(scenario) + _STACK_BYTES * scenario.channels * scenario.times * scenario.feeds


def seconds(all_tasks: list[Task], workers: int) -> float:
    """Estimate the seconds that these tasks take, by timing one sky, and on it one night of each method."""
    task = all_tasks[len(all_tasks) // 2]
    began = time.perf_counter()
    arrays = task.shared.make()
    n_skies = len({other.shared.key for other in all_tasks})
    total = (time.perf_counter() - began) * -(-n_skies // workers)
    scenario = task.scenario.but(nights=1)
    for name, method in {other.method.name: other.method for other in all_tasks}.items():
        timings: list[float] = []
        while len(timings) < 2 and sum(timings) < _WORTH_REPEATING:  # the first also loads the libraries
            began = time.perf_counter()
            error = compute((task._replace(method=method, scenario=scenario), arrays))["trials"].error[0]
            timings.append(time.perf_counter() - began)
        if error:
            warn(f"the method {name} failed on the trial that was timed, so the estimate may be too low: {error}")
        n_nights = sum(other.scenario.nights for other in all_tasks if other.method.name == name)
        total += timings[0] - timings[-1] + timings[-1] * n_nights / workers
    return total
