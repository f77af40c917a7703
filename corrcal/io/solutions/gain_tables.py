"""Looking up a gain file's values for some visibilities."""

from pathlib import Path
from typing import Any

import numpy as np

from corrcal.array.windows import known_median
from corrcal.errors import InputError
from corrcal.io.labels import Antennas, Axes
from corrcal.io.offline import offline
from corrcal.io.orientation import cross_hand_sign, orientation_of, same_feed
from corrcal.io.pointing import POINTING_KEYWORDS
from corrcal.io.quality import companion_path, read_dataset, read_quality
from corrcal.io.solutions.gains import SIGN_KEYWORD, WIDTH_KEYWORD, read_uvcal
from corrcal.records.arrays import Labels
from corrcal.records.calibration import Solutions
from corrcal.records.matching import SAME_TIME, covering
from corrcal.records.products import CROSS_HANDS, PARALLEL_HANDS
from corrcal.terms.views import as_solutions

QUALITY = "corrcal_quality"  # the attribute of a UVCal in memory that stands for its quality file


def _time_spans(cal: Any) -> tuple[np.ndarray, np.ndarray]:
    """Centres and half-lengths, in days."""
    if cal.time_range is not None:
        return cal.time_range.mean(axis=1), np.ptp(cal.time_range, axis=1) / 2
    return cal.time_array, np.broadcast_to(cal.integration_time / 86400 / 2, cal.time_array.shape)


def _channel_spans(cal: Any) -> tuple[np.ndarray, np.ndarray]:
    if cal.wide_band:
        return cal.freq_range.mean(axis=1), np.ptp(cal.freq_range, axis=1) / 2
    widths = (cal.extra_keywords or {}).get(WIDTH_KEYWORD, np.abs(cal.channel_width))
    return cal.freq_array, 0.501 * np.broadcast_to(widths, cal.freq_array.shape)


class GainTable:
    """The gains of a UVCal on the `axes` of some data. The terms' `GainFile` says what its attributes mean."""

    def __init__(self, source: Any, axes: Axes) -> None:
        cal = read_uvcal(source)
        if cal.flag_array is None:
            raise InputError("the UVCal holds only metadata: read it with read_data=True")
        if cal.cal_type == "delay":
            cal = cal.copy()
            frequencies = np.sort(axes.frequencies)
            with offline():
                cal.convert_to_gain(freq_array=frequencies, channel_width=np.full(len(frequencies), 1.0))
        self._path = Path(source) if isinstance(source, str | Path) else None
        self._quality = getattr(source, QUALITY, None)
        self.keywords = cal.extra_keywords or {}
        self.pol_convention = cal.pol_convention
        self.gain_scale = cal.gain_scale
        self.history = cal.history or ""
        self.fringe_sign = self.keywords.get(SIGN_KEYWORD)
        self.pointing = {key: value for key, value in self.keywords.items() if key in POINTING_KEYWORDS}
        theirs = {
            term: same_feed(term, axes.orientation, orientation_of(cal.telescope), "the gains")
            for term in (*PARALLEL_HANDS, *CROSS_HANDS)
        }
        self._terms = {
            ours: list(cal.jones_array).index(term) for ours, term in theirs.items() if term in cal.jones_array
        }
        self.jones_terms = list(self._terms)
        self.cross_hand_sign = cross_hand_sign(axes.orientation, orientation_of(cal.telescope))
        self._is_unflagged = ~cal.flag_array

        self.labels = Labels(cal.ant_array, _channel_spans(cal)[0], _time_spans(cal)[0], cal.jones_array)
        centres, reach = _time_spans(cal)
        covering_times = covering(centres, reach + SAME_TIME, axes.times, axes.durations / 86400 / 2 + SAME_TIME)
        self.covered = covering_times >= 0  # of the data's times; the others take the nearest gains
        self.nearest_times: list[Any] = [
            (np.abs(centres - time) - reach).argmin() if i < 0 else i
            for i, time in zip(covering_times, axes.times, strict=True)
        ]
        # Data that were averaged for longer than the gains' cadence span several of them.
        inside = np.abs(np.subtract.outer(axes.times, centres)) < (axes.durations / 86400 / 2 - SAME_TIME)[:, None]
        self.spanned: list[Any] = [
            np.flatnonzero(row) if row.sum() > 1 else [nearest_time] * bool(is_covered)
            for row, nearest_time, is_covered in zip(inside, self.nearest_times, self.covered, strict=True)
        ]
        self.own_antennas = axes.antennas.rows_in(Antennas.of(cal.telescope, cal.ant_array))
        centres, reach = _channel_spans(cal)
        self.own_channels = covering(centres, reach, axes.frequencies)
        for what, index in (("antennas", self.own_antennas), ("frequencies", self.own_channels)):
            if (index < 0).all():
                raise InputError(
                    f"the gains and the data have no {what} in common: give gains that were solved for these data"
                )
        # How far each of the data's channels is from the centre of its gain's, in that one's width.
        self.offsets = np.abs(centres[self.own_channels] - axes.frequencies) / (2 * reach[self.own_channels])
        self.offsets *= (self.own_channels >= 0) & (not cal.wide_band)
        self._gains = np.where(~cal.flag_array & np.isfinite(cal.gain_array), cal.gain_array, 0)
        if cal.gain_convention != "divide":
            np.divide(1, self._gains, out=self._gains, where=self._gains != 0)

    def for_the_data(self, values: np.ndarray, channels: np.ndarray) -> np.ndarray:
        columns = self.own_channels[channels]
        return np.ascontiguousarray(
            values[np.ix_(self.own_antennas, columns)].T * np.outer(columns >= 0, self.own_antennas >= 0)
        )

    def jones(self, own_time: int, channels: np.ndarray, term: int) -> np.ndarray:
        if term not in self._terms:
            return np.zeros((len(channels), len(self.own_antennas)), complex)
        return self.for_the_data(self._gains[:, :, own_time, self._terms[term]], channels)

    def at(self, time: int, channels: np.ndarray, term: int) -> np.ndarray:
        """Return that Jones term at the nearest of its own times to one of the data's."""
        return self.jones(self.nearest_times[time], channels, term)

    def own_jones(self, term: int) -> int:
        return int(self.labels.polarizations[self._terms[term]]) if term in self._terms else 0

    def is_unflagged(self, own_time: int, channels: np.ndarray, term: int) -> np.ndarray:
        return self.for_the_data(self._is_unflagged[:, :, own_time, self._terms[term]], channels)

    def amplitude_error(self) -> float:
        """Return the median fractional error of the gains' overall amplitude, or NaN without a quality file."""
        if self._path is not None:
            return known_median(read_dataset(self._path, "overall_amplitude_error"))
        return np.nan if self._quality is None else known_median(self._quality.overall_amplitude_error)

    def solution(self, kind: Any) -> Any:
        """The gain file may have been cut since it was written, so its quality file is matched by the labels."""
        if self._path is not None and companion_path(self._path).exists():
            self._quality = read_quality(companion_path(self._path))
        if self._quality is None:
            return None
        stored = as_solutions(self._quality)
        if kind not in stored.terms:
            return None
        ours = Solutions.empty(self.labels, [kind.empty(self.labels)])
        ours.take_from(stored)
        ours.of(kind).gather(stored.of(kind), is_typical=True)
        return ours.of(kind)
