"""Why an antenna is dropped in a channel: it is dead there, or it is not redundant with the others.

A verdict rests on that channel and its nearest neighbours, so that it does not depend on where blocks fall. Arrays
are (N_freq, ..., N_ant), and NaN where nothing is known.
"""

import numpy as np

from corrcal.model.fits import AntennaFits, Fits
from corrcal.model.groups import Groups
from corrcal.model.quality import Reason, Solutions
from corrcal.model.windows import count, median, quantile

ANTENNA_ROUNDS = 8  # each round drops all that are near the worst, so few are needed
_REACH = 4  # channels on each side: a majority of nine is seldom chance, and follows a fault's edge exactly

_DEAD = 6.0  # squared signal-to-noise of an antenna's fitted visibilities; noise alone has a median of 1.4
_ALIVE = 4 * _DEAD  # far enough above that a weak sky does not split healthy antennas into two kinds
_PEER = 0.75  # the quantile that stands for a live antenna, so that an array with most of them dead is still solved
_NOISE_CEILING = 20.0  # noise alone exceeds this once in 20,000
_FAR_BELOW = 1 / 16  # of a live antenna's: a healthy one never falls so low by chance
_WELL_BELOW = 1 / 2  # the same, where the neighbouring channels have shown the fault already
_ALL_BUT = 0.95  # dead or faint in this share of the band: what shows in the rest is interference
_QUIET = 0.1  # of a live antenna's power: the most that crosstalk gives a dead one
_MOSTLY, _FAINT = 0.6, 0.25  # dead in this share of the band, and this faint elsewhere: what it has is crosstalk

_FEWEST_JUDGED = 5  # antennas, for their median to be a healthy one's
_MOST_DROPPED = 1 / 3  # of them: beyond that the fault is the channel's or the array's
_LEAST_MEDIAN = 0.5  # χ²/DoF: where the noise is overstated, an antenna that fits it is not to blame
_SCATTER = 12.0  # over √DoF: eight standard deviations of χ²/DoF
_UNEQUAL = 18.0  # times the array's own excess χ²: beams that scatter give a few healthy dishes up to this
_ARRAY_UNEQUAL, _SLIGHT = 1.3, 0.04**2  # above this χ²/DoF, so small a share of the signal is in the error bars instead
_FAULT = 0.1  # share of the signal unexplained, which no difference between healthy dishes gives
_OF_THE_WORST = 0.7  # one bad antenna raises the χ² of all its partners, so only the worst go in each round
_BORDERLINE = 0.6  # of the limit: a channel that fits better is sound, whatever its neighbours show
_HOPELESS = 2.0  # times the limit: left out, an antenna's χ² is up to this much higher than in a solve


def significance(antennas: AntennaFits) -> np.ndarray:
    """Return each antenna's (N_freq, N_ant) squared signal over the scatter about it.

    It is NaN for an antenna that has plenty of power, and merely does not fit.
    """
    unexplained = np.fmax(_DEAD, _QUIET * quantile(antennas.signal / antennas.dof, _PEER))[..., None]
    return np.where(antennas.chi2 > unexplained, np.nan, antennas.signal / np.fmax(antennas.chi2, 1))


def _array_level(baseline_chi2: np.ndarray, groups: Groups) -> np.ndarray:
    """Return each channel's χ²/DoF from its median baseline, which a few faulty antennas hardly move."""
    sizes = groups.sizes[groups.index]
    used = (baseline_chi2 > 0) & (sizes > 1)
    levels = median(np.where(used, baseline_chi2 * (sizes / np.maximum(sizes - 1, 1)).astype(np.float32), np.nan))
    return np.where(used.any(axis=1), levels / np.log(4), 1.0)  # ln 4 is the median for noise


