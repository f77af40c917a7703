"""Where the excess of χ² lies, and what that suggests."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from corrcal.array.windows import known_median, quantile
from corrcal.flags.statistics import chi2_limit
from corrcal.flags.wording import named_antennas
from corrcal.records.arrays import FEED, TIME, array
from corrcal.records.calibration import GainQuality, Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.records.reasons import Reason
from corrcal.terms.excess.delays import FEWEST_CHANNELS, NARROWEST, Zone
from corrcal.terms.solution import TermSolution

_HIGH = 1.25  # χ² per degree of freedom
_FEW = 0.2  # of the antennas
_STANDS_OUT = 3.0  # times the median antenna's excess
_WORTH_NAMING = 1 / 3  # of the excess
_CAUSES = {
    Zone.WITHIN: ("within the horizon", "unequal beams or errors in the positions", "--dishes measures them"),
    Zone.NEAR: ("at the horizon and just beyond it", "mutual coupling", "--coupling removes it"),
    Zone.FAR: ("in steady peaks at long delays", "crosstalk", "--coupling removes it"),
    Zone.EVERYWHERE: ("evenly at all delays", "a wrong noise level", "check nsample, or try --noise differences"),
}


def is_high(quality: GainQuality) -> bool:
    """Return whether the median χ² is high, by more than chance gives."""
    chi2 = known_median(quality.chi2[quality.solved])
    return bool(chi2 > np.fmax(_HIGH, chi2_limit(quality.degrees_of_freedom[quality.solved].sum())))


def _which_antennas(quality: GainQuality) -> str:
    chi2 = np.where(quality.reason == Reason.SOLVED, quality.antenna_chi2, np.nan)
    excess = np.fmax.reduce(quantile(np.moveaxis(chi2, 3, 1).reshape(len(chi2), chi2.shape[3], -1)), axis=1) - 1
    stands_out = excess > _STANDS_OUT * max(known_median(excess), _HIGH - 1)
    if 0 < stands_out.sum() <= _FEW * np.isfinite(excess).sum():
        return f"It is greatest in {named_antennas(quality.antenna_numbers[stands_out])}, which you might exclude"
    return "All the antennas share it"


def _likely_zones(excess: np.ndarray) -> list[Zone]:
    """Return the zones whose causes are worth naming, with the greatest first."""
    return [Zone(zone) for zone in np.argsort(-excess) if excess[zone] > _WORTH_NAMING * excess.sum()]


@dataclass(eq=False)
class Solution(TermSolution):
    """`corrcal.Quality` says what the array means."""

    excess_chi2: np.ndarray = array(np.float32, np.nan, TIME, len(Zone), FEED)

    def findings(self, solutions: Solutions) -> Iterator[Finding]:
        quality = solutions.quality
        if not is_high(quality):
            return
        excess = np.array([known_median(self.excess_chi2[:, zone]) for zone in Zone])
        zones = _likely_zones(np.nan_to_num(excess))
        where = "lies " + ". Some lies ".join("{}, which suggests {}: {}".format(*_CAUSES[zone]) for zone in zones)
        if not zones:
            where = (
                f"has no cause that these data can show. That needs {NARROWEST / 1e6:.0f} MHz and {FEWEST_CHANNELS} "
                "channels, most of them unflagged, and delays that reach well past the horizon"
            )
        chi2 = known_median(quality.chi2[quality.solved])
        message = f"χ²/DoF is {chi2:.3g}, and its excess over the noise {where}. {_which_antennas(quality)}"
        yield Finding(f"excess_{zones[0].name.lower() if zones else 'unexplained'}", Severity.NOTE, message)
