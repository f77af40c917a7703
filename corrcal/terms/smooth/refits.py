"""The first step of the joint solve: fitting one integration again, with all the channels of a sub-band together."""

from functools import partial
from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.windows import quantile
from corrcal.flags import smoothness
from corrcal.flags.samples import outliers_in_a_band
from corrcal.flags.statistics import eliminate
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason
from corrcal.records.samples import Samples
from corrcal.terms.smooth import baselines, degenerate, pointing, within_groups
from corrcal.terms.smooth.grid import Grid
from corrcal.terms.smooth.partition import FeedBand

_MOST_SAMPLES = 3_000_000  # are read at once, from the shortest baselines, which say the most
_FEWEST_BASELINES = 20  # that each antenna keeps, however far out it is
_PRIOR_VARIANCE = 10.0  # times the per-channel variance. With more, noise biases what little redundancy holds.
_UNPOINTED = 1.2  # times wider horizons, since without a catalogue the zenith is only estimated
_MOST_ROUNDS = 6
_SETTLED = 0.01  # the rms change of the log gains, whose square the next round would correct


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
    errors: np.ndarray  # (N_ant + 3, N_delays) the spectra of the errors of the gains, and then of the modes
    variance: np.ndarray  # (N_ant, N_freq) of the per-channel gains' logarithms
    excess: np.ndarray  # (N_freq,) by which the noise rises above its trend
    converged: np.ndarray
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
    """Return as many of the shortest groups as fit in memory, and some small redundant ones for each outrigger."""
    kept = groups.edges[:-1] * n_channels < _MOST_SAMPLES
    for antenna in range(len(groups.positions)) if not kept.all() else ():
        its_groups = groups.index[(groups.ant1 == antenna) | (groups.ant2 == antenna)]
        sizes = groups.sizes[its_groups]
        if np.count_nonzero(kept[its_groups] & (sizes > 1)) < _FEWEST_BASELINES:
            cost = np.where(sizes > 2, sizes, np.where(sizes > 1, len(groups.index), np.inf))  # pairs say little
            kept[its_groups[np.argsort(cost, kind="stable")[:_FEWEST_BASELINES]]] = True
    return groups.select(kept)


def _nonredundancy(data: baselines.Baselines, scatter: list[np.ndarray]) -> float:
    """Return the rms share of the signal by which baselines depart from their groups, beyond the noise."""
    counts = [np.count_nonzero(data.weight[data.rows(kind)]) for kind in data.kinds]
    unequal = [np.mean((power - power.min()) * (power > 2 * power.min())) for power in scatter]
    return float(np.sqrt(np.dot(counts, unequal) / (data.total_weight * np.abs(data.sky) ** 2).sum()))


class BandFit(NamedTuple):
    """What a fit across the band adds to the per-channel solve."""

    logs: np.ndarray  # (N_ant, N_freq) the change of the log gains
    errors: np.ndarray  # as in a `Refit`
    nonredundancy: float
    converged: bool
    outlying: np.ndarray  # (N_freq,) channels that hold interference. If there are any, the rest is not to be used.


def fit_across_band(data: baselines.Baselines, modes: np.ndarray, variance: np.ndarray, stretch: float) -> BandFit:
    """Lower the two terms of the cost in turn, learning their spectra as the gains improve.

    `variance` is each antenna's typical one in a channel, and `stretch` widens the horizons.
    The fit ends as soon as it finds interference, since all that it has learned is then spoiled.
    """
    has_data = data.weight.max(axis=0) > 0
    slow = data.grid.slow_basis(degenerate.HELD)[:, has_data]
    logs = np.zeros((len(variance), len(has_data)), complex)
    mode_fit = None
    for number in range(_MOST_ROUNDS):
        spectra = within_groups.learn_spectra(data)
        scatter = within_groups.Scatter(data, spectra)
        change, sky_offsets = scatter.minimum(_PRIOR_VARIANCE * variance)
        # At the slowest delays the per-channel solve is kept, since it knows the positions and the sky.
        change[:, has_data] -= change[:, has_data] @ np.linalg.pinv(slow, 1e-3) @ slow
        data = data.corrected(change, sky_offsets)
        before = 0 if mode_fit is None else mode_fit.change
        mode_fit = degenerate.fit_modes(data, spectra.scatter, modes, stretch, mode_fit)
        shared = modes.T @ (mode_fit.change - before)
        data = data.corrected(shared)
        logs += change + shared
        last_change = np.abs(change + shared)[:, has_data & ~mode_fit.outlying]
        converged = bool(number and np.median(last_change) < max(_SETTLED, np.sqrt(np.median(variance)) / 2))
        if converged or mode_fit.outlying.any():
            break
    assert mode_fit is not None
    prior = 1 / (_PRIOR_VARIANCE * variance[:, None])
    shown = scatter.shown_information(data)
    errors = (np.maximum(shown, scatter.information) + prior) / (scatter.information + prior) ** 2
    # That takes the other gains as known. Solving for them too uses up this share of the redundancy.
    leverage = len(variance) / max(len(data.groups.index) - len(data.groups.sizes), 1)
    errors /= max(1 - leverage, 0.2)
    is_unmeasured = ~scatter.information.any(axis=1)
    errors[is_unmeasured] = variance[is_unmeasured, None]
    errors = np.vstack([errors, mode_fit.errors])
    return BandFit(logs, errors, _nonredundancy(data, spectra.scatter), converged, mode_fit.outlying)


