"""How each antenna fares: in the solves, or against them if it was left out."""

from collections.abc import Mapping

import numpy as np

from corrcal.fit.channel import group_means
from corrcal.model.fits import AntennaFits, Fit
from corrcal.model.groups import Groups
from corrcal.model.samples import Samples

_LEAST_DOF = 0.1  # below this χ²/DoF is a ratio of roundings


def in_the_solves(fits: Mapping[int, Fit], shape: tuple[int, ...]) -> AntennaFits:
    signal, chi2, dof = np.full((3, *shape), np.nan)
    for channel, fit in fits.items():
        found = fit.assessment
        signal[channel] = np.where(fit.solution.solved, found.antenna_signal, np.nan)
        chi2[channel], dof[channel] = found.antenna_chi2, found.antenna_dof
    dof[~(dof > _LEAST_DOF)] = np.nan
    return AntennaFits(signal, chi2 / dof, dof)


def left_out(
    fits: Mapping[int, Fit], groups: Groups, kept: Samples, whole: Samples, absent: np.ndarray
) -> tuple[AntennaFits, np.ndarray]:
    """The `absent` antennas (N_freq, N_ant) against the others' gains and group averages; and their best gains.

    Averages fit less well than a solve that models position errors, so χ² is scaled by what they cost the others.
    """
    (signal, chi2, dof), found = np.full((3, *absent.shape), np.nan), np.ones(absent.shape, complex)
    for channel, fit in fits.items():
        if not absent[channel].any():
            continue
        gains, vis, variance = fit.solution.gains * fit.solution.solved, kept.vis[channel], kept.variance[channel]
        means, precision = (one[groups.index] for one in group_means(groups, gains, vis, variance))
        plain = 2 * np.abs(vis - gains[groups.ant1] * gains[groups.ant2].conj() * means) ** 2 @ (1 / variance)
        cost = max(plain / max(fit.assessment.baseline_chi2.sum(), 1e-300), 1.0)

        is_first = absent[channel, groups.ant1]
        rows = np.flatnonzero(
            (is_first != absent[channel, groups.ant2]) & (precision > 0) & np.isfinite(whole.variance[channel])
        )
        is_first, ends = is_first[rows], (groups.ant1[rows], groups.ant2[rows])
        own, other = np.where(is_first, *ends), gains[np.where(is_first, *ends[::-1])]
        data, sky = (np.where(is_first, one[rows], one[rows].conj()) for one in (whole.vis[channel], means))
        model, gain, n = other.conj() * sky, np.zeros(len(gains), complex), len(gains)
        for _ in range(2):  # the averages' own noise counts by the gain, which the first pass finds
            weight = (
                2 * (other != 0) / (whole.variance[channel, rows] + np.abs(gain[own] * other) ** 2 / precision[rows])
            )
            cross, norm = weight * data * model.conj(), np.bincount(own, weight * np.abs(model) ** 2, n)
            gain = (np.bincount(own, cross.real, n) + 1j * np.bincount(own, cross.imag, n)) / np.maximum(norm, 1e-300)
        freedom = 2.0 * np.bincount(own, weight > 0, n) - 2
        seen, misfit = freedom > 0, np.bincount(own, weight * np.abs(data - gain[own] * model) ** 2, n)
        signal[channel, seen], dof[channel, seen] = (norm * np.abs(gain) ** 2)[seen], freedom[seen]
        chi2[channel, seen], found[channel, gain != 0] = misfit[seen] / freedom[seen] / cost, gain[gain != 0]
    return AntennaFits(signal, chi2, dof), found
