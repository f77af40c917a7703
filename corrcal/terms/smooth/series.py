"""Fitting many integrations with a steady spectrum and a steady rate of change, in each antenna and channel.

Each time's departure from that line has a spectrum in delay, which is learned and whose inverse weights the fit.
Otherwise a channel that one time lacks would stand out from its neighbours by that time's smooth departure.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from corrcal.array.windows import quantile
from corrcal.flags import smoothness
from corrcal.terms.smooth.grid import Grid, even
from corrcal.terms.smooth.weights import Covariance, Weights, typical_power, with_diagonal, zeroed

_MOST_PASSES = 40
_SETTLED = 0.1  # of the fit's own noise: the rms of a last step
_LEARNED = 3.0  # a spectrum that changes by less than this factor in a pass is known
_FIRST_DEPARTURE = 0.01  # the rms of a time's smooth departure, before any is known
_SHARED = 0.25  # of the rows' mean χ²: if their median is above this, most of them have the fault
_SMOOTH = 20e-9  # its width in delay


class Series(NamedTuple):
    """The fit is `terms[0] + time * terms[1]`, with the time from `scaled_times`."""

    terms: np.ndarray  # (2, N_rows, N_freq), NaN where no time has data
    relative_variance: np.ndarray  # of each term, over that of one time
    departures: np.ndarray  # the spectrum of one time's departure from the fit
    changed: np.ndarray  # (N_times, N_rows) the rows that were left out, since they are not the steady ones
    outlying: np.ndarray  # (N_times, N_freq) the channels that were left out
    in_most_rows: np.ndarray  # (N_times, N_freq) those of them that stood out in most rows, as interference does
    converged: bool


def scaled_times(seconds: np.ndarray) -> np.ndarray:
    """Return the times with a mean of 0 and an rms of 1. Two times cannot tell a drift from a jump, and give zeros."""
    return (seconds - seconds.mean()) / seconds.std() if len(seconds) > 2 else np.zeros(len(seconds))


class _Pass(NamedTuple):
    """What one pass over the times gathers."""

    gradient: np.ndarray  # (2, N_rows, N_freq)
    normal: np.ndarray  # (N_rows, N_freq, 2, 2) sums over the times that each sample has
    ratio: np.ndarray  # (N_delays,) of the departures' power to their spectrum
    peak: np.ndarray  # (N_times, N_rows) a row's highest such ratio
    from_the_mean: np.ndarray  # (N_times, N_rows) its χ² without the rate of change
    mean_chi2: np.ndarray  # (N_times, N_freq) over the rows
    median_chi2: np.ndarray


def _one_pass(
    grid: Grid,
    read: Callable[[int], np.ndarray],
    basis: np.ndarray,
    terms: np.ndarray,
    covariance: Covariance,
    trust: np.ndarray,
) -> _Pass:
    """`trust` is under 1 where a row's own errors exceed the spectrum that the rows share."""
    gradient = np.zeros_like(terms)
    normal = np.zeros((*terms.shape[1:], 2, 2))
    ratios = []
    by_time = []
    for time, factors in enumerate(basis):
        departures = read(time) - np.tensordot(factors, terms, 1)
        known = ~np.isnan(departures)
        weights = Weights(covariance, known)
        weighted = weights(departures)
        gradient += np.multiply.outer(factors, weighted)
        normal += np.multiply.outer(known, np.outer(factors, factors))
        power = weights.power(grid, weighted)
        if known.any():
            ratios.append(known.mean() * np.append(typical_power(power[known.any(axis=1)]), 1))
        unsloped = zeroed(departures + factors[1] * terms[1])
        from_the_mean = (unsloped.conj() * weights(unsloped)).real.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        chi2 = np.where(known, np.abs(weighted) ** 2, np.nan) / np.maximum(covariance.precision.diagonal(), 1e-300)
        mean_chi2 = zeroed(chi2).sum(axis=0) / np.where(known.any(axis=0), known.sum(axis=0), np.nan)
        by_time.append(((power * trust).max(axis=1), from_the_mean, mean_chi2, quantile(chi2.T)))
    sums = np.sum(ratios, axis=0)
    return _Pass(gradient, normal, sums[:-1] / sums[-1], *map(np.array, zip(*by_time, strict=True)))


