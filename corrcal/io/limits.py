"""The most that each kind of input may hold. docs/inputs.md has these in one table.

Each is well above what users bring. A file is refused from its header or its size, before anything is allocated for it.
"""

import zipfile
from pathlib import Path
from typing import NamedTuple

from corrcal.errors import InputError


class Limit(NamedTuple):
    """The most of something, and its name in a message."""

    most: int
    things: str

    def check(self, count: float, holder: object) -> None:
        """Refuse the `holder`, which is usually a file's name, if it has more than this."""
        if count > self.most:
            raise InputError(f"{holder} has more {self.things} than the limit of {self.most:,}")


CHANNELS = Limit(65_536, "channels")
ANTENNAS = Limit(4096, "antennas")
TIMES = Limit(1_000_000, "times")
BASELINE_TIMES = Limit(100_000_000, "baseline-times")
ARRAY_BYTES = Limit(16_000_000_000, "bytes of arrays")  # that are read at once
NSIDE = Limit(4096, "pixels along a side (nside)")
TABLE_BYTES = Limit(1_000_000_000, "bytes, once it is decompressed,")
TABLE_ROWS = Limit(10_000_000, "rows")
TABLE_COLUMNS = Limit(2000, "columns")
TEXT_CELLS = Limit(100_000_000, "cells")
HEADER_LINES = Limit(1000, "lines above its header")  # VizieR describes each of GLEAM's 300 columns there
TYPED_BYTES = Limit(200_000, "bytes")  # of a sweep file or a list of flags
NESTING = Limit(20, "levels of nesting")

# What the headers of pyuvdata's and pyradiosky's files count, and the datasets that have those lengths.
_COUNTED = {
    CHANNELS: ("Nfreqs", "freq_array", "index_map/freq"),
    ANTENNAS: ("Nants_telescope", "Nants_data", "antenna_numbers"),
    TIMES: ("Ntimes",),
    BASELINE_TIMES: ("Nblts", "time_array"),
    NSIDE: ("nside",),
}


def _check_hdf5(path: Path, reads_the_data: bool) -> None:
    import h5py

    sizes = []

    def check(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            is_header = name.startswith(("Header/", "index_map/"))
            sizes.append(item.nbytes * (reads_the_data or is_header))
            for limit, names in _COUNTED.items():
                if is_header and name.removeprefix("Header/") in names:
                    limit.check(item.size if item.shape else int(item[()]), path)

    with h5py.File(path, "r") as file:
        file.visititems(check)
    ARRAY_BYTES.check(sum(sizes), path)


def _check_fits(path: Path) -> None:
    from astropy.io import fits

    with fits.open(path) as file:
        for part in file:
            NSIDE.check(int(part.header.get("NSIDE", 0)), path)
            ARRAY_BYTES.check(part.size, path)


def check_claims(path: str | Path, reads_the_data: bool = True) -> None:
    """Refuse an HDF5, FITS or numpy file whose header claims more than the limits allow.

    Unless the caller `reads_the_data` all at once, an HDF5 file's data may be of any size.
    """
    path = Path(path)
    if not path.is_file():
        return
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\x89HDF":
        _check_hdf5(path, reads_the_data)
    elif start == b"SIMP" or ".fits" in path.suffixes:
        _check_fits(path)
    elif start == b"PK\x03\x04":
        with zipfile.ZipFile(path) as archive:
            TABLE_BYTES.check(sum(entry.file_size for entry in archive.infolist()), path)
