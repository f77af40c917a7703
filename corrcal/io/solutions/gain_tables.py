"""Looking up a gain file's values for some visibilities."""

from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.labels import Antennas, Axes
from corrcal.io.offline import offline
from corrcal.io.orientation import cross_hand_sign, orientation_of, same_feed
from corrcal.io.pointing import POINTING_KEYWORDS
from corrcal.io.solutions.gains import SIGN_KEYWORD, WIDTH_KEYWORD, read_uvcal
from corrcal.records.matching import SAME_TIME, covering
from corrcal.records.products import CROSS_HANDS, LINEAR_FEEDS, PARALLEL_HANDS
from corrcal.terms.cross_hands.marks import marks_of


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
    """The gains of a UVCal on the `axes` of some data. Zero stands for one that is flagged or absent."""

    def __init__(self, source: Any, axes: Axes) -> None:
        cal = read_uvcal(source)
        if cal.flag_array is None:
            raise InputError("the UVCal holds only metadata: read it with read_data=True")
        if cal.cal_type == "delay":
            cal = cal.copy()
            frequencies = np.sort(axes.frequencies)
            with offline():
                cal.convert_to_gain(freq_array=frequencies, channel_width=np.full(len(frequencies), 1.0))
        self.pol_convention = cal.pol_convention
        self.gain_scale = cal.gain_scale
        self.history = cal.history or ""
        self.fringe_sign = (cal.extra_keywords or {}).get(SIGN_KEYWORD)
        self.pointing = {key: value for key, value in (cal.extra_keywords or {}).items() if key in POINTING_KEYWORDS}
        theirs = {
            term: same_feed(term, axes.orientation, orientation_of(cal.telescope), "the gains")
            for term in (*PARALLEL_HANDS, *CROSS_HANDS)
        }
        self._terms = {
            ours: list(cal.jones_array).index(term) for ours, term in theirs.items() if term in cal.jones_array
        }
        self.planes = {feed: plane for feed, plane in self._terms.items() if feed in PARALLEL_HANDS}
        self._marks = marks_of(cal) if self.planes.keys() >= {*LINEAR_FEEDS} else None
        self.joins_the_feeds = self._marks is not None  # whether these gains were solved to calibrate cross-hands
        self.has_off_diagonal_terms = self._terms.keys() >= {*CROSS_HANDS}
        self._is_unflagged = ~cal.flag_array

        centres, reach = _time_spans(cal)
        covering_times = covering(centres, reach + SAME_TIME, axes.times, axes.durations / 86400 / 2 + SAME_TIME)
        self.covered = covering_times >= 0  # of the data's times; the others take the nearest gains
        self._times = [
            (np.abs(centres - time) - reach).argmin() if i < 0 else i
            for i, time in zip(covering_times, axes.times, strict=True)
        ]
        # Data that were averaged for longer than the gains' cadence span several of them.
        inside = np.abs(np.subtract.outer(axes.times, centres)) < (axes.durations / 86400 / 2 - SAME_TIME)[:, None]
        self.spanned = [
            np.flatnonzero(row) if row.sum() > 1 else [nearest_time]
            for row, nearest_time in zip(inside, self._times, strict=True)
        ]
        self._rows = axes.antennas.rows_in(Antennas.of(cal.telescope, cal.ant_array))
        centres, reach = _channel_spans(cal)
        self._channels = covering(centres, reach, axes.frequencies)
        for what, index in (("antennas", self._rows), ("frequencies", self._channels)):
            if (index < 0).all():
                raise InputError(
                    f"the gains and the data have no {what} in common: give gains that were solved for these data"
                )
        # How far each of the data's channels is from the centre of its gain's, in that one's width.
        self.offsets = np.abs(centres[self._channels] - axes.frequencies) / (2 * reach[self._channels])
        self.offsets *= (self._channels >= 0) & (not cal.wide_band)
        self._gains = np.where(~cal.flag_array & np.isfinite(cal.gain_array), cal.gain_array, 0)
        if cal.gain_convention != "divide":
            np.divide(1, self._gains, out=self._gains, where=self._gains != 0)
        if self.joins_the_feeds:  # the calibrated cross-hands must have the sign of the data's own feeds
            sign = cross_hand_sign(axes.orientation, orientation_of(cal.telescope))
            self._gains[
                ..., [self._terms[term] for term in (LINEAR_FEEDS[1], CROSS_HANDS[0]) if term in self._terms]
            ] *= sign

    def at(self, time: int, channels: np.ndarray, polarization: int) -> np.ndarray:
        """Return the (N_freq, N_ant) gains for the data's time and channels of these indices."""
        return self.at_its_own_time(self._times[time], channels, polarization)

    def at_its_own_time(self, time: int, channels: np.ndarray, polarization: int) -> np.ndarray:
        """The same for one of the gains' own times, as `spanned` lists them for each of the data's."""
        if polarization not in self.planes:
            return np.zeros((len(channels), len(self._rows)), complex)
        return self._look_up(self._gains[:, :, time, self.planes[polarization]], channels)

    def _look_up(self, plane: np.ndarray, channels: np.ndarray) -> np.ndarray:
        columns = self._channels[channels]
        return np.ascontiguousarray(plane[np.ix_(self._rows, columns)].T * np.outer(columns >= 0, self._rows >= 0))

    def joined_at(self, time: int, channels: np.ndarray) -> np.ndarray:
        """Return (N_freq,) marks where the phase between the feeds is solved, at one of the gains' own times."""
        if self._marks is None:
            return np.zeros(len(channels), bool)
        return np.asarray(self._marks.solved[self._channels[channels], time])

    def unrecorded_at(self, time: int, channels: np.ndarray) -> np.ndarray:
        """Return (N_freq,) marks where the gains for the data's time do not say whether that phase is solved."""
        if self._marks is None or not self.covered[time]:
            return np.zeros(len(channels), bool)
        columns = self._channels[channels]
        return np.asarray(~self._marks.recorded[columns, self._times[time]] & (columns >= 0))

    def leakage_at(self, time: int, channels: np.ndarray) -> np.ndarray:
        """Return the (2, N_freq, N_ant) leakage d_x and d_y for the data's time and channels, or NaN for a flag."""
        own_time = self._times[time]
        leakage = []
        for feed, term in zip(LINEAR_FEEDS, CROSS_HANDS, strict=True):
            where = np.s_[:, :, own_time, self._terms[term]]
            gains = self.at_its_own_time(own_time, channels, feed)
            is_known = self._look_up(self._is_unflagged[where], channels) & (gains != 0)
            off_diagonal = self._look_up(self._gains[where], channels)
            leakage.append(np.where(is_known, off_diagonal / np.where(is_known, gains, 1), np.nan))
        return np.array(leakage)
