"""Solving one feed of a block: fit, judge the samples and the antennas, and fit again without the faulty ones."""

from dataclasses import dataclass, replace

import numpy as np

from corrcal.fit.antennas import in_the_solves, left_out
from corrcal.fit.band import adopt, complete, from_neighbours, from_starts, probe, solve_channels
from corrcal.fit.channel import Band
from corrcal.judge import antennas, starts
from corrcal.judge.outliers import OUTLIER_ROUNDS, outliers
from corrcal.judge.solves import is_bad
from corrcal.model.fits import AntennaFits, BandFit
from corrcal.model.samples import Samples


@dataclass(frozen=True, eq=False)
class SolvedFeed:
    """One feed's fits, with the verdicts on its antennas. The arrays are (N_freq, N_ant).

    A dropped antenna keeps the `significance` and `suspicion` that it had when it was dropped.
    """

    band: Band  # with the samples that were kept
    fitted: BandFit
    dropped: np.ndarray  # the reason why each antenna is left out of each solve, or zero
    significance: np.ndarray  # the antenna's squared signal over its own scatter
    suspicion: np.ndarray  # its χ² over the most that a healthy antenna has


def _best_probe(band: Band) -> BandFit:
    """Solve a few channels: from the previous time's gains if they still fit, or else from the best cold start."""
    if band.previous is not None and band.given is None:
        warm = probe(band, None)
        if starts.still_hold(warm):
            return warm
    attempts = [probe(band, 0)]
    while len(attempts) < starts.COLD_ATTEMPTS and not starts.is_settled(attempts):
        attempts.append(probe(band, len(attempts)))
    return min(attempts, key=lambda attempt: attempt.nll)


def _start(band: Band) -> tuple[Band, BandFit]:
    """Start from the user's gains. Start cold if there are none, or if the sky refutes them."""
    probed = _best_probe(band)
    if probed.start.given.any() and band.field.fixes_phases and starts.doubts_given(probed):
        without_given = replace(band, given=None)
        cold = _best_probe(without_given)
        if starts.refutes(cold, probed, len(band.field.groups.sizes)):
            return without_given, cold
    return band, probed


def _retry_poor_channels(band: Band, fitted: BandFit, among: np.ndarray) -> BandFit:
    """Solve the channels that fit poorly again, from their neighbours' gains, and keep the better result."""
    channels = np.array(list(fitted.fits))
    is_poor = starts.poor_channels(fitted.fits)
    chosen = np.intersect1d(channels[is_poor & ~fitted.start.given[channels]], among)
    if is_poor.all() or not len(chosen):
        return fitted
    retries = from_neighbours(band, fitted, chosen, channels[~is_poor])
    better = {channel: retry for channel, retry in retries.items() if starts.is_better(retry.fit, fitted.fits[channel])}
    return adopt(fitted, better)


def _reject_outliers(band: Band, fitted: BandFit, channels: np.ndarray) -> tuple[Band, BandFit]:
    for _ in range(OUTLIER_ROUNDS):
        is_outlier = outliers(fitted.fits, channels, band.samples.vis.shape)
        if not is_outlier.any():
            break
        band = replace(band, samples=band.samples.without_outliers(is_outlier))
        channels = np.flatnonzero(is_outlier.any(axis=1))
        fitted = solve_channels(band, fitted, channels)
    return band, fitted


def _without(band: Band, dropped: np.ndarray) -> Band:
    return replace(band, samples=band.samples.without(band.field.groups.touching(dropped != 0)))


def _start_without_suspects(band: Band, threshold: float) -> tuple[Band, BandFit, np.ndarray]:
    """A faulty antenna spoils a cold start, so one that is faulty in most channels stays out of it."""
    n_channels, n_antennas = band.samples.level.shape
    dropped = np.zeros(n_antennas, np.uint8)
    while True:
        band, probed = _start(band)
        antenna_fits = in_the_solves(probed.fits, (n_channels, n_antennas))
        suspicion, _ = antennas.suspicion(antenna_fits, antenna_fits, probed.fits, band.field.groups, threshold)
        suspects = antennas.suspects(antennas.significance(antenna_fits), suspicion, antenna_fits.chi2, dropped)
        smaller = _without(band, suspects)
        if not suspects.any() or not len(smaller.samples.channels):
            return band, probed, np.tile(dropped, (n_channels, 1))
        band = smaller
        dropped = dropped | suspects


