"""Trying the antennas that were dropped in each other's places."""

import numpy as np

from corrcal.array.groups import Groups
from corrcal.flags.wiring import exchanged
from corrcal.records.samples import Samples
from corrcal.terms.gain.feed import SolvedFeed

_CHANNELS = 8  # of a block are enough to recognise a place


def _by_partner(values: np.ndarray, groups: Groups, antennas: np.ndarray) -> np.ndarray:
    """Turn (N_bl,) values into (N_antennas, N_ant) ones, for the baselines that start at each of the `antennas`."""
    matrix = np.zeros((len(groups.positions),) * 2, values.dtype)
    matrix[groups.ant1, groups.ant2] = values
    matrix[groups.ant2, groups.ant1] = values.conj()
    return matrix[antennas]


def exchanged_pairs(solved: SolvedFeed, whole: Samples) -> list[tuple[int, int]]:
    """Return the pairs of dropped antennas whose inputs are exchanged. `whole` still has their samples."""
    fits = solved.fits
    groups = solved.band.field.groups
    channels = np.flatnonzero(fits.fitted & fits.solves.converged)
    channels = channels[:: 1 + len(channels) // _CHANNELS]
    suspects = np.flatnonzero(2 * np.count_nonzero(solved.dropped[channels], axis=0) > len(channels))
    if len(suspects) < 2:
        return []
    gains = fits.solves.gains * fits.solves.solved
    means, _ = solved.band.group_means(gains, channels)
    chi2, n_samples = np.zeros((2, len(suspects), len(suspects)))
    for channel, sky in zip(channels, means, strict=True):
        data = _by_partner(whole.vis[channel], groups, suspects)
        weight = _by_partner(1 / whole.variance[channel], groups, suspects)
        model = _by_partner(sky[groups.index], groups, suspects) * gains[channel].conj()
        # Each suspect gets its best gain in each place, which leaves this χ².
        cross = (weight * data) @ model.conj().T
        explained = np.abs(cross) ** 2 / np.maximum(weight @ np.abs(model.T) ** 2, 1e-300)
        chi2 += (weight * np.abs(data) ** 2) @ (model.T != 0) - explained
        n_samples += np.maximum((weight > 0).astype(float) @ (model.T != 0) - 1, 0)
    misfit = np.where(n_samples > 0, chi2 / np.maximum(n_samples, 1), np.inf)
    return [(int(suspects[a]), int(suspects[b])) for a, b in exchanged(misfit)]
