"""The comparison's instruments and methods, and the work of one task."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal_experiments.band_trials import attempt, judged, shared_scene
from corrcal_experiments.runner import Shared, Tables
from corrcal_experiments.suites.suite import Parameters, Request
from corrcal_validation import hera_extra
from corrcal_validation.methods import hera, hera_smoothing, hera_variants
from corrcal_validation.methods.arrays import as_uvcal, problems
from corrcal_validation.methods.named import Named, find_method
from corrcal_validation.metrics import peer_search
from corrcal_validation.metrics.leaks import contamination, leakage
from corrcal_validation.metrics.peer_search import HERA_SECONDS, Limits, Peer, Trials, best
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
_FLAGS = {"flag_fraction": 0.12, "flag_gap_mhz": 2.0}
_FAULTS: dict[str, dict[str, Any]] = {
    "flags": _FLAGS,
    "faint interference": {"faint_interference": 1e-3},
    "drifting reflections": {"reflection_drift": 0.1},
    "crosstalk": {"crosstalk": 3e-5},
    "amplitude ripple": {"amplitude_ripple": 1e-3},
    "band edges": {"band_edges": True},
}
_EVERY_FAULT = {key: value for fault in _FAULTS.values() for key, value in fault.items()} | _COUPLING
ROUGH_CASES = {name: _ECHOES | fault for name, fault in (_FAULTS | {"rough night": _EVERY_FAULT}).items()}
PHASE_TWO = "Phase II"
_PHASE_TWO = _BEAMS | {
    "frequency_mhz": 50.0, "bandwidth_mhz": 180.0, "channels": 1024, "flag_gap_mhz": 20.5, "flag_fraction": 0.03,
    "reflection": 1e-3, "reflection_earliest_ns": 2600.0, "reflection_delay_ns": 2800.0, "reflection_drift": 0.05,
    "echo": 0.004, "faint_interference": 1e-3,
}  # fmt: skip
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
    "hera_cal as HERA runs it",
    "hera_cal nucal",
)


class Task(NamedTuple):
    labels: dict[str, Any]
    scenario: BandScenario
    method: Named
    limits: Limits  # of the search for hera_cal's settings
    n_forms: int  # of hera_cal
    shared: Shared


def with_methods(request: Request) -> Parameters:
    """Return the parameters that say whether hera_cal can run, and which of the user's methods join it."""
    return {"hera_cal": hera_extra.is_installed(), "private": [find_method(name, Path()) for name in request.methods]}


def search_limits(p: Parameters, scenario: BandScenario) -> Limits:
    """Return the limits of the search for hera_cal's settings.

    Edges are flagged only where the band rolls off, and reflections are fitted at each time only where they drift.
    """
    edges = p["hera_edges_mhz"] if scenario.band_edges else [0]
    return Limits(
        p["hera_scales_mhz"], p["hera_most_terms"], edges, scenario.reflection_drift > 0 and scenario.times > 1
    )


def _observations(p: Parameters) -> Iterator[tuple[dict[str, Any], BandScenario]]:
    """Yield the labels and the scenario of every observation."""
    clean = BASE.but(seed=p["seed"], **p["observation"])
    for sky, case, (depth, snr) in product(range(p["skies"]), p.get("clean_cases", CASES), DEPTHS.items()):
        yield {"sky": sky, "case": case, "depth": depth}, clean.but(**CASES[case], snr=snr)
    rough = clean.but(layout="hex:37", snr=DEPTHS["deep"])
    for sky, case in product(range(p["rough_skies"]), p["rough_cases"]):
        yield {"sky": sky, "case": case, "depth": "deep"}, rough.but(**ROUGH_CASES[case])
    for sky in range(p["phase_two_skies"]):
        yield {"sky": sky, "case": PHASE_TWO, "depth": "deep"}, rough.but(**_PHASE_TWO, **p["phase_two"])


