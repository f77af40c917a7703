"""Calibration against the catalogue's visibilities alone."""

from typing import Any

import numpy as np

from corrcal.model.groups import Groups
from corrcal_validation.methods.arrays import Problem, each_feed, long_baselines

MAX_ITERATIONS = 5000


def least_squares(
    groups: Groups, vis: np.ndarray, variance: np.ndarray, model: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares against `model` by alternating updates (StEFCal): gains, and whether each row converged.

    It starts from the leading eigenvector, so it needs no guess and meets no false minimum.
    """
    n = len(groups.positions)
    cross, power = np.zeros((len(vis), n, n), complex), np.zeros((len(vis), n, n))
    cross[:, groups.ant1, groups.ant2], power[:, groups.ant1, groups.ant2] = (
        vis * model.conj() / variance,
        np.abs(model) ** 2 / variance,
    )
    cross, power = cross + cross.conj().mT, power + power.mT
    gains = np.exp(1j * np.angle(np.linalg.eigh(cross)[1][..., -1:]))
    for _ in range(MAX_ITERATIONS):
        step = cross @ gains / np.maximum(power @ np.abs(gains) ** 2, 1e-300) - gains
        gains += step / 2
        if (converged := np.abs(step).max(axis=(1, 2)) < 1e-8 * np.abs(gains).max(axis=(1, 2))).all():
            break
    return gains[..., 0], converged


def solve(problem: Problem) -> np.ndarray:
    data = problem.data
    variance = np.where(long_baselines(data.groups)[data.groups.index], data.variance, np.inf)
    with np.errstate(all="ignore"):  # a solve that runs away is flagged
        solved = [least_squares(data.groups, *one) for one in zip(data.vis, variance, problem.model, strict=True)]
    return np.array([np.where(converged[:, None], gains, np.nan) for gains, converged in solved])


def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
    """The `Method`."""
    return each_feed(solve, uvdata, catalog, beam)
