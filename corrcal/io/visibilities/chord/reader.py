"""The reader of CHORD's files."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.io.pointing import state_pointing
from corrcal.io.quick_pyuvdata import quick_sidereal_times
from corrcal.io.visibilities.chord.description import ChordFile, as_header, describe, is_chord
from corrcal.io.visibilities.chord.slabs import read_slab, slab_for, slots_at_once
from corrcal.io.visibilities.reader import SANE, Opened, Reader, Rows, Tile

_CHANNELS_IN_A_TILE = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class ChordReader(Reader):
    chord: ChordFile
    polarizations: tuple[int, ...]

    has_weights = True
    has_open_sign = True

    @property
    def lacks_pointing(self) -> bool:
        return not np.isfinite(self.chord.pointing).all()

    @property
    def channels_in_a_chunk(self) -> int:
        return self.chord.chunk[0]

    @property
    def _tile_width(self) -> int:
        return self.channels_in_a_chunk * max(_CHANNELS_IN_A_TILE // self.channels_in_a_chunk, 1)

    def rows(self, rows: range | np.ndarray, channels: np.ndarray, product: int, frequencies: np.ndarray) -> Rows:
        chord = self.chord
        first, second = chord.numbers[np.array(np.triu_indices(len(chord.numbers)))]
        time = rows[0] // len(first)
        slot = chord.slots[time]
        polarization = self.polarizations[product]
        slab = slab_for(chord, channels.min(), channels.max(), slot, polarization)
        where = (slab.polarizations.index(polarization), slot - slab.slots.start)
        columns = channels - slab.channels.start
        data = slab.vis[where][:, columns]
        weight = slab.weight[where][:, columns]
        with np.errstate(all="ignore"):
            good = (np.abs(data) > SANE[0]) & (np.abs(data) < SANE[1])
        data = np.where(good, data.conj() if self.conjugated else data, 0)
        durations = np.full(len(first), chord.durations[time])
        return Rows(first, second, durations, data, good * slab.kept[where[1], columns], good * weight)

    def tiles(self, header: Any, whole_times: bool) -> Iterator[Tile]:
        chord = self.chord
        count = slots_at_once(chord, self._tile_width, len(self.polarizations))
        for start in range(0, header.Nfreqs, self._tile_width):
            band = range(start, min(start + self._tile_width, header.Nfreqs))
            for first in range(0, len(chord.unix_ns), count):
                slab = read_slab(chord, band, range(first, min(first + count, len(chord.unix_ns))), self.polarizations)
                for time in np.flatnonzero(np.isin(chord.slots, slab.slots)):
                    slot = chord.slots[time] - first
                    data, weight = (
                        np.ascontiguousarray(array[:, slot].transpose(1, 2, 0)) for array in (slab.vis, slab.weight)
                    )
                    good = (weight > 0) & np.isfinite(data) & (data != 0)
                    rows = slice(time * header.Nbls, (time + 1) * header.Nbls)
                    data = data.conj() if self.conjugated else data
                    yield Tile(rows, slice(band.start, band.stop), data, ~good, good * slab.kept[slot, :, None])

    def chunks(self, header: Any) -> tuple[int, int, int]:
        return header.Nbls, min(self._tile_width, header.Nfreqs), header.Npols


def open_chord(file: Any, path: Path) -> Opened | None:
    """Return the header and the reader of an open HDF5 file, or None if it is not the correlator's."""
    if not is_chord(file):
        return None
    chord = describe(file, path)
    with quick_sidereal_times(chord.times):
        header = as_header(chord)
        state_pointing(header, chord.pointing)
    # The format does not state its sign. kotekan's fringe stopping multiplies the input at x by exp(−ik x·Δn), so a
    # product ab holds exp(+ik (x_a − x_b)·n), which is the conjugate of pyuvdata's.
    # The data or the user may overrule that.
    reader = ChordReader(chord=chord, polarizations=tuple(header.polarization_array.tolist()), conjugated=True)
    return Opened(header, reader)
