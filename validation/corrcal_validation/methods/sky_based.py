"""Calibration against the catalogue's visibilities alone."""

from typing import Any

import numpy as np

from corrcal.array.groups import Groups
from corrcal_validation.methods.arrays import Problem, each_feed, long_baselines

MAX_ITERATIONS = 5000


def least_squares(
    groups: Groups, vis: np.ndarray, variance: np.ndarray, model: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit gains to `model` by alternating updates (StEFCal). Return them, and whether each row converged.

    `vis`, `variance` and `model` are (N_rows, N_bl), and the gains are (N_rows, N_ant). The fit starts from the leading
    eigenvector, so it needs no guess and meets no false minimum.
    """
    n = len(groups.positions)
    cross = np.zeros((len(vis), n, n), complex)
    power = np.zeros((len(vis), n, n))
    cross[:, groups.ant1, groups.ant2] = vis * model.conj() / variance
    power[:, groups.ant1, groups.ant2] = np.abs(model) ** 2 / variance
    cross = cross + cross.conj().mT
    power = power + power.mT
    gains = np.exp(1j * np.angle(np.linalg.eigh(cross)[1][..., -1:]))
    for _ in range(MAX_ITERATIONS):
        step = cross @ gains / np.maximum(power @ np.abs(gains) ** 2, 1e-300) - gains
        gains += step / 2
        converged = np.abs(step).max(axis=(1, 2)) < 1e-8 * np.abs(gains).max(axis=(1, 2))
        if converged.all():
            break
    return gains[..., 0], converged


def solve(problem: Problem) -> np.ndarray:
    """Return (N_times, N_freq, N_ant) gains from the longer baselines, with NaN where the fit did not converge."""
    data = problem.data
    variance = np.where(long_baselines(data.groups)[data.groups.index], data.variance, np.inf)
    with np.errstate(all="ignore"):  # a solve that runs away is flagged
        solved = [
            least_squares(data.groups, *of_time) for of_time in zip(data.vis, variance, problem.model, strict=True)
        ]
    return np.array([np.where(converged[:, None], gains, np.nan) for gains, converged in solved])


def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
    """Return gains that are fitted to the catalogue as a UVCal. This is the method `sky_based`."""
    return each_feed(solve, uvdata, catalog, beam)
