"""One trial of a realistic instrument, as sweeps and the comparison run it."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.support.digests import fingerprint
from corrcal_experiments.runner import Shared
from corrcal_validation.methods import CONVERGED
from corrcal_validation.methods.named import Named
from corrcal_validation.metrics.band import band_metrics
from corrcal_validation.metrics.corrected import is_function
from corrcal_validation.metrics.leaks import run_method, signal_kept
from corrcal_validation.metrics.verdict import shortfalls
from corrcal_validation.plugins import Code, describe_error
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.effects import Plugins, plugin_names
from corrcal_validation.simulation.limits import file_settings
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.scene import essentials, make_scene
from corrcal_validation.simulation.truth import Truth


def fingerprints(simulation: Simulation, plugins: Plugins | None = None) -> dict[str, str]:
    """Return a digest of each file's content and each function's code, which stands for its name in a trial's."""
    files = {key: fingerprint(path) for key, path in file_settings(simulation).items() if Path(path).exists()}
    named = plugin_names(simulation)
    return files | {key: name + plugins[name].digest for key, name in named.items() if plugins}


def _scene_arrays(simulation: Simulation, number: int, plugins: Plugins | None) -> dict[str, np.ndarray]:
    return make_scene(simulation, number, plugins).arrays()


def shared_scene(simulation: Simulation, number: int, plugins: Plugins | None = None) -> Shared:
    """Return the key and the maker of a sky's visibilities, which all trials that differ only after them share."""
    of_scene = essentials(simulation)
    text = of_scene.but(**fingerprints(of_scene, plugins)).model_dump_json(exclude_defaults=True)
    key = f"sky-{hashlib.sha256(text.encode()).hexdigest()[:16]}-{number}"
    return Shared(key, partial(_scene_arrays, of_scene, number, plugins))


def judged(solve: Callable[[], tuple[Any, dict[str, float]]], truth: Truth) -> tuple[Any, dict[str, Any]]:
    """Return the result that `solve` gives, and its row of metrics. A failure gives None, and its cause in `error`."""
    try:
        uvcal, more = solve()
        row = band_metrics(uvcal, truth)
        converged = row["flagged"] < 0.5 and (is_function(uvcal) or bool(uvcal.extra_keywords.get(CONVERGED, True)))
        return uvcal, {"converged": converged, "right": not shortfalls(row), **row, **more, "error": ""}
    except (Exception, SystemExit) as error:
        return None, {"converged": False, "right": False, "error": describe_error(error)}


def _carried(code: Code, function: Callable[[Any], Any], uvdata: Any) -> Any:
    """Call a function that a user's method returned. It may import their other files, or fail in them."""
    with code.loaded():
        return function(uvdata)


def result_of(named: Named, scenario: BandScenario, truth: Truth) -> Any:
    """Return the gains or the function that a method gives for an observation."""
    with named.loaded(scenario, truth) as method:
        result = run_method(method, truth)
    return partial(_carried, named.code, result) if named.code and is_function(result) else result


def attempt(named: Named, scenario: BandScenario, truth: Truth) -> tuple[Any, dict[str, Any]]:
    """Run a method on an observation, and return what `judged` does."""

    def solve() -> tuple[Any, dict[str, float]]:
        result = result_of(named, scenario, truth)
        if not scenario.signal_kept:
            return result, {}
        with named.loaded(scenario, truth) as method:
            both, near, far = signal_kept(result, truth, method)
        return result, {"signal_kept": both, "signal_kept_near": near, "signal_kept_far": far}

    return judged(solve, truth)
