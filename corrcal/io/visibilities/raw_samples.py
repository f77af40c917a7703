"""Reading one time and a range of channels, in the order and conjugation that the model uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.units import wavenumber
from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.jit import kernel
from corrcal.errors import InputError
from corrcal.io.visibilities.chord.description import ChordFile
from corrcal.io.visibilities.chord.slabs import slab_for
from corrcal.io.visibilities.observation import Observation, Part, Segment
from corrcal.records.products import CROSS_HANDS, PARALLEL_HANDS

_ROWS_PER_READ = 1 << 14
_ROWS_IN_CACHE = 250
_SANE = 1e-30, 1e30  # a visibility outside this range is corrupt, and its fourth power would overflow
_SAME_VALUE = 1e-4  # two copies of a sample may differ by single precision and by their phasing


class RawSamples(NamedTuple):
    """One feed at one time. Flagged and missing samples have zero `vis` and `nsample`."""

    vis: np.ndarray  # (N_freq, N_bl), as a drift scan
    nsample: np.ndarray  # (N_freq, N_bl)
    integration_time: np.ndarray  # (N_bl,)
    autos: np.ndarray  # (N_freq, N_ant), NaN where flagged or missing
    weight: np.ndarray | None = None  # (N_freq, N_bl) inverse variances, if the files have them
    is_reversed: np.ndarray | None = None  # (N_freq, N_bl) of a cross-hand: whether the file has the antennas swapped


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


@contextmanager
def _arrays(part: Part) -> Iterator[dict[str, Any]]:
    """Yield a part's arrays by pyuvdata's names. Files are read with h5py, since pyuvdata loads all rows' metadata."""
    if not isinstance(part.source, str):
        yield {name: getattr(part.source, name) for name in _IN_FILE}
        return
    import h5py
    import hdf5plugin  # noqa: F401  (registers bitshuffle, which HERA's raw files use)

    with h5py.File(part.source, "r") as file:
        lacking = [place for place in _IN_FILE.values() if place.startswith("Data") and place not in file]
        if lacking:
            raise InputError(f"{part.name} is damaged: it lacks {lacking[0]}. Copy it again, or leave it out")
        yield {name: file[place] for name, place in _IN_FILE.items() if place in file}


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


class _Rows(NamedTuple):
    first: np.ndarray  # antennas, as indices
    second: np.ndarray
    durations: np.ndarray
    vis: np.ndarray  # (N_rows, N_freq), zero where flagged
    nsample: np.ndarray
    weight: np.ndarray | None = None


def _read_chord(observation: Observation, part: Part, first_row: int, channels: np.ndarray, polarization: int) -> _Rows:
    chord = part.source
    dishes = np.searchsorted(observation.numbers, part.numbers[1])
    first, second = dishes[np.array(np.triu_indices(len(dishes)))]
    time = first_row // len(first)
    slot = chord.slots[time]
    slab = slab_for(chord, channels.min(), channels.max(), slot, polarization)
    where = (slab.polarizations.index(polarization), slot - slab.slots.start)
    columns = channels - slab.channels.start
    data = slab.vis[where][:, columns]
    weight = slab.weight[where][:, columns]
    with np.errstate(all="ignore"):
        good = (np.abs(data) > _SANE[0]) & (np.abs(data) < _SANE[1])
    data = np.where(good, data.conj() if part.conjugated else data, 0)
    durations = np.full(len(first), chord.durations[time])
    return _Rows(first, second, durations, data, good * slab.kept[where[1], columns], good * weight)


@kernel
def _zero_the_unsound(vis: np.ndarray, flags: np.ndarray, nsample: np.ndarray) -> None:
    for row in range(len(vis)):
        for channel in range(vis.shape[1]):
            is_sane = _SANE[0] ** 2 < squared(vis[row, channel]) < _SANE[1] ** 2
            if flags[row, channel] or not (is_sane and 0 < nsample[row, channel] < _SANE[1]):
                vis[row, channel] = nsample[row, channel] = 0


def _transposed(values: np.ndarray) -> np.ndarray:
    """Return a copy with the channels first. It goes a few rows at a time, which stay in the cache."""
    out = np.empty(values.shape[::-1], values.dtype)
    for first in range(0, len(values), _ROWS_IN_CACHE):
        out[:, first : first + _ROWS_IN_CACHE] = values[first : first + _ROWS_IN_CACHE].T
    return out


