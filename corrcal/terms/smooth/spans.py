"""The second step of the joint solve: from a span of refitted integrations to one model of each antenna's gain."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from corrcal.array.continuation import FreePhases, free_parts
from corrcal.array.delays import unit
from corrcal.array.windows import quantile
from corrcal.flags import smoothness
from corrcal.terms.smooth import autos, drift
from corrcal.terms.smooth.findings import JointStatus
from corrcal.terms.smooth.grid import Grid
from corrcal.terms.smooth.modes import split
from corrcal.terms.smooth.partition import FeedBand
from corrcal.terms.smooth.series import Series, fit_series, scaled_times
from corrcal.terms.smooth.steady import Measurement, Steady, fit_steady, late_is_positive, odds_of_positive_delays
from corrcal.terms.smooth.weights import Covariance, Weights, typical_power, with_diagonal, zeroed

STEADY_SCALES = 4  # a span lasts so many time scales, through which the reflections change at a steady rate
_DECORRELATION = 1200.0  # seconds after which the sky gives other errors
_GUIDE = 60e-9  # phases are unwrapped along a fit out to this delay, which noise cannot make slip
_FEWEST_ANTENNAS = 3
_HELD = 4_000_000  # gains that are kept in memory between passes over the times


class JointSettings(NamedTuple):
    """The user's options for the joint solve, and what the other feeds and sub-bands have shown."""

    time_scale: float  # seconds
    ignore_autos: bool
    odds_elsewhere: float = 0.0  # the logarithm of their odds that late delays are positive


class RefitSeries(NamedTuple):
    """The refits of one feed and sub-band through a span. They are read as needed, since a long span's are on disk."""

    feed_band: FeedBand
    seconds: np.ndarray  # (N_times,)
    read: Callable[[int, str], np.ndarray]  # takes the index of a time and the name of a field of `Refit`
    free_delays: np.ndarray  # (N_ant, N_freq) phase factors that are taken out of the gains
    free_phases: FreePhases | None  # those that nothing fixes, if the gains are not pointed
    interference: np.ndarray | None = None  # (N_times, N_freq) channels to leave out, beyond the refits' own

    def gains(self, time: int) -> np.ndarray:
        gains = self.read(time, "gains") * self.free_delays
        return np.asarray(gains if self.interference is None else np.where(self.interference[time], np.nan, gains))

    def relative_noise(self, time: int) -> np.ndarray:
        """Return the (N_ant, N_freq) factors, from 1 up, by which a channel is noisier than the antenna's usual one."""
        variance = self.read(time, "variance")
        return np.asarray(np.fmax(variance / quantile(variance)[:, None], 1 + self.read(time, "excess")))


class SpanFit(NamedTuple):
    """The model of one feed and sub-band, which gives a gain and its error at each time and in every channel."""

    steady: Steady
    rates: np.ndarray  # (N_ant, N_freq) at which the reflections change
    times: np.ndarray  # (N_times,) by which the reflections' rates are multiplied
    drift: drift.Drift
    interference: np.ndarray  # (N_times, N_freq)
    status: JointStatus
    odds: float  # the logarithm of the odds that late delays are positive, from these data alone


