"""Averaging redundant baselines."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from corrcal.spectrum.transform import window

_MOST_FLAGGED = 0.5  # of the power that the window passes, in a spectrum that is still used


class Average(NamedTuple):
    """The mean of those baselines of a group that have the same flags."""

    group: int
    vis: np.ndarray  # (N_freq,) in Jy
    variance: np.ndarray  # (N_freq,) infinite where flagged
    weight: float  # the inverse of the variance under the window


def average_redundant(groups: np.ndarray, vis: np.ndarray, variance: np.ndarray) -> Iterator[Average]:
    """Yield one average for each group and pattern of flags, of (N_bl, N_freq) samples in these (N_bl,) groups.

    Redundant baselines differ a little, so a mean whose members or weights changed from channel to channel would have
    steps, which carry foregrounds to every delay. Each baseline therefore has one weight for the whole band, and
    baselines with other flags join the mean only after their gaps are inpainted.
    """
    has_data = np.isfinite(variance)
    taper = window(has_data.shape[1]) ** 2
    shares = has_data @ taper / taper.sum()
    members: dict[tuple[int, bytes], list[int]] = {}
    for row in np.flatnonzero(shares >= 1 - _MOST_FLAGGED):
        members.setdefault((int(groups[row]), has_data[row].tobytes()), []).append(int(row))
    for (group, _), rows in members.items():
        channels = has_data[rows[0]]
        variances = variance[rows]
        weights = 1 / np.average(variances[:, channels], axis=1, weights=taper[channels])
        fractions = weights / weights.sum()
        yield Average(group, fractions @ vis[rows] * channels, fractions**2 @ variances, weights.sum())
