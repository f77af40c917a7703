"""The joint solve's second task: from a span of refitted integrations to one smooth gain that drifts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from corrcal.joint import autos, priors, times
from corrcal.joint.estimate import Estimate
from corrcal.joint.features import Features
from corrcal.joint.spectra import Grid
from corrcal.joint.structure import Structure, fit_structure
from corrcal.judge import smoothness

_DECORRELATION = 1200.0  # seconds after which the sky gives other errors
_DOUBT = 10.0  # by which errors may exceed what the refit expects of them: on simulations, up to about three times
_BEYOND_THE_SKY = 300e-9  # sooner than this, the overall amplitude changes with the sky model's errors
_MOST_ROUNDS, _FIRST = 6, 50.0  # a round takes the departures within this factor of the strongest
_HELD = 16  # integrations whose logarithms are kept between passes


@dataclass(frozen=True, eq=False)
class Span:
    """One feed's refitted integrations in one band."""

    grid: Grid
    seconds: np.ndarray
    gains: Sequence[np.ndarray]  # (N_ant, N_freq) at each time, NaN where flagged. A long span reads them from disk
    autos: Sequence[np.ndarray] | None  # half their logarithms
    auto_noise: float  # the variance of those, at one time
    errors: np.ndarray  # (N_ant, N_delays) of one time
    mode_errors: np.ndarray
    shapes: np.ndarray  # (N_ant, N_freq) each channel's variance, over the antenna's typical one
    modes: np.ndarray


class Averaged(NamedTuple):
    """All that the fit of a span needs: it has no axis of time."""

    estimate: Estimate
    autos: np.ndarray | None
    auto_noise: float


class Drifting(NamedTuple):
    ramps: np.ndarray  # (N_ant, N_freq) phases that were taken out
    drift: times.Drift
    changed: np.ndarray  # (N_times, N_ant) whether the gain is not the steady one
    counts: np.ndarray  # (N_ant,) times that were averaged
    variance: np.ndarray  # (N_ant,) of one time's amplitude, phase or delay

    def during(self, places: slice) -> "Drifting":
        drift = self.drift._replace(terms=self.drift.terms[places], noise=self.drift.noise[places])
        return self._replace(drift=drift, changed=self.changed[places])


def _of_the_mean(errors: np.ndarray, n_times: np.ndarray, n_skies: np.ndarray) -> np.ndarray:
    """Noise averages down with every time, and the sky's errors only as the sky turns."""
    noise = errors.min(axis=1, keepdims=True)
    return np.asarray(noise / n_times[:, None] + (errors - noise) / np.minimum(n_skies, n_times)[:, None])


