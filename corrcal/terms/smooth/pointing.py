"""Slopes that are too large for a linear refit: a sky that lies off the zenith, and channels on a false peak."""

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.terms.smooth.baselines import Baselines
from corrcal.terms.smooth.degenerate import short_groups

_ALIKE = 0.9  # the correlation of neighbouring channels that show the same sky
_UNLIKE = 0.8
_ONE_BY_ONE = 7  # groups, which span the plane
_STEPS = 41  # of each slope, across one turn on the shortest baseline


def sky_shift(data: Baselines) -> np.ndarray:
    """Return the seconds of delay, for each metre east and north, by which the calibrated sky lies off the zenith."""
    lengths = data.groups.lengths
    adjacent = np.diff(data.grid.slots) == 1
    steps = (data.sky[:, 1:] * data.sky[:, :-1].conj() / (1 + data.excess[1:]))[:, adjacent].sum(axis=1)
    # The sky's own delays grow with the baseline, and where they wrap they say nothing.
    weights = (lengths < max(SPEED_OF_LIGHT / data.grid.spacing / 4, 1.1 * lengths.min())) / lengths * (steps != 0)
    levers = 2 * np.pi * data.grid.spacing * data.groups.vectors[:, :2]
    shift = np.zeros(2)
    # The shift's delays may wrap too. So the groups join from the shortest up, each measured from the fit so far.
    for count in (*range(1, _ONE_BY_ONE), len(steps)):
        left = np.angle(steps * np.exp(-1j * levers @ shift))
        shift += np.linalg.lstsq((levers * weights[:, None])[:count], (left * weights)[:count], rcond=0.01)[0]
    return shift


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)


def realignment(data: Baselines) -> np.ndarray:
    """Return (N_ant, N_freq) log gains that make each channel show the sky that most of the band does.

    In a poor field some channels match the catalogue best at a false pointing, and their sky then leaps.
    """
    groups = data.groups
    channels = np.flatnonzero(data.weight.any(axis=0))
    short = short_groups(groups, data.total_weight.max(axis=1) > 0)
    vectors = groups.vectors[short, :2]
    sky = data.sky[np.ix_(short, channels)].T
    sky = sky / np.maximum(np.sqrt(np.mean(np.abs(sky) ** 2, axis=0)), 1e-300)
    alike = (_unit(sky[1:]) * _unit(sky[:-1]).conj()).real.sum(axis=1)
    changes = np.zeros((len(data.grid.slots), 3))
    if alike.min() < _UNLIKE and np.quantile(alike, 0.75) > _ALIKE:
        reach = np.linspace(-1.2, 1.2, _STEPS) * np.pi / groups.lengths.min()
        slopes = np.stack(np.meshgrid(reach, reach), axis=-1).reshape(-1, 2)
        turns = np.exp(1j * slopes @ vectors.T)
        for place in np.flatnonzero(alike < _UNLIKE):
            before, after = sky[place : place + 2]
            matches = (turns @ (_unit(after) * _unit(before).conj())).real
            if matches.max() > max((1 + alike[place]) / 2, _UNLIKE):
                ratio = np.linalg.norm(after) / np.linalg.norm(before)
                changes[channels[place + 1] :] += [np.log(ratio) / 2, *slopes[matches.argmax()]]
        patterns = np.exp(1j * changes[channels, 1:] @ vectors.T)
        n_alike = ((patterns @ patterns.conj().T).real > _ALIKE * len(short)).sum(axis=1)
        changes -= changes[channels[n_alike.argmax()]]
    plane = groups.positions[:, :2] - groups.positions[:, :2].mean(axis=0)
    return np.asarray(changes[:, 0] + 1j * plane @ changes[:, 1:].T)
