"""Solves that only the neighbouring channels and times show to be wrong. Arrays are (N_freq, N_times, N_feeds)."""

from collections.abc import Iterator

import numpy as np

from corrcal.array.delays import delay_fitter, ramps, unit
from corrcal.array.excess import chance_correlation
from corrcal.array.windows import quantile, windows
from corrcal.flags.antennas import UNEQUAL_DOF
from corrcal.flags.record import Verdict
from corrcal.flags.solves import LATTICE_PHASES
from corrcal.flags.statistics import (
    CLEAR_DIFFERENCE,
    CLEAR_SKY,
    FEWEST,
    HARMLESS,
    MOST,
    NOISE_MARGIN,
    PEER,
    REACH,
    SIGMAS,
    chi2_limit,
    falls_short,
    least_correlation,
    running_score,
    scale_error,
)
from corrcal.records.calibration import Solutions
from corrcal.records.partition import TIMES_IN_VIEW
from corrcal.records.reasons import Reason

_SOON = 600 / 86400  # days: in ten minutes the sky hardly changes
_WIDE = 64  # channels on each side, which reach past a television channel
_OTHER_POWER = 1.2  # the factor by which a solve's signal-to-noise must differ from its neighbours', to count
_OUTSHINES = 4.0  # times the sky's power, which a transmitter that is twice as strong gives
_JUMP = 0.3  # in the logarithm of the calibrated autocorrelation, which is 15% in the gains
_LEAP = 1.0  # radians: a false match of the sky turns phases by more, and noise and echoes by less
_SOUND_POWER = 20.0  # over the noise's. With so much signal, a spoiled channel cannot fit the noise by chance.


