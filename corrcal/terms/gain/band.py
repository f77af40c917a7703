"""Solving one feed across a block's channels: a probe of a few, then the rest, and some again from other starts.

A set of channels is an (N_freq,) mask.
"""

import numpy as np

from corrcal.array.delays import delay_fitter, ramps, unit
from corrcal.records.fits import Fits, Start
from corrcal.terms.gain.channels import Band, fit_channels, solve_redundantly
from corrcal.terms.gain.cold_start import starting_gains

_PROBE_SAMPLES, _PROBE_CHANNELS = 250_000, (4, 16)  # a probe is cheap beside the block, yet enough for a median


def _fit_with_excess(band: Band, chosen: np.ndarray, start: Start, curvature: np.ndarray, is_warm: bool) -> Fits:
    """Measure how much power the known sky leaves unexplained in these channels, and solve them with that much.

    Unless the start `is_warm`, a quick redundant solve comes first, so that the start's errors do not pass for sky.
    """
    field = band.field
    excess = field.no_excess()
    channels = np.flatnonzero(chosen)
    begin = None
    if field.fits_level and len(channels):
        gains = start.gains
        if not is_warm:
            quick = solve_redundantly(band, gains, channels)
            gains = quick.gains
            begin = np.where(quick.converged[:, None], quick.gains, start.gains)
        excess[channels] = np.nan_to_num(field.excess_power(channels, *band.group_means(gains, channels)), nan=1.0)
    return fit_channels(band, chosen, start, excess, begin, curvature)


def _fit_first(band: Band, chosen: np.ndarray, start: Start, curvature: np.ndarray) -> Fits:
    is_warm = start.warm is not None and bool(start.warm[chosen].any(axis=1).all())
    return _fit_with_excess(band, chosen, start, curvature, is_warm)


def _warm_start(band: Band, previous: np.ndarray) -> Start:
    gains = previous if previous.all() else starting_gains(band.samples, band.field, previous).gains
    return Start(gains, np.zeros(len(gains), bool), previous != 0)


def probe(band: Band, attempt: int | None) -> Fits:
    """Solve a few channels across the band: from a cold start or, with no `attempt`, from the integration before."""
    n_channels, n_baselines = band.samples.vis.shape
    channels = np.flatnonzero(band.samples.has_data)
    count = min(len(channels), max(min(_PROBE_SAMPLES // n_baselines, _PROBE_CHANNELS[1]), _PROBE_CHANNELS[0]))
    chosen = np.zeros(n_channels, bool)
    chosen[channels[((np.arange(count) + 0.5) * len(channels) / count).astype(int)]] = True
    if attempt is None and band.previous is not None:
        start = _warm_start(band, band.previous)
    else:
        start = starting_gains(band.samples, band.field, band.given, attempt or 0)
    # Starts are best compared under one model. A large array's seldom fails, and its solves are too dear to repeat.
    if band.field.is_large:
        return _fit_first(band, chosen, start, np.zeros((0, 0)))
    return fit_channels(band, chosen, start, band.field.no_excess())


def complete(band: Band, probed: Fits) -> Fits:
    """Solve every channel that has data, from the probe's start."""
    keeps_probe = band.field.is_large or not band.field.fits_level
    chosen = band.samples.has_data & ~probed.fitted if keeps_probe else band.samples.has_data
    fits = _fit_first(band, chosen, probed.start, probed.curvature)
    if keeps_probe:
        fits = fits.updated(probed, probed.fitted)
    if band.field.has_sun:  # a cold start points at the Sun's spots, and so the rest of the sky looked unexplained
        again = from_starts(band, fits, fits.solves.converged & ~fits.start.given, fits.solves.gains)
        fits = fits.updated(again, np.abs(again.sky.ratio - 1) < np.abs(fits.sky.ratio - 1))
    return fits


def from_starts(band: Band, fits: Fits, chosen: np.ndarray, gains: np.ndarray) -> Fits:
    """Return new fits of these channels alone, from (N_freq, N_ant) `gains`. Their unknown sky is measured anew."""
    return _fit_with_excess(band, chosen, fits.start._replace(gains=gains), fits.curvature, is_warm=False)


def from_neighbours(band: Band, fits: Fits, chosen: np.ndarray, good: np.ndarray) -> Fits:
    """Return new fits of these channels, each from the nearest `good` one, carried across by the antennas' delays."""
    gains = fits.solves.gains
    phasors = np.where(fits.solves.solved & good[:, None], unit(gains), 0)
    phases = ramps(delay_fitter(band.field.frequencies), phasors.T).T
    channels = np.flatnonzero(chosen)
    sound = np.flatnonzero(good)
    nearest = sound[np.abs(channels[:, None] - sound).argmin(axis=1)]
    carried = gains[nearest] * np.exp(1j * np.nan_to_num(phases[channels] - phases[nearest]))
    starts = fits.start.gains.copy()
    starts[channels] = np.where(np.isfinite(carried) & (carried != 0), carried, 1)
    return from_starts(band, fits, chosen, starts)
