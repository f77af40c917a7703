"""A scenario's trials: one channel each, with starts near the truth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal_validation.simulation.instrument import draw_gains, draw_noise, draw_starts
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.world import World, world_of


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


def simulate(scenario: Scenario, number: int) -> Trial:
    """Draw the position errors, gains, noise, starts and errors of flux of the trial with this number."""
    world = world_of(scenario, number)
    for_positions, for_gains, for_noise, for_starts, for_fluxes = np.random.default_rng(
        [scenario.seed, 1, number]
    ).spawn(5)
    groups, true_vis = world.perturbed(for_positions, scenario.position_error)
    gains = draw_gains(for_gains, len(groups.positions))
    sigma = float(np.abs(true_vis).mean() / scenario.snr)
    noise = sigma * draw_noise(for_noise, (scenario.noise_draws, len(true_vis)))
    starts = draw_starts(for_starts, gains, scenario.starts, scenario.start_amplitude_error, scenario.start_phase_error)
    return Trial(
        scenario, number, world, groups, true_vis, gains, sigma, np.repeat(noise, scenario.starts, axis=0),
        np.tile(starts, (scenario.noise_draws, 1)), for_fluxes.normal(1, scenario.flux_error, scenario.n_sources),
    )  # fmt: skip
