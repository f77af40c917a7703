"""The second step of the joint solve: from a span of refitted integrations to one smooth gain that drifts."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from corrcal.joint import autos, priors, times
from corrcal.joint.estimate import Estimate
from corrcal.joint.features import Features
from corrcal.joint.partition import FeedBand
from corrcal.joint.structure import Structure, fit_structure
from corrcal.judge import smoothness

STEADY_SCALES = 4  # the reflections are taken as steady for so many time scales
_DECORRELATION = 1200.0  # seconds after which the sky gives other errors
_ERROR_MARGIN = 10.0  # by which errors may exceed what the refit expects: on simulations, up to about three times
_BEYOND_THE_SKY = 300e-9  # at shorter delays, the overall amplitude changes with the sky model's errors
_MOST_ROUNDS = 6
_FIRST = 50.0  # a round leaves out the departures that are within this factor of the strongest
_HELD = 16  # integrations whose logarithms are kept in memory between passes


class JointSettings(NamedTuple):
    time_scale: float  # seconds
    ignore_autos: bool


class RefitSeries(NamedTuple):
    """The refits of one feed and sub-band through a span. They are read as needed, since a long span's are on disk."""

    feed_band: FeedBand
    seconds: np.ndarray  # (N_times,)
    read: Callable[[int, str], np.ndarray]  # takes the index of a time and the name of a field of `Refit`
    free_delays: np.ndarray  # (N_ant, N_freq) phase factors that are taken out of the gains

    def gains(self, time: int) -> np.ndarray:
        return np.asarray(self.read(time, "gains") * self.free_delays)


class SpanFit(NamedTuple):
    """The smooth gains of one feed and sub-band: a steady structure in frequency, and a slow drift."""

    structure: Structure
    ramps: np.ndarray  # (N_ant, N_freq) the phases of the delays, which the structure lacks
    drift: times.Drift
    changed: np.ndarray  # (N_times, N_ant) whether the gain is not the steady one
    counts: np.ndarray  # (N_ant,) the number of times that were averaged
    drift_variance: np.ndarray  # (N_ant,) of one time's amplitude, phase or delay


class _Errors(NamedTuple):
    """The spectra of the errors of one integration, averaged over the span."""

    of_antennas: np.ndarray  # (N_ant, N_delays)
    of_modes: np.ndarray  # (3, N_delays)


