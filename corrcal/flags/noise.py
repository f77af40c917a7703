"""Which estimate of the noise weights the samples."""

import numpy as np
from scipy.ndimage import grey_opening

from corrcal.array.groups import Groups
from corrcal.array.windows import quantile, windows
from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.jit import kernel
from corrcal.flags.interference import ENOUGH_BASELINES
from corrcal.flags.statistics import NOISE_MARGIN, PEER, REACH, SIGMAS
from corrcal.records.fits import Fits
from corrcal.records.samples import Samples

_USUAL_NSAMPLE = 0.1, 20.0  # correlators write about 1; outside this, nsample may hold weights
_UNLIKE = 4.0  # the factor within which antennas of one design have the same signal-to-noise in power
_LOG_SCATTER = np.pi / np.sqrt(6)  # the standard deviation of the logarithm of one sample's power

NOISE_ROUNDS = 3  # an overstated noise hides some of its own excess


def _is_odd(nsample: np.ndarray) -> bool:
    return not _USUAL_NSAMPLE[0] <= nsample.sum(dtype=float) / np.count_nonzero(nsample) <= _USUAL_NSAMPLE[1]


def needs_differences(mode: str, autos: np.ndarray, nsample: np.ndarray, groups: Groups) -> bool:
    """Whether to measure the noise in the data, because autocorrelations are lacking or nsample is doubtful."""
    if mode == "autos" or not nsample.any():
        return False
    missing = np.isnan(autos)
    lacking = missing.any() and ((nsample > 0) & groups.touching(missing)).any()
    return bool(mode == "differences" or lacking or _is_odd(nsample))


def spoiled_differences(squares: np.ndarray) -> np.ndarray:
    """Return the (N_freq,) channels whose (N_freq, N_bl) squared differences stand out, as interference makes them.

    NaN marks a missing difference. An opening takes away narrow peaks, and leaves steps and roll-offs as they are.
    """
    is_known = squares > 0
    counts = is_known.sum(axis=1)
    is_spoiled = np.zeros(len(squares), bool)
    present = np.flatnonzero(counts)
    if len(present) > REACH:
        level = np.log(np.where(is_known, squares, 1)).sum(axis=1)[present] / counts[present]
        limit = np.log(_UNLIKE) + SIGMAS * _LOG_SCATTER / np.sqrt(counts[present])
        is_spoiled[present] = level - grey_opening(level, 2 * REACH + 1) > limit
    return is_spoiled


def noise_level(mode: str, autos: np.ndarray, measured: np.ndarray, nsample: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each antenna's factor of the variance, and whether it is the one `measured` from differences."""
    missing, both = np.isnan(autos), np.isfinite(autos + measured)
    if mode == "differences" or missing.all():
        return measured, True
    if not both.any():
        return np.where(missing, np.nanmedian(autos), autos), False
    ratio = np.median(measured[both] / autos[both])
    if _is_odd(nsample) and not 1 / NOISE_MARGIN < ratio < NOISE_MARGIN**2:  # the sky can only raise differences
        return measured, True
    return np.where(missing, measured / ratio, autos), False


@kernel
def _log_ratios(
    ant1: np.ndarray, ant2: np.ndarray, step: int, vis: np.ndarray, variance: np.ndarray, sums: np.ndarray
) -> None:
    """Fill (2, N_freq, N_ant) `sums` over every `step`th baseline: of ln(|V|²/σ²), and of the samples that have one."""
    products = np.empty(sums.shape[2])
    for channel in range(len(vis)):
        logs, counts = sums[0, channel], sums[1, channel]
        for antenna in range(len(products)):
            products[antenna] = 1.0
        for k in range(0, len(ant1), step):
            ratio = min(squared(vis[channel, k]) / variance[channel, k], 1e30)
            for antenna in (ant1[k], ant2[k]):
                if ratio > 1e-45:  # a logarithm is slow, so one serves for many factors
                    products[antenna] *= ratio
                    counts[antenna] += 1
                    if not 1e-250 < products[antenna] < 1e250:
                        logs[antenna] += np.log(products[antenna])
                        products[antenna] = 1.0
        for antenna in range(len(products)):
            logs[antenna] += np.log(products[antenna])


def with_autos_checked(samples: Samples, groups: Groups) -> Samples:
    """Return the samples with the noise corrected of antennas whose own cross-correlations refute their autos."""
    if samples.from_differences:
        return samples
    step = 1 + len(groups.ant1) // max(6 * ENOUGH_BASELINES, 40 * len(groups.positions))
    sums = np.zeros((2, *samples.level.shape))
    _log_ratios(groups.ant1, groups.ant2, step, samples.vis, samples.variance, sums)
    logs, counts = sums
    counts = np.where(counts > 0, counts, np.nan)
    level, margin = logs / counts + np.euler_gamma, SIGMAS * _LOG_SCATTER / np.sqrt(counts)
    excess = level - (peer := quantile(level, PEER)[:, None])
    wrong = (excess > np.log(_UNLIKE) + margin) | ((level < -np.log(_UNLIKE) - margin) & (peer > level + 2 * margin))
    return samples.with_noise_times(np.exp(np.where(wrong, excess, 0), dtype=float), groups) if wrong.any() else samples


def overstatement(samples: Samples, fits: Fits) -> np.ndarray | None:
    """(N_freq,) factors that bring noise from differences down to the scatter within groups, if that is less.

    Between coarse channels or distant times the sky does not cancel, while between redundant baselines it does.
    """
    if not (samples.from_differences and np.sqrt(NOISE_MARGIN) * quantile(fits.chi2) < 1):
        return None
    return np.nan_to_num(quantile(windows(fits.chi2, REACH // 2 + 1)), nan=1.0).clip(1e-12, 1)
