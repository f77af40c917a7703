"""Applying gains to visibilities."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import corrcal
from corrcal.errors import InputError, warn
from corrcal.io.chord.description import ChordFile
from corrcal.io.gain_tables import GainTable
from corrcal.io.labels import PARALLEL_HANDS, Antennas, Axes, feed_angle
from corrcal.io.streams import Piece, pieces, write_pieces
from corrcal.io.visibility_files import open_visibilities
from corrcal.judge.application import check_coverage, check_meaning, check_sign
from corrcal.support.atomic import check_writable

_CROSS_HANDS = {-7: (-5, -6), -8: (-6, -5), -3: (-1, -2), -4: (-2, -1)}


class _Division:
    """Divides the pieces of one file by g₁ conj(g₂), and flags all that this leaves uncalibrated."""

    def __init__(self, header: Any, gains: Any) -> None:
        numbers = np.union1d(header.ant_1_array, header.ant_2_array)
        times, self._time_of = np.unique(header.time_array, return_inverse=True)
        durations = np.zeros(len(times))
        np.maximum.at(durations, self._time_of, header.integration_time)
        antennas = Antennas.of(header.telescope, numbers)
        self.table = GainTable(gains, Axes(antennas, header.freq_array, times, durations, feed_angle(header.telescope)))
        if not self.table.planes.keys() & set(header.polarization_array):
            raise InputError("the gains and the data have no polarisation in common")
        self._ends = np.searchsorted(numbers, [header.ant_1_array, header.ant_2_array])
        self._channels, self._polarizations = np.arange(header.Nfreqs), header.polarization_array
        self._units, self._survive, self.n_flagged = header.vis_units, False, 0
        self._only_autos = (self._ends[0] == self._ends[1]).all()
        header.extra_keywords.update(self.table.pointing)  # the file's own may be stale
        scale = self.table.gain_scale
        header.vis_units, header.pol_convention = (scale, self.table.pol_convention) if scale else ("uncalib", None)

    def divide(self, piece: Piece) -> Piece:
        """In place."""
        (first, second), time_of = self._ends[:, piece.rows], self._time_of[piece.rows]
        for time in np.unique(time_of):
            rows = np.flatnonzero(time_of == time)
            run = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
            for plane, polarization in enumerate(self._polarizations):
                one, other = (
                    np.ascontiguousarray(self.table.at(time, self._channels[piece.channels], feed).T)
                    for feed in _CROSS_HANDS.get(polarization, (polarization,) * 2)
                )
                product = one[first[rows]] * (other.conj() * self.table.covered[time])[second[rows]]
                piece.flags[run, :, plane] |= (absent := product == 0) | (polarization not in PARALLEL_HANDS)
                product[absent] = 1
                with np.errstate(all="ignore"):  # flagged samples may hold anything
                    piece.data[run, :, plane] /= product
                if polarization in PARALLEL_HANDS:
                    autos = rows[first[rows] == second[rows]]
                    piece.data[autos, :, plane] = piece.data[autos, :, plane].real
        self._survive = self._survive or not piece.flags[(first != second) | self._only_autos].all()
        self.n_flagged += int(np.count_nonzero(piece.flags))
        return piece

    def finish(self) -> None:
        warn(*check_coverage(self.table.covered, self.table.offsets, self._survive))
        warn(*check_meaning(not set(self._polarizations) <= set(PARALLEL_HANDS), self._units, self.table.gain_scale))


def apply_gains(uvdata: Any, gains: Any) -> None:
    """In place."""
    division = _Division(uvdata, gains)
    division.divide(Piece(slice(None), slice(None), uvdata.data_array, uvdata.flag_array, uvdata.nsample_array))
    division.finish()


def apply_to_file(path: Path, gains: Path, output: Path, overwrite: bool, fringe_sign: str = "auto") -> float:
    """Write calibrated visibilities as uvh5, and return the share of them that is flagged."""
    if output.suffix != ".uvh5":
        raise InputError(f"the output {output} must end in .uvh5")
    if output.resolve() == path.resolve():
        raise InputError(f"the output {output} is also the input")
    check_writable(output, overwrite)
    opened = open_visibilities(path, None)
    header, is_chord = opened.header, isinstance(opened.source, ChordFile)
    division = _Division(header, gains)
    warn(*check_sign(is_chord, fringe_sign, stored := division.table.fringe_sign))
    if is_chord:
        opened = opened._replace(conjugated=(stored if fringe_sign == "auto" else fringe_sign) != "standard")
    header.history += f"\nCorrCal {corrcal.__version__} applied {gains}. The phase between feeds is not calibrated.\n"

    def calibrated() -> Iterator[Piece]:
        yield from map(division.divide, pieces(opened, path))
        division.finish()

    write_pieces(opened, calibrated(), output)
    return float(division.n_flagged / (header.Nblts * header.Nfreqs * header.Npols))
