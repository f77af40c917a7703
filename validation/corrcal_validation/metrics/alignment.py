"""Comparing solved gains with the truth. Gains may have leading batch axes."""

from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.units import wavenumber


class Aligned(NamedTuple):
    gains: np.ndarray  # with the truth's mean amplitude, phase slope and mean phase
    scale: np.ndarray  # mean amplitude of the solved gains over the truth's
    pointing: np.ndarray  # (..., 2) radians east and north by which the solved gains shift a source on the sky


def align(gains: np.ndarray, truth: np.ndarray, groups: Groups, frequency: float | np.ndarray) -> Aligned:
    """Remove from solved gains the overall amplitude, phase and slopes in which they differ from the true ones.

    This is the paper's absolute calibration. `gains` and `truth` are (..., N_ant), and `frequency` is in hertz, as one
    number or shaped (..., 1).
    """
    error = truth * gains.conj()
    phase = np.angle(error[..., groups.ant1] * error[..., groups.ant2].conj())
    baselines = groups.baselines[:, :2]
    lengths = groups.lengths[groups.index]
    # The slope wraps on long baselines, so each fit unwraps the next, longer ones.
    # Two short groups at an angle fix it exactly, up to aliases that a lattice cannot tell apart.
    plane = groups.vectors[:, :2]
    across = np.abs(plane[:, 0] * plane[0, 1] - plane[:, 1] * plane[0, 0]) > 0.2 * plane[0] @ plane[0]
    pair = [0, int(across.argmax())]
    turns = np.stack([np.angle(np.exp(1j * phase[..., groups.index == group]).sum(axis=-1)) for group in pair], axis=-1)
    slope = turns @ np.linalg.pinv(plane[pair]).T
    limit = max(1.5 * lengths.min(), lengths[: len(groups.positions)].max())  # an irregular array has few so short
    while True:
        used = lengths <= limit
        residual = phase[..., used] - slope @ baselines[used].T
        slope = (
            slope
            + (residual - 2 * np.pi * np.rint(residual / (2 * np.pi))) @ np.linalg.pinv(baselines[used], rcond=0.01).T
        )
        if used.all():
            break
        limit *= 3
    scale = np.abs(gains).sum(axis=-1) / np.abs(truth).sum(axis=-1)
    corrected = gains / scale[..., None] * np.exp(-1j * slope @ groups.positions[:, :2].T)
    return Aligned(match_phase(corrected, truth), scale, slope / wavenumber(frequency))


def match_phase(gains: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return (..., N_ant) gains with the truth's overall phase, which no visibility can show."""
    return gains * np.exp(1j * np.angle((truth / gains).sum(axis=-1, keepdims=True)))


def without(values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return (..., N) `values` less their least-squares fit by the columns of the (N, n) `directions`."""
    return values - values @ np.linalg.pinv(directions).T @ directions.T


def dirty_image(vis: np.ndarray, baselines: np.ndarray, frequency: float, offsets: np.ndarray) -> np.ndarray:
    """Return a map, indexed by north and then east, in which a source has its apparent flux in one feed.

    `vis` is (N_bl,) in Jy, `baselines` is (N_bl, 3) in metres, and `frequency` is in hertz. `offsets` are the direction
    cosines of the pixels along each axis.
    """
    east, north = (np.exp(-1j * wavenumber(frequency) * np.outer(offsets, axis)) for axis in baselines[:, :2].T)
    return ((north * vis) @ east.T).real / len(vis)
