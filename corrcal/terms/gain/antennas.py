"""How each antenna fares: in the solves, or against them if it was left out."""

from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.jit import kernel
from corrcal.records.fits import AntennaFits, Fits
from corrcal.records.samples import Samples

_LEAST_DOF = 0.1  # below this χ²/DoF is a ratio of roundings


def in_the_solves(fits: Fits) -> AntennaFits:
    """Return each antenna's signal and χ² in the solves that it took part in."""
    assessments = fits.assessments
    dof = np.where(assessments.antenna_dof > _LEAST_DOF, assessments.antenna_dof, np.nan)
    signal = np.where(fits.solves.solved, assessments.antenna_signal, np.nan)
    return AntennaFits(signal, assessments.antenna_chi2 / dof, dof)


@kernel
def _fit_absent(
    ends: tuple[np.ndarray, np.ndarray, np.ndarray],
    gains: np.ndarray,
    absent: np.ndarray,
    averages: tuple[np.ndarray, np.ndarray],
    kept_variance: np.ndarray,
    vis: np.ndarray,
    variance: np.ndarray,
    absent_gains: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fit each absent antenna's gain to its baselines to the solved ones, whose `gains` are not zero.

    All arrays have a row for each channel. Fill `absent_gains` with the results. Fill `sums` with each antenna's
    signal, its χ² and its number of baselines, and then with the χ² of the solved antennas about their averages.
    """
    ant1, ant2, group = ends
    means, precision = averages
    n_antennas = gains.shape[1]
    for row in range(len(gains)):
        signal, chi2, count, plain = sums[0, row], sums[1, row], sums[2, row], sums[3, row]
        for k in range(len(group)):
            if kept_variance[row, k] < np.inf:
                model = gains[row, ant1[k]] * gains[row, ant2[k]].conjugate() * means[row, group[k]]
                plain[0] += 2 * squared(vis[row, k] - model) / kept_variance[row, k]
        # The averages' own noise counts by the gain, so two passes find the gain, and a third its χ².
        before, cross, gain = np.zeros(n_antennas), np.zeros(n_antennas, np.complex128), absent_gains[row]
        for step in range(3):
            for k in range(len(group)):
                is_first = absent[row, ant1[k]]
                if is_first == absent[row, ant2[k]]:
                    continue
                absent_antenna, other = (ant1[k], gains[row, ant2[k]]) if is_first else (ant2[k], gains[row, ant1[k]])
                if other == 0 or not (precision[row, group[k]] > 0 and variance[row, k] < np.inf):
                    continue
                data, sky = vis[row, k], means[row, group[k]]
                if not is_first:
                    data, sky = data.conjugate(), sky.conjugate()
                model = other.conjugate() * sky
                weight = 2 / (variance[row, k] + before[absent_antenna] * squared(other) / precision[row, group[k]])
                if step < 2:
                    cross[absent_antenna] += weight * data * model.conjugate()
                    signal[absent_antenna] += weight * squared(model)
                else:
                    chi2[absent_antenna] += weight * squared(data - gain[absent_antenna] * model)
                    count[absent_antenna] += 1
            for antenna in range(n_antennas if step < 2 else 0):
                gain[antenna] = cross[antenna] * (1 / max(signal[antenna], 1e-300))
                if step == 0:
                    before[antenna], cross[antenna], signal[antenna] = squared(gain[antenna]), 0, 0
                else:
                    signal[antenna] *= squared(gain[antenna])


class LeftOut(NamedTuple):
    """How the antennas that are out of the solves fare against the others' group averages."""

    fits: AntennaFits
    gains: np.ndarray  # (N_freq, N_ant) their best gains
    cost: np.ndarray  # (N_freq,) the factor by which those averages fit worse than a solve that models position errors


def left_out(fits: Fits, groups: Groups, kept: Samples, whole: Samples, absent: np.ndarray) -> LeftOut:
    """Compare the (N_freq, N_ant) `absent` antennas with the group averages of the samples that were `kept`."""
    gains = fits.solves.gains * fits.solves.solved
    averages = groups.means(gains, kept.vis, kept.variance, np.arange(len(gains)))
    absent_gains = np.zeros(absent.shape, complex)
    sums = np.zeros((4, *absent.shape))
    ends = groups.ant1, groups.ant2, groups.index
    _fit_absent(ends, gains, absent, averages, kept.variance, whole.vis, whole.variance, absent_gains, sums)

    signal, chi2, count, plain = sums
    in_the_solve = fits.assessments.antenna_chi2.sum(axis=1) / 2
    dof = np.where(count > 1, 2 * count - 2, np.nan)
    return LeftOut(
        AntennaFits(np.where(count > 1, signal, np.nan), chi2 / dof, dof),
        np.where(absent_gains != 0, absent_gains, 1),
        np.maximum(plain[:, 0] / np.maximum(in_the_solve, 1e-300), 1.0),
    )
