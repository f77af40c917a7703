"""Dividing channels into the sub-bands that the joint solve fits one by one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from corrcal.array.delays import WIDE_GAP, unit
from corrcal.terms.smooth.grid import Grid
from corrcal.terms.smooth.modes import modes
from corrcal.terms.smooth.weights import zeroed

_EVEN = 0.01  # of a channel, by which one may miss its place on the grid
# A band's matrices cost the cube of its channels, so a longer one is solved in parts that overlap by half.
_PART = 48e6  # hertz
_PART_CHANNELS = 192, 384  # at least, and at most
_SLACK = 1.35  # times a part's length is still solved whole
_SLIGHT = 0.2  # a part that has less share than this in a channel cannot flag it
_DISAGREE = 1.0  # a difference of log gains that no blend can put right


class SubBand(NamedTuple):
    channels: np.ndarray  # places in the run, in increasing order of frequency
    grid: Grid
    share: np.ndarray  # of its gain in each channel, where the band before has the rest


def _parts(channels: np.ndarray, frequencies: np.ndarray, spacing: float, usable: np.ndarray) -> Iterator[SubBand]:
    slots = np.rint((frequencies[channels] - frequencies[channels[0]]) / spacing).astype(int)
    n_slots = slots[-1] + 1
    size = np.clip(_PART / spacing, *_PART_CHANNELS)
    count = 1 if n_slots <= _SLACK * size else max(round(2 * n_slots / size) - 1, 2)
    edges = np.linspace(0, n_slots, count + 2)
    for number, (start, middle, stop) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        inside = (slots >= start) & (slots < stop)
        if usable[channels[inside]].any():
            rise = np.clip((slots[inside] - start) / (middle - start), 0, 1) if number else np.ones(inside.sum())
            share = np.where(rise < 1, rise - np.sin(2 * np.pi * rise) / (2 * np.pi), 1)
            yield SubBand(channels[inside], Grid(slots[inside] - slots[inside][0], spacing), share)


def _even_runs(frequencies: np.ndarray) -> Iterator[tuple[slice, float]]:
    """Yield the runs of increasing frequencies that lie on one even grid, each with its spacing."""
    steps = np.diff(frequencies)
    start = 0
    while start < len(frequencies):
        spacing = steps[start : start + 3].min() if start < len(steps) else 1.0
        stop = start + 1
        while stop < len(frequencies) and spacing > 0:
            place = (frequencies[stop] - frequencies[start]) / spacing
            next_steps = steps[stop - 1 : stop + 2]
            is_coarser = len(next_steps) == 3 and next_steps.min() > 1.5 * spacing
            if abs(place - round(place)) > _EVEN or is_coarser or next_steps[0] < spacing / 2:
                break
            stop += 1
        yield slice(start, stop), float(spacing or 1.0)
        start = stop


def bands(frequencies: np.ndarray, usable: np.ndarray) -> list[SubBand]:
    """Return the sub-bands that cover the `usable` channels and those between them. Windows that abut are one band."""
    order = np.argsort(frequencies, kind="stable")
    sub_bands: list[SubBand] = []
    for run, spacing in _even_runs(frequencies[order]):
        channels = order[run]
        places = np.flatnonzero(usable[channels])
        after_gaps = np.flatnonzero(np.diff(frequencies[channels[places]]) > max(WIDE_GAP, 2 * spacing)) + 1
        for side in np.split(places, after_gaps) if len(places) else ():
            sub_bands += _parts(channels[side[0] : side[-1] + 1], frequencies, spacing, usable)
    return sub_bands


def blended(before: np.ndarray, later: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Blend the (N_ant, N_freq) gains of two bands that overlap. The `later` one has this `share` in each channel.

    NaN marks a flag, which is kept unless the share of its band is slight.
    """
    later = later * np.exp(1j * np.angle(zeroed(unit(before / later)).sum(axis=0)) * (share < 1))
    logs = np.log(later / before)
    mixed = np.where(np.abs(logs) < _DISAGREE, before * np.exp(share * logs), np.nan)
    mixed = np.where(np.isnan(later) & (share < _SLIGHT), before, mixed)
    return np.where((share >= 1) | (np.isnan(before) & (share > 1 - _SLIGHT)), later, mixed)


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
        FeedBand(feed, sub_band, modes(positions, solved[:, sub_band.channels, feed].max(axis=1)))
        for feed in range(solved.shape[2])
        for sub_band in bands(frequencies, solved[:, :, feed].max(axis=0))
    ]