def tasks(p: Parameters) -> dict[str, Task]:
    methods = [*map(Named, [*OURS, "sky_based", *[HERA] * p["hera_cal"]]), *p.get("private", ())]
    by_key = {}
    for labels, scenario in _observations(p):
        if not p["hera_cal"] and any(getattr(scenario, key) for key in NEED_HERA_SIM):
            continue
        is_clean = labels["case"] in CASES
        # nucal, the last form, is too slow for so many channels.
        n_forms = min(p["hera_forms"], len(PEERS) - 2) if labels["case"] == PHASE_TWO else p["hera_forms"]
        for method in methods:
            key = "-".join(map(str, [*labels.values(), method.key])).replace(" ", "-")
            chosen = scenario.but(signal_kept=method.key == "corrcal_smooth" and not is_clean)
            by_key[key] = Task(
                labels, chosen, method, search_limits(p, scenario), n_forms, shared_scene(scenario, labels["sky"])
            )
    # The slowest go first, so that no worker is left alone with one at the end.
    return dict(sorted(by_key.items(), key=lambda item: (item[1].labels["case"] in CASES, item[1].method.name != HERA)))


def _hera_cal(truth: Truth, limits: Limits) -> dict[str, Callable[[], tuple[Any, dict[str, Any]]]]:
    """For each form, return what gives its gains at the setting that is best near the horizon, and its other columns.

    Every form but HERA's own is told which channels hold transmitters.
    """
    (unaided,) = problems(truth.uvdata, truth.catalog, truth.beam)
    problem = peer_search.told_of_interference(truth)
    peer = Peer(problem, truth)
    redundant = cache(lambda: hera.solve(problem))
    from_the_sky = cache(lambda: hera_variants.skycal(problem))
    smoothed = cache(lambda: peer_search.without_reflections(partial(peer.tried, redundant()), limits))
    with_reflections = cache(lambda: peer_search.with_reflections(partial(peer.tried, redundant()), limits))

    def at_its_best(trials: Trials) -> tuple[Any, dict[str, Any]]:
        near, far = best(trials)
        of_far = {"leakage_far": trials[far].far, "contamination_far": contamination(trials[far].uvcal, truth).far}
        return trials[near].uvcal, {**of_far, "best_near": str(near), "best_far": str(far)}

    def at_the_best_so_far(gains: np.ndarray) -> tuple[Any, dict[str, Any]]:
        settings = dict.fromkeys(best(smoothed() | with_reflections()))
        return at_its_best({setting: peer.tried(gains, setting) for setting in settings})

    def as_hera_runs_it() -> tuple[Any, dict[str, Any]]:
        flagged = hera_smoothing.without_interference(hera_smoothing.without_edges(unaided, median(limits.edges_mhz)))
        return as_uvcal([(flagged, hera_smoothing.smooth(flagged, from_the_sky(), 30.0, seconds=HERA_SECONDS))]), {}

    forms: tuple[Callable[[], tuple[Any, dict[str, Any]]], ...] = (
        lambda: (as_uvcal([(problem, redundant())]), {}),
        lambda: at_its_best(smoothed()),
        lambda: at_its_best(with_reflections()),
        lambda: at_the_best_so_far(from_the_sky()),
        as_hera_runs_it,
        lambda: at_the_best_so_far(hera_variants.nucal(problem, redundant())),
    )
    return dict(zip(PEERS[1:], forms, strict=True))


def compute(given: tuple[Task, dict[str, np.ndarray]]) -> Tables:
    task, arrays = given
    truth = observe_scene(task.scenario, Scene.from_arrays(arrays), task.labels["sky"])
    name = task.method.name
    if name == HERA:
        forms = list(_hera_cal(truth, task.limits).items())[: task.n_forms]
        results = {label: judged(form, truth) for label, form in forms}
    else:
        results = {(OURS | {"sky_based": PEERS[0]}).get(name, name): attempt(task.method, task.scenario, truth)}
    rows = []
    spectra = []
    for label, (uvcal, row) in results.items():
        if row["error"]:
            raise RuntimeError(f"{label} failed with {row['error']}")
        rows.append({**task.labels, "method": label, **row})
        leaked = leakage(uvcal, truth)
        power = pd.Series(leaked.spectrum).groupby(np.abs(leaked.delays * 1e9).round(3)).mean()
        spectra.append(pd.DataFrame({**task.labels, "method": label, "delay_ns": power.index, "leakage": power}))
    return {"trials": pd.DataFrame(rows).drop(columns="error"), "spectra": pd.concat(spectra)}