def fit_series(
    grid: Grid, read: Callable[[int], np.ndarray], times: np.ndarray, errors: np.ndarray, may_change: bool = False
) -> Series:
    """Fit the (N_rows, N_freq) values that `read` gives for each of the scaled times. NaN marks a missing sample.

    `errors` are the least spectra of the departures, for each row or for all. With `may_change`, a time at which a row
    is unlike itself at the other times is left out.
    The cost is Σ r†Qr over the times. Each step is its gradient times an approximate inverse of its Hessian.
    """
    least = even(np.median(errors, axis=0))
    first = read(0)
    n_times = len(times)
    basis = np.stack([np.ones(n_times), times], axis=1)
    changed = np.zeros((n_times, len(first)), bool)
    outlying = np.zeros((n_times, len(grid.slots)), bool)
    in_most_rows = outlying.copy()

    def read_usable(time: int) -> np.ndarray:
        return np.where(changed[time, :, None] | outlying[time], np.nan, read(time))

    sums = np.zeros((2, *first.shape), first.dtype)  # of the values, and of their number
    for values in map(read, range(n_times)):
        sums += [zeroed(values), ~np.isnan(values)]
    terms = np.array([sums[0] / np.maximum(sums[1].real, 1), np.zeros_like(first)])
    shape = np.exp(-((grid.delays / _SMOOTH) ** 2))
    power = _FIRST_DEPARTURE**2 * (shape / shape.mean() + 1e-3) + least
    free = grid.polynomials(2)
    n_left = n_times - 1 - times.any()
    converged = is_stale = False
    for _ in range(_MOST_PASSES):
        white = float(np.quantile(power, 0.1))
        coloured = grid.covariance(np.maximum(power - white, 0), real=True) + power.max() * free.T @ free
        covariance = Covariance.on(with_diagonal(coloured, white), sums[1].any(axis=0))
        gathered = _one_pass(grid, read_usable, basis, terms, covariance, np.minimum(power / errors, 1))
        inverse_normal = np.linalg.inv(gathered.normal + np.diag([1e-9, 1e-2]))
        step = white * np.einsum("rfjk,krf->jrf", inverse_normal, gathered.gradient)
        step += gathered.gradient @ coloured / n_times
        terms = terms + step
        settled = np.vdot(step, gathered.gradient).real <= _SETTLED**2 * np.count_nonzero(gathered.gradient)
        if not n_left:
            converged = True
            break
        ratio = even(grid.smoothed(gathered.ratio)) * n_times / n_left
        before = power
        power = np.maximum(power * ratio, least)
        # Nothing can be called odd until the spectrum is known, and the fit has forgotten what was left out.
        if np.abs(np.log(power / before)).max() > np.log(_LEARNED) or is_stale:
            is_stale = False
            continue
        worst = smoothness.outliers(gathered.mean_chi2, real=len(first) < 8)
        worst &= gathered.mean_chi2 >= 0.9 * np.where(worst, gathered.mean_chi2, 0).max(axis=0)
        odd = smoothness.changed_times(gathered.peak, gathered.from_the_mean) & may_change
        in_most_rows |= worst & (gathered.median_chi2 > _SHARED * gathered.mean_chi2)
        outlying |= worst
        changed |= odd & ~worst.any(axis=1, keepdims=True)
        is_stale = bool(worst.any() or odd.any())
        converged = bool(settled and not is_stale)
        if converged:
            break
    relative_variance = np.einsum("rfkk->krf", inverse_normal)
    terms[:, gathered.normal[..., 0, 0] == 0] = np.nan
    return Series(
        terms, relative_variance, power if n_left else np.zeros(len(power)), changed, outlying, in_most_rows, converged
    )
