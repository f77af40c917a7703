"""The same trials with one thing broken on purpose. A claim that survives that has shown nothing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from corrcal_validation.methods.near_truth import Solved, knowledge_of, with_corrcal
from corrcal_validation.simulation.trials import Trial

JUNK_SOURCES = "junk sources"
NO_SOURCES = "no sources"
WRONG_POSITIONS = "wrong position errors"
DOUBLED_NOISE = "twice the stated noise variance"
UNCONVERGED = "unconverged solve"
CONJUGATED = "conjugated gains"
DOUBLED_SKY = "a sky twice as bright as its model"
_SPREAD = 0.07  # rms direction cosine of the junk: as far from the zenith as a 14 m dish's brightest sources


def junk_directions(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return (count, 3) east-north-up unit vectors near the zenith, which match no real source."""
    plane = rng.normal(0, _SPREAD, (count, 2))
    return np.column_stack([plane, np.sqrt(1 - (plane**2).sum(axis=1))])


def _rng(trial: Trial) -> np.random.Generator:
    return np.random.default_rng([trial.scenario.seed, 12, trial.number])


def _junk_sources(solved: Solved) -> Solved:
    known = knowledge_of(solved.trial)
    return with_corrcal(solved.trial, known._replace(directions=junk_directions(_rng(solved.trial), len(known.flux))))


def _no_sources(solved: Solved) -> Solved:
    known = knowledge_of(solved.trial)
    return with_corrcal(solved.trial, known._replace(directions=known.directions[:0], flux=known.flux[:0]))


def _wrong_positions(solved: Solved) -> Solved:
    """Each antenna is given another's error."""
    trial = solved.trial
    ideal = solved.trial.world.groups.positions
    groups = replace(trial.groups, positions=ideal + _rng(trial).permutation(trial.groups.positions - ideal))
    return with_corrcal(trial, knowledge_of(trial)._replace(groups=groups))


# Each takes a sound solve, and gives the broken one.
CONTROLS: dict[str, Callable[[Solved], Solved]] = {
    JUNK_SOURCES: _junk_sources,
    NO_SOURCES: _no_sources,
    WRONG_POSITIONS: _wrong_positions,
    DOUBLED_NOISE: lambda solved: with_corrcal(replace(solved.trial, noise=np.sqrt(2) * solved.trial.noise)),
    DOUBLED_SKY: lambda solved: with_corrcal(replace(solved.trial, true_vis=2 * solved.trial.true_vis)),
    UNCONVERGED: lambda solved: solved._replace(gains=solved.trial.starts),
    CONJUGATED: lambda solved: solved._replace(gains=solved.gains.conj()),
}
