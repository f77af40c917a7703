"""The nights of the robustness suite, and the work of one task: one program on one night."""

from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal_experiments.band_trials import attempt, judged, shared_scene
from corrcal_experiments.runner import Shared, Tables
from corrcal_experiments.suites.contest import BASE, HERA, OURS
from corrcal_experiments.suites.suite import Parameters
from corrcal_experiments.sweeps.draws import Draw, drawn
from corrcal_validation.methods import hera, ours
from corrcal_validation.methods.built_in import TRUSTED_TO
from corrcal_validation.methods.named import Named
from corrcal_validation.metrics.peer_search import Peer, Setting, told_of_interference
from corrcal_validation.metrics.verdict import coverage
from corrcal_validation.simulation.chain import into_the_band
from corrcal_validation.simulation.description import TELESCOPES
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.limits import NEED_HERA_SIM
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.scene import Scene
from corrcal_validation.simulation.truth import Truth

SMOOTH = "corrcal_smooth"
LABELS = {SMOOTH: OURS[SMOOTH], HERA: HERA}

# Each fault is present in half of the nights, at a level between a third of this and this.
_FAULTS = {
    "position_error": 0.03, "unsurveyed_position_error": 0.015, "beam_width_scatter": 0.02,
    "beam_pointing_scatter_deg": 0.2, "reflection": 0.01, "echo": 0.02, "subreflections": 1e-4, "drift": 0.02,
    "drift_ns": 0.1, "reflection_drift": 0.1, "coupling": 0.5, "crosstalk": 3e-5, "faint_interference": 3e-3,
    "interference": 0.01, "flag_fraction": 0.15, "flag_gap_mhz": 3.0,
}  # fmt: skip
DRAWS = {
    "layout": Draw(values=["hex:19", "grid:5x4", "grid:5x5", "hex:37", "chord:64"]),
    "frequency_mhz": Draw(range=(110.0, 170.0)),
    "snr": Draw(range=(5.0, 2000.0), log=True),
    "band_edges": Draw(values=[True], chance=0.5),
    "dead_antennas": Draw(values=[1], chance=0.5),
    **{key: Draw(range=(most / 3, most), chance=0.5) for key, most in _FAULTS.items()},
}


def night_of(p: Parameters, night: int) -> BandScenario:
    """Return the scenario of one night. A telescope keeps its own band."""
    settings = drawn(DRAWS, {}, p["seed"], night)
    settings |= TELESCOPES.get(settings["layout"], {})
    return BASE.but(seed=p["seed"], cadence_s=300.0, **p["observation"], **settings)


class Task(NamedTuple):
    night: int
    scenario: BandScenario
    method: Named
    settings: list[Setting]  # that hera_cal is tried with
    shared: Shared


def tasks(p: Parameters) -> dict[str, Task]:
    methods = [*([Named(HERA)] if p["hera_cal"] else []), Named(SMOOTH), *p.get("private", ())]  # the slowest first
    by_key = {}
    for method, night in product(methods, range(p["nights"])):
        scenario = night_of(p, night)
        if not p["hera_cal"]:
            scenario = scenario.but(**dict.fromkeys((*NEED_HERA_SIM, "reflection_drift"), 0.0))
        edges = p["hera_edges_mhz"] if scenario.band_edges else [0]
        grid = product(edges, p["hera_terms"], p["hera_scales_mhz"])
        settings = [Setting(terms, scale, edges_mhz=width) for width, terms, scale in grid]
        by_key[f"{night}-{method.key}"] = Task(night, scenario, method, settings, shared_scene(scenario, night))
    return by_key


def _corrcal(truth: Truth) -> tuple[Any, dict[str, float]]:
    uvcal, quality = ours.calibrated(truth.uvdata, truth.catalog, truth.beam, flux_error=TRUSTED_TO, smooth=True)
    return uvcal, coverage(uvcal, quality, truth)


def _hera_cal(truth: Truth, counted: Truth, settings: list[Setting]) -> list[dict[str, Any]]:
    """Return a row for each setting. The flags are held against the `counted` truth."""
    problem = told_of_interference(truth)
    peer = Peer(problem, truth)
    gains = cache(partial(hera.solve, problem))

    def solve(setting: Setting) -> tuple[Any, dict[str, float]]:
        return peer.smoothed(gains(), setting), {}

    return [setting._asdict() | judged(partial(solve, setting), counted)[1] for setting in settings]


def compute(given: tuple[Task, dict[str, np.ndarray]]) -> Tables:
    task, arrays = given
    scenario = task.scenario
    truth = observe_scene(scenario, Scene.from_arrays(arrays), task.night)
    # Nobody uses the channels in which the band rolls off, so flags there are not held against a program.
    rolls_off = scenario.band_edges & (into_the_band(truth.frequencies) < 1)
    assert truth.spoiled is not None
    counted = replace(truth, spoiled=truth.spoiled | rolls_off)
    if task.method.name == HERA:
        rows = _hera_cal(truth, counted, task.settings)
    elif task.method.name == SMOOTH:
        rows = [judged(partial(_corrcal, truth), counted)[1]]
    else:
        rows = [attempt(task.method, scenario, counted)[1]]
    labels = {"night": task.night, "method": LABELS.get(task.method.name, task.method.name)}
    night = scenario.model_dump(include=set(DRAWS))
    return {"trials": pd.DataFrame([labels | night | row for row in rows])}
