"""Calibration against the catalogue's visibilities alone."""

from typing import Any

import numpy as np

from corrcal.model.groups import Groups
from corrcal_validation.methods.arrays import MIN_MODEL_BASELINE, Integration, each_integration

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


def _solve(data: Integration, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    long = data.groups.lengths[data.groups.index] > MIN_MODEL_BASELINE
    return least_squares(data.groups, data.vis, np.where(long, data.variance, np.inf), model)


def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
    """The `Method`."""
    return each_integration(_solve, uvdata, catalog, beam)