def free_delays(sky_shifts: list[np.ndarray], positions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the (N_ant, N_freq) factors that remove the delay gradient which the refits found across the array.

    Without a catalogue that gradient is free, and it would move the sky past the horizon.
    `offsets` are the channels' frequencies less the middle of the whole band.
    """
    delays = np.nan_to_num(positions[:, :2] @ np.median(sky_shifts, axis=0))
    return np.exp(-2j * np.pi * np.outer(delays, offsets))


def _mean_errors(series: RefitSeries, has_gains: np.ndarray) -> _Errors:
    """`has_gains` is (N_times, N_ant)."""
    of_antennas = of_modes = np.zeros(())
    for time, present in enumerate(has_gains):
        of_antennas = of_antennas + np.where(present[:, None], series.read(time, "errors"), 0)
        of_modes = of_modes + series.read(time, "mode_errors")
    counts = has_gains.sum(axis=0)[:, None]
    return _Errors(np.where(counts > 0, of_antennas / counts, 1.0), of_modes / len(has_gains))


def _errors_of_the_mean(errors: np.ndarray, n_times: np.ndarray, n_skies: float) -> np.ndarray:
    """Noise averages down with every time, and the sky's errors only as the sky turns."""
    noise = errors.min(axis=1, keepdims=True)
    return np.asarray(noise / n_times[:, None] + (errors - noise) / np.minimum(n_skies, n_times)[:, None])


def _ramps(series: RefitSeries, n_known: np.ndarray) -> np.ndarray:
    """Return the phases of each antenna's delay, from the time at which it has the most channels."""
    grid = series.feed_band.sub_band.grid
    fullest = n_known.argmax(axis=0)
    gains = np.empty((len(fullest), len(grid.slots)), complex)
    for time in np.unique(fullest).tolist():
        gains[fullest == time] = series.gains(time)[fullest == time]
    return times.ramps(grid, gains)


def _steady_gains(
    series: RefitSeries, ramps: np.ndarray, errors: _Errors, has_gains: np.ndarray
) -> tuple[times.Steady, np.ndarray, np.ndarray]:
    """Average the log gains over time, without the times at which an antenna departs from its mean.

    Return the mean, each time's drift terms, and the (N_times, N_ant) marks of those departures.
    """
    grid = series.feed_band.sub_band.grid
    n_times, n_antennas = has_gains.shape
    changed = np.zeros(has_gains.shape, bool)

    @lru_cache(_HELD)
    def logarithms(time: int) -> np.ndarray:
        return times.logarithms(grid, series.gains(time) * np.exp(-1j * ramps))

    def read(time: int) -> np.ndarray:
        return np.where(changed[time, :, None], np.nan, logarithms(time))

    expected = grid.smoothed(errors.of_antennas + errors.of_modes[0], 1.0)
    usual = priors.Spectra(np.zeros(1), np.median(expected, axis=0))
    inpainter = times.Inpainter(priors.precision(grid, usual, real=True), series.feed_band.modes)
    drift_shapes = times.drift_shapes(grid)
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        steady = times.steady(grid, read, n_times, inpainter)
        terms = []
        excess = np.zeros(changed.shape)
        strength = np.zeros(changed.shape)
        for time in range(n_times):
            departure = read(time) - steady.mean
            terms.append(times.drift_terms(grid, departure))
            departure -= np.nan_to_num(terms[-1]) @ drift_shapes
            if n_times > 1 and len(grid.slots) >= smoothness.FEWEST_CHANNELS:
                individual, shared = inpainter.split(departure)
                shared_power = grid.periodogram(shared.real[0], 12.0) * (np.abs(grid.delays) > _BEYOND_THE_SKY)
                power = grid.periodogram(individual) + shared_power * individual.any(axis=1, keepdims=True)
                excess[time] = smoothness.change(power, expected)
                strength[time] = (power / expected).max(axis=1)
        # An odd time pulls the mean and the modes, and so makes other times and antennas look odd: it goes first.
        strength *= excess > 1
        is_odd = strength > np.maximum(strength.max(axis=0) / 2, strength.max() / _FIRST)
        steadiest = np.where(changed | ~has_gains, np.inf, strength).argmin(axis=0)
        is_odd[steadiest, np.arange(n_antennas)] = False
        if not (is_odd.any() and rounds_left):
            break
        changed |= is_odd
    return steady, np.array(terms), changed | (excess > 1)


def _estimate(series: RefitSeries, steady: times.Steady, errors: _Errors, counts: np.ndarray) -> Estimate:
    """Return the mean log gains together with their errors."""
    n_skies = 1 + float(np.ptp(series.seconds)) / _DECORRELATION
    typical_count = float(np.median(counts))
    of_antennas = _errors_of_the_mean(errors.of_antennas, counts, n_skies)
    of_modes = _errors_of_the_mean(errors.of_modes, np.full(3, typical_count), n_skies)
    # A channel that is noisier than the others, or has fewer times, gets an extra variance of its own.
    relative_variance = series.read(len(series.seconds) // 2, "relative_variance")
    relative_variance = relative_variance * counts[:, None] / np.maximum(steady.counts, 1)
    extra = of_antennas.min(axis=1, keepdims=True) * np.maximum(relative_variance - 1.5, 0)
    margin = _ERROR_MARGIN * max(typical_count / n_skies, 1) ** 0.5
    feed_band = series.feed_band
    return Estimate(feed_band.sub_band.grid, steady.mean, of_antennas, extra, feed_band.modes, of_modes, margin)


def _structure(whole: Estimate, mean_autos: np.ndarray | None, auto_variance: float) -> Structure:
    """Fit the steady structure. Antennas and channels that have no gain are left out, and come back as NaN."""
    known = ~np.isnan(whole.logs)
    n_antennas = len(known)
    antennas = known.sum(axis=1) >= max(smoothness.FEWEST_CHANNELS, known.any(axis=0).sum() // 8)
    variance = whole.errors.mean(axis=1, keepdims=True) + whole.extra
    result = Structure(whole.logs.copy(), variance, [Features()] * n_antennas, np.zeros(n_antennas, bool))
    if antennas.sum() < 3:
        return result
    channels = known[antennas].any(axis=0)
    used = np.ix_(antennas, channels)
    grid = whole.grid.only(channels)
    estimate = replace(
        whole,
        grid=grid,
        logs=whole.logs[used],
        errors=whole.errors[antennas],
        extra=whole.extra[used],
        modes=whole.modes[:, antennas],
    )
    if mean_autos is None:
        proposal = autos.no_proposal(int(antennas.sum()), grid)
    else:
        proposal = autos.propose(grid, mean_autos[used], auto_variance)
    fitted = fit_structure(estimate, proposal)
    result.logs[~antennas] = np.nan  # their overall phase is no longer that of the others
    result.logs[used] = fitted.logs
    result.variance[used] = fitted.variance
    result.set_aside[antennas] = fitted.set_aside
    for antenna, features in zip(np.flatnonzero(antennas), fitted.reflections, strict=True):
        result.reflections[antenna] = features
        result.logs[antenna, np.flatnonzero(channels)[list(features.spikes)]] = np.nan
    return result


@np.errstate(invalid="ignore", divide="ignore")  # NaN marks the flags
def fit_span(series: RefitSeries, settings: JointSettings) -> SpanFit | None:
    """Average the refits over time, and fit their structure and drift. Return None if no refit has any gains."""
    grid = series.feed_band.sub_band.grid
    every_time = range(len(series.seconds))
    n_known = np.array([(~np.isnan(series.read(time, "gains"))).sum(axis=1) for time in every_time])
    if not n_known.any():
        return None
    errors = _mean_errors(series, n_known > 0)
    ramps = _ramps(series, n_known)
    steady, drift_terms, changed = _steady_gains(series, ramps, errors, n_known > 0)
    counts = np.maximum(steady.counts.max(axis=1), 1)

    def read_autos(time: int) -> np.ndarray:
        return np.where(changed[time, :, None], np.nan, series.read(time, "autos").astype(float))

    mean_autos = None if settings.ignore_autos else times.steady(grid, read_autos, len(every_time)).mean
    n_independent = float(np.median([series.read(time, "n_independent") for time in every_time]))
    auto_variance = 0.25 / max(n_independent, 1.0) / float(np.median(counts))  # the radiometer equation, for ln √auto
    structure = _structure(_estimate(series, steady, errors, counts), mean_autos, auto_variance)
    least_error = np.sqrt(errors.of_antennas.min(axis=1) / len(grid.slots))
    drift = times.follow(drift_terms, series.seconds, settings.time_scale, least_error)
    return SpanFit(structure, ramps, drift, changed, counts, errors.of_antennas[:, 0] / len(grid.slots) / 2)
