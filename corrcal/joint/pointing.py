"""Slopes that are too large for a linear refit: a sky that lies off the zenith, and channels on a false peak."""

import numpy as np

from corrcal.joint.baselines import Baselines
from corrcal.model.units import SPEED_OF_LIGHT

_SHORT, _MOST_GROUPS = 3.2, 40  # times the shortest baseline
_ALIKE, _UNLIKE = 0.9, 0.8  # correlations of neighbouring channels that show the same sky, and that do not
_STEPS = 41  # of each slope, across one turn on the shortest baseline


def sky_shift(data: Baselines) -> np.ndarray:
    """Seconds of delay for each metre east and north, by which the calibrated sky lies off the zenith."""
    adjacent, vectors = np.diff(data.grid.slots) == 1, data.groups.vectors[:, :2]
    turns = np.angle((data.means[:, 1:] * data.means[:, :-1].conj())[:, adjacent].sum(axis=1)) / (
        2 * np.pi * data.grid.spacing
    )
    # The sky's own delays grow with the baseline, and where they wrap they say nothing.
    weights = (
        data.groups.lengths < max(SPEED_OF_LIGHT / data.grid.spacing / 4, 1.1 * data.groups.lengths.min())
    ) / data.groups.lengths
    return np.asarray(np.linalg.lstsq(vectors * weights[:, None], turns * weights, rcond=0.01)[0])


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)


def realignment(data: Baselines) -> np.ndarray:
    """(N_ant, N_freq) log gains that make each channel show the sky that most of the band does.

    In a poor field some channels match the catalogue best at a false pointing, and their sky then leaps.
    """
    groups, n = data.groups, len(data.grid.slots)
    short = np.flatnonzero(groups.lengths < _SHORT * groups.lengths.min())[:_MOST_GROUPS]
    means, vectors = data.means[short].T.copy(), groups.vectors[short, :2]
    means /= np.maximum(np.sqrt(np.mean(np.abs(means) ** 2, axis=0)), 1e-300)
    alike, changes = (_unit(means[1:]) * _unit(means[:-1]).conj()).real.sum(axis=1), np.zeros((n, 3))
    if alike.min() < _UNLIKE and np.quantile(alike, 0.75) > _ALIKE:
        reach = np.linspace(-1.2, 1.2, _STEPS) * np.pi / groups.lengths.min()
        slopes = np.stack(np.meshgrid(reach, reach), axis=-1).reshape(-1, 2)
        turns = np.exp(1j * slopes @ vectors.T)
        for channel in np.flatnonzero(alike < _UNLIKE) + 1:
            matches = (turns @ (_unit(means[channel]) * _unit(means[channel - 1]).conj())).real
            if matches.max() > (1 + alike[channel - 1]) / 2:
                ratio = np.linalg.norm(means[channel]) / np.linalg.norm(means[channel - 1])
                changes[channel:] += [np.log(ratio) / 2, *slopes[matches.argmax()]]
        patterns = np.exp(1j * changes[:, 1:] @ vectors.T)
        changes -= changes[((patterns @ patterns.conj().T).real > _ALIKE * len(short)).sum(axis=1).argmax()]
    return np.asarray(
        changes[:, 0] + 1j * (groups.positions[:, :2] - groups.positions[:, :2].mean(axis=0)) @ changes[:, 1:].T
    )
