"""The methods that a sweep can name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from corrcal_validation.methods import Method, hera, hera_cross_hands, hera_smoothing, hera_variants, ours, sky_based
from corrcal_validation.methods.arrays import Problem, Solver, each_feed
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.solve_keys import solve_options

TRUSTED_TO = 0.1  # CorrCal's --flux-error, whatever the real error


def _corrcal(scenario: BandScenario, **options: Any) -> Method:
    return ours.with_options(**options | solve_options(scenario))


def _hera_cal(scenario: BandScenario, method: Method = hera.calibrate) -> Method:
    return hera_cross_hands.finishing_with_cross_phase(method) if scenario.has_cross_hands else method


def _smoothed(scenario: BandScenario, solver: Solver, reflections: bool = True) -> Method:
    def solve(problem: Problem) -> np.ndarray:
        gains = solver(problem)
        problem = hera_smoothing.without_interference(hera_smoothing.without_edges(problem, scenario.edge_flags_mhz))
        ripples = hera_smoothing.fit_reflections(problem, scenario.reflection_terms if reflections else 0)
        return np.where(problem.good, hera_smoothing.smooth(problem, gains, scenario.smoothing_mhz, ripples), np.nan)

    return _hera_cal(scenario, partial(each_feed, solve))


# `hera_cal` is `redundantly_calibrate`, then `complex_phase_abscal` and `abs_amp_lincal`. Its smoothed kinds also flag
# interference from the autocorrelations, filter in frequency and average over time. Their defaults suit a dish with
# echoes, though in deep data up to about 200 `reflection_terms` help. `sky_based` leaves the phase between the feeds
# arbitrary.
BUILT_IN: dict[str, Callable[[BandScenario], Method]] = {
    "corrcal": partial(_corrcal, flux_error=TRUSTED_TO),
    "corrcal_smooth": partial(_corrcal, flux_error=TRUSTED_TO, smooth=True),
    "corrcal_coupling": partial(_corrcal, flux_error=TRUSTED_TO, coupling=True),
    "corrcal_ignore_autos": partial(_corrcal, flux_error=TRUSTED_TO, smooth=True, ignore_autos=True),
    "corrcal_zero_mean": _corrcal,
    "sky_based": lambda scenario: sky_based.calibrate,
    "hera_cal": _hera_cal,
    "hera_cal_smooth": partial(_smoothed, solver=hera.solve, reflections=False),
    "hera_cal_reflections": partial(_smoothed, solver=hera.solve),
    "hera_cal_skycal": partial(_smoothed, solver=hera_variants.skycal),
    "hera_cal_nucal": partial(_smoothed, solver=lambda problem: hera_variants.nucal(problem, hera.solve(problem))),
}