def _read_rows(observation: Observation, segment: Segment, channels: np.ndarray, polarization: int) -> _Rows:
    part = observation.parts[segment.part]
    rows = segment.rows
    file_channels = part.channels[channels]
    if isinstance(part.source, ChordFile):
        return _read_chord(observation, part, rows[0], file_channels, polarization)
    window = slice(file_channels.min(), file_channels.max() + 1), part.polarizations.index(polarization)
    wanted = slice(None) if (np.diff(file_channels) == 1).all() else file_channels - file_channels.min()
    with _arrays(part) as arrays, np.errstate(all="ignore"):
        indices = np.searchsorted(observation.numbers, part.numbers[1])
        first, second = (
            indices[np.searchsorted(part.numbers[0], _take(arrays[end], rows))]
            for end in ("ant_1_array", "ant_2_array")
        )
        data, flags, counts = (
            _take(arrays[name], rows, *window)[:, wanted] for name in ("data_array", "flag_array", "nsample_array")
        )
        if data.dtype.names:  # a correlator's integers
            data = data["r"] + 1j * data["i"]
        if part.phased_ids:
            w = _take(arrays["uvw_array"], rows, 2)
            if "phase_center_id_array" in arrays:
                w = w * np.isin(_take(arrays["phase_center_id_array"], rows), part.phased_ids)
            data = data * np.exp(1j * np.outer(w, wavenumber(observation.frequencies[channels])))
        durations = _take(arrays["integration_time"], rows)
        vis = np.array(data, complex, order="C")
        nsample = np.array(counts, np.float32, order="C")
    if part.lacks_nsample:
        nsample[:] = 1
    _zero_the_unsound(vis, np.array(flags, bool, order="C"), nsample)
    return _Rows(first, second, durations, vis.conj() if part.conjugated else vis, nsample)


def read_raw_samples(
    observation: Observation, groups: Groups, time: int, channels: np.ndarray, polarization: int
) -> RawSamples:
    """Read one product at one time, in the order and conjugation of the `groups`.

    `time` and the (N_freq,) `channels` index the observation's grid. NaN, exact zeros and empty samples count as
    flagged. A sample that two files hold must be the same in both, and is flagged if either flags it.
    """
    n_antennas = len(observation.numbers)
    n_baselines = len(groups.ant1)
    slot = np.full((n_antennas, n_antennas), -1, np.int32)
    slot[groups.ant1, groups.ant2] = slot[groups.ant2, groups.ant1] = np.arange(n_baselines)
    slot[np.diag_indices(n_antennas)] = n_baselines + np.arange(n_antennas)
    # The last row takes the baselines that are not wanted.
    vis = np.zeros((n_baselines + n_antennas + 1, len(channels)), complex)
    nsample = np.zeros(vis.shape, np.float32)
    durations = np.ones(len(vis))
    segments = observation.segments[time]
    holder = np.full(vis.shape, -1, np.int32) if len({segment.part for segment in segments}) > 1 else None
    has_weights = all(isinstance(observation.parts[segment.part].source, ChordFile) for segment in segments)
    weight = np.zeros(vis.shape, np.float32) if has_weights else None
    is_reversed = None if polarization in PARALLEL_HANDS else np.zeros(vis.shape, bool)

    for segment in segments:
        part = observation.parts[segment.part]
        columns = np.flatnonzero(part.channels[channels] >= 0)
        if polarization not in part.polarizations or not len(columns):
            continue
        first, second, own_durations, data, counts, weights = _read_rows(
            observation, segment, channels[columns], polarization
        )
        target = slot[first, second]
        reversed_ = first != np.append(groups.ant1, -1)[np.clip(target, -1, n_baselines)]
        np.conjugate(data, out=data, where=reversed_[:, None])
        place = target if len(columns) == len(channels) else np.ix_(target, columns)
        if holder is not None:
            comparable = (target >= 0) & np.isclose(durations[target], own_durations, rtol=0.2)
            again = (holder[place] >= 0) & (holder[place] != segment.part) & comparable[:, None]
            before = vis[place]
            if (differ := again & (before * data != 0) & (np.abs(before - data) > _SAME_VALUE * np.abs(data))).any():
                raise InputError(
                    f"{observation.parts[holder[place][differ][0]].name} and {part.name} overlap: both hold the same "
                    "time, baselines and channels, with different values. Give one of them (of HERA's, the sum file)"
                )
            data, counts = (np.where(again & (before == 0), 0, values) for values in (data, counts))
            holder[place] = segment.part
        vis[place] = data
        nsample[place] = counts
        durations[target] = own_durations
        if weight is not None and weights is not None:
            weight[place] = weights * (counts > 0)
        if is_reversed is not None:
            is_reversed[place] = reversed_[:, None]

    autos = np.abs(vis[n_baselines:-1].T)
    return RawSamples(
        _transposed(vis[:n_baselines]),
        _transposed(nsample[:n_baselines]),
        durations[:n_baselines],
        np.where(autos > 0, autos, np.nan),
        None if weight is None else _transposed(weight[:n_baselines]),
        None if is_reversed is None else _transposed(is_reversed[:n_baselines]),
    )


def read_raw_cross_hands(
    observation: Observation, groups: Groups, time: int, channels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N_freq, 2, N_bl) xy and yx of the groups' baselines, and their nsample. Both are zero for a flag.

    The xy of a reversed baseline is the conjugate of the yx of the baseline itself, so the two hands change places.
    """
    stored = [read_raw_samples(observation, groups, time, channels, hand) for hand in CROSS_HANDS]
    is_reversed = np.stack([np.asarray(raw.is_reversed) for raw in stored], axis=1)
    vis = np.stack([raw.vis for raw in stored], axis=1)
    nsample = np.stack([raw.nsample for raw in stored], axis=1)
    vis, nsample = (np.where(is_reversed[:, ::-1], both[:, ::-1], both * ~is_reversed) for both in (vis, nsample))
    return vis, nsample
