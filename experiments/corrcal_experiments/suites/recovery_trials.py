"""The work of the recovery suite: one method calibrates night after night, and each joins one stack."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal_experiments.band_trials import shared_scene
from corrcal_experiments.runner import Shared, Tables
from corrcal_experiments.suites.contest import BASE, DEPTHS, HERA, ROUGH_CASES, search_limits
from corrcal_experiments.suites.suite import Parameters
from corrcal_validation.analysis.losses import signal_kept_by_steps
from corrcal_validation.analysis.pipeline import Stack
from corrcal_validation.methods import Method, hera
from corrcal_validation.methods.named import Named
from corrcal_validation.methods.reference import TRUE_GAINS
from corrcal_validation.metrics import peer_search
from corrcal_validation.metrics.leaks import run_method, signal_kept
from corrcal_validation.metrics.peer_search import Peer, Setting, told_of_interference
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.limits import NEED_HERA_SIM, check_settings
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.scene import Scene, in_group_order, make_scene
from corrcal_validation.simulation.signal_21cm import FIDUCIAL_POWER
from corrcal_validation.simulation.truth import Truth

COUPLING = "corrcal_coupling"
LABELS = {
    TRUE_GAINS: "True gains",
    "corrcal_smooth": "CorrCal --smooth",
    COUPLING: "CorrCal --coupling",
    HERA: "hera_cal",
}
# Neighbouring times must see nearly the same sky, since the analysis multiplies them.
_CADENCE = 300.0
_TIMES_FOR_COUPLING = 6
_NO_FOREGROUNDS = {"sky": "random", "diffuse_peak": 0.0, "faintest_source": 1e9}


class Task(NamedTuple):
    scenario: BandScenario
    method: Named
    parameters: Parameters
    shared: Shared


def scenario_of(p: Parameters) -> BandScenario:
    """Return the comparison's rough night with a signal. Without the hera extra it lacks hera_sim's faults."""
    faults = ROUGH_CASES["rough night"]
    if not p["hera_cal"]:
        faults = {key: value for key, value in faults.items() if key not in (*NEED_HERA_SIM, "reflection_drift")}
    depth = {"snr": DEPTHS["deep"], "cadence_s": _CADENCE, "nights": max(p["nights"])}
    return BASE.but(seed=p["seed"], signal_power=FIDUCIAL_POWER, **faults, **depth, **p["observation"])


def _scene_and_signal(scenario: BandScenario) -> dict[str, np.ndarray]:
    signal = make_scene(scenario.simulation.but(**_NO_FOREGROUNDS)).vis
    return {**make_scene(scenario.simulation).arrays(), "signal": signal}


def tasks(p: Parameters) -> dict[str, Task]:
    scenario = scenario_of(p)
    check_settings(scenario)
    shared = Shared(shared_scene(scenario, 0).key, partial(_scene_and_signal, scenario))
    # The slowest go first. Without the hera extra there is no coupling to solve for, and a short night cannot show it.
    left_out = {HERA, COUPLING} if not p["hera_cal"] else {COUPLING} if scenario.times < _TIMES_FOR_COUPLING else set()
    built_in = [Named(name) for name in reversed(LABELS) if name not in left_out]
    return {method.key: Task(scenario, method, p, shared) for method in [*built_in, *p.get("private", ())]}


def _best_setting(task: Task, scene: Scene) -> Setting:
    """Return the setting of hera_cal with the least product of near and far leakage over the first few nights."""
    nights = []
    for night in range(task.parameters["hera_nights"]):
        truth = observe_scene(task.scenario, scene, night=night)
        problem = told_of_interference(truth)
        nights.append(partial(Peer(problem, truth).tried, hera.solve(problem)))
    tried = partial(peer_search.over_nights, nights)
    limits = search_limits(task.parameters, task.scenario)
    trials = peer_search.without_reflections(tried, limits) | peer_search.with_reflections(tried, limits)
    return min(trials, key=lambda setting: np.nan_to_num(trials[setting].near * trials[setting].far, nan=np.inf))


def _hera_cal(setting: Setting, truth: Truth, uvdata: Any, catalog: Any, beam: Any) -> Any:
    problem = told_of_interference(truth, uvdata)
    return Peer(problem, truth).smoothed(hera.solve(problem), setting)


@contextmanager
def _method(task: Task, setting: Setting | None, truth: Truth) -> Iterator[Method]:
    if setting:
        yield partial(_hera_cal, setting, truth)
    else:
        with task.method.loaded(task.scenario, truth) as method:
            yield method


def _losses(uvcal: Any, truth: Truth, method: Method, signal: np.ndarray) -> pd.DataFrame:
    # `signal_kept` is the share of the signal's amplitude.
    calibration = {"Calibration": signal_kept(uvcal, truth, method).both ** 2}
    vis = in_group_order(signal, truth.groups)[..., None]
    rows = [
        {"notch": notch, "step": step, "kept": kept}
        for notch in (False, True)
        for step, kept in (calibration | signal_kept_by_steps(uvcal, truth, vis, notch)).items()
    ]
    return pd.DataFrame(rows)


def compute(given: tuple[Task, dict[str, np.ndarray]]) -> Tables:
    task, arrays = given
    scenario = task.scenario
    scene = Scene.from_arrays(arrays)
    truth = observe_scene(scenario, scene)
    stack = Stack(truth)
    setting = _best_setting(task, scene) if task.method.name == HERA else None
    nights = []
    spectra = []
    for night in range(scenario.nights):
        truth = observe_scene(scenario, scene, night=night)
        with _method(task, setting, truth) as method:
            uvcal = run_method(method, truth)
            if not night:
                losses = _losses(uvcal, truth, method, arrays["signal"])
        stack.add(uvcal, truth)
        flagged = float(uvcal.flag_array.mean())
        nights.append({"night": night, "converged": flagged < 0.5, "flagged": flagged, "setting": str(setting or "")})
        for notch in (False, True) if night + 1 in task.parameters["nights"] else ():
            spectra.append(stack.power(notch, scenario.signal_power).assign(notch=notch, nights=night + 1))
    label = LABELS.get(task.method.name, task.method.name)
    tables = {"trials": pd.DataFrame(nights), "spherical": pd.concat(spectra), "losses": losses}
    return {name: table.assign(method=label) for name, table in tables.items()}
