"""Step 4: stack the nights at each sidereal time. A stack holds only sums, so its size does not grow with them."""

from typing import NamedTuple

import numpy as np

from corrcal_validation.analysis.survey import Survey


class Stacked(NamedTuple):
    """The mean over nights and redundant baselines."""

    streams: np.ndarray  # (N_times, N_feeds, N_groups, N_streams, N_freq) in Jy
    weights: np.ndarray  # (N_times, N_feeds, N_groups) inverse variances, which are zero where there are no data


class Sums:
    """Weighted sums of inpainted spectra. Each spectrum has one weight, which keeps the foregrounds smooth."""

    def __init__(self, survey: Survey, n_streams: int) -> None:
        self._weights = np.zeros((len(survey.seconds), survey.n_feeds, len(survey.groups)))
        self._totals = np.zeros((*self._weights.shape, n_streams, len(survey.frequencies)), complex)

    def add(self, time: int, feed: int, group: int, streams: np.ndarray, weight: float) -> None:
        self._totals[time, feed, group] += weight * streams
        self._weights[time, feed, group] += weight

    def mean(self) -> Stacked:
        divisor = np.where(self._weights > 0, self._weights, 1)
        return Stacked(self._totals / divisor[..., None, None], self._weights.copy())
