"""χ² statistics, which count real degrees of freedom, and sampling intervals."""

import numpy as np
from scipy import stats

from corrcal.array.groups import Groups


def chi2(residual: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """Return 2 Σ |residual|²/σ² over the last axis, for the complex variance σ²."""
    return 2 * ((residual.real**2 + residual.imag**2) / variance).sum(axis=-1)


def calibrated_dof(groups: Groups) -> int:
    """Return the paper's count of degrees of freedom for calibrated visibilities against the truth."""
    return 2 * len(groups.ant1) - (2 * len(groups.positions) - 1 - 4)


def redundant_chi2(groups: Groups, gains: np.ndarray, vis: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the χ² of the data about the gains times each group's best visibility.

    `gains` is (..., N_ant), and `vis` and `variance` are (..., N_bl). An infinite variance flags a sample.
    """
    gain = gains[..., groups.ant1] * gains[..., groups.ant2].conj()
    data = np.where(np.isfinite(variance), vis, 0)
    means = groups.total(gain.conj() * data / variance) / np.maximum(groups.total(np.abs(gain) ** 2 / variance), 1e-300)
    return chi2(data - gain * means[..., groups.index], variance)


def redundant_dof(groups: Groups, used: np.ndarray | None = None) -> int:
    """Return the degrees of freedom of `redundant_chi2` on the baselines `used`, given the usual four degeneracies."""
    used = np.ones(len(groups.ant1), bool) if used is None else used
    n_antennas = len(np.union1d(groups.ant1[used], groups.ant2[used]))
    return int(2 * used.sum() - 2 * len(np.unique(groups.index[used])) - (2 * n_antennas - 4))


def median_interval(values: np.ndarray, confidence: float = 0.95) -> tuple[float, float]:
    """Return order statistics that bracket the median of independent values, or NaN if there are too few.

    Even the whole range of five values holds the median only 94% of the time, so a 95% interval needs six.
    """
    ordered = np.sort(values[np.isfinite(values)])
    rank = int(stats.binom.ppf((1 - confidence) / 2, len(ordered), 0.5)) - 1
    if rank < 0:
        return np.nan, np.nan
    return float(ordered[rank]), float(ordered[-1 - rank])


def geometric_interval(values: np.ndarray, confidence: float = 0.95) -> tuple[float, float, float]:
    """Return the geometric mean of independent positive values, and both ends of Student's interval for it."""
    logs = np.log(values[values > 0])
    if len(logs) < 2:
        return float(np.exp(logs[0])) if len(logs) else np.nan, np.nan, np.nan
    reach = stats.t.ppf((1 + confidence) / 2, len(logs) - 1) * stats.sem(logs)
    return float(np.exp(logs.mean())), float(np.exp(logs.mean() - reach)), float(np.exp(logs.mean() + reach))