def suspicion(
    antennas: AntennaFits, solved: AntennaFits, fits: Fits, groups: Groups, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each antenna's χ² over the most that a healthy one has, beside those that were `solved`.

    Both arrays are (N_freq, N_ant), and `threshold` is the value of --antenna-threshold.
    The first array is for a window of channels, and the second for a channel alone, whose χ² scatters more.
    """
    enough = (~np.isnan(solved.chi2)).sum(axis=1, keepdims=True) >= _FEWEST_JUDGED
    typical = np.where(enough, np.maximum(quantile(solved.chi2)[:, None], _LEAST_MEDIAN), np.nan)
    limit = threshold * typical
    accusing = np.flatnonzero((antennas.chi2 > limit).any(axis=1))
    if len(accusing):
        level = _array_level(fits.assessments.baseline_chi2[accusing], groups)
        power = fits.assessments.power[accusing]
        unequal = np.clip(_UNEQUAL * (level - 1), _SLIGHT * power * (level > _ARRAY_UNEQUAL), _FAULT * power)
        limit[accusing, 0] = np.maximum(limit[accusing, 0], 1 + unequal)

    def over_the_limit(dof: np.ndarray) -> np.ndarray:
        return np.asarray(antennas.chi2 / np.maximum(limit, typical * (1 + _SCATTER / np.sqrt(dof + 1))))

    n_in_a_window = min(np.count_nonzero(fits.fitted), 2 * _REACH + 1)
    return over_the_limit(antennas.dof * n_in_a_window), over_the_limit(antennas.dof)


def _most(marked: np.ndarray, values: np.ndarray) -> np.ndarray:
    return 2 * count(marked, _REACH) > count(~np.isnan(values), _REACH)


def dead(signal: np.ndarray) -> np.ndarray:
    """Return marks on the antennas that show no signal where many do, from their (N_freq, ..., N_ant) significance."""
    peer = np.broadcast_to(quantile(signal, _PEER)[..., None], signal.shape)
    in_a_run = _most((signal < _DEAD) & (peer > _ALIVE), signal) & (signal < _WELL_BELOW * peer)
    at_its_edge = (count(in_a_run, _REACH // 2) > 0) & (signal < np.minimum(_NOISE_CEILING, _WELL_BELOW * peer))
    alone = (signal < np.minimum(_NOISE_CEILING, _FAR_BELOW * peer)) & (_FAR_BELOW * peer > _DEAD)
    return in_a_run | at_its_edge | alone


def non_redundant(together: np.ndarray) -> np.ndarray:
    """Return marks on the antennas whose (N_freq, ..., N_ant) suspicion is above 1 in most nearby channels."""
    return _most(together > 1, together) & (together > _BORDERLINE)


def _only_the_worst(accused: np.ndarray, chi2: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    n_left = (~np.isnan(chi2)).sum(axis=-1)
    n_gone = (dropped == Reason.NON_REDUNDANT).sum(axis=-1)
    worst = np.where(accused, chi2, 0).max(axis=-1, keepdims=True)
    return accused & (chi2 > _OF_THE_WORST * worst) & (n_gone < _MOST_DROPPED * (n_left + n_gone))[..., None]


def _reasons(is_dead: np.ndarray, is_unlike: np.ndarray) -> np.ndarray:
    return np.where(is_dead, Reason.DEAD, is_unlike * Reason.NON_REDUNDANT).astype(np.uint8)


def to_drop(
    signal: np.ndarray, together: np.ndarray, alone: np.ndarray, chi2: np.ndarray, dropped: np.ndarray
) -> np.ndarray:
    """Return the `Reason` for each antenna that should leave a channel's solve in this round, and zero for the others.

    All arrays are (N_freq, N_ant). `signal` comes from `significance`, and `together` and `alone` from `suspicion`.
    `chi2` is per degree of freedom, and `dropped` holds the reasons of the earlier rounds.
    """
    accused = (non_redundant(together) | (alone > 1)) & (dropped == 0)
    return _reasons(dead(signal) & (dropped == 0), _only_the_worst(accused, chi2, dropped))


def suspects(signal: np.ndarray, together: np.ndarray, chi2: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """Return (N_ant,) reasons to leave antennas out of a block's cold start, from their medians over a few channels.

    The arguments are as in `to_drop`, but `dropped` is (N_ant,).
    """
    signal, together, chi2 = (quantile(values.T) for values in (signal, together, chi2))
    is_dead = (signal < _DEAD) & (quantile(signal, _PEER) > _ALIVE)
    return _reasons(is_dead, _only_the_worst(together > 1, chi2, dropped) & ~is_dead.any())


def still_out(signal: np.ndarray, together: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """Return each channel's reason to keep out an antenna that was left out of the start, or zero if it looks sound.

    The arguments and the result are (N_freq, N_ant), as in `to_drop`.
    """
    reasons = _reasons(dead(signal), together >= _HOPELESS)
    return np.where(np.isnan(together) & (reasons == 0), dropped, reasons * (dropped != 0))


def across_blocks(solutions: Solutions) -> Solutions:
    """Return the solutions with dead and non-redundant antennas flagged, now that the whole band is in view."""
    signal = np.moveaxis(solutions.evidence.significance, 0, -1)
    together = np.moveaxis(solutions.evidence.suspicion, 0, -1)
    is_dead = dead(signal)
    peer = quantile(signal, _PEER)[..., None]
    telling = (peer > _ALIVE) & ~np.isnan(signal)
    faint = is_dead | ~(telling & (signal > _FAINT * peer))
    n_telling = np.maximum(telling.sum(axis=0), 1)
    dead_share = (is_dead & telling).sum(axis=0) / n_telling
    faint_share = (faint & telling).sum(axis=0) / n_telling
    is_dead |= (dead_share > _MOSTLY) & (faint | (faint_share > _ALL_BUT))
    solutions = solutions.flagging(np.moveaxis(is_dead, -1, 0), Reason.DEAD)
    return solutions.flagging(np.moveaxis(non_redundant(together), -1, 0), Reason.NON_REDUNDANT)
