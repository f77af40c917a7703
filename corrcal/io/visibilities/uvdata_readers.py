"""The readers of pyuvdata's arrays, in a uvh5 file or in memory."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from corrcal.array.units import wavenumber
from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.jit import kernel
from corrcal.errors import InputError
from corrcal.io.labels import integrations_of
from corrcal.io.visibilities.reader import SANE, Reader, Rows, Tile

_ROWS_PER_READ = 1 << 14
_SAMPLES = 2_000_000  # in a tile
_DATA = "data_array", "flag_array", "nsample_array"
_IN_FILE = {
    "ant_1_array": "Header/ant_1_array",
    "ant_2_array": "Header/ant_2_array",
    "integration_time": "Header/integration_time",
    "uvw_array": "Header/uvw_array",
    "phase_center_id_array": "Header/phase_center_id_array",
    "data_array": "Data/visdata",
    "flag_array": "Data/flags",
    "nsample_array": "Data/nsamples",
}


def _take(array: Any, rows: range | np.ndarray, *other_axes: slice | int) -> np.ndarray:
    if not array.shape:  # old files hold one integration time
        return np.full(len(rows), array[()])
    if len(array.shape) == 4:  # and an axis of spectral windows
        other_axes = (0, *other_axes)
    if isinstance(rows, range):
        return np.asarray(array[slice(rows.start, rows.stop, rows.step), *other_axes])
    # HDF5 reads a list of rows far more slowly than the span that holds them.
    runs = np.split(rows, np.flatnonzero(np.diff(rows // _ROWS_PER_READ)) + 1)
    return np.concatenate([array[slice(run[0], run[-1] + 1), *other_axes][run - run[0]] for run in runs])


@kernel
def _zero_the_unsound(vis: np.ndarray, flags: np.ndarray, nsample: np.ndarray) -> None:
    for row in range(len(vis)):
        for channel in range(vis.shape[1]):
            is_sane = SANE[0] ** 2 < squared(vis[row, channel]) < SANE[1] ** 2
            if flags[row, channel] or not (is_sane and 0 < nsample[row, channel] < SANE[1]):
                vis[row, channel] = nsample[row, channel] = 0


def _complex(data: np.ndarray) -> np.ndarray:
    return data["r"] + 1j * data["i"] if data.dtype.names else data  # a correlator may write integers


def _rows_at_once(header: Any) -> int:
    return int(min(max(_SAMPLES // (header.Nfreqs * header.Npols), 1), header.Nblts))


@dataclass(frozen=True, eq=False, kw_only=True)
class _ArrayReader(Reader):
    phased_ids: list[int]  # phase centres that are not drift scans

    @abstractmethod
    def _arrays(self) -> AbstractContextManager[dict[str, Any]]:
        """Give the arrays by pyuvdata's names."""

    def rows(self, rows: range | np.ndarray, channels: np.ndarray, product: int, frequencies: np.ndarray) -> Rows:
        window = slice(channels.min(), channels.max() + 1), product
        wanted = slice(None) if (np.diff(channels) == 1).all() else channels - channels.min()
        with self._arrays() as arrays, np.errstate(all="ignore"):
            first, second, durations = (
                _take(arrays[name], rows) for name in ("ant_1_array", "ant_2_array", "integration_time")
            )
            data, flags, counts = (_take(arrays[name], rows, *window)[:, wanted] for name in _DATA)
            data = _complex(data)
            if self.phased_ids:
                w = _take(arrays["uvw_array"], rows, 2)
                if "phase_center_id_array" in arrays:
                    w = w * np.isin(_take(arrays["phase_center_id_array"], rows), self.phased_ids)
                data = data * np.exp(1j * np.outer(w, wavenumber(frequencies)))
            vis = np.array(data, complex, order="C")
            nsample = np.array(counts, np.float32, order="C")
        if self.lacks_nsample:
            nsample[:] = 1
        _zero_the_unsound(vis, np.array(flags, bool, order="C"), nsample)
        return Rows(first, second, durations, vis.conj() if self.conjugated else vis, nsample)

    def _tile(self, arrays: dict[str, Any], rows: slice | np.ndarray, header: Any) -> Tile:
        data, flags, nsample = (arrays[name][rows].reshape(-1, header.Nfreqs, header.Npols) for name in _DATA)
        data = _complex(data)
        if self.lacks_nsample:
            nsample = np.where(flags, 0, 1).astype(np.float32)
        return Tile(rows, slice(None), data.conj() if self.conjugated else data, flags, nsample)

    def whole_rows(self, rows: np.ndarray, header: Any) -> Tile:
        with self._arrays() as arrays:
            return self._tile(arrays, rows, header)

    def chunks(self, header: Any) -> tuple[int, int, int]:
        return max(_rows_at_once(header) // 16, 1), header.Nfreqs, header.Npols


@dataclass(frozen=True, eq=False, kw_only=True)
class MemoryReader(_ArrayReader):
    uvdata: Any

    def _arrays(self) -> AbstractContextManager[dict[str, Any]]:
        return nullcontext({name: getattr(self.uvdata, name) for name in _IN_FILE})

    def tiles(self, header: Any, whole_times: bool) -> Iterator[Tile]:
        """The one tile shares the arrays of the UVData."""
        with self._arrays() as arrays:
            yield self._tile(arrays, slice(None), header)


@dataclass(frozen=True, eq=False, kw_only=True)
class Uvh5Reader(_ArrayReader):
    """It uses h5py, since pyuvdata would load the metadata of all the rows."""

    path: str

    @contextmanager
    def _arrays(self) -> Iterator[dict[str, Any]]:
        import h5py
        import hdf5plugin  # noqa: F401  (registers bitshuffle, which HERA's raw files use)

        with h5py.File(self.path, "r") as file:
            lacking = [_IN_FILE[name] for name in _DATA if _IN_FILE[name] not in file]
            if lacking:
                raise InputError(f"{self.path} is damaged: it lacks {lacking[0]}. Copy it again, or leave it out")
            yield {name: file[place] for name, place in _IN_FILE.items() if place in file}

    def tiles(self, header: Any, whole_times: bool) -> Iterator[Tile]:
        with self._arrays() as arrays:
            if whole_times:
                _, _, time_of_row = integrations_of(header)
                for rows in (np.flatnonzero(time_of_row == time) for time in np.unique(time_of_row)):
                    are_consecutive = rows[-1] - rows[0] < len(rows)
                    yield self._tile(arrays, slice(rows[0], rows[-1] + 1) if are_consecutive else rows, header)
                return
            step = _rows_at_once(header)
            chunks = arrays["data_array"].chunks
            if chunks and chunks[0] <= 8 * step:  # so that none is decompressed twice
                step = -(-step // chunks[0]) * chunks[0]
            for start in range(0, header.Nblts, step):
                yield self._tile(arrays, slice(start, min(start + step, header.Nblts)), header)
