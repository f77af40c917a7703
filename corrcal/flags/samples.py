"""Single samples that are corrupt, or that a fit does not explain."""

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.windows import median, quantile, windows
from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.jit import kernel
from corrcal.flags.statistics import FEWEST, PEER, REACH, is_outlier, running_score, the_worst
from corrcal.records.fits import Fits
from corrcal.records.samples import Samples

_SPIKE = 400.0  # times the baseline's usual power, which a fringe's maximum never reaches
_WILD = 1e10  # times the channel's power, or that much less: such a sample is corrupt even if its whole baseline is
_CORRUPT = 0.02  # share of wild samples beyond which the channel's others cannot be trusted either


@kernel
def _extreme_powers(vis: np.ndarray, typical: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
    """Update each baseline's `least` and `most` power over its channel's `typical` one. Flagged samples count as 1."""
    for channel in range(len(vis)):
        scale = 1 / typical[channel]
        for k in range(vis.shape[1]):
            power = squared(vis[channel, k]) * scale
            least[k] = min(least[k], power if power > 0 else 1.0)
            most[k] = max(most[k], power)


def _spikes(power: np.ndarray) -> np.ndarray:
    """`power` is in units of its channel's."""
    seen = power > 0
    logs = np.log(power.astype(np.float32), where=seen, out=np.zeros(power.shape, np.float32))
    usual = np.exp(logs.sum(axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1))
    return power > _SPIKE * np.maximum(usual, 1.0)


def corrupt(samples: Samples, groups: Groups, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N_freq, N_bl) samples that no sky could give, and the (N_freq,) channels that have too many.

    `typical` is the power of each channel's median sample.
    """
    typical = np.where(typical > 0, typical, 1.0)
    level = samples.level / quantile(samples.level)[:, None]
    is_wild_level = (level**2 > _WILD) | (level**2 < 1 / _WILD)
    least, most = np.ones((2, len(groups.ant1)))
    _extreme_powers(samples.vis, typical, least, most)
    suspects = np.flatnonzero((least < 1 / _WILD) | (most > _SPIKE) | groups.touching(is_wild_level.any(axis=0)))
    is_corrupt = np.zeros(samples.vis.shape, bool)
    if not len(suspects):
        return is_corrupt, np.zeros(len(typical), bool)
    power = np.abs(samples.vis[:, suspects]) ** 2 / typical[:, None]
    of_wild_antennas = is_wild_level[:, groups.ant1[suspects]] | is_wild_level[:, groups.ant2[suspects]]
    wild = (power > 0) & ((power > _WILD) | (power < 1 / _WILD) | of_wild_antennas)
    is_corrupt[:, suspects] = wild | _spikes(np.where(wild, 0, power))
    # A dead or silent antenna's samples are no sign of corruption elsewhere.
    n_loud = (wild & (power > 1)).sum(axis=1)
    return is_corrupt, n_loud > _CORRUPT * np.count_nonzero(samples.vis, axis=1)


def peaks_in_small_groups(samples: Samples, groups: Groups, typical: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_bl) samples of small groups that stand far above their own baseline's nearby channels.

    So few baselines cannot outvote a wild one: the gains would bend to fit it. A peak in many of them is the channel's
    fault, and is left to the rules on interference. `typical` is the power of each channel's median sample.
    """
    is_peak = np.zeros(samples.vis.shape, bool)
    small = np.flatnonzero(groups.sizes[groups.index] <= FEWEST)
    if len(small) and np.count_nonzero(typical) > REACH:
        amplitude = np.abs(samples.vis[:, small]) / np.sqrt(np.where(typical > 0, typical, 1.0))[:, None]
        amplitude = np.where(amplitude > 0, amplitude, np.nan)
        nearby = quantile(windows(amplitude, REACH))
        rise = np.where(amplitude > 2 * nearby, amplitude - nearby, np.nan)
        peaks = is_outlier(running_score(amplitude, rise) ** 2, 2)
        is_peak[:, small] = peaks & (peaks.mean(axis=1, keepdims=True) < 1 - PEER)
    return is_peak


def outliers(fits: Fits) -> np.ndarray:
    """Return the worst of the (N_freq, N_bl) samples that fit far worse than their channel, and than their baseline."""
    chi2 = fits.assessments.baseline_chi2
    mean = 2 * np.maximum(fits.chi2, 1.0)  # a sample has two degrees of freedom
    accused = np.zeros(chi2.shape, bool)
    channels = np.flatnonzero(is_outlier(chi2.max(axis=1), mean))
    accused[channels] = is_outlier(chi2[channels], mean[channels, None])
    if len(channels) and np.count_nonzero(fits.fitted) >= FEWEST:
        suspects = np.flatnonzero(accused[channels].any(axis=0))
        usual = median(chi2[:, suspects][fits.fitted].T) / np.log(2)
        accused[:, suspects] &= is_outlier(chi2[:, suspects], usual)
    accused[channels] = the_worst(accused[channels], chi2[channels])
    return accused


def outliers_in_a_band(residuals: np.ndarray) -> np.ndarray:
    """Return the worst outliers among (N_bl, N_freq) departures from the groups, which are zero where flagged."""
    power = np.abs(residuals) ** 2
    mean = quantile(np.where(power > 0, power, np.nan), PEER) / -np.log(1 - PEER)
    return the_worst(is_outlier(power, np.nan_to_num(mean, nan=np.inf)[:, None]), power, axis=0)
