"""The foreground power that gains carry beyond the horizon, and the share of a signal that they leave there."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from corrcal.spectrum.transform import window
from corrcal_validation.methods import Method
from corrcal_validation.metrics import delays
from corrcal_validation.metrics.calibrated import errors, gains_of, on_baselines, short_baselines
from corrcal_validation.metrics.corrected import corrected_visibilities, without_noise
from corrcal_validation.simulation.instrument import draw_noise
from corrcal_validation.simulation.truth import Truth

SIGNAL = 1e-6  # of the foregrounds' peak power
_WIDE_GAP = 16e6  # hertz, such as that of FM radio


class Leakage(NamedTuple):
    """Power over the foregrounds' peak. A range that the band's delays do not reach is NaN."""

    near: float
    far: float
    delays: np.ndarray  # seconds
    spectrum: np.ndarray  # at each of them


class SignalKept(NamedTuple):
    """The share of a signal that is kept beyond the horizon: in both ranges of delay, and in each."""

    both: float
    near: float
    far: float


def _short(truth: Truth) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the short baselines, and their lengths in metres."""
    rows = short_baselines(truth.groups)
    return rows, truth.groups.lengths[truth.groups.index[rows]]


def measured_channels(truth: Truth) -> slice:
    """Return the whole band; or its wider side, if the data's flags leave a gap that nobody would transform across."""
    usable = np.flatnonzero(~truth.uvdata.flag_array.all(axis=(0, 2)))
    sides = np.split(usable, np.flatnonzero(np.abs(np.diff(truth.frequencies[usable])) > _WIDE_GAP) + 1)
    widest = max(sides, key=len)
    return slice(widest[0], widest[-1] + 1) if len(sides) > 1 else slice(None)


def foreground_peak(truth: Truth) -> float:
    """Return the peak in Jy² of the true visibilities' mean delay power on the short baselines."""
    rows, lengths = _short(truth)
    band = measured_channels(truth)
    power = np.abs(delays.spectra_of(truth.vis[:, band, rows], truth.frequencies[band], lengths)) ** 2
    return float(power.mean(axis=(0, 1, 2)).max())


def _beyond_the_horizon(error: np.ndarray, truth: Truth) -> Leakage:
    """Return the power of an (N_times, N_freq, N_short, N_feeds) error, in which NaN marks a flag."""
    lengths = _short(truth)[1]
    band = measured_channels(truth)
    frequencies = truth.frequencies[band]
    power = np.abs(delays.spectra_of(error[:, band], frequencies, lengths)) ** 2 / foreground_peak(truth)
    near, far = (delays.mean_of(power, marks) for marks in delays.ranges(frequencies, lengths))
    counted = power[np.isfinite(power).all(axis=-1)]
    spectrum = counted.mean(axis=0) if len(counted) else np.full(len(frequencies), np.nan)
    return Leakage(near, far, delays.delays_of(frequencies), spectrum)


