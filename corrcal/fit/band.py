"""Solving one feed across a block's channels."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from corrcal.core.solver import solve
from corrcal.fit.channel import Band, fit_channel, group_means
from corrcal.fit.cold_start import starting_gains
from corrcal.model.delays import DelayFitter, unit
from corrcal.model.fits import BandFit, Fit, Start

_PROBE_SAMPLES, _PROBE_CHANNELS = 250_000, (4, 16)  # a probe is cheap beside the block, yet enough for a median


class Retry(NamedTuple):
    fit: Fit
    start: np.ndarray
    excess: np.ndarray


def solve_channels(band: Band, fitted: BandFit, channels: Iterable[int], begin: np.ndarray | None = None) -> BandFit:
    """Solve `channels` from their start, or from these (N_freq, N_ant) gains that have its soft phases."""
    start, fits, last = fitted.start, dict(fitted.fits), None
    for channel in map(int, channels):
        gains = start.gains[channel] if begin is None or start.given[channel] else begin[channel]
        like = fits.get(channel) or fits.get(channel - 1) or last or next(iter(fits.values()), None)
        fits[channel] = last = fit_channel(band, channel, gains, start.given[channel], fitted.excess[channel], like)
    return replace(fitted, fits=dict(sorted(fits.items())))


def _measure_excess(
    band: Band, channels: np.ndarray, starts: np.ndarray, warm: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The factors that match the covariance to what the known sky leaves unexplained; and better starts."""
    field = band.field
    if not field.fits_level:
        return np.ones((len(channels), 1)), starts
    vis, variance, middle = band.samples.vis[channels], band.samples.variance[channels], len(field.frequencies) // 2
    gains = starts
    if not warm:  # a quick redundant solve first, so that the level does not depend on the start's errors
        sky = field.expansion.redundant_covariance(field.power(middle) + (np.abs(field.sun(middle)) ** 2).sum(axis=1))
        quick = solve(sky, vis, variance, starts, amplitude_prior=0.01, tolerance=0.01, max_evaluations=50)
        helps = field.is_large and len(field.expansion.terms) == 1  # position errors would pass into its gains
        gains, starts = quick.gains, np.where(quick.converged[:, None] & helps, quick.gains, starts)
    means, precision = zip(*map(partial(group_means, field.groups), gains, vis, variance), strict=True)
    return np.nan_to_num(field.excess_power(channels, np.array(means), np.array(precision)), nan=1.0), starts


def _solve_first(band: Band, fitted: BandFit, channels: np.ndarray) -> BandFit:
    if not len(channels):
        return fitted
    begin = fitted.start.gains.copy()
    warm = fitted.start.warm is not None and bool(fitted.start.warm[channels].any(axis=1).all())
    measured, begin[channels] = _measure_excess(band, channels, begin[channels], warm)
    excess = np.broadcast_to(fitted.excess, (len(begin), measured.shape[1])).copy()
    excess[channels] = measured
    return solve_channels(band, replace(fitted, excess=excess), channels, begin)


def _warm_start(band: Band, previous: np.ndarray) -> Start:
    gains = previous if previous.all() else starting_gains(band.samples, band.field, previous).gains
    return Start(gains, np.zeros(len(gains), bool), previous != 0)


def probe(band: Band, attempt: int | None) -> BandFit:
    """Start afresh or, with no `attempt`, from the integration before; and solve a few channels across the band."""
    channels, (n_channels, n_baselines) = band.samples.channels, band.samples.vis.shape
    count = min(len(channels), int(np.clip(_PROBE_SAMPLES // n_baselines, *_PROBE_CHANNELS)))
    if attempt is None and band.previous is not None:
        start = _warm_start(band, band.previous)
    else:
        start = starting_gains(band.samples, band.field, band.given, attempt or 0)
    unsolved = BandFit(start, {}, np.ones((n_channels, 1)))
    chosen = channels[((np.arange(count) + 0.5) * len(channels) / count).astype(int)]
    # Starts are best compared under one model. A large array's seldom fails, and its solves are too dear to repeat.
    return _solve_first(band, unsolved, chosen) if band.field.is_large else solve_channels(band, unsolved, chosen)


def complete(band: Band, probed: BandFit) -> BandFit:
    """Solve every channel that has data, from the probe's start."""
    if band.field.fits_level and not band.field.is_large:
        probed = replace(probed, fits={})
    fitted = _solve_first(band, probed, np.setdiff1d(band.samples.channels, list(probed.fits)))
    if band.field.has_sun:  # a cold start points at the Sun's spots, and so the rest of the sky looked unexplained
        cold = {key: fit for key, fit in fitted.fits.items() if fit.solution.converged and not fitted.start.given[key]}
        again = from_starts(band, fitted, {key: fit.solution.gains for key, fit in cold.items()})
        closer = [key for key, one in again.items() if abs(one.fit.sky_ratio - 1) < abs(cold[key].sky_ratio - 1)]
        fitted = adopt(fitted, {key: again[key] for key in closer})
    return fitted


def from_starts(band: Band, fitted: BandFit, starts: Mapping[int, np.ndarray]) -> dict[int, Retry]:
    """Solve some channels from these gains, measuring their unknown sky anew."""
    retries = {}
    for channel, gains in starts.items():
        excess = _measure_excess(band, np.array([channel]), gains[None])[0][0]
        retries[channel] = Retry(
            fit_channel(band, channel, gains, fitted.start.given[channel], excess, fitted.fits.get(channel)),
            gains,
            excess,
        )
    return retries


def from_neighbours(band: Band, fitted: BandFit, channels: np.ndarray, good: np.ndarray) -> dict[int, Retry]:
    """Solve each of `channels` from the nearest of `good`, carried across by the antennas' delays."""
    delays, phasors = DelayFitter(band.field.frequencies), np.zeros(fitted.start.gains.shape, complex)
    for channel in good:
        phasors[channel] = unit(fitted.fits[channel].solution.gains) * fitted.fits[channel].solution.solved
    ramps = np.transpose(
        [0 * delays.offsets if (ramp := delays.ramp(column)) is None else ramp for column in phasors.T]
    )
    starts = {}
    for channel in channels.tolist():
        other = good[np.abs(good - channel).argmin()]
        gains = fitted.fits[other].solution.gains * np.exp(1j * (ramps[channel] - ramps[other]))
        starts[channel] = np.where(np.isfinite(gains) & (gains != 0), gains, 1)
    return from_starts(band, fitted, starts)


def adopt(fitted: BandFit, retries: Mapping[int, Retry]) -> BandFit:
    fits, gains, excess = dict(fitted.fits), fitted.start.gains.copy(), fitted.excess.copy()
    for channel, retry in retries.items():
        fits[channel], gains[channel], excess[channel] = retry
    return BandFit(fitted.start._replace(gains=gains), fits, excess)
