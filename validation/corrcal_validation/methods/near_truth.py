"""The paper's experiments: a scenario's trials solved from their starts, on arrays, by the solver that it names."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from corrcal import SkyCovariance, solve
from corrcal.array.degeneracies import idealised
from corrcal.array.groups import Groups
from corrcal.sky.beam import Beam, hemisphere
from corrcal.sky.expansion import Expansion, needed_terms
from corrcal.sky.fringes import height_phases
from corrcal_validation.methods import hera
from corrcal_validation.simulation.skies import Sky
from corrcal_validation.simulation.trials import Batch, Trial, simulate

_MODEL_ACCURACY = 0.01  # of the noise


class Solved(NamedTuple):
    """A trial and its solutions. Each array has a row for each draw of noise and start."""

    trial: Trial
    gains: np.ndarray
    converged: np.ndarray
    n_evaluations: np.ndarray
    nll: np.ndarray


def model_covariance(
    groups: Groups,
    sky: Sky,
    dish: float,
    frequency: float,
    sources: tuple[np.ndarray, np.ndarray],
    n_modes: int,
    snr: float,
) -> SkyCovariance:
    """Return the paper's model of one channel: the given sources and the true diffuse spectrum, but no other sources.

    `sources` holds their (N, 3) directions and (N,) apparent Stokes I in Jy. `dish` is in metres and `frequency` in
    hertz. The signal-to-noise `snr` sets how accurate the model's series must be.
    """
    directions, areas = hemisphere()
    squared_beam = _squared_beam(dish, frequency) * areas
    variance = 0.25 * sky.spectrum.variance(groups.lengths, frequency, squared_beam.sum())
    power = np.concatenate([squared_beam / squared_beam.sum() * np.median(variance), (0.5 * sources[1]) ** 2])
    expansion = Expansion(
        groups, needed_terms(groups, frequency, np.vstack([directions, sources[0]]), power, _MODEL_ACCURACY / snr)
    )
    modes = expansion.modes(expansion.moments(directions, squared_beam), frequency, n_modes)
    return expansion.covariance(frequency, sources[0], 0.5 * sources[1], variance, modes)


@lru_cache(8)
def _squared_beam(dish: float, frequency: float) -> np.ndarray:
    return Beam(dish).power(hemisphere()[0], np.array([frequency]))[0] ** 2


class Knowledge(NamedTuple):
    """What CorrCal's model is built from."""

    groups: Groups
    directions: np.ndarray  # of the modelled sources
    flux: np.ndarray  # their apparent Stokes I


def knowledge_of(trial: Trial) -> Knowledge:
    """Return the array and the sources as a trial's method is told them, with their errors of flux."""
    scenario = trial.scenario
    world = trial.world
    directions, flux = (values[: scenario.n_sources] for values in world.ranked_sources)
    groups = idealised(world.groups) if scenario.method == "ideal_positions" else trial.groups
    return Knowledge(groups, directions, flux * trial.flux_factors[: len(flux)])


def model_of(trial: Trial, known: Knowledge | None = None) -> SkyCovariance:
    """Return CorrCal's model of a trial, from what its method is told or else from `known`."""
    scenario = trial.scenario
    world = trial.world
    groups, directions, flux = known or knowledge_of(trial)
    return model_covariance(
        groups, world.sky, world.dish, world.frequency, (directions, flux), scenario.n_modes, scenario.snr
    )


def with_corrcal(trial: Trial, known: Knowledge | None = None) -> Solved:
    """Solve a trial with CorrCal from each of its starts. `known` replaces what the method is told."""
    heights = height_phases(trial.groups.positions, trial.world.frequency)
    solution = solve(
        model_of(trial, known),
        trial.vis,
        trial.variance,
        trial.starts / heights,
        trial.groups.positions,
        method="paper" if trial.scenario.method == "conjugate_gradient" else "lbfgs",
    )
    return Solved(trial, solution.gains * heights, solution.converged, solution.n_evaluations, solution.nll)


def _with_hera_cal(trials: list[Trial]) -> list[Solved]:
    """Solve all the trials with omnical in one call, since hera_cal's cost is mostly for each call."""
    groups = trials[0].world.groups
    rows = len(trials[0].starts)
    heights = height_phases(groups.positions, trials[0].world.frequency)
    level = heights[groups.ant1] * heights[groups.ant2].conj()
    gains, converged, iterations = hera.omnical(
        groups,
        np.vstack([trial.vis for trial in trials]),
        np.repeat([trial.variance for trial in trials], rows, axis=0),
        np.vstack([trial.starts for trial in trials]) / heights,
        np.repeat([groups.total(trial.true_vis * level) / groups.sizes for trial in trials], rows, axis=0),
    )
    parts = (
        np.split(values, len(trials))
        for values in (gains * heights, converged, iterations, np.full(len(gains), np.nan))
    )
    return [Solved(trial, *values) for trial, *values in zip(trials, *parts, strict=True)]


def solve_batch(batch: Batch) -> list[Solved]:
    """Simulate a batch's trials, and solve them with the scenario's method."""
    trials = [simulate(batch.scenario, number) for number in batch.trials]
    return _with_hera_cal(trials) if batch.scenario.method == "hera_cal" else [with_corrcal(trial) for trial in trials]
