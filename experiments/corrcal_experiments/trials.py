"""Simulating, calibrating and judging a scenario's trials."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from corrcal.core.covariance import SkyCovariance
from corrcal.core.solver import solve
from corrcal.model.fringes import height_phases
from corrcal.model.groups import Groups
from corrcal.model.units import ARCMINUTE
from corrcal_experiments.scenario import Scenario
from corrcal_experiments.world import World, model_covariance, world_of
from corrcal_validation import peers, statistics
from corrcal_validation.alignment import Aligned, align, without
from corrcal_validation.instrument import draw_gains, draw_noise, draw_starts


class Batch(NamedTuple):
    """Some of a scenario's trials. A trial's draws depend on the seed and its number, and on nothing else."""

    scenario: Scenario
    trials: range


@dataclass(frozen=True, eq=False)
class Trial:
    """Arrays with a leading axis have a row for each draw of noise and, within it, each start."""

    scenario: Scenario
    number: int
    world: World
    groups: Groups  # with the true positions
    true_vis: np.ndarray
    true_gains: np.ndarray
    sigma: float
    noise: np.ndarray  # added before the gains
    starts: np.ndarray
    flux_factors: np.ndarray  # by which the model gets each source wrong

    @property
    def gain_products(self) -> np.ndarray:
        return self.true_gains[self.groups.ant1] * self.true_gains[self.groups.ant2].conj()

    @property
    def vis(self) -> np.ndarray:
        return self.gain_products * (self.true_vis + self.noise)

    @property
    def variance(self) -> np.ndarray:
        return np.abs(self.gain_products * self.sigma) ** 2

    def model(self) -> SkyCovariance:
        scenario, world = self.scenario, self.world
        directions, flux = (values[: scenario.n_sources] for values in world.ranked_sources)
        groups = world.groups if scenario.method == "ideal_positions" else self.groups
        sources = directions, flux * self.flux_factors[: len(flux)]
        return model_covariance(groups, world.sky, world.dish, world.frequency, sources, scenario.n_modes, scenario.snr)


class Solved(NamedTuple):
    trial: Trial
    gains: np.ndarray
    converged: np.ndarray
    n_evaluations: np.ndarray
    nll: np.ndarray

    def aligned(self) -> Aligned:
        return align(self.gains, self.trial.true_gains, self.trial.groups, self.trial.world.frequency)

    def calibration_errors(self, aligned: Aligned) -> np.ndarray:
        """Calibrated visibilities less the noisy ones before any gains."""
        trial, groups = self.trial, self.trial.groups
        ratio = trial.true_gains / aligned.gains
        return (ratio[:, groups.ant1] * ratio[:, groups.ant2].conj() - 1) * (trial.true_vis + trial.noise)


def simulate(scenario: Scenario, number: int) -> Trial:
    world = world_of(scenario, number)
    for_positions, for_gains, for_noise, for_starts, for_fluxes = np.random.default_rng(
        [scenario.seed, 1, number]
    ).spawn(5)
    groups, true_vis = world.perturbed(for_positions, scenario.position_error)
    gains, sigma = draw_gains(for_gains, len(groups.positions)), float(np.abs(true_vis).mean() / scenario.snr)
    noise = sigma * draw_noise(for_noise, (scenario.noise_draws, len(true_vis)))
    starts = draw_starts(for_starts, gains, scenario.starts, scenario.start_amplitude_error, scenario.start_phase_error)
    return Trial(
        scenario, number, world, groups, true_vis, gains, sigma, np.repeat(noise, scenario.starts, axis=0),
        np.tile(starts, (scenario.noise_draws, 1)), for_fluxes.normal(1, scenario.flux_error, scenario.n_sources),
    )  # fmt: skip


def _with_corrcal(trial: Trial) -> Solved:
    heights = height_phases(trial.groups.positions, trial.world.frequency)
    solution = solve(
        trial.model(),
        trial.vis,
        trial.variance,
        trial.starts / heights,
        trial.groups.positions,
        method="paper" if trial.scenario.method == "conjugate_gradient" else "lbfgs",
    )
    return Solved(trial, solution.gains * heights, solution.converged, solution.n_evaluations, solution.nll)


def _with_hera_cal(trials: list[Trial]) -> list[Solved]:
    """One call for all the trials, since hera_cal's cost is mostly per call."""
    groups, rows = trials[0].world.groups, len(trials[0].starts)
    heights = height_phases(groups.positions, trials[0].world.frequency)
    level = heights[groups.ant1] * heights[groups.ant2].conj()
    gains, converged, iterations = peers.omnical(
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
    trials = [simulate(batch.scenario, number) for number in batch.trials]
    return _with_hera_cal(trials) if batch.scenario.method == "hera_cal" else [_with_corrcal(trial) for trial in trials]


def _columns(solved: Solved) -> dict[str, np.ndarray]:
    trial, aligned = solved.trial, solved.aligned()
    groups, truth, rows = trial.groups, trial.true_gains, np.arange(len(solved.gains))
    phase = np.angle(truth / aligned.gains)
    offsets = (groups.positions - trial.world.groups.positions)[:, :2]
    scatter_dof = statistics.redundant_dof(groups)
    return {
        "trial": np.full(len(rows), trial.number),
        "noise_draw": rows // trial.scenario.starts,
        "start": rows % trial.scenario.starts,
        "converged": solved.converged,
        "n_evaluations": solved.n_evaluations,
        "nll": solved.nll,
        "gain_error": np.sqrt((np.abs(aligned.gains / truth - 1) ** 2).mean(axis=1)),
        "amplitude_error": (np.abs(truth) - np.abs(aligned.gains)).std(axis=1),
        "phase_error": phase.std(axis=1),
        "phase_error_less_offsets": without(
            phase, np.column_stack([np.ones(len(truth)), groups.positions[:, :2], offsets])
        ).std(axis=1),
        "flux_scale": aligned.scale,
        "pointing_east_arcmin": aligned.pointing[:, 0] / ARCMINUTE,
        "pointing_north_arcmin": aligned.pointing[:, 1] / ARCMINUTE,
        "pointing_error_arcmin": np.hypot(*aligned.pointing.T) / ARCMINUTE,
        "chi2_per_dof": statistics.chi2(solved.calibration_errors(aligned) + trial.noise, trial.sigma**2)
        / statistics.calibrated_dof(groups),
        "noise_chi2_per_dof": statistics.chi2(trial.noise, trial.sigma**2) / (2 * len(groups.ant1)),
        "redundant_chi2_per_dof": statistics.redundant_chi2(groups, solved.gains, trial.vis, trial.variance)
        / (scatter_dof if scatter_dof > 0 else np.nan),
    }


def metrics(solutions: list[Solved]) -> pd.DataFrame:
    """A row for each solve, converged or not. docs/sweeps.md defines the columns."""
    pieces = [_columns(solved) for solved in solutions]
    return pd.DataFrame({name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]})
