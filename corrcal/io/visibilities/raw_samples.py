"""Reading one time and a range of channels, in the order and conjugation that the model uses."""

from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.errors import InputError
from corrcal.io.visibilities.observation import Observation
from corrcal.records.products import CROSS_HANDS, PARALLEL_HANDS

_ROWS_IN_CACHE = 250
_SAME_VALUE = 1e-4  # two copies of a sample may differ by single precision and by their phasing


class RawSamples(NamedTuple):
    """One feed at one time. Flagged and missing samples have zero `vis` and `nsample`."""

    vis: np.ndarray  # (N_freq, N_bl), as a drift scan
    nsample: np.ndarray  # (N_freq, N_bl)
    integration_time: np.ndarray  # (N_bl,)
    autos: np.ndarray  # (N_freq, N_ant), NaN where flagged or missing
    weight: np.ndarray | None = None  # (N_freq, N_bl) inverse variances, if the files have them
    is_reversed: np.ndarray | None = None  # (N_freq, N_bl) of a cross-hand: whether the file has the antennas swapped


def _transposed(values: np.ndarray) -> np.ndarray:
    """Return a copy with the channels first. It goes a few rows at a time, which stay in the cache."""
    out = np.empty(values.shape[::-1], values.dtype)
    for first in range(0, len(values), _ROWS_IN_CACHE):
        out[:, first : first + _ROWS_IN_CACHE] = values[first : first + _ROWS_IN_CACHE].T
    return out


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
    has_weights = all(observation.parts[segment.part].reader.has_weights for segment in segments)
    weight = np.zeros(vis.shape, np.float32) if has_weights else None
    is_reversed = None if polarization in PARALLEL_HANDS else np.zeros(vis.shape, bool)

    for segment in segments:
        part = observation.parts[segment.part]
        columns = np.flatnonzero(part.channels[channels] >= 0)
        if polarization not in part.polarizations or not len(columns):
            continue
        own_channels = part.channels[channels[columns]]
        frequencies = observation.frequencies[channels[columns]]
        rows = part.reader.rows(segment.rows, own_channels, part.polarizations.index(polarization), frequencies)
        indices = np.searchsorted(observation.numbers, part.numbers[1])
        first, second = (indices[np.searchsorted(part.numbers[0], end)] for end in (rows.first, rows.second))
        own_durations, data, counts, weights = rows.durations, rows.vis, rows.nsample, rows.weight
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