def free_delays(sky_shifts: list[np.ndarray], positions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the (N_ant, N_freq) factors that remove the delay gradient which the refits found across the array.

    Without a catalogue that gradient is free, and it would move the sky past the horizon.
    `offsets` are the channels' frequencies less the middle of the whole band.
    """
    delays = np.nan_to_num(positions[:, :2] @ np.median(sky_shifts, axis=0))
    return np.exp(-2j * np.pi * np.outer(delays, offsets))


def _first_logs(series: RefitSeries, n_known: np.ndarray) -> np.ndarray:
    """Return rough steady log gains, whose phases are unwrapped. They start from each antenna's fullest time."""
    grid = series.feed_band.sub_band.grid
    shapes = drift.drift_shapes(grid)
    fullest = n_known.argmax(axis=0)
    gains = np.empty((len(fullest), len(grid.slots)), complex)
    for time in np.unique(fullest).tolist():
        gains[fullest == time] = series.gains(time)[fullest == time]
    logs = zeroed(drift.fit_terms(grid, gains, np.full(gains.shape, 1e-2))[0]) @ shapes
    basis = grid.slow_basis(_GUIDE)[: max(len(grid.slots) // 4, 1)]
    ridge = np.diag(1e-5 * np.arange(len(basis)) ** 2 + 1e-9)
    for antenna, row in enumerate(gains * np.exp(-logs)):
        known = basis * ~np.isnan(row)
        guide = np.linalg.solve(known @ known.T + ridge, known @ unit(zeroed(row))) @ basis
        logs[antenna] += 1j * np.unwrap(np.angle(guide))
    total = counts = np.zeros(())
    for time in range(len(series.seconds)):
        ratios = series.gains(time) * np.exp(-logs)
        ratios *= np.exp(-drift.fit_terms(grid, ratios, series.read(time, "variance"))[0] @ shapes)
        total = total + zeroed(ratios)
        counts = counts + ~np.isnan(ratios)
    return np.asarray(logs + np.log(np.where(counts > 0, total / counts, 1)))


def _departures(series: RefitSeries, time: int, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the logarithms of one time's gains over a model, less their drift; and its terms, with their variances."""
    grid = series.feed_band.sub_band.grid
    variance = series.read(time, "variance")
    shapes = drift.drift_shapes(grid)
    # What all antennas share in a channel must not pass for the drift of one that weights the channels differently.
    left = ratios * np.exp(-drift.fit_terms(grid, ratios, variance)[0] @ shapes)
    overall = unit(unit(zeroed(left)).sum(axis=0))
    shared = series.feed_band.modes.T @ split(np.log(left / overall), series.feed_band.modes, robust=True)[1]
    ratios = ratios / overall
    terms, term_variance = drift.fit_terms(grid, ratios * np.exp(-shared), variance)
    return np.log(ratios * np.exp(-terms @ shapes)), terms, term_variance


def _measure(series: RefitSeries, has_gains: np.ndarray, logs: np.ndarray) -> tuple[Measurement, Series, np.ndarray]:
    """Return the steady log gains, the fit that gave them, and one time's (N_ant, N_delays) errors."""
    grid = series.feed_band.sub_band.grid
    modes = series.feed_band.modes
    n_times = len(has_gains)
    has_rows = np.hstack([has_gains, np.ones((n_times, 3), bool)])
    errors = sum(np.where(has_rows[time, :, None], series.read(time, "errors"), 0) for time in range(n_times))
    counts = np.maximum(has_rows.sum(axis=0), 1)[:, None]
    errors = np.where(has_rows.max(axis=0)[:, None], errors / counts, 1.0)
    noise = errors.min(axis=1, keepdims=True)

    @lru_cache(_HELD // logs.size)
    def read(time: int) -> tuple[np.ndarray, np.ndarray]:
        return split(_departures(series, time, series.gains(time) * np.exp(-logs))[0], modes, robust=True)

    times = scaled_times(series.seconds)
    apart = fit_series(grid, lambda time: read(time)[0], times, errors[:-3], may_change=True)
    together = fit_series(grid, lambda time: read(time)[1], 0 * times, errors[-3:])

    # Noise averages down with every time, and the sky's errors only as the sky turns.
    n_skies = np.minimum(1 + float(np.ptp(series.seconds)) / _DECORRELATION, counts)
    of_the_mean = noise / counts + (errors - noise) / n_skies
    relative_variance = np.vstack([apart.relative_variance[0], together.relative_variance[0]])
    noisier = series.relative_noise(int(has_gains.sum(axis=1).argmax()))
    noisier = np.vstack([noisier, np.tile(np.median(noisier, axis=0), (3, 1))])
    extra = noise * np.maximum(noisier * relative_variance - 1.5 / counts, 0)
    steady = logs + apart.terms[0] + modes.T @ together.terms[0]
    return Measurement(steady, of_the_mean, extra, modes), apart, errors[:-3]


class _FromAutos(NamedTuple):
    echoes: autos.Echoes
    rates: np.ndarray  # (N_ant, N_freq) at which the reflections change
    edges: np.ndarray  # the covariance of the receiver's roll-off
    interference: np.ndarray  # (N_times, N_freq)


def _without_autos(grid: Grid, measured: Measurement, n_times: int) -> _FromAutos:
    amplitudes = measured.logs.real - quantile(measured.logs.real)[:, None]
    echoes = autos.no_echoes(grid, len(amplitudes))
    edges = autos.edge_covariance(grid, quantile(amplitudes.T))
    return _FromAutos(echoes, 0 * echoes.cables, edges, np.zeros((n_times, len(grid.slots)), bool))


def _from_autos(series: RefitSeries, changed: np.ndarray) -> _FromAutos:
    """`changed` marks the (N_times, N_ant) gains that are not the steady ones."""
    grid = series.feed_band.sub_band.grid
    n_independent = np.median([series.read(time, "n_independent") for time in range(len(changed))])
    noise = 0.25 / max(float(n_independent), 1.0)  # the radiometer equation, for ln √auto
    times = scaled_times(series.seconds)

    def read(time: int) -> np.ndarray:
        return np.where(changed[time, :, None], np.nan, series.read(time, "autos").astype(float))

    fit = fit_series(grid, read, times, np.full((1, len(grid.delays)), noise))
    edges = autos.edge_covariance(grid, quantile(fit.terms[0].T))
    variance = max(noise, float(np.quantile(fit.departures, 0.1))) * fit.relative_variance
    echoes = autos.find_echoes(grid, fit.terms[0], variance[0], edges)
    rates = autos.find_rates(grid, fit.terms[1], variance[1], echoes) if times.any() else 0 * echoes.cables
    echoes = echoes._replace(converged=echoes.converged and fit.converged)
    return _FromAutos(echoes, rates, edges, fit.in_most_rows | echoes.outlying)


def _without_free_phases(ratios: np.ndarray, free: FreePhases | None) -> np.ndarray:
    """Return (N_ant, N_freq) ratios of gains less the phases that are arbitrary at each time, and so are no drift."""
    if free is None:
        return ratios
    return np.asarray(ratios * np.exp(-1j * free_parts(free, unit(zeroed(ratios)).T).T))


def _misfits(grid: Grid, left: np.ndarray, errors: np.ndarray, relative_noise: np.ndarray) -> np.ndarray:
    """Return which antennas' (N_ant, N_freq) departures from the model are more than one time's errors allow."""
    known = ~np.isnan(left)
    typical = np.median(errors, axis=0)
    noisier = np.median(relative_noise, axis=0) - 1
    covariance = with_diagonal(grid.covariance(typical, real=True), noisier * typical.min())
    weights = Weights(Covariance.on(covariance, known.any(axis=0)), known)
    ratios = weights.power(grid, weights(left)) * np.minimum(typical / errors, 1)
    return smoothness.contradicts_the_model(ratios, grid.smoothed(typical_power(ratios[known.any(axis=1)])))


def _averaged_only(measured: Measurement) -> Steady:
    variance = measured.errors[:-3].mean(axis=1, keepdims=True) + measured.variance[:-3]
    return Steady(measured.logs, variance, [[] for _ in variance], np.ones(1), np.zeros(len(variance), bool), True)


@np.errstate(invalid="ignore", divide="ignore")  # NaN marks the flags
def fit_span(series: RefitSeries, settings: JointSettings) -> SpanFit | None:
    """Fit the model to the refits, and check each of them against it. Return None if no refit has any gains."""
    grid = series.feed_band.sub_band.grid
    every_time = range(len(series.seconds))
    n_known = np.array([(~np.isnan(series.read(time, "gains"))).sum(axis=1) for time in every_time])
    if not n_known.any():
        return None
    measured, over_times, errors = _measure(series, n_known > 0, _first_logs(series, n_known))
    shown = _without_autos(grid, measured, len(every_time))
    odds = 0.0
    if ((~np.isnan(measured.logs)).sum(axis=1) >= smoothness.FEWEST_CHANNELS).sum() < _FEWEST_ANTENNAS:
        steady = _averaged_only(measured)
        status = JointStatus.NOT_SMOOTHED
    else:
        if not settings.ignore_autos and any(np.isfinite(series.read(time, "autos")).any() for time in every_time):
            shown = _from_autos(series, over_times.changed)
            if shown.interference.any():  # no estimate that saw those channels may survive
                series = series._replace(interference=shown.interference)
                measured, over_times, errors = _measure(series, n_known > 0, _first_logs(series, n_known))
            odds = odds_of_positive_delays(grid, measured, shown.echoes)
            if not late_is_positive(odds + settings.odds_elsewhere):
                shown = shown._replace(echoes=shown.echoes.reversed(), rates=shown.rates.conj())
        measured = measured._replace(variance=measured.variance + autos.roughness(shown.edges))
        steady = fit_steady(grid, measured, shown.echoes, shown.edges)
        converged = over_times.converged and shown.echoes.converged and steady.converged
        status = JointStatus.CONVERGED if converged else JointStatus.UNCONVERGED
    for antenna, features in enumerate(steady.features):
        steady.logs[antenna, [int(place) for kind, place, _ in features if kind == "spike"]] = np.nan

    times = scaled_times(series.seconds)
    terms = np.zeros((*n_known.shape, 3))
    term_variance = np.zeros(terms.shape)
    changed = np.zeros(n_known.shape, bool)
    for time in every_time:
        model = steady.logs + times[time] * shown.rates
        ratios = _without_free_phases(series.gains(time) * np.exp(-model), series.free_phases)
        left, terms[time], term_variance[time] = _departures(series, time, ratios)
        if status != JointStatus.NOT_SMOOTHED and not np.isnan(left).all():
            left = np.where(over_times.outlying[time], np.nan, split(left, measured.modes, robust=True)[0])
            changed[time] = _misfits(grid, left, errors * steady.error_scale, series.relative_noise(time))
    terms[changed] = np.nan
    followed = drift.follow(terms, term_variance, series.seconds, settings.time_scale, measured.modes)
    return SpanFit(steady, shown.rates, times, followed, shown.interference, status, odds)