def leakage(uvcal: Any, truth: Truth) -> Leakage:
    """Measure the foreground power that errors in the gains carry beyond the horizon.

    The gains are applied to the noise-free data, and the true visibilities are subtracted. The leakage is that error's
    power in delay, through a Blackman–Harris window, over the peak of the foregrounds' own power. It uses baselines
    under 31 m, or the shortest if there are none. Only one overall amplitude is divided out, because each channel's own
    amplitude and slopes hold most of the leakage.

    Parameters
    ----------
    uvcal : pyuvdata.UVCal
        A method's gains, for each of the data's antennas, channels, times and feeds.
    truth : Truth
        The simulated observation that was calibrated.

    Returns
    -------
    Leakage
        A named tuple. ``near`` is the mean from 150 to 400 ns beyond each baseline's horizon, and ``far`` is the mean
        past that. Either is NaN if the channels are too wide to reach its delays. ``spectrum`` is the mean at each of
        the ``delays``, which are in seconds and in the order of an FFT. Those two have an entry for each channel that
        is measured.

    Notes
    -----
    The window's main lobe reaches a delay of 4 over the bandwidth, so in a band under 27 MHz even smooth errors count
    as near.

    Flags are not charged to the method. A flagged channel of the error is inpainted, so that each delay keeps about
    the power that it would have without the gap. A spectrum that is over half flagged is left out. If the data's
    flags leave a gap of over 16 MHz, only the side with more channels is measured.

    Crosstalk and coupling are not charged either. But a smooth error in the gains scales them too, which puts a floor
    under every method's leakage.

    Examples
    --------
    A ripple of 1% at 300 ns in every gain leaks near the horizon:

    >>> import numpy as np
    >>> from corrcal_validation import leakage, simulate, true_gains
    >>> truth = simulate(layout="hex:7", channels=64, bandwidth_mhz=40.0, diffuse_peak=0.0)
    >>> uvcal = true_gains(truth)(truth.uvdata, truth.catalog, truth.beam)
    >>> leakage(uvcal, truth).near < 1e-20
    True
    >>> uvcal.gain_array *= 1 + 0.01 * np.cos(2 * np.pi * 300e-9 * truth.frequencies)[:, None, None]
    >>> leaked = leakage(uvcal, truth)
    >>> leaked.near > 1e-6 > leaked.far
    True
    """
    return _beyond_the_horizon(errors(gains_of(uvcal, truth), truth, _short(truth)[0]), truth)


def contamination(result: Any, truth: Truth) -> Leakage:
    """Measure all the power beyond the horizon that the instrument adds, and that a method leaves in the data.

    The method's result is applied to the noise-free data, and the sky as the beams see it is subtracted. So coupling,
    crosstalk and unflagged interference count, as well as the errors of gains that ``leakage`` measures. The delays,
    the baselines and the treatment of flags are those of ``leakage``.

    Parameters
    ----------
    result : pyuvdata.UVCal or callable
        What a method returned: its gains, or a function that corrects a UVData.
    truth : Truth
        The simulated observation that was calibrated.

    Returns
    -------
    Leakage
        The same named tuple as ``leakage`` gives, with the power over the foregrounds' peak.

    Examples
    --------
    Even the true gains leave crosstalk in the data, which ``leakage`` counts as sky:

    >>> from corrcal_validation import contamination, leakage, simulate, true_gains
    >>> truth = simulate(layout="hex:7", channels=128, bandwidth_mhz=40.0, diffuse_peak=0.0, crosstalk=1e-3)
    >>> uvcal = true_gains(truth)(truth.uvdata, truth.catalog, truth.beam)
    >>> contamination(uvcal, truth).far > 1e-8 > leakage(uvcal, truth).far
    True
    """
    return contamination_of(without_noise(result, truth)[0], truth)


def contamination_of(vis: np.ndarray, truth: Truth) -> Leakage:
    """Return the same, from the corrected noise-free visibilities."""
    rows = _short(truth)[0]
    return _beyond_the_horizon(vis[:, :, rows] - truth.sky[:, :, rows], truth)


def run_method(method: Method, truth: Truth) -> Any:
    """Return a method's result. It is given copies, so that a method which changes its arguments spoils nothing."""
    return method(truth.uvdata.copy(), deepcopy(truth.catalog), truth.beam)


def with_added(truth: Truth, signal: np.ndarray) -> Truth:
    """Return the same observation and noise, with visibilities that are shaped like `truth.vis` added to its sky."""
    uvdata = truth.uvdata.copy()
    gains = truth.gains.swapaxes(0, 2) * truth.alive[:, None]
    rows = truth.as_rows(on_baselines(gains, truth.groups) * signal)
    uvdata.data_array += rows
    quiet = None if truth.without_noise is None else truth.without_noise + rows
    return replace(truth, uvdata=uvdata, vis=truth.vis + signal, unmixed=truth.sky + signal, without_noise=quiet)


