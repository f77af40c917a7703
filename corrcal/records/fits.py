"""Solved channels: what fitting gives to judging."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from corrcal.core.kernels.records import Assessments, Solves, no_assessments, no_solves

GIVEN_PRIOR = 0.05  # the width of the prior that holds a solve near the user's gains, in ln|g| and radians rms


class Start(NamedTuple):
    """Where each channel's solve begins, and where its priors are centred."""

    gains: np.ndarray  # (N_freq, N_ant), never zero
    given: np.ndarray  # (N_freq,) whether the channel starts from the user's gains
    warm: np.ndarray | None = None  # (N_freq, N_ant) whether the gain is that of the integration before


class SkyMatch(NamedTuple):
    """How each channel's calibrated data compare with the known sky. All are NaN if there is none."""

    correlation: np.ndarray
    ratio: np.ndarray  # how much of the known sky the data hold
    chi2: np.ndarray  # per degree of freedom, about the known sky
    n_groups: np.ndarray  # on which the two were compared


@dataclass(frozen=True, eq=False)
class Fits:
    """The solves of one feed in a block. Every array starts with the channels, of which only the `fitted` count."""

    fitted: np.ndarray
    start: Start
    excess: np.ndarray  # the factors on each channel's unknown sky, as `Field.excess_power` gives them
    solves: Solves
    assessments: Assessments
    sky: SkyMatch
    curvature: np.ndarray  # the last solve's Hessian among the soft directions, which the next may reuse; or empty

    @classmethod
    def unsolved(cls, start: Start, excess: np.ndarray, n_baselines: int) -> "Fits":
        """Return fits in which no channel has been solved, and the gains are those of the `start`."""
        n_channels, n_antennas = start.gains.shape
        return cls(
            fitted=np.zeros(n_channels, bool),
            start=start,
            excess=excess,
            solves=no_solves(start.gains),
            assessments=no_assessments(n_channels, n_antennas, n_baselines),
            sky=SkyMatch(*np.full((4, n_channels), np.nan)),
            curvature=np.zeros((0, 0)),
        )

    def updated(self, other: "Fits", taken: np.ndarray) -> "Fits":
        """Return these fits, with the channels that are marked as `taken` from the `other` ones."""
        if not taken.any():
            return self
        rows = np.flatnonzero(taken)

        def merged(current: np.ndarray, others: np.ndarray) -> np.ndarray:
            values = current.copy()
            values[rows] = others[rows]
            return values

        return Fits(
            fitted=self.fitted | taken,
            start=self.start._replace(gains=merged(self.start.gains, other.start.gains)),
            excess=merged(self.excess, other.excess),
            solves=Solves(*map(merged, self.solves, other.solves)),
            assessments=Assessments(*map(merged, self.assessments, other.assessments)),
            sky=SkyMatch(*map(merged, self.sky, other.sky)),
            curvature=other.curvature,
        )

    @cached_property
    def dof(self) -> np.ndarray:
        """Each channel's degrees of freedom. Every baseline stands in two antennas' sums."""
        return np.asarray(self.assessments.antenna_dof.sum(axis=1) / 2)

    @cached_property
    def chi2(self) -> np.ndarray:
        """Each channel's χ² per degree of freedom, which is NaN without any."""
        return np.asarray(self.assessments.antenna_chi2.sum(axis=1) / 2 / np.where(self.dof >= 1, self.dof, np.nan))

    @property
    def misfit(self) -> np.ndarray:
        """χ² in excess of the noise's, as a share of what unrelated baselines would give."""
        return np.asarray((self.chi2 - 1) / np.maximum(self.assessments.power - 1, 1e-30))

    @property
    def total_nll(self) -> float:
        return float(self.solves.nll[self.fitted].sum())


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
