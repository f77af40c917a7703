"""Dividing the visibilities of one file by their gains, a tile at a time."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from corrcal.errors import InputError
from corrcal.flags.inputs import check_not_averaged
from corrcal.io.labels import Antennas, Axes, integrations_of
from corrcal.io.orientation import orientation_of
from corrcal.io.solutions.gain_tables import GainTable
from corrcal.io.visibilities.streams import Tile
from corrcal.records.matching import nearest
from corrcal.records.products import CROSS_HANDS, FEEDS_OF_CROSS_HANDS, LINEAR_FEEDS, PARALLEL_HANDS
from corrcal.terms.cross_hands.model import without_leakage

if TYPE_CHECKING:
    from pyuvdata import UVData

_COHERENT = 0.5  # of its signal must be left in a sample through which the gains turned
CALIBRATED = "calibrated"
_CAME_FLAGGED = "came flagged"
_CROSS_HAND = "are cross-hands"
_NO_PHASE = "are cross-hands without a phase between the feeds"
UNRECORDED = "are cross-hands outside the record that the joined gain files kept"
_NO_LEAKAGE = "are cross-hands whose leakage cannot be corrected"
_NO_TIME = "have no gains at their time"
_NO_GAIN = "have a flagged or absent gain"


def flags_in_words(counts: Counter[str], when: str) -> str:
    """Say what share of the samples in a `Division`'s counts is flagged, and how many for each cause."""
    total = max(counts.total(), 1)
    causes = [f"{count:,} {cause}" for cause, count in counts.most_common() if count and cause != CALIBRATED]
    share = (counts.total() - counts[CALIBRATED]) / total
    return f"{share:.1%} of samples flagged{when}" + (f": {', '.join(causes)}" if causes else "")


