"""The columns of a table of trials that were solved cold, through the methods' interface."""

from typing import Any

import numpy as np

from corrcal.model.degeneracies import idealised
from corrcal.model.groups import find_groups
from corrcal.model.units import ARCMINUTE
from corrcal_validation.methods.arrays import read_feed
from corrcal_validation.metrics import statistics
from corrcal_validation.metrics.alignment import align, without
from corrcal_validation.metrics.calibrated import Gains, gains_of
from corrcal_validation.metrics.cross_hands import cross_hand_metrics
from corrcal_validation.metrics.leaks import leakage
from corrcal_validation.simulation.truth import Truth

_MOST_SOLVES = 2_000_000  # over the number of baselines: an even sample of this many is aligned with the truth
_FEWEST_ANTENNAS = 4


def _chi2(gains: Gains, truth: Truth) -> float:
    groups, total, dof = truth.groups, 0.0, 0
    for feed in range(gains.values.shape[3]):
        data, usable = read_feed(truth.observation, groups, feed), gains.usable[..., feed]
        used = ~groups.touching(~usable) & np.isfinite(data.variance)
        variance = np.where(used, data.variance, np.inf)
        total += statistics.redundant_chi2(groups, gains.values[..., feed], data.vis, variance).sum()
        n_groups, n_antennas = (groups.total(used.astype(int)) > 0).sum(axis=-1), usable.sum(axis=-1)
        dof += np.where(used.any(axis=-1), 2 * (used.sum(axis=-1) - n_groups - n_antennas) + 4, 0).sum()
    return float(total / dof) if dof > 0 else np.nan


def redundant_chi2_per_dof(uvcal: Any, truth: Truth) -> float:
    """The calibrated data's scatter within groups, against the noise that the autocorrelations give.

    The degrees of freedom are those of gains that are free in every channel, so smooth gains give somewhat over 1.
    """
    return _chi2(gains_of(uvcal, truth), truth)


def _aligned(gains: Gains, truth: Truth, feed: int) -> list[dict[str, np.ndarray]]:
    """Each solve's errors, for each set of usable antennas."""
    everyone, n = truth.groups, len(truth.alive)
    data = read_feed(truth.observation, everyone, feed)
    solves = np.arange(gains.values[..., 0, 0].size)
    solves = solves[:: -(-len(solves) * len(everyone.ant1) // _MOST_SOLVES)]
    found, true, usable = (
        one[..., feed].reshape(-1, n)[solves] for one in (gains.values, truth.gains.swapaxes(0, 2), gains.usable)
    )
    offsets, parts = (everyone.positions - idealised(everyone).positions)[:, :2], []
    patterns, kinds = np.unique(usable, axis=0, return_inverse=True)
    for kind, antennas in enumerate(patterns):
        if antennas.sum() < _FEWEST_ANTENNAS:
            continue
        rows = kinds.ravel() == kind
        times, channels = np.divmod(solves[rows], len(truth.frequencies))
        groups, wanted = (
            everyone if antennas.all() else find_groups(everyone.positions[antennas]),
            true[rows][:, antennas],
        )
        aligned = align(found[rows][:, antennas], wanted, groups, truth.frequencies[channels, None])
        phase, whole = np.angle(wanted / aligned.gains), true[rows]
        whole[:, antennas] = aligned.gains
        vis, sky = data.vis[times, channels], truth.vis[times, channels, :, feed]
        variance = np.where(everyone.touching(~antennas), np.inf, data.variance[times, channels])
        solved, noise = (
            statistics.chi2(vis - one[:, everyone.ant1] * one[:, everyone.ant2].conj() * sky, variance)
            for one in (whole, true[rows])
        )
        trends = np.column_stack([np.ones(len(groups.positions)), groups.positions[:, :2], offsets[antennas]])
        parts.append(
            {
                "gain_error": np.sqrt((np.abs(aligned.gains / wanted - 1) ** 2).mean(axis=1)),
                "amplitude_error": (np.abs(wanted) - np.abs(aligned.gains)).std(axis=1),
                "phase_error": phase.std(axis=1),
                "phase_error_less_offsets": without(phase, trends).std(axis=1),
                "flux_scale": aligned.scale,
                "flux_scale_error": np.abs(aligned.scale - 1),
                "pointing_east_arcmin": aligned.pointing[:, 0] / ARCMINUTE,
                "pointing_north_arcmin": aligned.pointing[:, 1] / ARCMINUTE,
                "pointing_error_arcmin": np.hypot(*aligned.pointing.T) / ARCMINUTE,
                "chi2_per_dof": solved / statistics.calibrated_dof(groups),
                "noise_chi2_per_dof": noise / (2 * len(groups.ant1)),
            }
        )
    return parts


def band_metrics(uvcal: Any, truth: Truth) -> dict[str, float]:
    """Every column that needs no second solve. docs/sweeps.md defines them."""
    gains, leaked = gains_of(uvcal, truth), leakage(uvcal, truth)
    parts = [part for feed in range(gains.values.shape[3]) for part in _aligned(gains, truth, feed)]
    names = parts[0] if parts else ()
    dead = gains.flagged[:, :, ~truth.alive]
    sound = gains.flagged if truth.spoiled is None else gains.flagged[~truth.spoiled]
    return {
        "flagged": float(gains.flagged[:, :, truth.alive].mean()),
        "sound_flagged": float(sound[..., truth.alive, :].mean()) if sound.size else np.nan,
        "dead_unflagged": float(1 - dead.mean()) if dead.size else np.nan,
        **{name: float(np.median(np.concatenate([part[name] for part in parts]))) for name in names},
        "redundant_chi2_per_dof": _chi2(gains, truth),
        "leakage_near": leaked.near,
        "leakage_far": leaked.far,
        **({} if truth.cross_vis is None else cross_hand_metrics(uvcal, truth)._asdict()),
    }
