"""Comparing a file's cross-hands with its parallel hands, in a small sample of its data."""

from collections.abc import Iterator

import numpy as np

from corrcal.array.groups import Groups
from corrcal.errors import InputError
from corrcal.io.visibilities.observation import Observation
from corrcal.io.visibilities.raw_samples import read_raw_samples

_PRODUCTS = (-5, -6, -7, -8), (-1, -2, -3, -4)  # two parallel hands and two cross-hands, of each kind of feed
_RUNS = 3  # of channels, so that no one transmitter spoils the sample
_RUN_LENGTH = 16  # adjacent channels are quick to read


def _runs(channels: np.ndarray) -> Iterator[np.ndarray]:
    for stretch in np.array_split(channels, min(_RUNS, len(channels))):
        first = max(len(stretch) - _RUN_LENGTH, 0) // 2
        yield stretch[first : first + _RUN_LENGTH]


def _sizes(
    observation: Observation, groups: Groups, time: int, channels: np.ndarray, pair: tuple[int, ...]
) -> np.ndarray:
    """Return the (N, N_bl) product of two polarisations' amplitudes, in a few runs of the channels."""
    sizes = []
    for run in _runs(channels):
        first, second = (read_raw_samples(observation, groups, time, run, product).vis for product in pair)
        sizes.append(np.abs(first * second))
    return np.vstack(sizes)


def log_ratios(observation: Observation, groups: Groups, part: int, channels: np.ndarray) -> np.ndarray:
    """Return ln |xy · yx| / |xx · yy| of (N, N_bl) samples at the times of one part, with NaN for a flag.

    N is zero if the data have no cross-hands.
    """
    times = [
        time for time, segments in enumerate(observation.segments) if part in [segment.part for segment in segments]
    ]
    held = {product for number in observation.parts_at(times) for product in observation.parts[number].polarizations}
    products = next((kind for kind in _PRODUCTS if held.issuperset(kind)), None)
    samples = [np.zeros((0, len(groups.ant1)), np.float32)]
    if products is None:
        return samples[0]
    for time in dict.fromkeys([times[len(times) // 2], times[0], times[-1]]):
        try:
            cross = _sizes(observation, groups, time, channels, products[2:])
            if not cross.any():
                continue
            parallel = _sizes(observation, groups, time, channels, products[:2])
        except (InputError, OSError):  # damage is reported when those data are solved
            continue
        with np.errstate(all="ignore"):
            ratios = np.log(cross / parallel).astype(np.float32)
        samples.append(np.where(np.isfinite(ratios), ratios, np.nan))
        if sum(np.isfinite(ratios).any(axis=1).sum() for ratios in samples) >= _RUNS * _RUN_LENGTH / 2:
            break
    return np.vstack(samples)
