"""Reading a visibility file, and writing a uvh5 file, one tile of rows and channels at a time."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.io.offline import offline, reading
from corrcal.io.visibilities.calibrated import FORMAT_VERSION, RECORD, content_sum
from corrcal.io.visibilities.files import ascii_only, with_encoded_names
from corrcal.io.visibilities.reader import Opened, Tile
from corrcal.support.hdf5 import atomic_hdf5


def read_rows(opened: Opened, rows: np.ndarray, name: Path) -> Tile:
    """Return a copy of some rows, in all channels. An error calls the file `name`."""
    with reading(name, "visibility file"):
        return opened.reader.whole_rows(rows, opened.header)


def read_tiles(opened: Opened, name: Path, whole_times: bool = False) -> Iterator[Tile]:
    """Yield all the data. Only errors in reading are blamed on the file, and not those of the caller's loop."""
    tiles = opened.reader.tiles(opened.header, whole_times)
    while True:
        with reading(name, "visibility file"):
            tile = next(tiles, None)
        if tile is None:
            return
        yield tile


def write_tiles(opened: Opened, tiles: Iterable[Tile], path: Path, sources: str) -> None:
    """Write a uvh5 file with the header of `opened`, which appears only once it is whole.

    It records `sources`, a digest of what it was made from.
    """
    import h5py

    header = opened.header.copy(metadata_only=True)
    header.history = ascii_only(header.history)
    header.telescope = with_encoded_names(header.telescope)
    chunks = opened.reader.chunks(header)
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