def with_signal(truth: Truth) -> Truth:
    """Return the same observation and noise, with a faint signal that is white, redundant and steady."""
    groups = truth.groups
    taper = window(len(truth.frequencies[measured_channels(truth)]))
    size = np.sqrt(SIGNAL * foreground_peak(truth) * taper.sum() ** 2 / (taper @ taper))
    signal = (
        size * draw_noise(np.random.default_rng(21), (len(truth.frequencies), len(groups.sizes), 1))[:, groups.index]
    )
    return with_added(truth, signal)


def _amplitude_in_window(result: Any, truth: Truth) -> float:
    """Return the flux scale, weighted by the window. An error in it scales a signal, and absorbs none of it."""
    rows = short_baselines(truth.groups)
    vis, scale = without_noise(result, truth)
    sizes = np.abs(vis[:, :, rows])
    weight = np.isfinite(sizes) * window(len(truth.frequencies))[:, None, None] ** 2
    return scale * float(np.nansum(weight * sizes) / np.sum(weight * np.abs(truth.sky[:, :, rows])))


def kept_between(before: Any, truth: Truth, after: Any, brighter: Truth) -> SignalKept:
    """Return the signal kept, from the result `before` on an observation and that `after` `with_signal` added one."""
    rows, lengths = _short(truth)
    fainter_vis, brighter_vis = (
        corrected_visibilities(result, observed, observed.uvdata)[:, :, rows]
        for result, observed in ((before, truth), (after, brighter))
    )
    change = (brighter_vis - fainter_vis) / _amplitude_in_window(before, truth)
    change[:, :, truth.groups.touching(~truth.alive)[rows]] = np.nan
    added = np.where(np.isnan(change), np.nan, brighter.vis[:, :, rows] - truth.vis[:, :, rows])
    band = measured_channels(truth)
    frequencies = truth.frequencies[band]
    recovered = delays.spectra_of(change[:, band], frequencies, lengths)
    signal = delays.spectra_of(added[:, band], frequencies, lengths)
    near, far = delays.ranges(frequencies, lengths)
    cross = (recovered * signal.conj()).real
    power = np.abs(signal) ** 2
    return SignalKept(
        *(delays.mean_of(cross, marks) / delays.mean_of(power, marks) for marks in (near | far, near, far))
    )


def signal_kept(uvcal: Any, truth: Truth, method: Method) -> SignalKept:
    """Measure the share of a faint signal beyond the horizon that survives a method's calibration.

    A method could leak little by absorbing everything beyond the horizon. So a signal that is white, redundant and
    steady is added at 1e-6 of the foregrounds' peak power, and the data are solved again with the same noise. The
    measure is the cross-power of the change in the calibrated data with that signal, over the signal's own power. The
    flux scale under the window is divided out first. Gains that are free in every channel absorb part of the signal,
    and more of it on a small array.

    Parameters
    ----------
    uvcal : pyuvdata.UVCal or callable
        The gains or the function that ``method`` gave for the observation without the signal.
    truth : Truth
        The simulated observation that was calibrated.
    method : callable
        The method ``(uvdata, catalog, beam)`` that gave ``uvcal``. It is called once more.

    Returns
    -------
    SignalKept
        A named tuple of the shares that are kept at the delays of ``leakage``: ``both`` ranges together, ``near`` and
        ``far``. A method that absorbs nothing gives 1, and a range that the channels do not reach is NaN.

    Examples
    --------
    >>> from corrcal_validation import signal_kept, simulate, true_gains
    >>> truth = simulate(layout="hex:7", channels=64, bandwidth_mhz=40.0, diffuse_peak=0.0)
    >>> method = true_gains(truth)
    >>> uvcal = method(truth.uvdata, truth.catalog, truth.beam)
    >>> round(signal_kept(uvcal, truth, method).both, 2)
    1.0
    """
    brighter = with_signal(truth)
    return kept_between(uvcal, truth, run_method(method, brighter), brighter)
