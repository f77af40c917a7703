"""The loop of fitting, judging and fitting again, for one feed in a chunk."""

from dataclasses import dataclass, replace

import numpy as np

from corrcal.fit.antennas import in_the_solves, left_out
from corrcal.fit.band import adopt, complete, from_neighbours, from_starts, probe, refit
from corrcal.fit.channel import Band
from corrcal.judge import antennas, starts
from corrcal.judge.outliers import OUTLIER_ROUNDS, outliers
from corrcal.judge.solves import is_bad
from corrcal.model.fits import AntennaFits, BandFit
from corrcal.model.samples import Samples


@dataclass(frozen=True, eq=False)
class SolvedFeed:
    band: Band  # with the samples that were kept
    fitted: BandFit
    dropped: np.ndarray  # (N_freq, N_ant) the reason why each antenna is out of each solve, or zero
    significance: np.ndarray  # what the verdicts rest on; that of a dropped antenna stays as it was then
    suspicion: np.ndarray


def _best_probe(band: Band) -> BandFit:
    if band.previous is not None and band.given is None and starts.still_hold(warm := probe(band, None)):
        return warm
    attempts = [probe(band, 0)]
    while len(attempts) < starts.COLD_ATTEMPTS and not starts.is_settled(attempts):
        attempts.append(probe(band, len(attempts)))
    return min(attempts, key=lambda attempt: attempt.nll)


def _start(band: Band) -> tuple[Band, BandFit]:
    """A probe from the user's gains or, without them or if the sky refutes them, from a cold start."""
    probed = _best_probe(band)
    if probed.start.given.any() and band.field.fixes_phases and starts.doubts_given(probed):
        cold = _best_probe(without := replace(band, given=None))
        if starts.refutes(cold, probed, len(band.field.groups.sizes)):
            return without, cold
    return band, probed


def _retry_poor_channels(band: Band, fitted: BandFit, among: np.ndarray) -> BandFit:
    channels, poor = np.array(list(fitted.fits)), starts.poor_channels(fitted.fits)
    chosen = np.intersect1d(channels[poor & ~fitted.start.given[channels]], among)
    if poor.all() or not len(chosen):
        return fitted
    retries = from_neighbours(band, fitted, chosen, channels[~poor])
    return adopt(fitted, {key: one for key, one in retries.items() if starts.is_better(one.fit, fitted.fits[key])})


def _reject_outliers(band: Band, fitted: BandFit, among: np.ndarray) -> tuple[Band, BandFit]:
    for _ in range(OUTLIER_ROUNDS):
        if not (found := outliers(fitted.fits, among, band.samples.vis.shape)).any():
            break
        band = replace(band, samples=band.samples.without_outliers(found))
        fitted = refit(band, fitted, among := np.flatnonzero(found.any(axis=1)))
    return band, fitted


def _without(band: Band, dropped: np.ndarray) -> Band:
    return replace(band, samples=band.samples.without(band.field.groups.touching(dropped != 0)))


def _start_without_suspects(band: Band, threshold: float) -> tuple[Band, BandFit, np.ndarray]:
    """A faulty antenna spoils a cold start, so one that is faulty in most channels stays out of it."""
    shape, groups = band.samples.level.shape, band.field.groups
    dropped = np.zeros(shape[1], np.uint8)
    while True:
        band, probed = _start(band)
        found = in_the_solves(probed.fits, shape)
        together = antennas.suspicion(found, found, probed.fits, groups, threshold)[0]
        new = antennas.suspects(antennas.significance(found), together, found.chi2, dropped)
        if not new.any() or not len((fewer := _without(band, new)).samples.channels):
            return band, probed, np.tile(dropped, (shape[0], 1))
        band, dropped = fewer, dropped | new


def _solve_again(band: Band, fitted: BandFit, gains: np.ndarray, changed: np.ndarray) -> tuple[Band, BandFit]:
    """Solve the `changed` channels from `gains`, now that their antennas are others."""
    channels = np.intersect1d(np.flatnonzero(changed), list(fitted.fits))
    fitted = adopt(fitted, from_starts(band, fitted, {channel: gains[channel] for channel in channels.tolist()}))
    return _reject_outliers(band, _retry_poor_channels(band, fitted, channels), channels)


def _readmit(solved: SolvedFeed, whole: Samples, threshold: float) -> SolvedFeed:
    """Try the suspects in each channel, and solve them wherever they look sound."""
    band, fits, groups, absent = solved.band, solved.fitted.fits, solved.band.field.groups, solved.dropped != 0
    present, (outside, gains) = in_the_solves(fits, absent.shape), left_out(fits, groups, band.samples, whole, absent)
    found = AntennaFits(*np.where(absent, outside, present))
    signal, together = antennas.significance(found), antennas.suspicion(found, present, fits, groups, threshold)[0]
    dropped = antennas.still_out(signal, together, solved.dropped)
    hopeless = [channel for channel in range(len(absent)) if channel not in fits or is_bad(fits[channel])]
    dropped[hopeless] = solved.dropped[hopeless]
    solved, back = replace(solved, dropped=dropped, significance=signal, suspicion=together), absent & (dropped == 0)
    if not back.any():
        return solved
    start, changed = solved.fitted.start, np.asarray(back.any(axis=1))
    for channel in np.flatnonzero(changed):
        before = start.gains[channel] if start.given[channel] else fits[channel].solution.gains
        gains[channel] = np.where(back[channel], gains[channel], before)
    samples = band.samples.restored(whole, groups.touching(back) & ~groups.touching(solved.dropped != 0))
    band, fitted = _solve_again(replace(band, samples=samples), solved.fitted, gains, changed)
    return replace(solved, band=band, fitted=fitted)


def _drop_faulty(solved: SolvedFeed, threshold: float) -> SolvedFeed:
    for rounds_left in range(antennas.ANTENNA_ROUNDS, -1, -1):
        band, fitted, absent = solved.band, solved.fitted, solved.dropped != 0
        found = in_the_solves(fitted.fits, absent.shape)
        together, alone = antennas.suspicion(found, found, fitted.fits, band.field.groups, threshold)
        signal = np.where(absent, solved.significance, antennas.significance(found))
        solved = replace(solved, significance=signal, suspicion=np.where(absent, solved.suspicion, together))
        new = antennas.to_drop(signal, solved.suspicion, alone, found.chi2, solved.dropped)
        if not (new.any() and rounds_left):
            break
        band, fitted = _solve_again(_without(band, new), fitted, fitted.start.gains, np.asarray(new.any(axis=1)))
        solved = replace(solved, band=band, fitted=fitted, dropped=solved.dropped | new)
    return solved


def solve_feed(whole: Band, antenna_threshold: float) -> SolvedFeed:
    """`whole` must have some samples."""
    band, probed, dropped = _start_without_suspects(whole, antenna_threshold)
    channels, unknown = band.samples.channels, np.full(dropped.shape, np.nan)
    band, fitted = _reject_outliers(band, _retry_poor_channels(band, complete(band, probed), channels), channels)
    solved = SolvedFeed(band, fitted, dropped, unknown, unknown)
    if dropped.any():
        solved = _readmit(solved, whole.samples, antenna_threshold)
    return _drop_faulty(solved, antenna_threshold)
