"""Solved channels: what fitting gives to judging."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrcal.core.assessment import Assessment
from corrcal.core.solver import Solution


class Start(NamedTuple):
    gains: np.ndarray  # (N_freq, N_ant), never zero
    given: np.ndarray  # (N_freq,) whether the channel starts from the user's gains
    match: tuple[float, float]  # how well the known sky fits the data, and fits their conjugate


class Fit(NamedTuple):
    """One channel's solve."""

    solution: Solution
    assessment: Assessment
    power: float  # mean of |d|²/σ²
    n_samples: int
    correlation: float  # with the known sky; NaN if there is none

    @property
    def dof(self) -> float:
        return float(self.assessment.antenna_dof.sum() / 2)

    @property
    def chi2(self) -> float:
        """Per degree of freedom."""
        return float(self.assessment.antenna_chi2.sum() / 2 / self.dof) if self.dof >= 1 else np.nan

    @property
    def misfit(self) -> float:
        """χ² in excess of the noise's, as a share of what unrelated baselines would give."""
        return (self.chi2 - 1) / max(self.power - 1, 1e-30)


@dataclass(frozen=True, eq=False)
class BandFit:
    """Some or all channels of one feed in a chunk."""

    start: Start
    fits: Mapping[int, Fit]
    excess: np.ndarray  # for each channel, its groups' unknown power over the model's

    @property
    def nll(self) -> float:
        return sum(fit.solution.nll for fit in self.fits.values())
