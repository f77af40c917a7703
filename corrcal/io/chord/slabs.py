"""Reading along the file's chunks, each of which holds all its times: a band is decompressed once, and kept."""

import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.io.chord.description import POLARIZATIONS, ChordFile

_MOST_BYTES, _PER_SAMPLE = 400e6, 12  # of a slab. Only a far larger array's has fewer times than the file's chunks
_held = threading.local()  # a dask worker's threads read different bands


class Slab(NamedTuple):
    """Baselines are the upper triangle of the dishes, with its diagonal. The sign of the fringe is the file's."""

    channels: range
    slots: range
    polarizations: tuple[int, ...]
    vis: np.ndarray  # (N_pol, N_slots, N_bl, N_freq)
    weight: np.ndarray  # zero for a flag
    kept: np.ndarray  # (N_slots, N_freq) share of the integration that was not lost


def _dataset(file: Any, name: str) -> Any:
    """In the older file mode, all that is like a flag lies in a group."""
    return file.get(f"flags/{name}") if hasattr(file.get("flags"), "keys") else file.get(name)


def read_slab(chord: ChordFile, channels: range, slots: range, polarizations: tuple[int, ...]) -> Slab:
    import h5py
    import hdf5plugin  # noqa: F401  (registers bitshuffle)

    pairs, during = np.triu_indices(len(chord.numbers)), slice(slots.start, slots.stop)
    first, second = (
        np.array([chord.inputs[POLARIZATIONS[number][end], pairs[end]] for number in polarizations]) for end in (0, 1)
    )
    vis = np.empty((len(polarizations), len(slots), len(pairs[0]), len(channels)), np.complex64)
    weight, kept = np.empty(vis.shape, np.float32), np.ones((len(slots), len(channels)), np.float32)
    with h5py.File(chord.path, "r") as file:
        listed, n = file["index_map/prod"][()], len(chord.labels)
        place, stored = np.full((n + 1, n + 1), -1), np.zeros((n + 1, n + 1), bool)  # the last row is for no input
        place[listed["input_b"], listed["input_a"]] = place[listed["input_a"], listed["input_b"]] = range(len(listed))
        stored[listed["input_a"], listed["input_b"]] = True
        products, step = place[first, second], chord.chunk[0] * max(8 // chord.chunk[0], 1)
        for start in range(channels.start, channels.stop, step):
            band = slice(start, min(start + step, channels.stop))
            own = np.s_[..., band.start - channels.start : band.stop - channels.start]
            if (lost := _dataset(file, "frac_lost")) is not None:
                kept[own] = np.nan_to_num(1 - lost[band, during].T).clip(0, 1)
            if "frames_added" in file:
                kept[own] *= file["frames_added"][band, during].T > 0
            vis[own] = file["vis"][band, :, during][:, products].transpose(1, 3, 2, 0)
            weights = _dataset(file, "vis_weight")[band, :, during][:, products]
            # An autocorrelation is kept whatever its weight, which only the fit of cross-correlations needs.
            weights[:, first == second] = np.fmax(weights[:, first == second], 1e-30)
            flags = _dataset(file, "flags")
            good = np.ones((1, 1, 1), bool) if flags is None else flags[band, :, during] > 0
            if chord.is_early:  # zeros for every input then mean that nothing filled the flags
                good |= ~good.any(axis=1, keepdims=True)
            if not good.all():
                weights[~(good[:, first] & good[:, second])] = 0
            weight[own] = weights.transpose(1, 3, 2, 0)
    np.conjugate(vis, out=vis, where=~stored[first, second][:, None, :, None])
    weight[~((weight > 0) & (weight < np.inf) & (products >= 0)[:, None, :, None] & (kept > 0)[:, None])] = 0
    vis[weight == 0] = 0
    return Slab(channels, slots, polarizations, vis, weight, kept)


def slots_at_once(chord: ChordFile, n_channels: int, n_polarizations: int) -> int:
    n = len(chord.numbers)
    most = max(int(_MOST_BYTES / (_PER_SAMPLE * n * (n + 1) / 2 * n_channels * n_polarizations)), 1)
    return most // chord.chunk[1] * chord.chunk[1] or most


def slab_for(chord: ChordFile, low: int, high: int, slot: int, polarization: int) -> Slab:
    """Return a slab of both parallel hands or both cross-hands, with this slot and the channels `low` to `high`."""
    polarizations = (-5, -6) if polarization in (-5, -6) else (-7, -8)
    identity = chord.path, Path(chord.path).stat().st_mtime_ns
    if getattr(_held, "identity", None) != identity:
        _held.identity, _held.slabs = identity, {}
    # One slab of each kind is kept, since a block's parallel hands and cross-hands are read by turns.
    slab = _held.slabs.get(polarizations)
    if slab and low in slab.channels and high in slab.channels and slot in slab.slots:
        return slab
    _held.slabs = {kind: slab for kind, slab in _held.slabs.items() if low in slab.channels and kind != polarizations}
    del slab
    size = chord.chunk[0]
    channels = range(low // size * size, min((high // size + 1) * size, len(chord.band)))
    count = slots_at_once(chord, len(channels), 2)
    slots = range(slot // count * count, min((slot // count + 1) * count, len(chord.unix_ns)))
    _held.slabs[polarizations] = read_slab(chord, channels, slots, polarizations)
    return _held.slabs[polarizations]