class Division:
    """Divides each baseline by g₁ conj(g₂), and flags all that this leaves uncalibrated.

    If the gains hold the feeds' leakage, and the data have all four products, that is removed too.
    `header` describes the visibilities, and `gains` is a `UVCal` or the path of one.
    """

    def __init__(self, header: "UVData", gains: object) -> None:
        numbers = np.union1d(header.ant_1_array, header.ant_2_array)
        times, durations, self._time_of_row = integrations_of(header)
        antennas = Antennas.of(header.telescope, numbers)
        self.table = GainTable(
            gains, Axes(antennas, header.freq_array, times, durations, orientation_of(header.telescope))
        )
        products = header.polarization_array.tolist()
        calibrated = {*self.table.planes, *(CROSS_HANDS if self.table.joins_the_feeds else ())}
        has_leakage = self.table.joins_the_feeds and self.table.has_off_diagonal_terms
        self.removes_leakage = has_leakage and {*LINEAR_FEEDS, *CROSS_HANDS} <= {*products}
        if not calibrated & {*products}:
            raise InputError("the gains and the data have no polarisation in common: give gains for the data's feeds")
        self._header = header
        self._antennas_of_row = np.searchsorted(numbers, [header.ant_1_array, header.ant_2_array])
        self._has_only_autos = (header.ant_1_array == header.ant_2_array).all()
        self._is_checked = False
        self.any_survive = False
        self.counts: Counter[str] = Counter()  # of the samples that `divide` saw, under the first cause that flags each

    def _products(self, time: int, tile: Tile, rows: np.ndarray, polarization: int) -> np.ndarray:
        """Return the (N_rows, N_freq) products of the gains, which are zero where a gain is flagged or absent.

        A sample that spans several of the gains' times gets their mean product.
        """
        first, second = self._antennas_of_row[:, tile.rows][:, rows]
        channels = np.arange(self._header.Nfreqs)[tile.channels]
        feeds = FEEDS_OF_CROSS_HANDS.get(polarization, (polarization, polarization))
        total = np.zeros((len(rows), len(channels)), complex)
        sizes = np.zeros(total.shape)
        spanned = self.table.spanned[time] if self.table.covered[time] else []
        for own_time in spanned:
            gains_1, gains_2 = (
                np.ascontiguousarray(self.table.at_its_own_time(own_time, channels, feed).T) for feed in feeds
            )
            products = gains_1[first] * gains_2.conj()[second]
            if polarization in CROSS_HANDS and self.table.joins_the_feeds:
                products *= self.table.joined_at(own_time, channels)
            if len(spanned) == 1:
                return np.asarray(products)
            total += products
            sizes += np.where(products == 0, np.inf, np.abs(products))
        return np.where(np.abs(total) > _COHERENT * sizes, total, 0) / max(len(spanned), 1)

    def _check_first(self, tile: Tile) -> None:
        telescope = self._header.telescope
        rows = np.arange(self._header.Nblts)[tile.rows]
        numbers = np.array([self._header.ant_1_array[rows], self._header.ant_2_array[rows]])
        pairs, places = np.unique(numbers, axis=1, return_index=True)
        ends = nearest(np.asarray(telescope.antenna_numbers, float), pairs, 0.5)
        baselines = telescope.antenna_positions[ends[1]] - telescope.antenna_positions[ends[0]]
        nsample = tile.nsample[places].max(axis=(1, 2)) * (pairs[0] != pairs[1])
        check_not_averaged(telescope.antenna_positions, baselines, nsample)
        self._is_checked = True

    def _cause(self, time: int, polarization: int) -> str:
        """Return why a sample of this time and product is flagged, if `_products` gives it no gain."""
        if polarization not in PARALLEL_HANDS and not self.table.joins_the_feeds:
            return _CROSS_HAND
        if not self.table.covered[time]:
            return _NO_TIME
        return _NO_GAIN if polarization in PARALLEL_HANDS else _NO_PHASE

    def _remove_leakage(self, time: int, tile: Tile, rows: np.ndarray) -> int:
        """Correct these rows, which have been divided by their gains. Return how many more samples that flags.

        Where the correction lacks a product or a leakage, the cross-hands are flagged.
        The parallel hands then stay as they are, since leakage changes them far less.
        """
        products = self._header.polarization_array.tolist()
        channels = np.arange(self._header.Nfreqs)[tile.channels]
        planes = [products.index(product) for product in (*LINEAR_FEEDS, *CROSS_HANDS)]
        first, second = self._antennas_of_row[:, tile.rows][:, rows]
        leakage = self.table.leakage_at(time, channels).swapaxes(1, 2)
        before = np.array([tile.data[rows, :, plane] for plane in planes])
        with np.errstate(all="ignore"):
            after = without_leakage(before, leakage[:, first], leakage[:, second])
        after[:2, first == second] = after[:2, first == second].real
        is_corrected = np.isfinite(after).all(axis=0) & ~tile.flags[rows][..., planes].any(axis=2)
        n_flagged = 0
        for plane, old, new in zip(planes, before, after, strict=True):
            tile.data[rows, :, plane] = np.where(is_corrected, new, old)
        for plane in planes[2:]:
            n_flagged += int(np.count_nonzero(~is_corrected & ~tile.flags[rows, :, plane]))
            tile.flags[rows, :, plane] |= ~is_corrected
        return n_flagged

    def divide(self, tile: Tile, counted: bool = True) -> Tile:
        """Calibrate the tile's data and extend its flags, in place, and return it."""
        counts = self.counts if counted else Counter()
        first, second = self._antennas_of_row[:, tile.rows]
        is_auto = first == second
        if not self._is_checked:
            self._check_first(tile)
        time_of_row = self._time_of_row[tile.rows]
        channels = np.arange(self._header.Nfreqs)[tile.channels]
        keeps_cross_hands = self.table.joins_the_feeds
        for time in np.unique(time_of_row):
            rows = np.flatnonzero(time_of_row == time)
            are_consecutive = rows[-1] - rows[0] < len(rows)
            where = slice(rows[0], rows[-1] + 1) if are_consecutive else rows  # a slice spares a copy
            for plane, polarization in enumerate(self._header.polarization_array):
                products = self._products(time, tile, rows, polarization)
                absent = products == 0
                products[absent] = 1
                n_before = int(np.count_nonzero(tile.flags[where, :, plane]))
                unrecorded = self.table.unrecorded_at(time, channels) & (polarization in CROSS_HANDS)
                n_unrecorded = int(np.count_nonzero(~tile.flags[where, :, plane][:, unrecorded]))
                tile.flags[where, :, plane] |= absent | (polarization not in PARALLEL_HANDS and not keeps_cross_hands)
                n_after = int(np.count_nonzero(tile.flags[where, :, plane]))
                counts[self._cause(time, polarization)] += n_after - n_before - n_unrecorded
                counts.update({UNRECORDED: n_unrecorded, _CAME_FLAGGED: n_before, CALIBRATED: absent.size - n_after})
                with np.errstate(all="ignore"):  # flagged samples may hold anything
                    tile.data[where, :, plane] /= products
                if polarization in PARALLEL_HANDS:
                    autos = rows[is_auto[rows]]
                    tile.data[autos, :, plane] = tile.data[autos, :, plane].real
            if self.removes_leakage:
                n_flagged = self._remove_leakage(time, tile, rows)
                counts.update({_NO_LEAKAGE: n_flagged, CALIBRATED: -n_flagged})
        self.any_survive = self.any_survive or not tile.flags[~is_auto | self._has_only_autos].all()
        return tile