def _solve_again(band: Band, fitted: BandFit, gains: np.ndarray, changed: np.ndarray) -> tuple[Band, BandFit]:
    """Solve the channels whose set of antennas has `changed`, starting from these gains."""
    channels = np.intersect1d(np.flatnonzero(changed), list(fitted.fits))
    fitted = adopt(fitted, from_starts(band, fitted, {channel: gains[channel] for channel in channels.tolist()}))
    return _reject_outliers(band, _retry_poor_channels(band, fitted, channels), channels)


def _readmit(solved: SolvedFeed, all_samples: Samples, threshold: float) -> SolvedFeed:
    """Try the suspects in each channel, and solve them wherever they look sound."""
    band = solved.band
    fits = solved.fitted.fits
    groups = band.field.groups
    absent = solved.dropped != 0
    inside = in_the_solves(fits, absent.shape)
    outside, gains = left_out(fits, groups, band.samples, all_samples, absent)
    antenna_fits = AntennaFits(*np.where(absent, outside, inside))
    significance = antennas.significance(antenna_fits)
    suspicion, _ = antennas.suspicion(antenna_fits, inside, fits, groups, threshold)
    dropped = antennas.still_out(significance, suspicion, solved.dropped)
    hopeless = [channel for channel in range(len(absent)) if channel not in fits or is_bad(fits[channel])]
    dropped[hopeless] = solved.dropped[hopeless]
    solved = replace(solved, dropped=dropped, significance=significance, suspicion=suspicion)

    readmitted = absent & (dropped == 0)
    if not readmitted.any():
        return solved
    start = solved.fitted.start
    changed = np.asarray(readmitted.any(axis=1))
    for channel in np.flatnonzero(changed):
        before = start.gains[channel] if start.given[channel] else fits[channel].solution.gains
        gains[channel] = np.where(readmitted[channel], gains[channel], before)
    samples = band.samples.restored(all_samples, groups.touching(readmitted) & ~groups.touching(dropped != 0))
    band, fitted = _solve_again(replace(band, samples=samples), solved.fitted, gains, changed)
    return replace(solved, band=band, fitted=fitted)


def _drop_faulty(solved: SolvedFeed, threshold: float) -> SolvedFeed:
    for rounds_left in range(antennas.ANTENNA_ROUNDS, -1, -1):
        fitted = solved.fitted
        absent = solved.dropped != 0
        antenna_fits = in_the_solves(fitted.fits, absent.shape)
        suspicion, alone = antennas.suspicion(
            antenna_fits, antenna_fits, fitted.fits, solved.band.field.groups, threshold
        )
        solved = replace(
            solved,
            significance=np.where(absent, solved.significance, antennas.significance(antenna_fits)),
            suspicion=np.where(absent, solved.suspicion, suspicion),
        )
        faulty = antennas.to_drop(solved.significance, solved.suspicion, alone, antenna_fits.chi2, solved.dropped)
        if not (faulty.any() and rounds_left):
            break
        changed = np.asarray(faulty.any(axis=1))
        band, fitted = _solve_again(_without(solved.band, faulty), fitted, fitted.start.gains, changed)
        solved = replace(solved, band=band, fitted=fitted, dropped=solved.dropped | faulty)
    return solved


def solve_feed(whole: Band, antenna_threshold: float) -> SolvedFeed:
    """Solve every channel that has samples, of which there must be at least one.

    An antenna is dropped where its χ² exceeds the median antenna's by the factor `antenna_threshold`.
    """
    band, probed, dropped = _start_without_suspects(whole, antenna_threshold)
    channels = band.samples.channels
    fitted = _retry_poor_channels(band, complete(band, probed), channels)
    band, fitted = _reject_outliers(band, fitted, channels)
    unknown = np.full(dropped.shape, np.nan)
    solved = SolvedFeed(band, fitted, dropped, unknown, unknown)
    if dropped.any():
        solved = _readmit(solved, whole.samples, antenna_threshold)
    return _drop_faulty(solved, antenna_threshold)
