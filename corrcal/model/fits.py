"""Solved channels: what fitting gives to judging."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from corrcal.core.assessment import Assessment
from corrcal.core.solver import Solution


class Start(NamedTuple):
    gains: np.ndarray  # (N_freq, N_ant), never zero
    given: np.ndarray  # (N_freq,) whether the channel starts from the user's gains
    warm: np.ndarray | None = None  # (N_freq, N_ant) whether the gain is that of the integration before


@dataclass(frozen=True, eq=False)
class Fit:
    """One channel's solve."""

    solution: Solution
    assessment: Assessment
    power: float  # mean of |d|²/σ²
    n_samples: int
    correlation: float  # with the known sky; NaN if there is none
    sky_ratio: float  # how much of the known sky the calibrated data hold
    sky_chi2: float  # per degree of freedom, about the known sky

    @cached_property
    def dof(self) -> float:
        return float(self.assessment.antenna_dof.sum() / 2)

    @cached_property
    def chi2(self) -> float:
        """Per degree of freedom."""
        return float(self.assessment.antenna_chi2.sum() / 2 / self.dof) if self.dof >= 1 else np.nan

    @property
    def misfit(self) -> float:
        """χ² in excess of the noise's, as a share of what unrelated baselines would give."""
        return (self.chi2 - 1) / max(self.power - 1, 1e-30)


@dataclass(frozen=True, eq=False)
class BandFit:
    """Some or all channels of one feed in a block."""

    start: Start
    fits: Mapping[int, Fit]
    excess: np.ndarray  # for each channel, its groups' unknown power over the model's

    @property
    def nll(self) -> float:
        return sum(fit.solution.nll for fit in self.fits.values())


class AntennaFits(NamedTuple):
    """How each antenna fares in each channel: (N_freq, N_ant), and NaN where that is not known."""

    signal: np.ndarray  # squared signal-to-noise of its fitted visibilities
    chi2: np.ndarray  # per degree of freedom
    dof: np.ndarray


class SkyCheck(NamedTuple):
    """Whether the data show the known sky, beyond its brightest source, which any sky matches at some pointing."""

    remainder: float  # the correlation without that source; NaN if neither shows anything else
    possible: float  # the most that it can be, given how much of the data's power the known sky has
    mirrored: float  # the same for the conjugate of the data, if the first is low
    mirrored_whole: float  # and with that source
    turn: float  # seconds by which the sky must turn under the beam to fit best
    turn_gain: float  # the share of the unexplained power that this explains
