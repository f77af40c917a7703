"""The comparison's instruments and methods, and the work of one task."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal_experiments.band_trials import attempt, judged, shared_scene
from corrcal_experiments.runner import Shared, Tables
from corrcal_experiments.suites.suite import Parameters
from corrcal_validation.methods import hera, hera_smoothing, hera_variants
from corrcal_validation.methods.arrays import as_uvcal, problems
from corrcal_validation.methods.named import Named
from corrcal_validation.metrics.leaks import leakage
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.limits import NEED_HERA_SIM
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.scene import Scene
from corrcal_validation.simulation.truth import Truth

BASE = BandScenario(
    sky="whole", frequency_mhz=125.0, cadence_s=900.0, catalog_depth=1.0, flux_error=0.1, beam_error=0.02
)
_BEAMS = {"beam_width_scatter": 0.01, "beam_pointing_scatter_deg": 0.15}
_CABLES = _BEAMS | {"reflection": 0.006, "common_reflection": 0.003}
_ECHOES = _CABLES | {"echo": 0.02, "subreflections": 1e-4}
_COUPLING, _RIPPLE = {"coupling": 0.28}, {"false_ripple": 0.003}  # the first gives 0.003 between neighbours
CASES: dict[str, dict[str, float]] = {
    "ideal array": {},
    "unequal beams": _BEAMS,
    "cable reflections": _CABLES,
    "dish echoes": _ECHOES,
    "coupling": _ECHOES | _COUPLING,
    "false ripple": _ECHOES | _RIPPLE,
    "all together": _ECHOES | _COUPLING | _RIPPLE,
}
DEPTHS = {"deep": 170.0, "shallow": 5.5}  # signal-to-noise: HERA's in 16 nights of 10 minutes, and in 10 seconds
OURS = {
    "corrcal": "CorrCal, per channel",
    "corrcal_smooth": "CorrCal --smooth",
    "corrcal_ignore_autos": "CorrCal --smooth --ignore-autos",
}
HERA = "hera_cal"  # one task for all its forms, which share their steps
PEERS = (
    "sky-based",
    "hera_cal redcal + abscal",
    "hera_cal, smoothed",
    "hera_cal, with reflections",
    "hera_cal skycal",
    "hera_cal nucal",
)


class Task(NamedTuple):
    labels: dict[str, Any]
    scenario: BandScenario
    method: Named
    settings: list[list[float]]  # hera_cal's: reflections fitted, and the scale of smoothing in MHz
    n_forms: int  # of hera_cal
    shared: Shared


def tasks(p: Parameters) -> dict[str, Task]:
    methods = [*map(Named, [*OURS, "sky_based", *[HERA] * p["hera_cal"]]), *p.get("private", ())]
    base, found = BASE.but(seed=p["seed"], **p["observation"]), {}
    for sky in range(p["skies"]):
        for case, faults in CASES.items():
            if p["hera_cal"] or not faults.keys() & NEED_HERA_SIM:
                shared = shared_scene(base.but(**faults), sky)
                for depth, snr in DEPTHS.items():
                    labels, scenario = {"sky": sky, "case": case, "depth": depth}, base.but(**faults, snr=snr)
                    for method in methods:
                        name = f"{method.digest}-{method.name.rpartition(':')[2]}" if method.digest else method.name
                        key = f"{sky}-{case}-{depth}-{name}".replace(" ", "-")
                        found[key] = Task(labels, scenario, method, p["hera_settings"], p["hera_forms"], shared)
    return found


def _hera_cal(truth: Truth, settings: list[list[float]]) -> dict[str, Callable[[], dict[str, Any]]]:
    """For each form, what gives its gains at every setting."""
    (problem,) = problems(truth.uvdata, truth.catalog, truth.beam)
    redundant, reflections = cache(lambda: hera.solve(problem)), cache(partial(hera_smoothing.fit_reflections, problem))

    def finished(gains: np.ndarray, chosen: list[list[float]], raw: bool = False) -> dict[str, Any]:
        found = {"per channel": gains} if raw else {}
        for terms, scale in chosen:
            smoothed = hera_smoothing.smooth(problem, gains, scale, reflections(int(terms)))
            found[f"{terms:g} reflections and {scale:g} MHz"] = smoothed
        return {name: as_uvcal([(problem, values)]) for name, values in found.items()}

    forms = (
        lambda: finished(redundant(), [], raw=True),
        lambda: finished(redundant(), [one for one in settings if not one[0]]),
        lambda: finished(redundant(), [one for one in settings if one[0]]),
        lambda: finished(hera_variants.skycal(problem), settings, raw=True),
        lambda: finished(hera_variants.nucal(problem, redundant()), settings, raw=True),
    )
    return dict(zip(PEERS[1:], forms, strict=True))


def _at_its_best(form: Callable[[], dict[str, Any]], truth: Truth) -> tuple[Any, dict[str, Any]]:
    """The truth picks the peer's setting for each range. Its other columns are those of the setting best near."""
    found = form()
    leaked = {name: leakage(uvcal, truth) for name, uvcal in found.items()}
    near, far = pd.DataFrame({name: one[:2] for name, one in leaked.items()}).fillna(np.inf).idxmin(axis=1)
    return found[near], {"leakage_far": leaked[far].far, "best_near": near, "best_far": far}


def compute(given: tuple[Task, dict[str, np.ndarray]]) -> Tables:
    task, arrays = given
    truth, name = observe_scene(task.scenario, Scene.from_arrays(arrays), task.labels["sky"]), task.method.name
    if name == HERA:
        forms = list(_hera_cal(truth, task.settings).items())[: task.n_forms]
        results = {label: judged(partial(_at_its_best, form, truth), truth) for label, form in forms}
    else:
        results = {(OURS | {"sky_based": PEERS[0]}).get(name, name): attempt(task.method, task.scenario, truth)}
    rows, spectra = [], []
    for label, (uvcal, row) in results.items():
        if row["error"]:
            raise RuntimeError(f"{label} failed with {row['error']}")
        rows.append({**task.labels, "method": label, **row})
        leaked = leakage(uvcal, truth)
        power = pd.Series(leaked.spectrum).groupby(np.abs(leaked.delays * 1e9).round(3)).mean()
        spectra.append(pd.DataFrame({**task.labels, "method": label, "delay_ns": power.index, "leakage": power}))
    return {"trials": pd.DataFrame(rows).drop(columns="error"), "spectra": pd.concat(spectra)}
