"""Flags from a UVFlag file or object, which applies to the times that it covers."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.array.groups import Groups
from corrcal.errors import InputError
from corrcal.io.labels import Antennas, Axes
from corrcal.io.limits import check_claims
from corrcal.io.offline import reading
from corrcal.io.orientation import orientation_of, same_feed
from corrcal.records.matching import SAME_FREQUENCY, SAME_TIME, nearest
from corrcal.records.products import CROSS_HANDS, PARALLEL_HANDS


@lru_cache(4)  # a night's flags would not all fit in memory
def _read(path: Path, modified: int) -> Any:
    from pyuvdata import UVFlag

    with reading(path, "flag file"):
        check_claims(path)
        return UVFlag(str(path), run_check=False)


class FlagTable:
    """A waterfall, antenna or baseline UVFlag, matched with the data's `axes`."""

    def __init__(self, source: Any, axes: Axes) -> None:
        from pyuvdata import UVFlag

        self.path = Path(source).absolute() if isinstance(source, str | Path) else None
        self.name = str(source) if self.path else "the UVFlag"
        self._in_memory = None if self.path else source
        flags = self._flags()
        if not isinstance(flags, UVFlag) or flags.mode != "flag":
            raise InputError(
                f"flags must be a UVFlag in 'flag' mode, which {self.name} is not: apply a threshold to a metric with "
                "to_flag()"
            )
        own_times = np.unique(flags.time_array)
        places = nearest(own_times, axes.times, np.maximum(axes.durations / 86400 / 2, SAME_TIME))
        self.dates = {int(time): own_times[places[time]] for time in np.flatnonzero(places >= 0)}
        self.columns = nearest(flags.freq_array, axes.frequencies, SAME_FREQUENCY * axes.frequencies)
        angle = orientation_of(flags.telescope)
        self._feeds = {
            product: same_feed(product, axes.orientation, angle, "the flags")
            for product in (*PARALLEL_HANDS, *CROSS_HANDS)
        }
        if flags.type != "waterfall":
            used = flags.ant_array if flags.type == "antenna" else np.union1d(flags.ant_1_array, flags.ant_2_array)
            theirs = Antennas.of(flags.telescope, used)
            rows = axes.antennas.rows_in(theirs)
            if (rows < 0).all():
                raise InputError(
                    f"the flags and the data have no antennas in common: check that {self.name} is of this array"
                )
            self._numbers = np.where(rows < 0, -1, theirs.numbers[rows])  # the flags' own for the data's antennas

    def _flags(self) -> Any:
        if self.path is None:
            return self._in_memory
        with reading(self.path, "flag file"):
            return _read(self.path, self.path.stat().st_mtime_ns)

    def mask(self, groups: Groups, time: int, channels: np.ndarray, polarization: int) -> np.ndarray:
        """Return flags that broadcast to (N_freq, N_bl), at one of the times in `dates`.

        If the table lacks this feed, a flag in any other counts. A channel that it lacks is not flagged.
        """
        flags = self._flags()
        columns = self.columns[channels]
        feeds = flags.polarization_array == self._feeds[polarization]
        feeds = feeds if feeds.any() else ~feeds
        rows = np.flatnonzero(np.abs(flags.time_array - self.dates[time]) <= SAME_TIME)
        if flags.type == "waterfall":
            flagged = flags.flag_array[rows[0], columns][:, feeds].any(axis=1)[:, None]
        elif flags.type == "antenna":
            table = flags.flag_array[:, columns, rows[0]][..., feeds].any(axis=2)
            flagged = groups.touching(_look_up(table, flags.ant_array, self._numbers))
        else:
            table = flags.flag_array[np.ix_(rows, columns, feeds)].any(axis=2)
            wanted = _pair(self._numbers[groups.ant1], self._numbers[groups.ant2])
            flagged = _look_up(table, _pair(flags.ant_1_array[rows], flags.ant_2_array[rows]), wanted)
        return np.asarray(flagged & (columns >= 0)[:, None])


def _pair(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.minimum(first, second) * 2.0**26 + np.maximum(first, second)


def _look_up(table: np.ndarray, keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    rows = nearest(keys.astype(float), wanted, 0.5)
    return table[rows].T & (rows >= 0)
