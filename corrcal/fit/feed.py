"""Solving one feed of a block: fit, judge the samples and the antennas, and fit again without the faulty ones.

A set of channels is an (N_freq,) mask.
"""

from dataclasses import dataclass, replace

import numpy as np

from corrcal.fit.antennas import in_the_solves, left_out
from corrcal.fit.band import complete, from_neighbours, from_starts, probe, solve_again
from corrcal.fit.channels import Band
from corrcal.judge import antennas, starts
from corrcal.judge.outliers import OUTLIER_ROUNDS, outliers
from corrcal.judge.solves import is_bad
from corrcal.model.fits import AntennaFits, Fits
from corrcal.model.samples import Samples


@dataclass(frozen=True, eq=False)
class SolvedFeed:
    """One feed's fits, with the verdicts on its antennas. The arrays are (N_freq, N_ant).

    A dropped antenna keeps the `significance` and `suspicion` that it had when it was dropped.
    """

    band: Band  # with the samples that were kept
    fits: Fits
    dropped: np.ndarray  # the reason why each antenna is left out of each solve, or zero
    significance: np.ndarray  # the antenna's squared signal over its own scatter
    suspicion: np.ndarray  # its χ² over the most that a healthy antenna has


def _best_probe(band: Band) -> Fits:
    """Solve a few channels: from the previous time's gains if they still fit, or else from the best cold start."""
    if band.previous is not None and band.given is None:
        warm = probe(band, None)
        if starts.still_hold(warm):
            return warm
    attempts = [probe(band, 0)]
    while len(attempts) < starts.COLD_ATTEMPTS and not starts.is_settled(attempts):
        attempts.append(probe(band, len(attempts)))
    return min(attempts, key=lambda attempt: attempt.total_nll)


def _start(band: Band) -> tuple[Band, Fits]:
    """Start from the user's gains. Start cold if there are none, or if the sky refutes them."""
    probed = _best_probe(band)
    if probed.start.given.any() and band.field.fixes_phases and starts.doubts_given(probed):
        without_given = replace(band, given=None)
        cold = _best_probe(without_given)
        if starts.refutes(cold, probed, len(band.field.groups.sizes)):
            return without_given, cold
    return band, probed


def _retry_poor_channels(band: Band, fits: Fits, among: np.ndarray) -> Fits:
    """Solve the channels that fit poorly again, from their neighbours' gains, and keep the better result."""
    is_poor = starts.poor_channels(fits)
    chosen = is_poor & among & ~fits.start.given
    good = fits.fitted & ~is_poor
    if not (chosen.any() and good.any()):
        return fits
    again = from_neighbours(band, fits, chosen, good)
    return fits.updated(again, starts.is_better(again, fits))


def _reject_outliers(band: Band, fits: Fits, among: np.ndarray) -> tuple[Band, Fits]:
    for _ in range(OUTLIER_ROUNDS):
        is_outlier = outliers(fits, among)
        among = np.asarray(is_outlier.any(axis=1))
        if not among.any():
            break
        band = replace(band, samples=band.samples.without_outliers(is_outlier))
        fits = solve_again(band, fits, among)
    return band, fits


def _without(band: Band, dropped: np.ndarray) -> Band:
    return replace(band, samples=band.samples.without(band.field.groups.touching(dropped != 0)))


def _unless_overruled(band: Band, reasons: np.ndarray) -> np.ndarray:
    return np.where(np.isin(reasons, list(band.overruled)), 0, reasons) if band.overruled else reasons


def _suspects(band: Band, probed: Fits, dropped: np.ndarray, threshold: float) -> np.ndarray:
    antenna_fits = in_the_solves(probed)
    suspicion, _ = antennas.suspicion(antenna_fits, antenna_fits, probed, band.field.groups, threshold)
    in_the_probe = AntennaFits(*(values[probed.fitted] for values in antenna_fits))
    significance = antennas.significance(in_the_probe)
    return _unless_overruled(
        band, antennas.suspects(significance, suspicion[probed.fitted], in_the_probe.chi2, dropped)
    )


