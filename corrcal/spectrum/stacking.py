"""Stacking the nights at each sidereal time. A stack holds only sums, so its size does not grow with them."""

from typing import NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.spectrum.probes import DATA, N_STREAMS
from corrcal.spectrum.survey import Survey

_MOST_BYTES = 3e9  # of a stack, of which the later steps hold about four copies


class Stacked(NamedTuple):
    """The mean over nights and redundant baselines."""

    streams: np.ndarray  # (N_times, N_feeds, N_groups, N_streams, N_freq) in Jy
    weights: np.ndarray  # (N_times, N_feeds, N_groups) inverse variances, which are zero where there are no data


class Sums:
    """Weighted sums of inpainted spectra. Each spectrum has one weight, which keeps the foregrounds smooth."""

    def __init__(self, survey: Survey) -> None:
        cells = len(survey.seconds), len(survey.polarizations), len(survey.vectors)
        n_channels = len(survey.frequencies)
        n_bytes = 16.0 * np.prod(cells) * N_STREAMS * n_channels
        if n_bytes > _MOST_BYTES:
            raise InputError(
                f"{cells[0]} sidereal times, {cells[2]} groups of baselines and {n_channels} channels make a stack of "
                f"{n_bytes / 1e9:.0f} GB, and the limit is {_MOST_BYTES / 1e9:.0f}: choose fewer --channels, a shorter "
                "--max-baseline, or fewer hours"
            )
        self._totals = np.zeros((*cells, N_STREAMS, n_channels), complex)
        self._weights = np.zeros((2, *cells))  # of each half of the nights
        self._data = np.zeros((2, *cells, n_channels), complex)

    def add(self, cell: tuple[int, int, int], half: int, streams: np.ndarray, weight: float) -> None:
        """Add (N_streams, N_freq) spectra to the `cell` of a time, a feed and a group."""
        self._totals[cell] += weight * streams
        self._data[half, *cell] += weight * streams[DATA]
        self._weights[half, *cell] += weight

    def mean(self) -> Stacked:
        """Return the means, and after them the halves' difference, which is scaled to have the data's noise."""
        first, second = self._weights[..., None]
        total = np.where(first + second > 0, first + second, 1)
        both = np.sqrt(first * second)
        difference = (second * self._data[0] - first * self._data[1]) / np.where(both > 0, both, np.inf)
        streams = np.concatenate([self._totals, difference[..., None, :]], axis=3)
        streams /= total[..., None]
        return Stacked(streams, self._weights.sum(axis=0))