def _in_time(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    soon = np.abs(windows(times, TIMES_IN_VIEW) - times[:, None]) <= _SOON
    return np.where(soon[:, None], windows(values, TIMES_IN_VIEW, axis=1), np.nan)


def _references(values: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
    yield quantile(windows(values, REACH))
    yield quantile(_in_time(values, times))
    yield quantile(windows(values, _WIDE, step=_WIDE // 16), 1 - PEER)


def worse_fits(solutions: Solutions) -> list[Verdict]:
    """Mark the solves whose χ² is too high for their neighbours', both in itself and as a share of the signal.

    Those that are brighter as well hold interference. Across the wide window the nonredundancy changes more, as if
    it had fewer degrees of freedom.
    """
    quality = solutions.quality
    power = solutions.evidence.power
    dof = quality.degrees_of_freedom
    chi2 = np.where(dof >= 1, quality.chi2, np.nan)
    misfit = np.maximum(chi2 - 1, 0) / power
    is_worse = np.zeros(chi2.shape, bool)
    is_brighter = np.zeros(chi2.shape, bool)
    references = zip(*(_references(values, quality.times) for values in (chi2, misfit, power)), strict=True)
    for most_dof, (usual, share, level) in zip((UNEQUAL_DOF, UNEQUAL_DOF, FEWEST), references, strict=True):
        marks = chi2 > chi2_limit(np.minimum(dof, most_dof)) * np.maximum(usual, 1)
        marks &= misfit > np.fmax(chi2_limit(UNEQUAL_DOF) * share, HARMLESS)
        is_worse |= marks
        is_brighter |= marks & (power > _OTHER_POWER * level)
    return [Verdict(is_worse, Reason.BAD_FIT), Verdict(is_brighter, Reason.INTERFERENCE)]


def _departures(values: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the departures from the neighbours' median, first in frequency and then in time.

    A band's edge rolls off, so a rise counts only against as many neighbours on one side as on the other.
    """
    for around, fewest in ((windows(values, REACH), FEWEST), (_in_time(values, times), 0)):
        fall = values + quantile(-around)
        rise = values - quantile(around + 0 * around[..., ::-1])
        change = np.where(fall < 0, fall, np.maximum(rise, 0))
        yield np.where((~np.isnan(around)).sum(axis=-1) >= fewest, change, 0)


def unlike_the_sky(solutions: Solutions, n_groups: int) -> Verdict:
    """Mark the solves that match the known sky far less than their neighbours, although their signal is as strong."""
    correlation = np.where(solutions.quality.solved, solutions.quality.sky_correlation, np.nan)
    power = solutions.evidence.power
    is_unlike = np.zeros(power.shape, bool)
    for change in _departures(correlation, solutions.quality.times):
        is_sudden = running_score(correlation, -change) > SIGMAS
        is_unlike |= is_sudden & falls_short(correlation, correlation - change, n_groups)
    is_as_strong = _OTHER_POWER * power > quantile(windows(power, REACH))
    return Verdict(is_unlike & is_as_strong, Reason.SKY_MISMATCH)


def without_the_sky(solutions: Solutions, n_groups: int) -> Verdict:
    """Mark the parts of a band whose phases rest on a known sky that shows only in other parts.

    Where the sky sets no more than the slopes, neighbouring channels help each other, and any match above the usual
    one of chance will do. In a sparse array each channel must show the sky beyond doubt, for all its free phases.
    """
    quality = solutions.quality
    correlation = np.where(quality.solved, quality.sky_correlation, np.nan)
    shows_somewhere = quantile(np.moveaxis(correlation, 0, -1), PEER) > least_correlation(n_groups)
    is_unseen = quantile(windows(correlation, REACH), PEER) < chance_correlation(n_groups)

    n_phases = quality.n_degeneracies[..., 1]
    is_sparse = n_phases > LATTICE_PHASES
    least = np.minimum(least_correlation(solutions.evidence.n_groups[is_sparse], n_phases[is_sparse] - 1), CLEAR_SKY)
    is_unseen[is_sparse] |= correlation[is_sparse] < least
    return Verdict(shows_somewhere & is_unseen & ~solutions.evidence.held, Reason.SKY_MISMATCH)


def _abrupt_part(values: np.ndarray) -> np.ndarray:
    """Return the running sum, along the channels, of those steps in the values that are unlike the steps near them."""
    channels = np.arange(len(values))[:, None, None]
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, channels), axis=0)
    steps = np.nan_to_num(np.diff(np.take_along_axis(values, latest, axis=0), axis=0, prepend=np.nan))
    return np.cumsum(steps * (running_score(values, np.abs(steps)) > SIGMAS), axis=0)


def outshone(solutions: Solutions) -> Verdict:
    """Mark the solves that are far brighter than any nearby ones that show the sky, and clearly less like it.

    A transmitter's band has sharp edges. Diffuse emission and coupling can be as bright, but rise smoothly.
    """
    correlation = solutions.quality.sky_correlation
    power = np.exp(_abrupt_part(np.log(np.where(solutions.evidence.power > 0, solutions.evidence.power, np.nan))))
    step = 1 + len(power) // (2 * _WIDE)
    clean = [np.where(correlation > CLEAR_SKY, values, np.nan) for values in (correlation, power)]
    usual, level = (quantile(windows(values, _WIDE, step=step)) for values in clean)
    return Verdict((correlation < usual - CLEAR_DIFFERENCE) & (power > _OUTSHINES * level), Reason.INTERFERENCE)


def amplitude_jumps(solutions: Solutions, n_groups: int) -> Verdict:
    """Mark the solves whose calibrated autocorrelations are unlike their neighbours'.

    A distant transmitter is as redundant as the sky. It passes into the gains' amplitude, and hardly into the autos.
    The unknown sky moves the amplitude too, and by more where the known sky is a small part of the whole.
    """
    quality = solutions.quality
    flux = np.log(np.where(quality.solved, solutions.evidence.system_flux, np.nan))
    # In weak data the level of the unknown sky flickers, and the amplitude with it.
    least = _JUMP * (1 + SIGMAS / solutions.evidence.power)
    least = np.fmax(least, SIGMAS * scale_error(quantile(windows(quality.sky_correlation, REACH)), n_groups))
    has_jumped = np.zeros(flux.shape, bool)
    for change in _departures(flux, quality.times):
        has_jumped |= (np.abs(change) > least) & (running_score(flux, np.abs(change)) > SIGMAS)
    return Verdict(has_jumped, Reason.AMPLITUDE_JUMP)


def _leaps(phasors: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return which (N_freq, N_ant) phases continue neither the channels below nor those above. Zero is a flag."""
    phasors = phasors * phasors[:, [np.count_nonzero(phasors, axis=0).argmax()]].conj()
    delays = ramps(delay_fitter(frequencies), phasors.T).T
    phasors = np.nan_to_num(phasors * np.exp(-1j * delays))
    totals = np.cumsum(np.pad(phasors, ((REACH + 1, REACH), (0, 0))), axis=0)
    below = totals[REACH : -REACH - 1] - totals[: -2 * REACH - 1]
    above = totals[2 * REACH + 1 :] - totals[REACH + 1 : -REACH]
    turns = np.where(np.abs([below, above]) > 1, unit(phasors * np.conj([below, above])), 0)
    turns *= unit(turns.sum(axis=2, keepdims=True)).conj()  # the reference antenna may be the one that leaps
    sizes = np.where(turns == 0, np.nan, np.abs(np.angle(turns)))
    leap = np.fmin(*sizes)
    scatter = quantile(sizes.reshape(-1, sizes.shape[2]).T) / 0.6745  # the median size of a Gaussian value
    return np.asarray(leap > np.maximum(_LEAP, SIGMAS * scatter))


def false_pointings(solutions: Solutions) -> Verdict:
    """Mark the gains whose phases the known sky sets, and sets unlike those of the neighbouring channels.

    A poor match of the sky may be best at a false pointing, which turns most antennas. In a sparse array the sky also
    sets the phases of single antennas. A leap that redundancy bears out is the antenna's own, and is kept.
    """
    quality = solutions.quality
    is_doubtful = quality.solved & (quality.sky_correlation < CLEAR_SKY) & ~solutions.evidence.held
    has_leapt = np.zeros(quality.reason.shape, bool)
    for time, feed in np.argwhere(is_doubtful.any(axis=0)):
        where = np.s_[:, :, time, feed]
        phasors = np.where(quality.reason[where] == Reason.SOLVED, unit(solutions.gains[where]), 0)
        has_leapt[where] = _leaps(phasors.T, quality.frequencies).T
    is_turned = has_leapt.sum(axis=0) > (1 - PEER) * (quality.reason == Reason.SOLVED).sum(axis=0)
    is_sparse = quality.n_degeneracies[..., 1] > LATTICE_PHASES
    return Verdict(is_doubtful & (is_turned | (has_leapt & is_sparse)), Reason.SKY_MISMATCH)


def among_bad_fits(solutions: Solutions, is_worse: np.ndarray) -> Verdict:
    """Mark the few solves that pass at a time when most defy redundancy, unless they are too good to be chance.

    `is_worse` marks the solves that `worse_fits` found.
    """
    quality = solutions.quality
    n_bad = ((quality.reason == Reason.BAD_FIT).any(axis=0) | is_worse).sum(axis=0)
    n_tried = (quality.n_evaluations > 0).sum(axis=0)
    is_sound = (quality.chi2 < NOISE_MARGIN) & (solutions.evidence.power > _SOUND_POWER)
    return Verdict((n_bad > MOST * n_tried) & ~is_sound, Reason.BAD_FIT)


def trimmed_to_fit(reason: np.ndarray) -> Verdict:
    """Mark the solves of a mostly spoiled time that fit only without some antennas, as small arrays can."""
    is_solved = reason == Reason.SOLVED
    is_working = is_solved.any(axis=(1, 2), keepdims=True)
    is_spoiled = is_working & (reason > Reason.EXCLUDED) & ~np.isin(reason, [Reason.WEAK_SIGNAL, Reason.CROSS_WIRED])
    is_mostly_spoiled = is_spoiled.sum(axis=(0, 1)) > is_solved.sum(axis=(0, 1))
    is_trimmed = (is_working & np.isin(reason, [Reason.DEAD, Reason.NON_REDUNDANT])).any(axis=0)
    return Verdict(is_solved & is_mostly_spoiled & is_trimmed, Reason.BAD_FIT)
