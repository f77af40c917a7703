"""Which antennas are dead, and which are not redundant with the others.

An antenna is a thing that lasts, so it is judged over the band. It is dropped from single channels only if it is far
worse there than elsewhere. Arrays are (N_freq, ..., N_ant), and NaN where nothing is known.
"""

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.windows import count, median, quantile
from corrcal.flags.record import Verdict
from corrcal.flags.statistics import HARMLESS, PEER, REACH, chi2_limit, the_worst
from corrcal.records.calibration import Solutions
from corrcal.records.fits import AntennaFits, Fits
from corrcal.records.reasons import Reason

_SILENT = 6.0  # squared signal-to-noise of an antenna's fitted visibilities: noise stays below it 19 times in 20
_WELL_BELOW = 1 / 4  # of a live antenna's power. A healthy one at the array's edge has more.
_QUIET = 0.1  # of a live antenna's power: the most that crosstalk gives a dead one
_NEARLY_ALL = 0.8  # of the band: an antenna that is dead in so much of it has only crosstalk in the rest

_FEWEST_JUDGED = 5  # antennas, for their median to be a healthy one's
_MOST_DROPPED = 1 / 3  # of them: beyond that the fault is the channel's or the array's
_SUSPECT = 0.1  # share of its signal unexplained, at which an antenna is tried out of the solve whatever the others do

# Dishes differ in a few parameters, such as their width. So nonredundancy is smooth from baseline to baseline, and
# however deep the data, its χ² scatters between channels as if it had only this many degrees of freedom.
UNEQUAL_DOF = 20


def significance(antennas: AntennaFits) -> np.ndarray:
    """Return each antenna's (N_freq, N_ant) squared signal over the scatter about it.

    It is NaN for an antenna that has plenty of power, and merely does not fit.
    """
    unexplained = np.fmax(_SILENT, _QUIET * quantile(antennas.signal / antennas.dof, PEER))[..., None]
    return np.where(antennas.chi2 > unexplained, np.nan, antennas.signal / np.fmax(antennas.chi2, 1))


def _is_silent(signal: np.ndarray, peer: np.ndarray) -> np.ndarray:
    return np.asarray((signal < _SILENT) & (_WELL_BELOW * peer > _SILENT))


def dead_in_the_band(signal: np.ndarray) -> Verdict:
    """Mark the (N_ant,) antennas that show no signal in most of these channels, from their `significance`."""
    signal = quantile(signal.T)
    return Verdict(_is_silent(signal, quantile(signal, PEER)), Reason.DEAD)


