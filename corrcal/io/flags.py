"""Flags from a UVFlag file or object."""

from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.labels import PARALLEL_HANDS, SAME_FREQUENCY, SAME_TIME, Antennas, Axes, feed_angle, nearest, same_feed
from corrcal.io.offline import reading
from corrcal.model.groups import Groups


class ExternalFlags:
    """A waterfall, antenna or baseline UVFlag, which must cover the given times and channels."""

    def __init__(self, source: Any, axes: Axes, times: np.ndarray, channels: np.ndarray) -> None:
        from pyuvdata import UVFlag

        if isinstance(source, str | Path):
            with reading(source, "flag file"):
                source = UVFlag(str(source), run_check=False)
        if not isinstance(source, UVFlag) or source.mode != "flag":
            raise InputError("flags must be a UVFlag in 'flag' mode: apply a threshold to a metric with to_flag()")
        self._flags, self._times = source, np.unique(source.time_array)
        self._time_index = nearest(self._times, axes.times, np.maximum(axes.durations / 86400 / 2, SAME_TIME))
        self._channel_index = nearest(source.freq_array, axes.frequencies, SAME_FREQUENCY * axes.frequencies)
        for what, index in (("times", self._time_index[times]), ("channels", self._channel_index[channels])):
            if (index < 0).any():
                raise InputError(f"the flags lack {(index < 0).sum()} of the {len(index)} {what} to be calibrated")
        angle = feed_angle(source.telescope)
        self._feeds = {one: same_feed(one, axes.feed_angle, angle, "the flags") for one in PARALLEL_HANDS}
        if source.type != "waterfall":
            used = source.ant_array if source.type == "antenna" else np.union1d(source.ant_1_array, source.ant_2_array)
            theirs = Antennas.of(source.telescope, used)
            if ((rows := axes.antennas.rows_in(theirs)) < 0).all():
                raise InputError("the flags and the data have no antennas in common")
            self._numbers = np.where(rows < 0, -1, theirs.numbers[rows])  # the flags' own for the data's antennas

    def mask(self, groups: Groups, time: int, channels: np.ndarray, polarization: int) -> np.ndarray:
        """True where flagged, broadcastable to (N_freq, N_bl). Without this feed, a flag in any other counts."""
        flags, when, columns = self._flags, self._times[self._time_index[time]], self._channel_index[channels]
        feeds = flags.polarization_array == self._feeds[polarization]
        feeds = feeds if feeds.any() else ~feeds
        at = np.flatnonzero(np.abs(flags.time_array - when) <= SAME_TIME)
        if flags.type == "waterfall":
            return flags.flag_array[at[0], columns][:, feeds].any(axis=1)[:, None]
        first, second = self._numbers[groups.ant1], self._numbers[groups.ant2]
        if flags.type == "antenna":
            table = flags.flag_array[:, columns, at[0]][..., feeds].any(axis=2)
            return _look_up(table, flags.ant_array, first) | _look_up(table, flags.ant_array, second)
        table = flags.flag_array[np.ix_(at, columns, feeds)].any(axis=2)
        return _look_up(table, _pair(flags.ant_1_array[at], flags.ant_2_array[at]), _pair(first, second))


def _pair(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.minimum(first, second) * 2.0**26 + np.maximum(first, second)


def _look_up(table: np.ndarray, keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    rows = nearest(keys.astype(float), wanted, 0.5)
    return table[rows].T & (rows >= 0)
