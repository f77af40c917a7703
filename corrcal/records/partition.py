"""How a run's times and channels are divided. That depends on neither the workers nor the files that hold the times.

- A *pool* is the integrations that are averaged and solved as one. Without a solution interval it is one integration.
- A *block* is one pool and one band of channels, which a worker solves.
- A *window* is a few consecutive pools, which are judged together.
- A *span* is the windows that one joint solve covers. Without the joint solve it is one window.

All are counted from the first time, so that later times change only the last of them.
"""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

TIMES_IN_VIEW = 3  # integrations on each side


class Block(NamedTuple):
    """One pool, and a range of the selected channels."""

    pool: int
    start: int
    stop: int

    @property
    def pools(self) -> range:
        return range(self.pool, self.pool + 1)

    @property
    def channels(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def name(self) -> str:
        return f"time{self.pool}-channels{self.start}-{self.stop}"


class Span(NamedTuple):
    """The windows that one joint solve covers."""

    windows: list[range]  # each a range of pools

    @property
    def pools(self) -> range:
        return range(self.windows[0].start, self.windows[-1].stop)


Chain = list[Block]  # blocks of one band at consecutive times, each of which starts from the gains of the one before


@dataclass(frozen=True, eq=False)
class Partition:
    """How a run's times and channels are divided into pools, blocks, windows and spans."""

    pools: list[np.ndarray]  # each pool's times, as indices of the observation's
    intervals: np.ndarray  # the number of each pool's solution interval
    bands: list[list[tuple[int, int]]]  # ranges of the selected channels, in sets that are decompressed together
    spans: list[Span]
    chained: np.ndarray  # whether each pool starts from the gains of the one before
    stretches: list[range]  # pools that one task solves

    def times(self, pools: range) -> np.ndarray:
        """Return the observation's indices of all the times in these pools."""
        return np.concatenate(self.pools[pools.start : pools.stop])

    def middles(self, pools: Iterable[int]) -> np.ndarray:
        """Return the observation's index of the middle time of each of these pools."""
        return np.array([self.pools[pool][len(self.pools[pool]) // 2] for pool in pools])

    def with_neighbours(self, pools: range) -> range:
        """Return these pools, and those on either side that the judging looks at."""
        return range(max(pools.start - TIMES_IN_VIEW, 0), min(pools.stop + TIMES_IN_VIEW, len(self.pools)))

    def blocks(self, pools: range) -> list[Block]:
        return [Block(pool, *band) for bands in self.bands for band in bands for pool in pools]

    def describe(self, pools: range) -> str:
        return f"times {self.pools[pools[0]][0]} to {self.pools[pools[-1]][-1]}"

    def stretches_of(self, pools: range) -> list[range]:
        """Return the stretches that hold any of these pools."""
        first = bisect_right(self.stretches, pools.start, key=lambda stretch: stretch.stop)
        stop = bisect_right(self.stretches, pools[-1], key=lambda stretch: stretch.start)
        return self.stretches[first:stop]

    def tasks(self, stretch: range) -> list[list[Chain]]:
        """Return the chains that each task of this stretch solves."""
        starts = [pool for pool in stretch if not self.chained[pool]]
        runs = [range(start, stop) for start, stop in pairwise([*starts, stretch.stop])]
        return [[[Block(pool, *band) for pool in run] for run in runs for band in bands] for bands in self.bands]
