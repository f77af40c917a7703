"""Solving one feed across a chunk's channels."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from corrcal.core.solver import solve
from corrcal.fit.channel import Band, fit_channel, group_means
from corrcal.fit.cold_start import starting_gains
from corrcal.model.delays import DelayFitter, unit
from corrcal.model.fits import BandFit, Fit

_PROBE_SAMPLES, _PROBE_CHANNELS = 250_000, (4, 16)  # a probe is cheap beside the chunk, yet enough for a median


class Retry(NamedTuple):
    fit: Fit
    start: np.ndarray
    excess: np.ndarray


def refit(band: Band, fitted: BandFit, channels: Iterable[int]) -> BandFit:
    """Solve `channels` from their start."""
    start = fitted.start
    new = {
        int(channel): fit_channel(band, channel, start.gains[channel], start.given[channel], fitted.excess[channel])
        for channel in channels
    }
    return replace(fitted, fits=dict(sorted({**fitted.fits, **new}.items())))


def probe(band: Band, attempt: int) -> BandFit:
    """Start afresh, and solve a few channels spread over the band."""
    channels, (n_channels, n_baselines) = band.samples.channels, band.samples.vis.shape
    count = min(len(channels), int(np.clip(_PROBE_SAMPLES // n_baselines, *_PROBE_CHANNELS)))
    unsolved = BandFit(starting_gains(band.samples, band.field, band.given, attempt), {}, np.ones((n_channels, 1)))
    return refit(band, unsolved, channels[((np.arange(count) + 0.5) * len(channels) / count).astype(int)])


def _measure_excess(band: Band, part: slice, starts: np.ndarray) -> np.ndarray:
    """For some channels, the factors that match the covariance to what the known sky leaves unexplained."""
    field, vis, variance = band.field, band.samples.vis[part], band.samples.variance[part]
    if not field.fits_level:
        return np.ones((len(vis), 1))
    # A quick redundant solve first, so that the level does not depend on the start's errors.
    middle = len(field.frequencies) // 2
    sky = field.expansion.redundant_covariance(field.power(middle) + (np.abs(field.sun(middle)) ** 2).sum(axis=1))
    gains = solve(sky, vis, variance, starts, amplitude_prior=0.01, tolerance=0.01, max_evaluations=50).gains
    means, precision = zip(*map(partial(group_means, field.groups), gains, vis, variance), strict=True)
    return np.nan_to_num(field.excess_power(part, np.array(means), np.array(precision)), nan=1.0)


def complete(band: Band, probed: BandFit) -> BandFit:
    """Solve every channel that has data, from the probe's start."""
    if band.field.fits_level:
        probed = BandFit(probed.start, {}, _measure_excess(band, slice(None), probed.start.gains))
    fitted = refit(band, probed, np.setdiff1d(band.samples.channels, list(probed.fits)))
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
        excess = _measure_excess(band, slice(channel, channel + 1), gains[None])[0]
        retries[channel] = Retry(fit_channel(band, channel, gains, fitted.start.given[channel], excess), gains, excess)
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
