"""Bins of sidereal time, into which the integrations of any night fall.

The bins come in pairs, whose product gives the power. A pair takes turns at the same stretch of integrations, so its
two bins see nearly the same sky through independent noise.
"""

from typing import NamedTuple

import numpy as np

from corrcal.array.units import SIDEREAL_DAY
from corrcal.errors import InputError

_SAME_TIME = 0.004  # seconds, which is under the shortest cadence and far over the rounding of a Julian date
_FEW_BINS = 64  # up to which every step of the cadence has a bin of its own


def sidereal_seconds(lsts: np.ndarray | float) -> np.ndarray:
    """Return sidereal times in radians as ordinary seconds."""
    return np.asarray(lsts) / (2 * np.pi) * SIDEREAL_DAY


class Place(NamedTuple):
    """The bin that an integration joins, and how far it lies from that bin's own time."""

    bin: int
    step: int  # of the cadence, from the first sidereal time
    late: float  # seconds after the bin's own time


class Bins(NamedTuple):
    start: float  # the first sidereal time, in seconds
    cadence: float
    per_bin: int  # steps of the cadence
    pairs: np.ndarray  # the numbers of the pairs that hold data, in increasing order
    n_bins: int  # a last bin without a partner is kept for the filters in time

    @property
    def seconds(self) -> np.ndarray:
        """Each bin's time after the `start`."""
        middles = 2 * self.per_bin * self.pairs + self.per_bin - 1
        return np.asarray(self.cadence * np.add.outer(middles, [0, 1]).ravel()[: self.n_bins])

    def place_of(self, lst: float) -> Place | None:
        """Return where an integration at this sidereal time falls, or None if that is in no bin."""
        after = float((sidereal_seconds(lst) - self.start + self.cadence / 2) % SIDEREAL_DAY - self.cadence / 2)
        step = round(after / self.cadence)
        pair = np.flatnonzero(self.pairs == step // (2 * self.per_bin))
        if not len(pair) or 2 * pair[0] + step % 2 >= self.n_bins:
            return None
        number = int(2 * pair[0] + step % 2)
        return Place(number, step, after - self.seconds[number])


def bins_for(dates: list[np.ndarray], lsts: np.ndarray, longest: float) -> Bins:
    """Return the bins for some files' Julian dates and all their sidereal times.

    A pair spans at most the `longest` seconds, unless two integrations are already farther apart.
    """
    within_files = np.concatenate([np.diff(of_file) for of_file in dates])
    intervals = 86400 * (within_files if len(within_files) else np.diff(np.unique(np.concatenate(dates))))
    intervals = intervals[(intervals > _SAME_TIME) & (intervals < SIDEREAL_DAY / 2)]
    if not len(intervals):
        raise InputError(
            "there is no power spectrum: it multiplies neighbouring times of a night, so 'times' must be at least 2"
        )
    cadence = float(np.quantile(intervals, 0.5, method="lower"))
    seconds = np.sort(sidereal_seconds(lsts) % SIDEREAL_DAY)
    start = seconds[np.diff(seconds, prepend=seconds[-1] - SIDEREAL_DAY).argmax()]  # after the longest pause
    steps = np.unique(np.rint((seconds - start) % SIDEREAL_DAY / cadence).astype(int))
    per_bin = int(np.clip(longest / (2 * cadence), 1, -(-len(steps) // _FEW_BINS)))
    pairs = np.unique(steps // (2 * per_bin))
    ends_alone = steps[-1] % (2 * per_bin) == 0
    return Bins(float(start), cadence, per_bin, pairs, 2 * len(pairs) - int(ends_alone))
