"""Walking back along the chain: undoing each term in the visibilities of one file, a tile at a time."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from corrcal.array.units import wavenumber
from corrcal.errors import InputError, flag
from corrcal.flags.application import check_coverage
from corrcal.flags.inputs import check_not_averaged
from corrcal.io.labels import Antennas, Axes, integrations_of, phased_ids
from corrcal.io.orientation import orientation_of
from corrcal.io.solutions.gain_tables import GainTable
from corrcal.io.visibilities.reader import Tile
from corrcal.records.matching import nearest
from corrcal.terms import borrowing_options, of_every_term
from corrcal.terms.solution import Correction, Integration

if TYPE_CHECKING:
    from pyuvdata import UVData

CALIBRATED = "calibrated"


def flags_in_words(counts: Counter[str], when: str) -> str:
    """Say what share of the samples in a `Corrector`'s counts is flagged, and how many for each cause."""
    total = max(counts.total(), 1)
    causes = [f"{count:,} {cause}" for cause, count in counts.most_common() if count and cause != CALIBRATED]
    share = (counts.total() - counts[CALIBRATED]) / total
    return f"{share:.1%} of samples flagged{when}" + (f": {', '.join(causes)}" if causes else "")


def _borrowed(kind: Any, name: str, theirs: GainTable, ours: GainTable, products: list[int]) -> Correction:
    """Return what undoes a term as another night's gains have it. `name` is that of the option."""
    if (theirs.gain_scale, theirs.pol_convention) != (ours.gain_scale, ours.pol_convention):
        raise InputError(
            f"the gains of {flag(name)} have another flux scale or pol_convention than those that are applied: "
            "calibrate both nights with the same sky and options"
        )
    correction: Correction | None = kind.borrowed_correction(theirs, ours, products)
    if correction is None:
        term = name.removesuffix("_from")
        raise InputError(
            f"the gains of {flag(name)} hold no {term}: name some that were solved with {flag(term)}, and keep their "
            "quality file beside them"
        )
    return correction


class Corrector:
    """Calibrates the visibilities that `header` describes. `gains` is a `UVCal` or the path of one.

    `borrowed` has other nights' gains, under the names of `borrowing_options`.
    """

    def __init__(self, header: "UVData", gains: object, borrowed: Mapping[str, object]) -> None:
        numbers = np.union1d(header.ant_1_array, header.ant_2_array)
        times, durations, self._time_of_row = integrations_of(header)
        antennas = Antennas.of(header.telescope, numbers)
        axes = Axes(antennas, header.freq_array, times, durations, orientation_of(header.telescope))
        self.table = GainTable(gains, axes)
        self._products = header.polarization_array.tolist()
        of_terms = (
            _borrowed(kind, name, GainTable(borrowed[name], axes), self.table, self._products)
            if name in borrowed
            else kind.correction(self.table, self._products)
            for name, kind in zip(borrowing_options(), of_every_term("Solution"), strict=True)
        )
        self._corrections: list[Correction] = list(filter(None, of_terms))
        if not any(product in one.calibrates for one in self._corrections for product in self._products):
            raise InputError("the gains and the data have no polarisation in common: give gains for the data's feeds")
        self._header = header
        self._antennas_of_row = np.searchsorted(numbers, [header.ant_1_array, header.ant_2_array])
        self._has_only_autos = (header.ant_1_array == header.ant_2_array).all()
        self._is_checked = False
        self._any_survive = False
        self.needs_whole_times = any(correction.needs_whole_integrations for correction in self._corrections)
        self.remarks = [correction.history for correction in self._corrections]
        self.counts: Counter[str] = Counter()  # of the samples that it has seen, under the first cause that flags each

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

    def _to_a_drift_scan(self, tile: Tile) -> np.ndarray | None:
        """Return the factors that undo any phasing, which a correction that mixes baselines must not see."""
        header = self._header
        if not (self.needs_whole_times and phased_ids(header)):
            return None
        w = header.uvw_array[tile.rows, 2] * np.isin(header.phase_center_id_array[tile.rows], phased_ids(header))
        return np.exp(1j * np.outer(w, wavenumber(header.freq_array[tile.channels])))[..., None]

    def correct(self, tile: Tile, counted: bool = True) -> Tile:
        """Calibrate the tile's data and extend its flags, in place, and return it."""
        if not self._is_checked:
            self._check_first(tile)
        counts = self.counts if counted else Counter()
        counts["came flagged"] += int(np.count_nonzero(tile.flags))
        first, second = self._antennas_of_row[:, tile.rows]
        time_of_row = self._time_of_row[tile.rows]
        channels = np.arange(self._header.Nfreqs)[tile.channels]
        phases = self._to_a_drift_scan(tile)
        if phases is not None:
            tile.data[:] *= phases
        for time in np.unique(time_of_row):
            rows = np.flatnonzero(time_of_row == time)
            are_consecutive = rows[-1] - rows[0] < len(rows)
            where = slice(rows[0], rows[-1] + 1) if are_consecutive else rows  # a slice spares a copy
            integration = Integration(
                time, channels, first[where], second[where], self._products, tile.data[where], tile.flags[where], counts
            )
            for correction in self._corrections:
                correction.correct(integration)
            if not are_consecutive:
                tile.data[where], tile.flags[where] = integration.data, integration.flags
        if phases is not None:
            tile.data[:] /= phases
        counts[CALIBRATED] += tile.flags.size - int(np.count_nonzero(tile.flags))
        self._any_survive = self._any_survive or not tile.flags[(first != second) | self._has_only_autos].all()
        return tile

    def warnings(self) -> Iterator[str]:
        """Yield what was left uncalibrated, once every tile is corrected. Refuse the gains if that is everything."""
        yield from check_coverage(self.table.covered, self.table.offsets, self._any_survive)
        for correction in self._corrections:
            yield from correction.warnings(self.counts)
