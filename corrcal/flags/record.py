"""The one record that every rule adds to. It alone knows which reason wins, and what `--keep` switches off."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason, Rules

# A gain that has several reasons gets the first of these, so that a cause is named and not one of its symptoms.
PRECEDENCE = (
    Reason.EXCLUDED,
    Reason.FAILED,
    Reason.NO_DATA,
    Reason.CROSS_WIRED,
    Reason.DEAD,
    Reason.INTERFERENCE,
    Reason.BAD_FIT,
    Reason.NON_REDUNDANT,
    Reason.UNCONVERGED,
    Reason.UNCONSTRAINED,
    Reason.WEAK_SIGNAL,
    Reason.SKY_MISMATCH,
    Reason.AMPLITUDE_JUMP,
    Reason.NOT_SMOOTH,
    Reason.SOLVED,
)
_RANKS = np.argsort(PRECEDENCE).astype(np.uint8)


class Verdict(NamedTuple):
    """What a rule would flag, and why. The mask broadcasts to the shape of the flags."""

    mask: np.ndarray
    reason: Reason


@dataclass(frozen=True, eq=False)
class Flags:
    """The `Reason` of each gain, in an array of any shape, and the reasons for which nothing is to be flagged."""

    reason: np.ndarray
    overruled: Rules = frozenset()

    @classmethod
    def none(cls, shape: tuple[int, ...], overruled: Rules = frozenset()) -> "Flags":
        """Return a record of this shape in which nothing is flagged."""
        return cls(np.full(shape, Reason.SOLVED, np.uint8), overruled)

    @property
    def mask(self) -> np.ndarray:
        """Whether each gain is flagged, for whatever reason."""
        return np.asarray(self.reason != Reason.SOLVED)

    def add(self, *verdicts: Verdict) -> "Flags":
        """Return the record with these verdicts in it. Their order does not matter."""
        reason = self.reason
        for mask, why in verdicts:
            if why not in self.overruled and np.any(mask):
                reason = np.where(mask & (_RANKS[reason] > _RANKS[why]), np.uint8(why), reason)
        return replace(self, reason=reason)


def flagged(solutions: Solutions, *verdicts: Verdict) -> Solutions:
    """Return the solutions with these verdicts added. A mask may mark single gains, or whole solves."""
    return solutions.with_reasons(Flags(solutions.quality.reason, solutions.overruled).add(*verdicts).reason)
