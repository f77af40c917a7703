"""Dividing channels into the sub-bands that the joint solve fits one by one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from corrcal.joint import degenerate
from corrcal.joint.spectra import Grid, zeroed
from corrcal.model.delays import unit

_WIDE_GAP, _WIDE_GAP_CHANNELS = 5e6, 8  # a gap of so many hertz and channels says nothing of one side to the other
_EVEN = 0.01  # of a channel, by which one may miss its place on the grid
# A band's matrices cost the cube of its channels, so a longer one is solved in parts that overlap by half.
_PART, _PART_CHANNELS, _SLACK = 48e6, (192, 384), 1.35
_SLIGHT, _DISAGREE = 0.2, 1.0  # the second is a difference of log gains that no blend can mend


class SubBand(NamedTuple):
    channels: np.ndarray  # places in the run, in increasing order of frequency
    grid: Grid
    share: np.ndarray  # of its gain in each channel, where the band before has the rest


def _parts(channels: np.ndarray, frequencies: np.ndarray, spacing: float) -> Iterator[SubBand]:
    slots = np.rint((frequencies[channels] - frequencies[channels[0]]) / spacing).astype(int)
    total, size = slots[-1] + 1, np.clip(_PART / spacing, *_PART_CHANNELS)
    count = 1 if total <= _SLACK * size else max(round(2 * total / size) - 1, 2)
    edges = np.linspace(0, total, count + 2)
    for number, (start, middle, stop) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        if (own := (slots >= start) & (slots < stop)).any():
            rise = np.clip((slots[own] - start) / (middle - start), 0, 1) if number else np.ones(own.sum())
            grid = Grid(slots[own] - slots[own][0], int(np.ptp(slots[own])) + 1, spacing)
            yield SubBand(channels[own], grid, np.where(rise < 1, rise - np.sin(2 * np.pi * rise) / (2 * np.pi), 1))


def bands(frequencies: np.ndarray, usable: np.ndarray) -> list[SubBand]:
    """Runs of the `usable` channels on one even grid. Spectral windows that abut are one band."""
    order, found = np.argsort(frequencies, kind="stable"), list[SubBand]()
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


class FeedBand(NamedTuple):
    """One feed in one sub-band, which is what a joint solve fits."""

    feed: int
    sub_band: SubBand
    modes: np.ndarray  # (3, N_ant) the patterns of gains that redundancy leaves free

    def at(self, time: int) -> tuple[slice, np.ndarray, int, int]:
        """Return the index of its (N_ant, N_freq) gains at this time."""
        return slice(None), self.sub_band.channels, time, self.feed


def feed_bands(solved: np.ndarray, frequencies: np.ndarray, positions: np.ndarray) -> list[FeedBand]:
    """Return every feed's sub-bands, in order of frequency.

    `solved` is (N_ant, N_freq, N_feeds), and marks what has a gain at any time.
    """
    return [
        FeedBand(feed, sub_band, degenerate.modes(positions, solved[:, sub_band.channels, feed].max(axis=1)))
        for feed in range(solved.shape[2])
        for sub_band in bands(frequencies, solved[:, :, feed].max(axis=0))
    ]