def dead(signal: np.ndarray) -> Verdict:
    """Mark the antennas whose `significance` is that of noise, where the others' is far above it.

    In one channel the others must be a hundred times above the noise. In a run of channels a quarter of that will do.
    """
    peer = quantile(signal, PEER)[..., None]
    reach = REACH // 2 + 1
    is_faint = signal < np.minimum(2 * chi2_limit(2), 2 * _WELL_BELOW * peer)
    in_a_run = is_faint & (2 * count(_is_silent(signal, peer), reach) > count(~np.isnan(signal), reach))
    is_alone = (signal < _WELL_BELOW**2 * peer) & (_WELL_BELOW**2 * peer > _SILENT)
    return Verdict(is_faint & (is_alone | (count(in_a_run, reach // 2) > 0)), Reason.DEAD)


def array_chi2(fits: Fits, groups: Groups) -> np.ndarray:
    """Return each channel's χ²/DoF from its median baseline, which a few faulty antennas hardly move."""
    sizes = groups.sizes[groups.index]
    some = np.flatnonzero(sizes > 1)
    some = some[:: 1 + len(some) // len(groups.positions) // UNEQUAL_DOF]
    if not len(some):
        return np.ones(len(fits.fitted))
    chi2 = fits.assessments.baseline_chi2[:, some] * (sizes / np.maximum(sizes - 1, 1))[some]
    return np.nan_to_num(median(np.where(chi2 > 0, chi2, np.nan)) / np.log(4), nan=1.0)  # ln 4 is the median for noise


def suspicion(
    antennas: AntennaFits, typical: np.ndarray, of_the_array: np.ndarray, threshold: float, on_trial: bool = False
) -> np.ndarray:
    """Return each antenna's (N_freq, N_ant) χ² over the most that a healthy one has, in a band of these channels.

    `typical` is the (N_freq,) χ²/DoF of the median antenna, and `of_the_array` shows the array's own nonredundancy.
    `threshold` is the value of --antenna-threshold. Half of an antenna's nonredundancy is its own, and in the worst
    case that comes from one parameter. So the limit is that of one degree of freedom.

    A faulty antenna makes the whole array look unequal while it is in the solve. So a lower limit first picks the
    suspects to put `on_trial`, and they are judged once the others have been solved without them.
    """
    power = antennas.signal / antennas.dof
    unequal = (1 + chi2_limit(1)) / 2 * (of_the_array[:, None] - 1)
    unequal = np.clip(unequal, HARMLESS * power, _SUSPECT * power if on_trial else power)
    n_channels = np.count_nonzero(~np.isnan(typical))
    by_chance = np.maximum(threshold, chi2_limit(antennas.dof * n_channels)) * typical[:, None]
    return np.asarray(antennas.chi2 / np.maximum(by_chance, 1 + unequal))


def typical_chi2(antennas: AntennaFits) -> np.ndarray:
    """Return each channel's χ²/DoF of the median antenna, or NaN if too few are solved to judge any.

    Where the noise is overstated, an antenna that merely fits it is not to blame.
    """
    enough = (~np.isnan(antennas.chi2)).sum(axis=1) >= _FEWEST_JUDGED
    return np.where(enough, np.maximum(quantile(antennas.chi2), 1 / 2), np.nan)


def _lasting(suspicion: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Mark an antenna whose `usual` suspicion is over 1, in all but the channels where it is clearly better."""
    return np.asarray((usual > 1) & (suspicion > np.minimum(usual / chi2_limit(UNEQUAL_DOF), 1)))


def non_redundant_in_the_band(suspicion: np.ndarray) -> np.ndarray:
    """Return (N_ant,) marks on the antennas whose (N_freq, N_ant) `suspicion` is too high in most channels."""
    return np.asarray(quantile(suspicion.T) > 1)


def non_redundant(antennas: AntennaFits, typical: np.ndarray, suspicion: np.ndarray) -> Verdict:
    """Mark the antennas whose (N_freq, N_ant) `suspicion` is too high over the band, or far too high in a channel."""
    usual = quantile(suspicion.T)
    is_local = suspicion > np.maximum(usual * chi2_limit(UNEQUAL_DOF), 1)
    is_local &= antennas.chi2 > chi2_limit(antennas.dof) * typical[:, None]
    return Verdict(_lasting(suspicion, usual) | is_local, Reason.NON_REDUNDANT)


def first_to_go(accused: np.ndarray, chi2: np.ndarray, dropped: np.ndarray) -> Verdict:
    """Mark those of the non-redundant antennas that leave the solve now. `dropped` has the earlier reasons."""
    n_left = (~np.isnan(chi2)).sum(axis=-1)
    n_gone = (dropped == Reason.NON_REDUNDANT).sum(axis=-1)
    has_room = n_gone < _MOST_DROPPED * (n_left + n_gone)
    return Verdict(the_worst(accused, chi2) & has_room[..., None], Reason.NON_REDUNDANT)


def over_the_window(solutions: Solutions) -> list[Verdict]:
    """Judge the antennas again, now that all the channels and some neighbouring times are in view."""
    signal = np.moveaxis(solutions.evidence.significance, 0, -1)
    peer = quantile(signal, PEER)[..., None]
    is_dead = dead(signal).mask
    can_tell = (_WELL_BELOW * peer > _SILENT) & ~np.isnan(signal)
    is_dead |= (is_dead & can_tell).sum(axis=0) > _NEARLY_ALL * can_tell.sum(axis=0)

    suspicion = solutions.evidence.suspicion
    n_antennas, _, _, n_feeds = suspicion.shape
    usual = quantile(np.moveaxis(suspicion, -1, 1).reshape(n_antennas, n_feeds, -1))
    return [
        Verdict(np.moveaxis(is_dead, -1, 0), Reason.DEAD),
        Verdict(_lasting(suspicion, usual[:, None, None]), Reason.NON_REDUNDANT),
    ]
