"""The tasks of a sweep that goes end to end: one for each trial."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.errors import warn
from corrcal_experiments.band_trials import attempt, fingerprints, shared_scene
from corrcal_experiments.runner import Shared, Tables
from corrcal_experiments.sweeps.file import Sweep
from corrcal_validation.methods.named import Named
from corrcal_validation.metrics.delays import BUFFER
from corrcal_validation.metrics.power_spectra import power_spectrum
from corrcal_validation.simulation.cosmology import REST_FREQUENCY
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.limits import memory_needed
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.scene import Scene, real_files

_MAIN_LOBE = 4  # of the window, over the bandwidth
COLUMNS = (
    "trial", "converged", "flagged", "sound_flagged", "gain_error", "amplitude_error",
    "phase_error", "flux_scale",
    "pointing_error_arcmin", "chi2_per_dof", "redundant_chi2_per_dof", "leakage_near", "leakage_far", "signal_kept",
)  # fmt: skip


class Task(NamedTuple):
    point: dict[str, Any]
    trials: range
    scenario: BandScenario
    method: Named
    shared: Shared


def tasks(sweep: Sweep) -> dict[str, Task]:
    """By name, which depends on the scenario, its files, the method's code and the trial."""
    found = {}
    for point in sweep.points():
        scenario = sweep.scenario(point)
        assert isinstance(scenario, BandScenario)
        if scenario.sky == "real":
            scenario = scenario.but(**dict(zip(("sky_map", "sky_catalog"), real_files(scenario), strict=True)))
        method, skies = sweep.methods[scenario.method], scenario.simulation
        name = scenario.but(**fingerprints(scenario), method=method.name + method.digest).digest
        if scenario.sky_seed is not None:
            skies = skies.but(seed=scenario.sky_seed)
        for trial in range(scenario.trials):
            if not trial % scenario.trials_per_sky:
                shared = shared_scene(skies, trial // scenario.trials_per_sky)
            found[f"band-{name}-{trial}"] = Task(point, range(trial, trial + 1), scenario, method, shared)
    return found


def cautions(sweep: Sweep) -> Iterator[str]:
    for scenario in sweep.along("frequency_mhz", "channels", "channel_width_mhz", "bandwidth_mhz"):
        if (width := scenario.channels * scenario.channel_width) < _MAIN_LOBE / BUFFER:
            yield f"in a band under {_MAIN_LOBE / BUFFER / 1e6:.0f} MHz the window counts even smooth errors as leakage"
        if 1e6 * scenario.frequency_mhz + width > REST_FREQUENCY:
            yield "a band that reaches 1,420 MHz has no 21 cm power spectrum, and no wedge is drawn"


def compute(given: tuple[Task, dict[str, np.ndarray]]) -> Tables:
    task, arrays = given
    truth = observe_scene(task.scenario, Scene.from_arrays(arrays), task.trials[0])
    uvcal, row = attempt(task.method, task.scenario, truth)
    tables = {"trials": pd.DataFrame([{"trial": task.trials[0], **row}])}
    return tables if uvcal is None else {**tables, "power": power_spectrum(uvcal, truth)}


def memory(task: Task) -> float:
    return memory_needed(task.scenario)


def seconds(found: list[Task], workers: int) -> float:
    """From timing one sky, and on it one trial of each method."""
    task, began = found[len(found) // 2], time.perf_counter()
    arrays = task.shared.make()
    n_skies = len({one.shared.key for one in found})
    total = (time.perf_counter() - began) * -(-n_skies // workers)
    for name, method in {one.method.name: one.method for one in found}.items():
        timings = []
        for _ in range(2):  # the first also loads the libraries
            began = time.perf_counter()
            error = compute((task._replace(method=method), arrays))["trials"].error[0]
            timings.append(time.perf_counter() - began)
        if error:
            warn(f"{name} failed on a trial, with: {error}")
        total += timings[0] - timings[1] + timings[1] * sum(one.method.name == name for one in found) / workers
    return total