def _without_outliers(groups: Groups, grid: Grid, vis: np.ndarray, variance: np.ndarray) -> baselines.Baselines:
    """Return the baselines of calibrated (N_bl, N_freq) visibilities, without the samples that are outliers."""

    def accuse(data: baselines.Baselines) -> np.ndarray:
        return outliers_in_a_band(data.residuals / np.sqrt(1 + data.excess))

    def without(data: baselines.Baselines, is_outlier: np.ndarray) -> baselines.Baselines:
        return baselines.whitened(groups, grid, vis, np.where(is_outlier | (data.weight == 0), np.inf, variance))

    return eliminate(baselines.whitened(groups, grid, vis, variance), accuse, without)


class _Attempt(NamedTuple):
    """A fit from which some channels were kept out altogether."""

    fit: BandFit
    left_out: np.ndarray  # (N_freq,)
    excess: np.ndarray  # as in a `Refit`
    sky_shift: np.ndarray


def _attempt(
    start: PerChannel, groups: Groups, vis: np.ndarray, variance: np.ndarray, left_out: np.ndarray
) -> _Attempt:
    """Fit the (N_bl, N_freq) visibilities that the per-channel gains calibrate, without the channels `left_out`."""
    grid = start.feed_band.sub_band.grid
    variance = np.where(left_out, np.inf, variance)
    typical = np.nan_to_num(quantile(np.where(left_out, np.nan, start.variance)), nan=1.0)
    shift = np.zeros(2)
    if np.isfinite(variance).any(axis=0).sum() < max(smoothness.FEWEST_CHANNELS, len(grid.slots) / 8):
        # With too few channels, the gains and their errors stay those of the per-channel solve.
        errors = np.outer([*typical, *[np.median(typical)] * 3], np.ones(len(grid.delays)))
        fit = BandFit(np.zeros(start.gains.shape, complex), errors, np.nan, True, np.zeros_like(left_out))
        return _Attempt(fit, left_out, np.zeros(len(grid.slots)), shift)

    data = _without_outliers(groups, grid, vis, variance)
    if not start.is_pointed:
        shift = pointing.sky_shift(data)
        data = data.corrected(-2j * np.pi * np.outer(groups.positions[:, :2] @ shift, grid.offsets))
    realignment = pointing.realignment(data)
    stretch = 1.0 if start.is_pointed else _UNPOINTED
    fit = fit_across_band(data.corrected(realignment), start.feed_band.modes, typical, stretch)
    return _Attempt(fit._replace(logs=fit.logs + realignment), left_out, data.excess, shift)


@np.errstate(all="ignore")  # NaN marks the flags
def refit(start: PerChannel, samples: Samples, groups: Groups, heights: np.ndarray) -> Refit:
    """Fit the gains again, now using that the calibrated sky is smooth in frequency.

    `samples` have the sub-band's channels, in its order.
    `heights` are the (N_freq, N_ant) phase factors of uneven ground that the gains include.
    """
    assert samples.autos is not None
    gains = start.gains / heights.T
    products = gains[groups.ant1] * gains[groups.ant2].conj()
    attempt = partial(_attempt, start, groups, samples.vis.T / products, samples.variance.T / np.abs(products) ** 2)
    fit, left_out, excess, shift = eliminate(
        attempt(np.zeros(gains.shape[1], bool)),
        lambda last: last.fit.outlying,
        lambda last, outlying: attempt(last.left_out | outlying),
    )
    left_out = left_out | fit.outlying
    gains = np.where(left_out, np.nan, start.gains * np.exp(fit.logs))
    autos = np.where(np.isnan(gains), np.nan, np.log(samples.autos.T) / 2)
    return Refit(
        gains=gains,
        autos=np.asarray(autos - quantile(autos)[:, None], np.float32),  # single precision needs the level gone
        errors=fit.errors,
        variance=np.where(left_out, np.nan, start.variance),
        excess=excess,
        converged=np.array(fit.converged),
        nonredundancy=np.array(fit.nonredundancy),
        sky_shift=np.full(2, np.nan) if start.is_pointed else shift,
        n_independent=np.array(samples.n_independent),
    )