def _start_without_suspects(band: Band, threshold: float) -> tuple[Band, Fits, np.ndarray]:
    """A faulty antenna spoils a cold start, so one that is faulty in most channels stays out of it."""
    n_channels, n_antennas = band.samples.level.shape
    dropped = np.zeros(n_antennas, np.uint8)
    while True:
        band, probed = _start(band)
        suspects = _suspects(band, probed, dropped, threshold)
        if not suspects.any() or not (smaller := _without(band, suspects)).samples.has_data.any():
            return band, probed, np.tile(dropped, (n_channels, 1))
        band = smaller
        dropped = dropped | suspects


def _with_other_antennas(band: Band, fits: Fits, gains: np.ndarray, changed: np.ndarray) -> tuple[Band, Fits]:
    """Solve again, from these gains, the channels in which any of the (N_freq, N_ant) antennas has `changed`."""
    chosen = changed.any(axis=1) & fits.fitted
    fits = fits.updated(from_starts(band, fits, chosen, gains), chosen)
    return _reject_outliers(band, _retry_poor_channels(band, fits, chosen), chosen)


def _readmit(solved: SolvedFeed, all_samples: Samples, threshold: float) -> SolvedFeed:
    """Try the suspects in each channel, and solve them wherever they look sound."""
    band = solved.band
    fits = solved.fits
    groups = band.field.groups
    absent = solved.dropped != 0
    inside = in_the_solves(fits)
    outside, best_gains = left_out(fits, groups, band.samples, all_samples, absent)
    antenna_fits = AntennaFits(*np.where(absent, outside, inside))
    significance = antennas.significance(antenna_fits)
    suspicion, _ = antennas.suspicion(antenna_fits, inside, fits, groups, threshold)
    hopeless = ~fits.fitted | is_bad(fits)
    dropped = np.where(hopeless[:, None], solved.dropped, antennas.still_out(significance, suspicion, solved.dropped))
    dropped = _unless_overruled(band, dropped)
    solved = replace(solved, dropped=dropped, significance=significance, suspicion=suspicion)

    readmitted = absent & (dropped == 0)
    if not readmitted.any():
        return solved
    others = np.where(fits.start.given[:, None], fits.start.gains, fits.solves.gains)
    samples = band.samples.restored(all_samples, groups.touching(readmitted) & ~groups.touching(dropped != 0))
    gains = np.where(readmitted, best_gains, others)
    band, fits = _with_other_antennas(replace(band, samples=samples), fits, gains, readmitted)
    return replace(solved, band=band, fits=fits)


def _drop_faulty(solved: SolvedFeed, threshold: float) -> SolvedFeed:
    for rounds_left in range(antennas.ANTENNA_ROUNDS, -1, -1):
        fits = solved.fits
        absent = solved.dropped != 0
        antenna_fits = in_the_solves(fits)
        suspicion, alone = antennas.suspicion(antenna_fits, antenna_fits, fits, solved.band.field.groups, threshold)
        solved = replace(
            solved,
            significance=np.where(absent, solved.significance, antennas.significance(antenna_fits)),
            suspicion=np.where(absent, solved.suspicion, suspicion),
        )
        faulty = antennas.to_drop(solved.significance, solved.suspicion, alone, antenna_fits.chi2, solved.dropped)
        faulty = _unless_overruled(solved.band, faulty)
        if not (faulty.any() and rounds_left):
            break
        band, fits = _with_other_antennas(_without(solved.band, faulty), fits, fits.start.gains, faulty)
        solved = replace(solved, band=band, fits=fits, dropped=solved.dropped | faulty)
    return solved


def solve_feed(whole: Band, antenna_threshold: float) -> SolvedFeed:
    """Solve every channel that has samples, of which there must be at least one.

    An antenna is dropped where its χ² exceeds the median antenna's by the factor `antenna_threshold`.
    """
    band, probed, dropped = _start_without_suspects(whole, antenna_threshold)
    fits = complete(band, probed)
    band, fits = _reject_outliers(band, _retry_poor_channels(band, fits, fits.fitted), fits.fitted)
    unknown = np.full(dropped.shape, np.nan)
    solved = SolvedFeed(band, fits, dropped, unknown, unknown)
    if dropped.any():
        solved = _readmit(solved, whole.samples, antenna_threshold)
    return _drop_faulty(solved, antenna_threshold)
