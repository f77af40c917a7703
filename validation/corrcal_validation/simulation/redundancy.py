"""The few antennas of a lattice that between them have every baseline. Equal dishes need only those to be simulated."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

_DIGITS = 6  # of a metre, to which two baselines must agree


class Cover(NamedTuple):
    antennas: np.ndarray  # indices of the chosen ones
    first: np.ndarray  # (N_ant, N_ant) for each pair, the places among those of two that have the same baseline
    second: np.ndarray

    def pairs(self, matrices: np.ndarray, n_feeds: int) -> np.ndarray:
        """Return the whole array's (N_freq, N_pairs) upper triangle, from the chosen antennas' matrices of inputs."""
        (ant1, ant2), (feed1, feed2) = np.divmod(np.triu_indices(n_feeds * len(self.first)), n_feeds)
        return matrices[:, n_feeds * self.first[ant1, ant2] + feed1, n_feeds * self.second[ant1, ant2] + feed2]


def everyone(n_antennas: int) -> Cover:
    first, second = np.indices((n_antennas, n_antennas))
    return Cover(np.arange(n_antennas), first, second)


@lru_cache(4)  # every time and every layer of the sky needs it
def _cover(coordinates: bytes) -> Cover:
    positions = np.frombuffer(coordinates).reshape(-1, 3)
    n = len(positions)
    vectors = (positions[None] - positions[:, None]).reshape(-1, 3).round(_DIGITS) + 0.0
    _, labels, sizes = np.unique(vectors, axis=0, return_inverse=True, return_counts=True)
    if len(sizes) > n * n / 2:
        return everyone(n)
    members = np.split(np.argsort(labels.ravel(), kind="stable"), np.cumsum(sizes)[:-1])
    is_chosen = np.zeros(n, bool)
    # Where there is a choice, an outer antenna will serve more of the later baselines.
    radii = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    preference = radii / (2 * radii.max() + 1)
    ends = np.zeros((len(sizes), 2), int)
    for label in np.argsort(sizes, kind="stable"):  # the rarest baselines leave least choice
        pairs = np.column_stack(np.divmod(members[label], n))
        ends[label] = pairs[(is_chosen + preference)[pairs].sum(axis=1).argmax()]
        is_chosen[ends[label]] = True
    first, second = (np.cumsum(is_chosen) - 1)[ends[labels.reshape(n, n)]].transpose(2, 0, 1)
    return Cover(np.flatnonzero(is_chosen), first, second)


def cover_of(positions: np.ndarray) -> Cover:
    """Return a small cover of antennas at these (N_ant, 3) positions. On a hexagon it is about the rim."""
    return _cover(np.ascontiguousarray(positions, float).tobytes())
