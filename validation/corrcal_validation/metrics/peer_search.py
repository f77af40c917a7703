"""Finding hera_cal's best settings for one observation, with the truth as the judge."""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from corrcal_validation.methods import hera_smoothing
from corrcal_validation.methods.arrays import Problem, as_uvcal
from corrcal_validation.methods.hera_smoothing import STEADY, TERMS_AT_ONCE
from corrcal_validation.metrics.leaks import leakage
from corrcal_validation.simulation.truth import Truth

HERA_SECONDS = 1e4  # the time scale that HERA's pipeline smooths on
_FIRST_SCALE = 40.0  # MHz, at which the reflections' terms are compared
_WORTH_MORE = 0.85  # the terms are doubled, and so is the scale, for as long as that cuts a leakage to this share


class Setting(NamedTuple):
    terms: int
    scale_mhz: float
    seconds: float = STEADY

    def __str__(self) -> str:
        return f"{self.terms} reflections, {self.scale_mhz:g} MHz and {self.seconds:g} s"


class Trial(NamedTuple):
    uvcal: Any
    near: float
    far: float


Trials = dict[Setting, Trial]


def best(trials: Trials) -> tuple[Setting, Setting]:
    """Return the setting that leaks least near the horizon, and the one that leaks least far from it."""
    near, far = np.nan_to_num([trial[1:] for trial in trials.values()], nan=np.inf).argmin(axis=0)
    return list(trials)[near], list(trials)[far]


def _improves(trial: Trial, others: list[Trial]) -> bool:
    return bool((np.array(trial[1:]) < _WORTH_MORE * np.min([other[1:] for other in others], axis=0)).any())


class Search:
    """Tries smoothing and reflections on per-channel gains. Each setting is widened until that stops helping."""

    def __init__(self, problem: Problem, truth: Truth, scales_mhz: list[float], most_terms: int) -> None:
        self._problem = problem
        self._truth = truth
        self._scales = scales_mhz
        self._most_terms = most_terms
        self._runs: Iterator[np.ndarray] = hera_smoothing.more_reflections(problem, TERMS_AT_ONCE)
        self._unrefined: list[np.ndarray] = []
        self._refined = cache(lambda terms: hera_smoothing.fit_reflections(problem, terms))

    def _reflections(self, terms: int) -> np.ndarray | float:
        if terms < TERMS_AT_ONCE:
            return self._refined(terms) if terms else 1.0
        while len(self._unrefined) < terms // TERMS_AT_ONCE:
            self._unrefined.append(next(self._runs))
        return self._unrefined[terms // TERMS_AT_ONCE - 1]

    def tried(self, gains: np.ndarray, setting: Setting) -> Trial:
        reflections = self._reflections(setting.terms)
        smoothed = hera_smoothing.smooth(self._problem, gains, setting.scale_mhz, reflections, setting.seconds)
        uvcal = as_uvcal([(self._problem, smoothed)])
        return Trial(uvcal, *leakage(uvcal, self._truth)[:2])

    def over_scales(self, gains: np.ndarray, terms: int) -> Trials:
        """Try every scale in frequency, and wider ones while they help. Then try the shorter time scale at the best."""
        trials = {Setting(terms, scale): self.tried(gains, Setting(terms, scale)) for scale in self._scales}
        while len(trials) > 1 and _improves(list(trials.values())[-1], list(trials.values())[:-1]):
            wider = Setting(terms, 2 * list(trials)[-1].scale_mhz)
            trials[wider] = self.tried(gains, wider)
        quicker = {setting._replace(seconds=HERA_SECONDS) for setting in best(trials)}
        return trials | {setting: self.tried(gains, setting) for setting in sorted(quicker)}

    def over_terms(self, gains: np.ndarray) -> Trials:
        """Try three refined terms, and ever more unrefined ones. Then try every scale with the best number."""
        trials = {Setting(terms, _FIRST_SCALE): self.tried(gains, Setting(terms, _FIRST_SCALE)) for terms in (3, 24)}
        terms = 2 * TERMS_AT_ONCE
        while terms <= self._most_terms:
            trial = self.tried(gains, Setting(terms, _FIRST_SCALE))
            helps = _improves(trial, list(trials.values()))
            trials[Setting(terms, _FIRST_SCALE)] = trial
            if not helps:
                break
            terms *= 2
        return trials | self.over_scales(gains, best(trials)[0].terms)
