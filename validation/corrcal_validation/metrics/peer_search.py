"""Finding hera_cal's best settings for some observations, with the truth as the judge.

Each setting is widened until that stops helping, so that the best one does not lie at the edge of the search.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from corrcal_validation.methods import hera_smoothing
from corrcal_validation.methods.arrays import Problem, as_uvcal, problems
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
    edges_mhz: float = 0.0  # that are flagged at each end of the band
    each_time: bool = False  # whether the reflections are fitted at each time, and not to the times' mean

    def __str__(self) -> str:
        edges = f", with {self.edges_mhz:g} MHz of edges flagged" if self.edges_mhz else ""
        when = " at each time" if self.each_time else ""
        return f"{self.terms} reflections{when}, {self.scale_mhz:g} MHz and {self.seconds:g} s{edges}"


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


class Peer:
    """hera_cal on one night, whose reflections are fitted once for all the settings that share them."""

    def __init__(self, problem: Problem, truth: Truth) -> None:
        self._problem = problem
        self._truth = truth
        self._unrefined: dict[tuple[float, bool], tuple[Iterator[np.ndarray], list[np.ndarray]]] = {}
        self._refined: dict[tuple[float, bool, int], np.ndarray] = {}

    def _reflections(self, problem: Problem, setting: Setting) -> np.ndarray | float:
        if not setting.terms:
            return 1.0
        if setting.terms < TERMS_AT_ONCE:
            key = setting.edges_mhz, setting.each_time, setting.terms
            if key not in self._refined:
                self._refined[key] = hera_smoothing.fit_reflections(problem, setting.terms, setting.each_time)
            return self._refined[key]
        new_runs = hera_smoothing.more_reflections(problem, TERMS_AT_ONCE, setting.each_time)
        runs, fitted = self._unrefined.setdefault((setting.edges_mhz, setting.each_time), (new_runs, []))
        while len(fitted) < setting.terms // TERMS_AT_ONCE:
            fitted.append(next(runs))
        return fitted[setting.terms // TERMS_AT_ONCE - 1]

    def smoothed(self, gains: np.ndarray, setting: Setting) -> Any:
        """Return the UVCal that this setting makes of (N_times, N_freq, N_ant) per-channel gains."""
        problem = hera_smoothing.without_edges(self._problem, setting.edges_mhz)
        reflections = self._reflections(problem, setting)
        smoothed = hera_smoothing.smooth(problem, gains, setting.scale_mhz, reflections, setting.seconds)
        return as_uvcal([(problem, smoothed)])

    def tried(self, gains: np.ndarray, setting: Setting) -> Trial:
        uvcal = self.smoothed(gains, setting)
        return Trial(uvcal, *leakage(uvcal, self._truth)[:2])


def told_of_interference(truth: Truth, uvdata: Any = None) -> Problem:
    """Return a night of one feed as hera_cal gets it: with flags on every channel that holds a transmitter."""
    (problem,) = problems(truth.uvdata if uvdata is None else uvdata, truth.catalog, truth.beam)
    assert truth.spoiled is not None
    return problem._replace(good=problem.good & ~truth.spoiled[..., None])


def over_nights(nights: Sequence[Callable[[Setting], Trial]], setting: Setting) -> Trial:
    """Try a setting on several nights. Return the geometric means of their leakages, with the first night's gains."""
    trials = [tried(setting) for tried in nights]
    return Trial(trials[0].uvcal, *np.exp(np.log([trial[1:] for trial in trials]).mean(axis=0)))


class Limits(NamedTuple):
    """Where a search begins, and how far it may go."""

    scales_mhz: list[float]
    most_terms: int
    edges_mhz: list[float]
    each_time: bool = False  # whether reflections are also tried at each time


def over_scales(tried: Callable[[Setting], Trial], limits: Limits, setting: Setting) -> Trials:
    """Try every scale in frequency, and wider ones while they help. Then try the shorter time scale at the best."""
    trials = {other: tried(other) for other in (setting._replace(scale_mhz=scale) for scale in limits.scales_mhz)}
    while len(trials) > 1 and _improves(list(trials.values())[-1], list(trials.values())[:-1]):
        wider = setting._replace(scale_mhz=2 * list(trials)[-1].scale_mhz)
        trials[wider] = tried(wider)
    quicker = {setting._replace(seconds=HERA_SECONDS) for setting in best(trials)}
    return trials | {setting: tried(setting) for setting in sorted(quicker)}


def without_reflections(tried: Callable[[Setting], Trial], limits: Limits) -> Trials:
    """Try every scale with every width of flagged edges."""
    searches = (over_scales(tried, limits, Setting(0, 0, edges_mhz=edges)) for edges in limits.edges_mhz)
    return reduce(or_, searches)


def with_reflections(tried: Callable[[Setting], Trial], limits: Limits) -> Trials:
    """Try every width of flagged edges, then ever more reflections at the best widths, and then every scale."""
    first = [Setting(TERMS_AT_ONCE, _FIRST_SCALE, edges_mhz=edges) for edges in limits.edges_mhz]
    trials = {setting: tried(setting) for setting in first}
    starts = list(dict.fromkeys(best(trials)))
    starts += [start._replace(each_time=True) for start in starts if limits.each_time]
    for start in starts:
        of_terms = {start: trials.get(start) or tried(start), start._replace(terms=3): tried(start._replace(terms=3))}
        more = start._replace(terms=2 * start.terms)
        while more.terms <= limits.most_terms:
            trial = tried(more)
            helps = _improves(trial, list(of_terms.values()))
            of_terms[more] = trial
            if not helps:
                break
            more = more._replace(terms=2 * more.terms)
        trials |= of_terms | over_scales(tried, limits, best(of_terms)[0])
    return trials
