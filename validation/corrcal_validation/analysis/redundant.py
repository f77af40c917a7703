"""Step 2: average redundant baselines."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from corrcal_validation.analysis.calibration import Integration
from corrcal_validation.gaps import window

_MOST_FLAGGED = 0.5  # of the power that the window passes, in a spectrum that is still used


class Average(NamedTuple):
    """The mean of those baselines of a group that have the same flags."""

    group: int
    vis: np.ndarray  # (N_freq,) in Jy
    variance: np.ndarray  # (N_freq,) infinite where flagged
    weight: float  # the inverse of the variance under the window


def average_redundant(integration: Integration) -> Iterator[Average]:
    """Yield one average for each group and pattern of flags.

    Redundant baselines differ a little, so a mean whose members or weights changed from channel to channel would have
    steps, which carry foregrounds to every delay. Each baseline therefore has one weight for the whole band, and
    baselines with other flags join the mean only after their gaps are inpainted.
    """
    has_data = np.isfinite(integration.variance)
    taper = window(has_data.shape[1]) ** 2
    shares = has_data @ taper / taper.sum()
    members: dict[tuple[int, bytes], list[int]] = {}
    for row in np.flatnonzero(shares >= 1 - _MOST_FLAGGED):
        members.setdefault((int(integration.groups[row]), has_data[row].tobytes()), []).append(int(row))
    for (group, _), rows in members.items():
        channels = has_data[rows[0]]
        variances = integration.variance[rows]
        weights = 1 / np.average(variances[:, channels], axis=1, weights=taper[channels])
        fractions = weights / weights.sum()
        yield Average(group, fractions @ integration.vis[rows] * channels, fractions**2 @ variances, weights.sum())
