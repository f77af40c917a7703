"""Reading along the file's chunks, each of which holds all its times: a band is decompressed once, and kept.

A slab is the band of samples that is kept. With 512 dishes a whole chunk does not fit, and is read several times.
"""

import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.io.visibilities.chord.description import POLARIZATIONS, ChordFile

_MOST_BYTES = 400e6  # of a slab
_BYTES_PER_SAMPLE = 12
_CHANNELS_AT_ONCE = 8  # are decompressed together, or one chunk's if that has more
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
    """Return a dataset that is like a flag, or None. In the older file mode, all of those lie in a group."""
    return file.get(f"flags/{name}") if hasattr(file.get("flags"), "keys") else file.get(name)


def _find_products(file: Any, n_inputs: int, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the place of each pair of inputs among the file's products, or -1, and whether it is stored that way."""
    listed = file["index_map/prod"][()]
    shape = n_inputs + 1, n_inputs + 1  # the last row and column are for the input -1, which a dish lacks
    places = np.full(shape, -1)
    places[listed["input_b"], listed["input_a"]] = range(len(listed))
    places[listed["input_a"], listed["input_b"]] = range(len(listed))
    is_stored = np.zeros(shape, bool)
    is_stored[listed["input_a"], listed["input_b"]] = True
    return places[first, second], is_stored[first, second]


def read_slab(chord: ChordFile, channels: range, slots: range, polarizations: tuple[int, ...]) -> Slab:
    """Read these channels, time slots and products of a file. All its kinds of flag become weights of zero."""
    import h5py
    import hdf5plugin  # noqa: F401  (registers bitshuffle)

    pairs = np.triu_indices(len(chord.numbers))
    during = slice(slots.start, slots.stop)
    first, second = (
        np.array([chord.inputs[POLARIZATIONS[number][end], pairs[end]] for number in polarizations]) for end in (0, 1)
    )
    vis = np.empty((len(polarizations), len(slots), len(pairs[0]), len(channels)), np.complex64)
    weight = np.empty(vis.shape, np.float32)
    kept = np.ones((len(slots), len(channels)), np.float32)
    step = chord.chunk[0] * max(_CHANNELS_AT_ONCE // chord.chunk[0], 1)
    with h5py.File(chord.path, "r") as file:
        products, is_stored = _find_products(file, len(chord.labels), first, second)
        for start in range(channels.start, channels.stop, step):
            band = slice(start, min(start + step, channels.stop))
            in_slab = np.s_[..., band.start - channels.start : band.stop - channels.start]
            lost = _dataset(file, "frac_lost")
            if lost is not None:
                kept[in_slab] = np.nan_to_num(1 - lost[band, during].T).clip(0, 1)
            if "frames_added" in file:
                kept[in_slab] *= file["frames_added"][band, during].T > 0
            vis[in_slab] = file["vis"][band, :, during][:, products].transpose(1, 3, 2, 0)
            weights = _dataset(file, "vis_weight")[band, :, during][:, products]
            # An autocorrelation is kept whatever its weight, which only the fit of cross-correlations needs.
            weights[:, first == second] = np.fmax(weights[:, first == second], 1e-30)
            flags = _dataset(file, "flags")
            good = np.ones((1, 1, 1), bool) if flags is None else flags[band, :, during] > 0
            if chord.is_early:  # zeros for every input then mean that nothing filled the flags
                good |= ~good.any(axis=1, keepdims=True)
            if not good.all():
                weights[~(good[:, first] & good[:, second])] = 0
            weight[in_slab] = weights.transpose(1, 3, 2, 0)
    np.conjugate(vis, out=vis, where=~is_stored[:, None, :, None])
    weight[~((weight > 0) & (weight < np.inf) & (products >= 0)[:, None, :, None] & (kept > 0)[:, None])] = 0
    vis[weight == 0] = 0
    return Slab(channels, slots, polarizations, vis, weight, kept)


def slots_at_once(chord: ChordFile, n_channels: int, n_polarizations: int) -> int:
    """Return how many time slots a slab of this width may hold. They make whole chunks, if one chunk fits."""
    n = len(chord.numbers)
    most = max(int(_MOST_BYTES / (_BYTES_PER_SAMPLE * n * (n + 1) / 2 * n_channels * n_polarizations)), 1)
    return most // chord.chunk[1] * chord.chunk[1] or most


def slab_for(chord: ChordFile, low: int, high: int, slot: int, polarization: int) -> Slab:
    """Return a slab of both parallel hands or both cross-hands, with this slot and the channels `low` to `high`."""
    polarizations = (-5, -6) if polarization in (-5, -6) else (-7, -8)
    identity = chord.path, Path(chord.path).stat().st_mtime_ns
    if getattr(_held, "identity", None) != identity:
        _held.identity = identity
        _held.slabs = {}
    # One slab of each kind is kept, since a block's parallel hands and cross-hands are read by turns.
    slab = _held.slabs.get(polarizations)
    if slab and low in slab.channels and high in slab.channels and slot in slab.slots:
        return slab
    _held.slabs = {kind: slab for kind, slab in _held.slabs.items() if low in slab.channels and kind != polarizations}
    del slab  # so that its memory is free before the next is read
    size = chord.chunk[0]
    channels = range(low // size * size, min((high // size + 1) * size, len(chord.band)))
    count = slots_at_once(chord, len(channels), 2)
    slots = range(slot // count * count, min((slot // count + 1) * count, len(chord.unix_ns)))
    _held.slabs[polarizations] = read_slab(chord, channels, slots, polarizations)
    return _held.slabs[polarizations]
