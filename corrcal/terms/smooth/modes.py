"""The patterns of gains that redundancy leaves free in each channel: an amplitude, two slopes and the overall phase."""

import numpy as np

from corrcal.array.windows import quantile
from corrcal.terms.smooth.weights import zeroed

_WILD = 5.0  # times the usual antenna's power: one that has more gets less say in what all share


def modes(positions: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return (3, N_ant) log gains of the amplitude and slopes, orthogonal and with an rms of 1 on the antennas `used`.

    A slope that the array cannot have is zero.
    """
    plane = positions[:, :2] - positions[used, :2].mean(axis=0)
    spread, axes = np.linalg.eigh(plane[used].T @ plane[used] / used.sum())
    scales = np.where(spread > 1e-4 * spread.max(), 1 / np.sqrt(np.maximum(spread, 1e-300)), 0)
    return np.vstack([np.ones(len(positions)), 1j * (plane @ axes * scales).T])


def split(logs: np.ndarray, shapes: np.ndarray, robust: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Split (N_ant, N_freq) log gains into the differences between antennas and the (3, N_freq) modes.

    `shapes` are the `modes`. The overall phase is in neither part. NaN marks what is unknown, and stays NaN.
    With `robust`, an antenna or a sample that lies far from the others does not spoil them.
    """
    known = ~np.isnan(logs)
    shapes = np.vstack([shapes, np.full(len(logs), 1j)])
    products = (shapes.conj()[:, None] * shapes).real.reshape(16, -1)
    weights = known.astype(float)
    for _ in range(3 if robust else 1):
        normal = (products @ weights).T.reshape(-1, 4, 4) + 1e-9 * np.eye(4)
        shared = np.linalg.solve(normal, (shapes.conj() @ (weights * zeroed(logs))).real.T[..., None])[..., 0].T
        differences = logs - shapes.T @ shared
        if robust:
            power = np.abs(differences) ** 2 + 1e-300
            of_antennas = (zeroed(power).sum(axis=1) / known.sum(axis=1))[:, None]
            weights = zeroed(np.minimum(_WILD * quantile(of_antennas[:, 0]) / of_antennas, 1))
            weights = weights * zeroed(np.minimum(_WILD**2 * of_antennas / power, 1))
    return differences, np.where(known.any(axis=0), shared[:3], np.nan)
