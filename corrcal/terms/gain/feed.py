"""Solving one feed of a block: fit, judge the samples and the antennas, and fit again without the faulty ones.

A set of channels is an (N_freq,) mask.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from corrcal.array.windows import quantile
from corrcal.flags import antennas, starts
from corrcal.flags.record import Flags
from corrcal.flags.samples import outliers
from corrcal.flags.solves import bad_fit
from corrcal.flags.statistics import eliminate
from corrcal.records.fits import AntennaFits, Fits
from corrcal.terms.gain.antennas import in_the_solves, left_out
from corrcal.terms.gain.band import complete, from_neighbours, from_starts, probe
from corrcal.terms.gain.channels import Band


@dataclass(frozen=True, eq=False)
class SolvedFeed:
    """One feed's fits, with the verdicts on its antennas. The arrays are (N_freq, N_ant).

    A dropped antenna has the `significance` and `suspicion` that it shows against the others' solve.
    """

    band: Band  # with the samples that were kept
    fits: Fits
    dropped: np.ndarray  # the reason why each antenna is left out of each solve, or zero
    significance: np.ndarray  # the antenna's squared signal over its own scatter
    suspicion: np.ndarray  # its χ² over the most that a healthy antenna has


class _Attempt(NamedTuple):
    """One round of the elimination of faulty antennas."""

    band: Band  # with the samples that were kept
    fits: Fits
    dropped: np.ndarray  # the reason why each antenna is left out, or zero: (N_freq, N_ant), or (N_ant,) for a probe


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
    n_groups = len(band.field.groups.sizes)
    if probed.start.given.any() and band.field.fixes_phases and starts.doubts_given(probed, n_groups):
        without_given = replace(band, given=None)
        cold = _best_probe(without_given)
        if starts.refutes(cold, probed, n_groups):
            return without_given, cold
    return band, probed


def _retry_poor_channels(band: Band, fits: Fits, among: np.ndarray) -> Fits:
    """Solve the channels that fit poorly again, from their neighbours' gains, and keep the better result."""
    is_poor = starts.poor_channels(fits, len(band.field.groups.sizes))
    chosen = is_poor & among & ~fits.start.given
    good = fits.fitted & ~is_poor
    if not (chosen.any() and good.any()):
        return fits
    again = from_neighbours(band, fits, chosen, good)
    return fits.updated(again, starts.is_better(again, fits))


def _without_outliers(attempt: _Attempt) -> _Attempt:
    def solved_without(attempt: _Attempt, is_outlier: np.ndarray) -> _Attempt:
        band = replace(attempt.band, samples=attempt.band.samples.without_outliers(is_outlier))
        chosen = np.asarray(is_outlier.any(axis=1))
        again = from_starts(band, attempt.fits, chosen, attempt.fits.start.gains)
        return _Attempt(band, attempt.fits.updated(again, chosen), attempt.dropped)

    return eliminate(attempt, lambda attempt: outliers(attempt.fits), solved_without)


def _with_antennas(whole: Band, attempt: _Attempt, dropped: np.ndarray, gains: np.ndarray) -> _Attempt:
    """Solve again, from these gains, the channels in which other antennas are now `dropped`.

    Those channels get back the samples that the earlier solve took for outliers, since a fault may have misled it.
    """
    chosen = ((dropped != 0) != (attempt.dropped != 0)).any(axis=1) & attempt.fits.fitted
    if not chosen.any():
        return attempt._replace(dropped=dropped)
    samples = attempt.band.samples.restored(whole.samples, chosen).without(whole.field.groups.touching(dropped != 0))
    band = replace(attempt.band, samples=samples)
    fits = attempt.fits.updated(from_starts(band, attempt.fits, chosen, gains), chosen)
    return _without_outliers(_Attempt(band, _retry_poor_channels(band, fits, chosen), dropped))


def _suspicion(attempt: _Attempt, antenna_fits: AntennaFits, threshold: float) -> np.ndarray:
    of_the_array = antennas.array_chi2(attempt.fits, attempt.band.field.groups)
    return antennas.suspicion(antenna_fits, antennas.typical_chi2(antenna_fits), of_the_array, threshold, on_trial=True)