def average(span: Span, time_scale: float) -> tuple[Averaged, Drifting]:
    grid, n_times, n = span.grid, len(span.seconds), len(span.errors)
    known = np.array([(~np.isnan(one)).sum(axis=1) for one in span.gains])
    fullest, chosen = known.argmax(axis=0), np.empty((n, len(grid.slots)), complex)
    for time in np.unique(fullest).tolist():
        chosen[fullest == time] = span.gains[time][fullest == time]
    ramps = times.ramps(grid, chosen)
    changed, shapes = np.zeros((n_times, n), bool), times.drift_shapes(grid)

    @lru_cache(_HELD)
    def logarithms(time: int) -> np.ndarray:
        return times.logarithms(grid, span.gains[time] * np.exp(-1j * ramps))

    def read(time: int) -> np.ndarray:
        return np.where(changed[time, :, None], np.nan, logarithms(time))

    expected = grid.smoothed(span.errors + span.mode_errors[0], 1.0)
    usual = priors.Spectra(np.zeros(1), np.median(expected, axis=0))
    bridge = times.Bridge(priors.precision(grid, usual, real=True), span.modes)
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        steady, terms = times.steady(grid, read, n_times, bridge), []
        excess, strength = np.zeros((2, *changed.shape))
        for time in range(n_times):
            terms.append(times.drift_terms(grid, departure := read(time) - steady.mean))
            departure -= np.nan_to_num(terms[-1]) @ shapes
            if n_times > 1 and len(grid.slots) >= smoothness.FEWEST_CHANNELS:
                own, shared = bridge.split(departure)
                together = grid.periodogram(shared.real[0], 12.0) * (np.abs(grid.delays) > _BEYOND_THE_SKY)
                power = grid.periodogram(own) + together * own.any(axis=1, keepdims=True)
                excess[time], strength[time] = smoothness.change(power, expected), (power / expected).max(axis=1)
        # An odd time pulls the mean and the modes, and so makes other times and antennas look odd: it goes first.
        strength *= excess > 1
        odd = strength > np.maximum(strength.max(axis=0) / 2, strength.max() / _FIRST)
        odd[np.where(changed | (known == 0), np.inf, strength).argmin(axis=0), np.arange(n)] = False
        if not (odd.any() and rounds_left):
            break
        changed |= odd
    changed |= excess > 1
    counts, n_skies = np.maximum(steady.counts.max(axis=1), 1), 1 + np.ptp(span.seconds) / _DECORRELATION
    errors = _of_the_mean(span.errors, counts, np.array(n_skies))
    extra = errors.min(axis=1, keepdims=True) * np.maximum(
        span.shapes * counts[:, None] / np.maximum(steady.counts, 1) - 1.5, 0
    )
    mode_errors = _of_the_mean(span.mode_errors, np.full(3, np.median(counts)), np.array(n_skies))
    doubt = _DOUBT * max(float(np.median(counts)) / n_skies, 1) ** 0.5
    estimate = Estimate(grid, steady.mean, errors, extra, span.modes, mode_errors, doubt)
    mean_autos = None
    if (levels := span.autos) is not None:
        mean_autos = times.steady(
            grid,
            lambda time: np.where(changed[time, :, None], np.nan, levels[time].astype(float)),
            n_times,
        ).mean
    least = np.sqrt(span.errors.min(axis=1) / len(grid.slots))
    drift = times.follow(np.array(terms), span.seconds, time_scale, least)
    drifting = Drifting(ramps, drift, changed, counts, span.errors[:, 0] / len(grid.slots) / 2)
    return Averaged(estimate, mean_autos, span.auto_noise / np.median(counts)), drifting


def fit_span(_: None, averaged: Averaged) -> Structure:
    """Antennas and channels that have no gain are left out, and come back as NaN."""
    whole, known = averaged.estimate, ~np.isnan(averaged.estimate.logs)
    n, channels = len(known), known.any(axis=0)
    antennas = known.sum(axis=1) >= max(smoothness.FEWEST_CHANNELS, channels.sum() // 8)
    variance = whole.errors.mean(axis=1, keepdims=True) + whole.extra
    out = Structure(whole.logs.copy(), variance, [Features()] * n, np.zeros(n, bool))
    if antennas.sum() < 3:
        return out
    channels = known[antennas].any(axis=0)
    own, grid = np.ix_(antennas, channels), whole.grid.only(channels)
    estimate = replace(
        whole,
        grid=grid,
        logs=whole.logs[own],
        errors=whole.errors[antennas],
        extra=whole.extra[own],
        modes=whole.modes[:, antennas],
    )
    if averaged.autos is None:
        proposal = autos.no_proposal(int(antennas.sum()), grid)
    else:
        proposal = autos.propose(grid, averaged.autos[own], averaged.auto_noise)
    found = fit_structure(estimate, proposal)
    out.logs[~antennas] = np.nan  # their overall phase is no longer the others'
    out.logs[own], out.variance[own], out.set_aside[antennas] = found.logs, found.variance, found.set_aside
    for antenna, features in zip(np.flatnonzero(antennas), found.reflections, strict=True):
        out.reflections[antenna] = features
        out.logs[antenna, np.flatnonzero(channels)[list(features.spikes)]] = np.nan
    return out
