"""The foreground power that gains carry beyond the horizon, and the share of a signal that they leave there."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from corrcal_validation.gaps import window
from corrcal_validation.methods import Method
from corrcal_validation.metrics import delays
from corrcal_validation.metrics.calibrated import errors, gains_of, on_baselines, short_baselines
from corrcal_validation.simulation.instrument import draw_noise
from corrcal_validation.simulation.truth import Truth, all_visibilities

SIGNAL = 1e-6  # of the foregrounds' peak power
_WIDE_GAP = 16e6  # hertz, such as that of FM radio


class Leakage(NamedTuple):
    """Power over the foregrounds' peak. A range that the band's delays do not reach is NaN."""

    near: float
    far: float
    delays: np.ndarray  # seconds
    spectrum: np.ndarray  # at each of them


class SignalKept(NamedTuple):
    both: float
    near: float
    far: float


def _short(truth: Truth) -> tuple[np.ndarray, np.ndarray]:
    rows = short_baselines(truth.groups)
    return rows, truth.groups.lengths[truth.groups.index[rows]]


def measured_channels(truth: Truth) -> slice:
    """Return the whole band; or its wider side, if the data's flags leave a gap that nobody would transform across."""
    usable = np.flatnonzero(~truth.uvdata.flag_array.all(axis=(0, 2)))
    sides = np.split(usable, np.flatnonzero(np.abs(np.diff(truth.frequencies[usable])) > _WIDE_GAP) + 1)
    widest = max(sides, key=len)
    return slice(widest[0], widest[-1] + 1) if len(sides) > 1 else slice(None)


def foreground_peak(truth: Truth) -> float:
    rows, lengths = _short(truth)
    band = measured_channels(truth)
    power = np.abs(delays.spectra_of(truth.vis[:, band, rows], truth.frequencies[band], lengths)) ** 2
    return float(power.mean(axis=(0, 1, 2)).max())


def leakage(uvcal: Any, truth: Truth) -> Leakage:
    """Delay power of the error that the gains make in the noise-free data, on short baselines.

    Only one overall amplitude is divided out: each channel's own amplitude and slopes hold most of the leakage.
    """
    rows, lengths = _short(truth)
    band = measured_channels(truth)
    frequencies = truth.frequencies[band]
    error = errors(gains_of(uvcal, truth), truth, rows)[:, band]
    power = np.abs(delays.spectra_of(error, frequencies, lengths)) ** 2 / foreground_peak(truth)
    near, far = (delays.mean_of(power, marks) for marks in delays.ranges(frequencies, lengths))
    counted = power[np.isfinite(power).all(axis=-1)]
    spectrum = counted.mean(axis=0) if len(counted) else np.full(len(frequencies), np.nan)
    return Leakage(near, far, delays.delays_of(frequencies), spectrum)


def run_method(method: Method, truth: Truth) -> Any:
    """On copies, so that a method that changes its arguments spoils nothing."""
    return method(truth.uvdata.copy(), deepcopy(truth.catalog), truth.beam)


def with_signal(truth: Truth) -> Truth:
    """The same observation and noise, with a faint signal that is white, redundant and steady."""
    groups = truth.groups
    taper = window(len(truth.frequencies[measured_channels(truth)]))
    size = np.sqrt(SIGNAL * foreground_peak(truth) * taper.sum() ** 2 / (taper @ taper))
    signal = (
        size * draw_noise(np.random.default_rng(21), (len(truth.frequencies), len(groups.sizes), 1))[:, groups.index]
    )
    uvdata, gains = truth.uvdata.copy(), truth.gains.swapaxes(0, 2) * truth.alive[:, None]
    uvdata.data_array += truth.as_rows(on_baselines(gains, groups) * signal)
    return replace(truth, uvdata=uvdata, vis=truth.vis + signal, unmixed=truth.sky + signal)


def _amplitude_in_window(uvcal: Any, truth: Truth) -> float:
    """The flux scale where the window looks. An error in it scales a signal, and eats none."""
    gains, rows = gains_of(uvcal, truth), short_baselines(truth.groups)
    ratio = np.abs(on_baselines(truth.gains.swapaxes(0, 2) / gains.values, truth.groups, rows))
    weight = on_baselines(gains.usable, truth.groups, rows) * window(len(truth.frequencies))[:, None, None] ** 2
    return float((ratio * weight).sum() / weight.sum())


def kept_between(before: Any, truth: Truth, after: Any, brighter: Truth) -> SignalKept:
    """From the gains of an observation, and those of the same one `with_signal`."""
    (rows, lengths), groups, frequencies = _short(truth), truth.groups, truth.frequencies

    def calibrated(uvcal: Any, own: Truth) -> np.ndarray:
        gains, data = gains_of(uvcal, own), all_visibilities(own.observation, groups)[:, :, rows]
        return np.where(
            on_baselines(gains.usable, groups, rows), data / on_baselines(gains.values, groups, rows), np.nan
        )

    change = (calibrated(after, brighter) - calibrated(before, truth)) / _amplitude_in_window(before, truth)
    added = np.where(np.isnan(change), np.nan, brighter.vis[:, :, rows] - truth.vis[:, :, rows])
    band = measured_channels(truth)
    found, signal = (delays.spectra_of(one[:, band], frequencies[band], lengths) for one in (change, added))
    near, far = delays.ranges(frequencies[band], lengths)
    cross, power = (found * signal.conj()).real, np.abs(signal) ** 2
    return SignalKept(
        *(delays.mean_of(cross, marks) / delays.mean_of(power, marks) for marks in (near | far, near, far))
    )


def signal_kept(uvcal: Any, truth: Truth, method: Method) -> SignalKept:
    """Solves again by `method`, which gave `uvcal`, with a signal added. A method that eats none of it gives 1."""
    brighter = with_signal(truth)
    return kept_between(uvcal, truth, run_method(method, brighter), brighter)
