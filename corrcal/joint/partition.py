"""Dividing channels into bands, and times into spans, that are solved together."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from corrcal.joint.spectra import Grid

_WIDE_GAP, _WIDE_GAP_CHANNELS = 5e6, 8  # a gap of so many hertz and channels says nothing of one side to the other
_EVEN = 0.01  # of a channel, by which one may miss its place on the grid
_MOST_CHANNELS = 2048  # in a band: its matrices cost the cube of this


class Band(NamedTuple):
    channels: np.ndarray  # places in the run, in increasing order of frequency
    grid: Grid


def _band(channels: np.ndarray, frequencies: np.ndarray, spacing: float) -> Band:
    slots = np.rint((frequencies[channels] - frequencies[channels[0]]) / spacing).astype(int)
    return Band(channels, Grid(slots, int(slots[-1]) + 1, spacing))


def bands(frequencies: np.ndarray, usable: np.ndarray) -> list[Band]:
    """Runs of the `usable` channels on one even grid. Spectral windows that abut are one band."""
    order, found = np.argsort(frequencies, kind="stable"), []
    steps, start = np.diff(frequencies[order]), 0
    while start < len(order):
        spacing, stop = steps[start : start + 3].min() if start < len(steps) else 1.0, start + 1
        while stop < len(order) and spacing > 0:
            place = (frequencies[order[stop]] - frequencies[order[start]]) / spacing
            changed = len(steps[stop - 1 :]) >= 3 and steps[stop - 1 : stop + 2].min() > 1.5 * spacing
            if abs(place - round(place)) > _EVEN or changed or steps[stop - 1] < spacing / 2:
                break
            stop += 1
        own, start = order[start:stop][usable[order[start:stop]]], stop
        gaps = np.diff(frequencies[own]) > max(_WIDE_GAP, _WIDE_GAP_CHANNELS * spacing)
        for run in np.split(own, np.flatnonzero(gaps) + 1) if len(own) else ():
            found += [
                _band(part, frequencies, spacing or 1.0) for part in np.array_split(run, -(-len(run) // _MOST_CHANNELS))
            ]
    return found


def spans(seconds: np.ndarray, longest: float) -> list[np.ndarray]:
    """Places of the increasing times, in about equal spans of at most `longest`."""
    found = []
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(seconds) > longest) + 1, len(seconds)]):
        elapsed = seconds[start:stop] - seconds[start]
        count = int(elapsed[-1] / longest * (1 - 1e-6)) + 1
        labels = np.minimum((count * elapsed / (elapsed[-1] or 1)).astype(int), count - 1)
        found += [start + np.flatnonzero(labels == label) for label in np.unique(labels)]
    return found


def intervals(seconds: np.ndarray, durations: np.ndarray, length: float) -> list[np.ndarray]:
    """Each starts with an integration, and takes all those whose middles fall within `length` of its start."""
    found, start = [], 0
    while start < len(seconds):
        stop = max(int(np.searchsorted(seconds, seconds[start] - durations[start] / 2 + length - 1e-3)), start + 1)
        found.append(np.arange(start, stop))
        start = stop
    return found
