"""The columns of a table of trials that were solved cold, through the methods' interface."""

from typing import Any

import numpy as np

from corrcal.array.degeneracies import idealised
from corrcal.array.groups import find_groups
from corrcal.array.units import ARCMINUTE
from corrcal_validation.methods.arrays import read_feed
from corrcal_validation.metrics import statistics
from corrcal_validation.metrics.alignment import align, without
from corrcal_validation.metrics.calibrated import Gains, gains_of
from corrcal_validation.metrics.corrected import corrected_visibilities, is_function, without_noise
from corrcal_validation.metrics.cross_hands import cross_hand_metrics
from corrcal_validation.metrics.leaks import contamination_of, leakage
from corrcal_validation.simulation.truth import Truth

_MOST_SOLVES = 2_000_000  # over the number of baselines: an even sample of this many is aligned with the truth
_FEWEST_ANTENNAS = 4


def _chi2(gains: Gains, truth: Truth) -> float:
    groups = truth.groups
    total = 0.0
    dof = 0
    for feed in range(gains.values.shape[3]):
        data = read_feed(truth.observation, groups, feed)
        usable = gains.usable[..., feed]
        used = ~groups.touching(~usable) & np.isfinite(data.variance)
        variance = np.where(used, data.variance, np.inf)
        total += statistics.redundant_chi2(groups, gains.values[..., feed], data.vis, variance).sum()
        n_groups = (groups.total(used.astype(int)) > 0).sum(axis=-1)
        n_antennas = usable.sum(axis=-1)
        dof += np.where(used.any(axis=-1), 2 * (used.sum(axis=-1) - n_groups - n_antennas) + 4, 0).sum()
    return float(total / dof) if dof > 0 else np.nan


def redundant_chi2_per_dof(uvcal: Any, truth: Truth) -> float:
    """Return the calibrated data's scatter within redundant groups, over the noise that the autocorrelations give.

    The degrees of freedom are those of gains that are free in every channel, so such gains give 1. Smooth gains and the
    true ones fit less of the noise, and so give more: about 1.15 on 19 antennas, and 1.7 on seven.

    Parameters
    ----------
    uvcal : pyuvdata.UVCal
        A method's gains, for each of the data's antennas, channels, times and feeds.
    truth : Truth
        The simulated observation that was calibrated.

    Returns
    -------
    float
        χ²/DoF over all channels, times and feeds, without flagged gains and dead antennas. It is NaN if there are no
        degrees of freedom.

    Examples
    --------
    >>> from corrcal_validation import redundant_chi2_per_dof, simulate, true_gains
    >>> truth = simulate(layout="hex:7", channels=64, diffuse_peak=0.0)
    >>> uvcal = true_gains(truth)(truth.uvdata, truth.catalog, truth.beam)
    >>> 1.5 < redundant_chi2_per_dof(uvcal, truth) < 1.9
    True
    """
    return _chi2(gains_of(uvcal, truth), truth)


