"""The slow drift of each antenna's amplitude, phase and delay through a span."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from corrcal.array.delays import unit
from corrcal.array.windows import quantile
from corrcal.terms.smooth.grid import Grid
from corrcal.terms.smooth.modes import split
from corrcal.terms.smooth.weights import zeroed

_JUMP = 7.0  # standard errors of the change from one time to the next
_BETTER_DELAY = 12.0  # the rise in log likelihood for which another delay than the steady one is believed


def drift_shapes(grid: Grid) -> np.ndarray:
    """Return the (3, N_freq) log gains of an amplitude, a phase and a delay, each with an rms of about 1."""
    ones = np.ones(len(grid.slots))
    return np.array([ones, 1j * ones, 1j * np.sqrt(3) * grid.places])


def fit_terms(grid: Grid, ratios: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit those shapes to the logarithms of (N_ant, N_freq) ratios of gains, whose phases may wrap.

    NaN marks a flag. Return the (N_ant, 3) terms, which are NaN without data, and their variances.
    """
    weights = zeroed(~np.isnan(ratios) / np.maximum(variance, quantile(variance)[:, None]))
    coherence = np.abs(grid.transform(weights * unit(zeroed(ratios)), 4))
    best = coherence.argmax(axis=1) * (2 * (coherence.max(axis=1) - coherence[:, 0]) > _BETTER_DELAY)
    best *= coherence.max(axis=1) > 1.2 * coherence[:, 0]
    shapes = drift_shapes(grid)
    terms = np.zeros((len(ratios), 3))
    terms[:, 2] = np.pi / np.sqrt(3) * np.fft.fftfreq(coherence.shape[1], grid.spacing)[best] / grid.resolution
    terms[:, 1] = np.angle((weights * unit(zeroed(ratios)) * np.exp(-terms @ shapes)).sum(axis=1))
    logs = zeroed(np.log(ratios * np.exp(-terms @ shapes)))
    # The ridge holds a delay that one or two channels cannot measure.
    normal = 2 * np.einsum("pf,qf,af->apq", shapes.conj(), shapes, weights, optimize=True).real + np.diag(
        [1e-9, 1e-9, 1]
    )
    covariance = np.linalg.inv(normal)
    terms += np.einsum("apq,aq->ap", covariance, 2 * ((weights * logs) @ shapes.conj().T).real)
    return np.where(weights.any(axis=1, keepdims=True), terms, np.nan), np.einsum("app->ap", covariance)


class Drift(NamedTuple):
    terms: np.ndarray  # (N_times, N_ant, 3), NaN without data
    variance: np.ndarray  # of those terms
    jumps: np.ndarray  # (N_times, N_ant) the size of any change that is faster than the time scale, at its first time


def _smoother(seconds: np.ndarray, variance: np.ndarray, scale: float) -> np.ndarray:
    """Return the matrix that fits a local straight line to values with this variance, in a Gaussian window."""
    apart = np.subtract.outer(seconds, seconds) / scale
    weights = np.exp(-2 * apart**2) * (variance.min() / variance) + 1e-300
    sums = [(weights * apart**power).sum(axis=1, keepdims=True) for power in range(3)]
    weights = weights * (sums[2] + 1e-12 * sums[0] - apart * sums[1])
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _smoothed_rows(terms: np.ndarray, variance: np.ndarray, seconds: np.ndarray, scale: float) -> Drift:
    """Smooth (N_times, N_rows, 3) terms between their jumps. The rows are alike, and their phases are unwrapped."""
    present = [np.flatnonzero(~np.isnan(row)) for row in terms[..., 0].T]
    steps = [np.abs(np.diff(terms[times, row], axis=0)) for row, times in enumerate(present)]
    # The sky's errors change the terms by more than their noise does, in all rows alike.
    usual = np.median(np.vstack(steps), axis=0) if any(map(len, steps)) else np.zeros(3)
    drift = Drift(terms.copy(), variance.copy(), np.zeros(terms.shape[:2]))
    for row, times in enumerate(present):
        noise = variance[:, row]
        limit = _JUMP * np.sqrt(np.maximum(noise, usual**2 / 2))
        breaks = np.flatnonzero((steps[row] > np.hypot(limit[times[1:]], limit[times[:-1]])).any(axis=1)) + 1
        drift.jumps[times[breaks], row] = steps[row][breaks - 1].max(axis=1)
        for start, stop in pairwise([0, *breaks, len(times)]) if len(times) else ():
            run = times[start:stop]
            smoother = _smoother(seconds[run], noise[run].sum(axis=1) + np.sum(usual**2) / 2, scale)
            smooth = smoother @ terms[run, row]
            lost = np.abs(smooth - terms[run, row])
            too_fast = (lost > limit[run]).any(axis=1)
            if too_fast.any():
                drift.jumps[run[too_fast.argmax()], row] += lost.max()
            else:
                drift.terms[run, row] = smooth
                drift.variance[run, row] = smoother**2 @ noise[run]
    return drift


def follow(terms: np.ndarray, variance: np.ndarray, seconds: np.ndarray, scale: float, modes: np.ndarray) -> Drift:
    """Smooth each antenna's (N_times, N_ant, 3) terms between its jumps, over `scale` seconds.

    The slopes across the array are smoothed apart, since the errors of the sky model move them far more.
    """
    terms = terms.copy()
    # The overall phase and delay are arbitrary, and are the reference antenna's.
    centre = np.angle(np.nansum(np.exp(1j * terms[..., 1]), axis=1, keepdims=True))
    terms[..., 1] = np.angle(np.exp(1j * (terms[..., 1] - centre)))
    terms[..., 1:] -= quantile(terms[..., 1:].swapaxes(1, 2))[:, None]
    for phases in terms[..., 1].T:
        phases[~np.isnan(phases)] = np.unwrap(phases[~np.isnan(phases)])
    slopes = np.zeros((len(seconds), 2, 3))
    for term in (1, 2):
        differences, shared = split(1j * terms[..., term].T, modes, robust=True)
        terms[..., term] = differences.imag.T
        slopes[..., term] = shared[1:].T
    slopes[np.isnan(slopes).any(axis=2)] = np.nan
    of_slopes = np.repeat(quantile(variance.swapaxes(1, 2))[:, None], 2, axis=1) / terms.shape[1]
    smooth_slopes = _smoothed_rows(slopes, of_slopes, seconds, scale).terms
    drift = _smoothed_rows(terms, variance, seconds, scale)
    return drift._replace(terms=drift.terms + np.einsum("ma,tmk->tak", modes[1:].imag, smooth_slopes))