def _suspects_in_the_band(threshold: float, probed: _Attempt) -> np.ndarray:
    """Return (N_ant,) reasons to leave more antennas out of the start. The dead go first."""
    antenna_fits = in_the_solves(probed.fits)
    none = Flags.none(probed.dropped.shape, probed.band.overruled)
    suspects = none.add(antennas.dead_in_the_band(antennas.significance(antenna_fits)))
    if not suspects.mask.any():
        accused = antennas.non_redundant_in_the_band(_suspicion(probed, antenna_fits, threshold))
        suspects = none.add(antennas.first_to_go(accused, quantile(antenna_fits.chi2.T), probed.dropped))
    leaves_data = probed.band.samples.without(probed.band.field.groups.touching(suspects.mask)).has_data.any()
    return suspects.reason if leaves_data else none.reason


def _started_without(probed: _Attempt, suspects: np.ndarray) -> _Attempt:
    """A faulty antenna spoils a cold start, so the start is made again from nothing."""
    samples = probed.band.samples.without(probed.band.field.groups.touching(suspects != 0))
    return _Attempt(*_start(replace(probed.band, samples=samples)), probed.dropped | suspects)


def _suspects(threshold: float, attempt: _Attempt) -> np.ndarray:
    """Return (N_freq, N_ant) reasons to take more antennas out of each channel's solve."""
    antenna_fits = in_the_solves(attempt.fits)
    suspicion = _suspicion(attempt, antenna_fits, threshold)
    accused = antennas.non_redundant(antenna_fits, antennas.typical_chi2(antenna_fits), suspicion).mask
    is_dead = antennas.dead(antennas.significance(antenna_fits))
    is_worst = antennas.first_to_go(accused, antenna_fits.chi2, attempt.dropped)
    return Flags.none(accused.shape, attempt.band.overruled).add(is_dead, is_worst).reason


def _after_the_trial(whole: Band, attempt: _Attempt, threshold: float) -> SolvedFeed:
    """Judge the suspects against the solves that were made without them, and take back those that are healthy."""
    band, fits, dropped = attempt
    is_out = dropped != 0
    inside = in_the_solves(fits)
    typical = antennas.typical_chi2(inside)
    significance = antennas.significance(inside)
    suspicion = antennas.suspicion(inside, typical, fits.chi2, threshold)
    if not is_out.any():
        return SolvedFeed(band, fits, dropped, significance, suspicion)

    outside, best_gains, cost = left_out(fits, band.field.groups, band.samples, whole.samples, is_out)
    everyone = AntennaFits(*np.where(is_out, outside._replace(chi2=outside.chi2 / cost[:, None]), inside))
    significance = antennas.significance(everyone)
    suspicion = np.where(is_out, antennas.suspicion(outside, cost * typical, cost * fits.chi2, threshold), suspicion)
    verdicts = antennas.dead(significance), antennas.non_redundant(everyone, typical, suspicion)
    reason = Flags.none(dropped.shape, band.overruled).add(*verdicts).reason

    # Without a sound solve of the others, nothing can clear a suspect.
    is_untested = ~fits.fitted[:, None] | bad_fit(fits).mask | (np.isnan(suspicion) & (reason == 0))
    dropped = np.where(is_untested, dropped, reason * is_out)
    others = np.where(fits.start.given[:, None], fits.start.gains, fits.solves.gains)
    attempt = _with_antennas(whole, attempt, dropped, np.where(is_out, best_gains, others))
    return SolvedFeed(*attempt, significance, suspicion)


def solve_feed(whole: Band, antenna_threshold: float) -> SolvedFeed:
    """Solve every channel that has samples, of which there must be at least one.

    An antenna is dropped only where its χ² exceeds the median antenna's by the factor `antenna_threshold`.
    """
    n_channels, n_antennas = whole.samples.level.shape
    probed = _Attempt(*_start(whole), np.zeros(n_antennas, np.uint8))
    band, fits, dropped = eliminate(probed, partial(_suspects_in_the_band, antenna_threshold), _started_without)

    fits = complete(band, fits)
    fits = _retry_poor_channels(band, fits, fits.fitted)
    attempt = _without_outliers(_Attempt(band, fits, np.tile(dropped, (n_channels, 1))))

    def solved_without(attempt: _Attempt, suspects: np.ndarray) -> _Attempt:
        return _with_antennas(whole, attempt, attempt.dropped | suspects, attempt.fits.start.gains)

    attempt = eliminate(attempt, partial(_suspects, antenna_threshold), solved_without)
    return _after_the_trial(whole, attempt, antenna_threshold)