def _aligned(gains: Gains, truth: Truth, feed: int) -> list[dict[str, np.ndarray]]:
    """Return one feed's errors after alignment, as an array over the solves for each set of usable antennas."""
    all_groups = truth.groups
    n_antennas = len(truth.alive)
    data = read_feed(truth.observation, all_groups, feed)
    solves = np.arange(gains.values[..., 0, 0].size)
    solves = solves[:: -(-len(solves) * len(all_groups.ant1) // _MOST_SOLVES)]
    solved_gains, true_gains, usable = (
        values[..., feed].reshape(-1, n_antennas)[solves]
        for values in (gains.values, truth.gains.swapaxes(0, 2), gains.usable)
    )
    offsets = (all_groups.positions - idealised(all_groups).positions)[:, :2]
    parts = []
    patterns, pattern_of_solve = np.unique(usable, axis=0, return_inverse=True)
    for pattern, antennas in enumerate(patterns):
        if antennas.sum() < _FEWEST_ANTENNAS:
            continue
        rows = pattern_of_solve.ravel() == pattern
        times, channels = np.divmod(solves[rows], len(truth.frequencies))
        groups = all_groups if antennas.all() else find_groups(all_groups.positions[antennas])
        usable_truth = true_gains[rows][:, antennas]
        aligned = align(solved_gains[rows][:, antennas], usable_truth, groups, truth.frequencies[channels, None])
        phase = np.angle(usable_truth / aligned.gains)
        aligned_or_true = true_gains[rows]
        aligned_or_true[:, antennas] = aligned.gains
        vis = data.vis[times, channels]
        sky = truth.vis[times, channels, :, feed]
        variance = np.where(all_groups.touching(~antennas), np.inf, data.variance[times, channels])
        calibrated_chi2, noise_chi2 = (
            statistics.chi2(vis - values[:, all_groups.ant1] * values[:, all_groups.ant2].conj() * sky, variance)
            for values in (aligned_or_true, true_gains[rows])
        )
        trends = np.column_stack([np.ones(len(groups.positions)), groups.positions[:, :2], offsets[antennas]])
        parts.append(
            {
                "gain_error": np.sqrt((np.abs(aligned.gains / usable_truth - 1) ** 2).mean(axis=1)),
                "amplitude_error": (np.abs(usable_truth) - np.abs(aligned.gains)).std(axis=1),
                "phase_error": phase.std(axis=1),
                "phase_error_less_offsets": without(phase, trends).std(axis=1),
                "flux_scale": aligned.scale,
                "flux_scale_error": np.abs(aligned.scale - 1),
                "pointing_east_arcmin": aligned.pointing[:, 0] / ARCMINUTE,
                "pointing_north_arcmin": aligned.pointing[:, 1] / ARCMINUTE,
                "pointing_error_arcmin": np.hypot(*aligned.pointing.T) / ARCMINUTE,
                "chi2_per_dof": calibrated_chi2 / statistics.calibrated_dof(groups),
                "noise_chi2_per_dof": noise_chi2 / (2 * len(groups.ant1)),
            }
        )
    return parts


def _flag_shares(flagged: np.ndarray, is_alive: np.ndarray, truth: Truth) -> dict[str, float]:
    """Return the shares of (N_times, N_freq, N, N_feeds) flags, on antennas or baselines of which some are alive."""
    dead = flagged[:, :, ~is_alive]
    sound = flagged if truth.spoiled is None else flagged[~truth.spoiled]
    return {
        "flagged": float(flagged[:, :, is_alive].mean()),
        "sound_flagged": float(sound[..., is_alive, :].mean()) if sound.size else np.nan,
        "dead_unflagged": float(1 - dead.mean()) if dead.size else np.nan,
    }


def band_metrics(uvcal: Any, truth: Truth) -> dict[str, float]:
    """Measure a method's gains against the truth, and return every column of a sweep that needs no second solve.

    In each channel, time and feed, the overall amplitude, the overall phase and the slopes are first aligned with the
    truth. The errors that remain are medians over those solves, or over an even sample of them in large data. Only the
    diagonal Jones terms are used, except in the columns of the cross-hands.

    Parameters
    ----------
    uvcal : pyuvdata.UVCal or callable
        A method's gains, for each of the data's antennas, channels, times and feeds. A function that corrects the data
        has no gains to compare, so it gets only the contamination, the flux scale and the shares of flagged samples.
    truth : Truth
        The simulated observation that was calibrated.

    Returns
    -------
    dict of str to float
        With four products it has the fields of ``cross_hand_metrics``, as well as these keys:

        - ``contamination_near`` and ``contamination_far`` come from ``contamination``.
        - ``flagged`` and ``sound_flagged`` are the shares of live antennas' gains that are flagged: everywhere, and
          where the data are neither flagged nor hold interference.
        - ``dead_unflagged`` is the share of dead antennas' gains that are not flagged, or NaN if none is dead.
        - ``gain_error`` is the rms over antennas of ``abs(solved / true - 1)``.
        - ``amplitude_error`` and ``phase_error`` are standard deviations over antennas, the second in radians.
        - ``phase_error_less_offsets`` leaves out the phases that are proportional to the position errors.
        - ``flux_scale`` is the gains' mean amplitude over the truth's, and ``flux_scale_error`` its distance from 1.
        - ``pointing_east_arcmin``, ``pointing_north_arcmin`` and ``pointing_error_arcmin`` are the error of the
          pointing and its size.
        - ``chi2_per_dof`` compares the calibrated data with the true visibilities, and ``noise_chi2_per_dof`` is the
          same for the noise alone.
        - ``redundant_chi2_per_dof``, ``leakage_near`` and ``leakage_far`` come from the functions of those names.

    Raises
    ------
    corrcal.InputError
        If the gains do not match the data, are all flagged, or are zero or not finite without a flag.

    Examples
    --------
    >>> from corrcal_validation import band_metrics, simulate, true_gains
    >>> truth = simulate(layout="hex:7", channels=8, diffuse_peak=0.0)
    >>> uvcal = true_gains(truth)(truth.uvdata, truth.catalog, truth.beam)
    >>> uvcal.gain_array *= 1.1
    >>> metrics = band_metrics(uvcal, truth)
    >>> round(metrics["flux_scale"], 3), round(metrics["gain_error"], 3)
    (1.1, 0.0)
    """
    vis, scale = without_noise(uvcal, truth)
    left = contamination_of(vis, truth)
    contaminated = {"contamination_near": left.near, "contamination_far": left.far}
    if is_function(uvcal):
        flagged = np.isnan(corrected_visibilities(uvcal, truth, truth.uvdata))
        shares = _flag_shares(flagged, ~truth.groups.touching(~truth.alive), truth)
        return {**contaminated, **shares, "flux_scale": scale**-0.5, "flux_scale_error": abs(scale**-0.5 - 1)}
    gains = gains_of(uvcal, truth)
    leaked = leakage(uvcal, truth)
    parts = [part for feed in range(gains.values.shape[3]) for part in _aligned(gains, truth, feed)]
    names = parts[0] if parts else ()
    return {
        **contaminated,
        **_flag_shares(gains.flagged, truth.alive, truth),
        **{name: float(np.median(np.concatenate([part[name] for part in parts]))) for name in names},
        "redundant_chi2_per_dof": _chi2(gains, truth),
        "leakage_near": leaked.near,
        "leakage_far": leaked.far,
        **({} if truth.cross_vis is None else cross_hand_metrics(uvcal, truth)._asdict()),
    }
