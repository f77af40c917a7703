"""Dividing channels into bands, and times into spans, that are solved together."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from corrcal.joint.spectra import Grid, zeroed
from corrcal.model.delays import unit

_WIDE_GAP, _WIDE_GAP_CHANNELS = 5e6, 8  # a gap of so many hertz and channels says nothing of one side to the other
_EVEN = 0.01  # of a channel, by which one may miss its place on the grid
# A band's matrices cost the cube of its channels, so a longer one is solved in parts that overlap by half.
_PART, _PART_CHANNELS, _SLACK = 48e6, (192, 384), 1.35
_SLIGHT, _DISAGREE = 0.2, 1.0  # the second is a difference of log gains that no blend can mend


class Band(NamedTuple):
    channels: np.ndarray  # places in the run, in increasing order of frequency
    grid: Grid
    share: np.ndarray  # of its gain in each channel, where the band before has the rest


def _parts(channels: np.ndarray, frequencies: np.ndarray, spacing: float) -> Iterator[Band]:
    slots = np.rint((frequencies[channels] - frequencies[channels[0]]) / spacing).astype(int)
    total, size = slots[-1] + 1, np.clip(_PART / spacing, *_PART_CHANNELS)
    count = 1 if total <= _SLACK * size else max(round(2 * total / size) - 1, 2)
    edges = np.linspace(0, total, count + 2)
    for number, (start, middle, stop) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        if (own := (slots >= start) & (slots < stop)).any():
            rise = np.clip((slots[own] - start) / (middle - start), 0, 1) if number else np.ones(own.sum())
            grid = Grid(slots[own] - slots[own][0], int(np.ptp(slots[own])) + 1, spacing)
            yield Band(channels[own], grid, np.where(rise < 1, rise - np.sin(2 * np.pi * rise) / (2 * np.pi), 1))


def bands(frequencies: np.ndarray, usable: np.ndarray) -> list[Band]:
    """Runs of the `usable` channels on one even grid. Spectral windows that abut are one band."""
    order, found = np.argsort(frequencies, kind="stable"), list[Band]()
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
            found += _parts(run, frequencies, spacing or 1.0)
    return found


def blended(before: np.ndarray, own: np.ndarray, share: np.ndarray) -> np.ndarray:
    """(N_ant, N_freq) gains of two bands that overlap. NaN marks a flag, which stands unless its share is slight."""
    own = own * np.exp(1j * np.angle(zeroed(unit(before / own)).sum(axis=0)) * (share < 1))
    logs = np.log(own / before)
    mixed = np.where(np.abs(logs) < _DISAGREE, before * np.exp(share * logs), np.nan)
    mixed = np.where(np.isnan(own) & (share < _SLIGHT), before, mixed)
    return np.where((share >= 1) | (np.isnan(before) & (share > 1 - _SLIGHT)), own, mixed)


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
