"""The order in which the cold start places the antennas: always the one best tied to those before it.

It depends only on which baselines have data, and on the antennas' health.
"""

from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.core.kernels.jit import kernel

_HEALTHY = 0.6  # of its peers' signal-to-noise: an antenna that has this much is as good a seed as any


class Growth(NamedTuple):
    """How far the growth has come. Its arrays change as antennas are added."""

    group: np.ndarray  # (N_ant, N_ant) of each pair that has data, and else the number of groups
    worth: np.ndarray  # (N_ant, N_ant) the size of that group. Large groups are measured best, and see the most sky.
    health: np.ndarray  # (N_ant,) each antenna's signal-to-noise beside its peers', from 0 to 1
    waiting: np.ndarray  # (N_ant,) whether the antenna has data, and is not added yet
    added: np.ndarray  # (N_ant,)
    has_mean: np.ndarray  # (N_groups + 1,) whether two added antennas form a baseline of the group
    ties: np.ndarray  # (N_ant,) the antenna's baselines to added ones in such groups, each counted by its health


def new_growth(groups: Groups, link: np.ndarray, health: np.ndarray) -> Growth:
    """`link` is (N_ant, N_ant), and holds the number of each baseline that has data, or else −1."""
    n_groups = len(groups.sizes)
    link = np.maximum(link, link.T)
    group = np.where(link >= 0, groups.index[link], n_groups)
    sizes = np.bincount(group.ravel(), minlength=n_groups + 1)
    sizes[n_groups] = 0
    waiting = (link >= 0).any(axis=1)
    return Growth(group, sizes[group], health, waiting, np.zeros_like(waiting), sizes < 0, np.zeros(len(health)))


@kernel
def _add(
    growth: Growth,
    ant1: np.ndarray,
    ant2: np.ndarray,
    edges: np.ndarray,
    antenna: int,
    spreads: bool,
    order: np.ndarray,
) -> int:
    """Add an antenna if it is not −1, and then all that are tied if it `spreads`. Return how many are in `order`."""
    group, _, health, waiting, added, has_mean, ties = growth
    n_added = 0
    while True:
        if antenna < 0:
            best = 0.0
            for other in range(len(ties) if spreads else 0):
                if waiting[other] and ties[other] * health[other] ** 2 > best:
                    antenna, best = other, ties[other] * health[other] ** 2
            if antenna < 0:
                return n_added
        order[n_added] = antenna
        n_added += 1
        waiting[antenna], added[antenna] = False, True
        for other in range(len(ties)):
            ties[other] += has_mean[group[antenna, other]] * health[antenna]
        for other in range(len(ties)):
            new = group[antenna, other]
            if added[other] and new < len(edges) - 1 and not has_mean[new]:
                has_mean[new] = True
                for k in range(edges[new], edges[new + 1]):
                    if group[ant1[k], ant2[k]] == new:
                        ties[ant1[k]] += added[ant2[k]] * health[ant2[k]]
                        ties[ant2[k]] += added[ant1[k]] * health[ant1[k]]
        antenna = -1


def add(growth: Growth, groups: Groups, antenna: int) -> None:
    _add(growth, groups.ant1, groups.ant2, groups.edges, int(antenna), False, np.empty(1, int))


def spread(growth: Growth, groups: Groups) -> np.ndarray:
    """Add every antenna that redundancy ties to those before it, the best tied first, and return them in order."""
    order = np.empty(len(growth.health), int)
    return order[: _add(growth, groups.ant1, groups.ant2, groups.edges, -1, True, order)]


def next_seed(growth: Growth, allowed: np.ndarray | bool = True, skip: int = 0) -> int | None:
    """Return the waiting antenna whose baselines to those added open the largest groups, after `skip` better ones."""
    candidates = growth.waiting & allowed
    n_candidates = np.count_nonzero(candidates)
    if not n_candidates:
        return None
    worth = growth.worth[growth.added].sum(axis=0) if growth.added.any() else growth.worth.sum(axis=0)
    score = np.where(candidates, (worth + 1.0) * np.minimum(growth.health / _HEALTHY, 1) ** 2, -1)
    return int(np.argsort(-score, kind="stable")[skip % n_candidates])
