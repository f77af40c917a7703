"""The first step of the joint solve: fitting one integration again, with all the channels of a sub-band together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrcal.joint import baselines, integration, pointing
from corrcal.joint.partition import FeedBand
from corrcal.judge import smoothness
from corrcal.model.groups import Groups
from corrcal.model.quality import Reason, Solutions
from corrcal.model.samples import Samples
from corrcal.model.windows import quantile

_MOST_SAMPLES = 4_000_000  # are read at once, from the shortest baselines, which say the most
_PRIOR_VARIANCE = 100.0  # times the per-channel variance: errors crowd into a few delays, where they are that large
_UNPOINTED = 1.2  # times wider horizons, since without a catalogue the zenith is only estimated
_ATTEMPTS = 4


class PerChannel(NamedTuple):
    """The per-channel solution of one feed, sub-band and time, from which its refit starts."""

    feed_band: FeedBand
    gains: np.ndarray  # (N_ant, N_freq), NaN where flagged
    variance: np.ndarray  # (N_ant, N_freq) of the gains' logarithms
    is_pointed: bool  # whether the known sky or the user's gains fixed the phase slopes


class Refit(NamedTuple):
    """The result for one feed, sub-band and time. Every field is an array, so that it can be stored."""

    gains: np.ndarray  # (N_ant, N_freq), NaN where flagged, and in channels that do not fit
    autos: np.ndarray  # (N_ant, N_freq) half the autocorrelations' logarithms, less their median
    errors: np.ndarray  # (N_ant, N_delays) the spectra of the gains' errors
    mode_errors: np.ndarray  # (3, N_delays) the same for the degenerate modes
    relative_variance: np.ndarray  # (N_ant, N_freq) each channel's variance, over the antenna's typical one
    nonredundancy: np.ndarray
    sky_shift: np.ndarray  # (2,) seconds of delay per metre east and north; NaN if the gains were pointed
    n_independent: np.ndarray  # a typical sample's Δν Δt nsample


def per_channel(solutions: Solutions, feed_band: FeedBand, time: int) -> PerChannel | None:
    """Return the start of a refit, or None if nothing was solved in this sub-band at this time."""
    quality = solutions.quality
    where = feed_band.at(time)
    good = quality.reason[where] == Reason.SOLVED
    if not good.any():
        return None
    variance = quality.amplitude_error[where].astype(float) ** 2 + quality.phase_error[where] ** 2
    variance = np.where(good & (variance > 0) & (variance < np.inf), variance, np.nan)
    gains = np.where(good, solutions.gains[where], np.nan)
    return PerChannel(feed_band, gains, variance, bool(solutions.is_pointed[where[1:]].any()))


def groups_to_refit(groups: Groups, n_channels: int) -> Groups:
    """Return as many of the shortest groups as fit in memory."""
    return groups.select(groups.edges[:-1] * n_channels < _MOST_SAMPLES)


def _fit_usable_channels(
    start: PerChannel, groups: Groups, vis: np.ndarray, variance: np.ndarray, typical_variance: np.ndarray
) -> tuple[integration.Refitted | None, np.ndarray, np.ndarray]:
    """Fit (N_bl, N_freq) calibrated visibilities, leaving out the channels that misfit and trying again.

    Return the fit if one succeeded, the change of the log gains with NaN in those channels, and the shift of the sky.
    """
    changes = np.zeros(start.gains.shape, complex)
    shift = np.zeros(2)
    used = np.asarray(np.isfinite(variance).any(axis=0))
    for _ in range(_ATTEMPTS):
        if used.sum() < smoothness.FEWEST_CHANNELS:
            break
        data = baselines.whitened(groups, start.feed_band.sub_band.grid.only(used), vis[:, used], variance[:, used])
        data = replace(data, weight=data.weight * ~smoothness.wild_samples(data.residuals))
        shift = np.zeros(2) if start.is_pointed else pointing.sky_shift(data)
        data = data.corrected(-2j * np.pi * np.outer(groups.positions[:, :2] @ shift, data.grid.offsets))
        realignment = pointing.realignment(data)
        stretch = 1.0 if start.is_pointed else _UNPOINTED
        fit = integration.fit_across_band(
            data.corrected(realignment), start.feed_band.modes, _PRIOR_VARIANCE * typical_variance, stretch
        )
        misfits = smoothness.misfits(fit.misfit)
        if not misfits.any():
            changes[:, used] = realignment + fit.logs
            return fit, changes, shift
        changes[:, np.flatnonzero(used)[misfits]] = np.nan
        used[used] = ~misfits
    return None, changes, shift


@np.errstate(all="ignore")  # NaN marks the flags
def refit(start: PerChannel, samples: Samples, groups: Groups, heights: np.ndarray) -> Refit:
    """Fit the gains again, now using that the calibrated sky is smooth in frequency.

    `samples` have the sub-band's channels, in its order.
    `heights` are the (N_freq, N_ant) phase factors of uneven ground that the gains include.
    """
    assert samples.autos is not None
    gains = start.gains / heights.T
    products = gains[groups.ant1] * gains[groups.ant2].conj()
    typical_variance = np.nan_to_num(quantile(start.variance), nan=1.0)
    fit, changes, shift = _fit_usable_channels(
        start, groups, samples.vis.T / products, samples.variance.T / np.abs(products) ** 2, typical_variance
    )
    if fit is None:  # the errors are then those of the per-channel solve
        flat = np.ones(len(start.feed_band.sub_band.grid.delays))
        mode_errors = np.outer([np.median(typical_variance)] * 3, flat)
        fit = integration.Refitted(gains, np.outer(typical_variance, flat), mode_errors, flat, np.nan)
    gains = start.gains * np.exp(changes)
    autos = np.where(np.isnan(gains), np.nan, np.log(samples.autos.T) / 2)
    return Refit(
        gains=gains,
        autos=np.asarray(autos - quantile(autos)[:, None], np.float32),  # single precision needs the level gone
        errors=fit.errors,
        mode_errors=fit.mode_errors,
        relative_variance=np.nan_to_num(start.variance / quantile(start.variance)[:, None], nan=1.0),
        nonredundancy=np.array(fit.nonredundancy),
        sky_shift=np.full(2, np.nan) if start.is_pointed else shift,
        n_independent=np.array(samples.n_independent),
    )
