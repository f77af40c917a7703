"""Reading a visibility file, and writing a uvh5 file, one tile of rows and channels at a time."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.io.offline import offline, reading
from corrcal.io.visibilities.calibrated import FORMAT_VERSION, RECORD, content_sum
from corrcal.io.visibilities.chord.description import ChordFile
from corrcal.io.visibilities.chord.slabs import read_slab, slots_at_once
from corrcal.io.visibilities.files import Opened, ascii_only, with_encoded_names
from corrcal.support.hdf5 import atomic_hdf5

_SAMPLES = 2_000_000  # in a tile
_CHORD_CHANNELS = 32


class Tile(NamedTuple):
    """Arrays are (N_rows, N_freq, N_pol), with pyuvdata's sign."""

    rows: slice | np.ndarray  # in increasing order
    channels: slice
    data: np.ndarray
    flags: np.ndarray
    nsample: np.ndarray


def _chord_width(chord: ChordFile) -> int:
    return chord.chunk[0] * max(_CHORD_CHANNELS // chord.chunk[0], 1)


def _from_chord(chord: ChordFile, header: Any) -> Iterator[Tile]:
    width = _chord_width(chord)
    n = header.Nbls
    polarizations = tuple(header.polarization_array.tolist())
    count = slots_at_once(chord, width, len(polarizations))
    for start in range(0, header.Nfreqs, width):
        band = range(start, min(start + width, header.Nfreqs))
        for first in range(0, len(chord.unix_ns), count):
            slab = read_slab(chord, band, range(first, min(first + count, len(chord.unix_ns))), polarizations)
            for time in np.flatnonzero(np.isin(chord.slots, slab.slots)):
                slot = chord.slots[time] - first
                data, weight = (
                    np.ascontiguousarray(array[:, slot].transpose(1, 2, 0)) for array in (slab.vis, slab.weight)
                )
                good = (weight > 0) & np.isfinite(data) & (data != 0)
                rows = slice(time * n, (time + 1) * n)
                yield Tile(rows, slice(band.start, band.stop), data, ~good, good * slab.kept[slot, :, None])


def _rows_at_once(header: Any) -> int:
    return min(max(_SAMPLES // (header.Nfreqs * header.Npols), 1), header.Nblts)


def _rows_of(file: Any, rows: slice | np.ndarray, header: Any) -> Tile:
    data, flags, nsample = (
        file[f"Data/{name}"][rows].reshape(-1, header.Nfreqs, header.Npols) for name in ("visdata", "flags", "nsamples")
    )
    return Tile(rows, slice(None), data["r"] + 1j * data["i"] if data.dtype.names else data, flags, nsample)


def _from_uvh5(path: str, header: Any) -> Iterator[Tile]:
    import h5py
    import hdf5plugin  # noqa: F401  (registers bitshuffle, which HERA's raw files use)

    with h5py.File(path, "r") as file:
        step = _rows_at_once(header)
        chunks = file["Data/visdata"].chunks
        if chunks and chunks[0] <= 8 * step:  # so that none is decompressed twice
            step = -(-step // chunks[0]) * chunks[0]
        for start in range(0, header.Nblts, step):
            yield _rows_of(file, slice(start, min(start + step, header.Nblts)), header)


def _standardised(tile: Tile, opened: Opened) -> Tile:
    if opened.lacks_nsample:
        tile = tile._replace(nsample=np.where(tile.flags, 0, 1).astype(np.float32))
    return tile._replace(data=tile.data.conj()) if opened.conjugated else tile


def read_rows(opened: Opened, rows: np.ndarray, name: Path) -> Tile:
    """Return a copy of some rows of a uvh5 file or a UVData, in all channels."""
    import h5py

    source = opened.source
    if not isinstance(source, str):
        arrays = source.data_array[rows], source.flag_array[rows], source.nsample_array[rows]
        return _standardised(Tile(rows, slice(None), *arrays), opened)
    with reading(name, "visibility file"), h5py.File(source, "r") as file:
        return _standardised(_rows_of(file, rows, opened.header), opened)


def read_tiles(opened: Opened, name: Path) -> Iterator[Tile]:
    """Yield all the data. The tile of a UVData in memory shares its arrays."""
    header = opened.header
    source = opened.source
    if not isinstance(source, str | ChordFile):
        arrays = source.data_array, source.flag_array, source.nsample_array
        yield _standardised(Tile(slice(None), slice(None), *arrays), opened)
        return
    tiles = _from_chord(source, header) if isinstance(source, ChordFile) else _from_uvh5(source, header)
    while True:
        with reading(name, "visibility file"):
            tile = next(tiles, None)
        if tile is None:
            return
        yield _standardised(tile, opened)


def write_tiles(opened: Opened, tiles: Iterable[Tile], path: Path, sources: str) -> None:
    """Write a uvh5 file with the header of `opened`, which appears only once it is whole.

    It records `sources`, a digest of what it was made from.
    """
    import h5py

    header = opened.header.copy(metadata_only=True)
    header.history = ascii_only(header.history)
    header.telescope = with_encoded_names(header.telescope)
    chunks = (max(_rows_at_once(header) // 16, 1), header.Nfreqs, header.Npols)
    if isinstance(opened.source, ChordFile):
        chunks = (header.Nbls, min(_chord_width(opened.source), header.Nfreqs), header.Npols)
    record: dict[str, Any] = {"format_version": FORMAT_VERSION, "sources": sources, "content": 0}
    with atomic_hdf5(path) as temporary:
        for number, tile in enumerate(tiles):
            if not number:
                with offline():
                    kind = "c8" if tile.data.dtype == np.complex64 else "c16"
                    header.initialize_uvh5_file(temporary, chunks=chunks, data_write_dtype=kind)
            with h5py.File(temporary, "r+") as file:
                for name, values in zip(("visdata", "flags", "nsamples"), tile[2:], strict=True):
                    stored = values.astype(file["Data"][name].dtype, copy=False)
                    file["Data"][name][tile.rows, tile.channels] = stored
                    record["content"] += content_sum(stored)
            temporary.check()
        with h5py.File(temporary, "r+") as file:
            file.attrs[RECORD] = json.dumps(record)
