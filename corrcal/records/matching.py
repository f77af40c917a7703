"""Finding the times and channels of one grid in another."""

import numpy as np

SAME_TIME = 1e-3 / 86400  # days
SAME_FREQUENCY = 2e-7  # as a fraction: some formats keep frequencies in single precision


def nearest(grid: np.ndarray, wanted: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """Return the index in the 1-D `grid` of the value nearest to each of `wanted`, or -1 if none is within `tolerance`.

    The grid may be in any order. The tolerance is in its unit, and is one number or one for each wanted value.
    """
    order = np.argsort(grid, kind="stable")
    index = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, wanted)]
    return np.where(np.abs(grid[index] - wanted) <= tolerance, index, -1)


def covering(centres: np.ndarray, reach: np.ndarray, wanted: np.ndarray, slack: float | np.ndarray = 0.0) -> np.ndarray:
    """Return the index of the interval that holds each of `wanted`, or else has its centre within `slack`; or -1.

    The intervals are channels or ranges of times, which extend by `reach` to each side of their `centres`.
    """
    indices = np.full(len(wanted), -1)
    for place, (value, extra) in enumerate(np.broadcast(wanted, slack)):
        distance = np.abs(centres - value)
        for inside in (distance <= reach, distance <= extra):
            if inside.any():
                indices[place] = np.where(inside, distance, np.inf).argmin()
                break
    return indices
