"""Solves that only the neighbouring channels and times show to be wrong. Arrays are (N_freq, N_times, N_feeds)."""

from collections.abc import Iterator

import numpy as np

from corrcal.model.excess import chance_correlation
from corrcal.model.quality import Reason, Solutions
from corrcal.model.windows import quantile, windows

_MOSTLY_BAD = 0.6  # where this share of channels defy redundancy, the few that pass do so by chance
_SOUND_CHI2, _SOUND_POWER = 1.5, 20.0  # unless they fit the noise with signal to spare, which chance cannot do

_NEAR, _WIDE, _WIDE_STEP = 7, 64, 4  # channels on each side: for a narrow transmitter, and for a television channel
TIMES_IN_VIEW, _SOON = 3, 600 / 86400  # integrations on each side, and days: in ten minutes the sky hardly changes
_FAR_ABOVE = 3.0  # times the neighbours' χ²/DoF: that of real antennas changes by a tenth from channel to channel
_FAR_ABOVE_WIDE, _CLEAN = 10.0, 0.25  # the same across the wide window, against its lower quartile
_SCATTER = 12.0  # over √DoF: eight standard deviations of χ²/DoF
_BRIGHTER = 1.2  # times the neighbours' power: then the cause is interference

_JUMP, _JUMP_SIGMAS = 0.3, 6.0  # in the log of the calibrated autocorrelation, which is 15% in gain; and in its scatter
_WEAK = 5.0  # power over the noise's below which the sky model's level flickers, and these limits double
_FEWEST = 3  # channels, for a median to tell which is the odd one

_GOOD_CORRELATION = 0.6  # the neighbours' median must reach this before the known sky can judge a solve
_ASTRAY, _OVER_CHANCE = 0.5, 1.2  # a solve under half the band's median, and hardly above chance, points elsewhere
_DROP, _DROP_SIGMAS = 0.15, 6.0  # a sudden fall of the correlation, and in its scatter: something else is in the sky
_CLEAR_SKY, _LESS_LIKE, _OUTSHINES = 0.8, 0.8, 4.0  # a transmitter twice as strong as the sky does both
_AS_STRONG = 0.8  # of the neighbours' power: in a weaker channel, noise explains the fall


def _in_time(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    soon = np.abs(windows(times, TIMES_IN_VIEW) - times[:, None]) <= _SOON
    return np.where(soon[:, None], windows(values, TIMES_IN_VIEW, axis=1), np.nan)


def _references(values: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
    yield quantile(windows(values, _NEAR))
    yield quantile(_in_time(values, times))
    yield quantile(windows(values, _WIDE, step=_WIDE_STEP), _CLEAN)


def _far_worse(solutions: Solutions) -> tuple[np.ndarray, np.ndarray]:
    """Return marks on the solves that fit far worse than their neighbours, and on those that are brighter as well.

    The χ² must be far higher both in itself and as a share of the signal.
    """
    quality = solutions.quality
    power = solutions.evidence.power
    chi2 = np.where(quality.degrees_of_freedom >= 1, quality.chi2, np.nan)
    misfit = np.maximum(chi2 - 1, 0) / power
    chance = 1 + _SCATTER / np.sqrt(quality.degrees_of_freedom + 1)
    worse, brighter = np.zeros((2, *chi2.shape), bool)
    references = zip(*(_references(values, quality.times) for values in (chi2, misfit, power)), strict=True)
    for factor, (usual, share, level) in zip((_FAR_ABOVE, _FAR_ABOVE, _FAR_ABOVE_WIDE), references, strict=True):
        marks = (chi2 > np.maximum(factor, chance) * np.maximum(usual, 1)) & ~(misfit <= _FAR_ABOVE * share)
        worse = worse | marks
        brighter = brighter | (marks & (power > _BRIGHTER * level))
    return worse, brighter


def _departures(values: np.ndarray, times: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the departures from the neighbours' median in frequency and in time, with the scatter between channels.

    A band's edge rolls off, so a rise counts only against as many neighbours on one side as on the other.
    """
    steps = np.abs(np.diff(values, axis=0, append=np.nan))
    scatter = np.nan_to_num(quantile(windows(steps, 2 * _NEAR)))
    for around, fewest in ((windows(values, _NEAR), _FEWEST), (_in_time(values, times), 0)):
        fall = values + quantile(-around)
        rise = values - quantile(around + 0 * around[..., ::-1])
        change = np.where(fall < 0, fall, np.maximum(rise, 0))
        yield np.where((~np.isnan(around)).sum(axis=-1) >= fewest, change, 0), scatter


def _leeway(solutions: Solutions) -> np.ndarray:
    return 1 + _WEAK / solutions.evidence.power


def _unlike_the_sky(solutions: Solutions, n_groups: int) -> np.ndarray:
    correlation = np.where(solutions.quality.solved, solutions.quality.sky_correlation, np.nan)
    typical = quantile(np.moveaxis(correlation, 0, -1))
    marks = (typical > _GOOD_CORRELATION) & (
        correlation < np.minimum(_ASTRAY * typical, _OVER_CHANCE * chance_correlation(n_groups))
    )
    marks &= ~solutions.evidence.held
    power = solutions.evidence.power
    as_strong = power > _AS_STRONG * quantile(windows(power, _NEAR))
    for change, scatter in _departures(correlation, solutions.quality.times):
        marks |= (
            as_strong
            & (correlation - change > _GOOD_CORRELATION)
            & (-change > np.maximum(_DROP * _leeway(solutions), _DROP_SIGMAS * scatter))
        )
    return marks


def _outshone(solutions: Solutions) -> np.ndarray:
    """Return marks on the solves that are far brighter than nearby ones which show the sky, and far less like it.

    That holds however few of the nearby solves show the sky.
    """
    correlation = solutions.quality.sky_correlation
    power = solutions.evidence.power
    step = 1 + len(power) // (2 * _WIDE)
    clean = [np.where(correlation > _CLEAR_SKY, values, np.nan) for values in (correlation, power)]
    usual, level = (quantile(windows(values, _WIDE, step=step)) for values in clean)
    return (correlation < _LESS_LIKE * usual) & (power > _OUTSHINES * level)


def _fitted_by_chance(reason: np.ndarray) -> np.ndarray:
    """Return marks on the solves of a mostly spoiled time that fit only without some antennas, as small arrays can."""
    working = (reason == Reason.SOLVED).any(axis=(1, 2), keepdims=True)
    spoiled = working & (reason > Reason.EXCLUDED) & (reason != Reason.WEAK_SIGNAL) & (reason != Reason.CROSS_WIRED)
    mostly = spoiled.sum(axis=(0, 1)) > (reason == Reason.SOLVED).sum(axis=(0, 1))
    return mostly & (working & ((reason == Reason.DEAD) | (reason == Reason.NON_REDUNDANT))).any(axis=0)


def against_neighbours(solutions: Solutions, n_groups: int) -> Solutions:
    """Return the solutions with those solves flagged whose χ², sky or amplitude is unlike that of their neighbours.

    `n_groups` is the number of redundant groups, which sets the correlation that a wrong sky reaches by chance.
    """
    quality = solutions.quality
    worse, brighter = _far_worse(solutions)
    n_bad = ((quality.reason == Reason.BAD_FIT).any(axis=0) | worse).sum(axis=0)
    n_tried = (quality.n_evaluations > 0).sum(axis=0)
    by_chance = (n_bad > _MOSTLY_BAD * n_tried) & ~(
        (quality.chi2 < _SOUND_CHI2) & (solutions.evidence.power > _SOUND_POWER)
    )
    solutions = solutions.flagging(brighter | _outshone(solutions), Reason.INTERFERENCE)
    solutions = solutions.flagging(worse | by_chance, Reason.BAD_FIT)
    solutions = solutions.flagging(_unlike_the_sky(solutions, n_groups), Reason.SKY_MISMATCH)
    # A distant transmitter is as redundant as the sky. It passes into the gains' amplitude, and hardly into the autos.
    flux = np.log(np.where(solutions.quality.solved, solutions.evidence.system_flux, np.nan))
    for change, scatter in _departures(flux, quality.times):
        solutions = solutions.flagging(
            np.abs(change) > np.maximum(_JUMP * _leeway(solutions), _JUMP_SIGMAS * scatter), Reason.AMPLITUDE_JUMP
        )
    return solutions.flagging(_fitted_by_chance(solutions.quality.reason), Reason.BAD_FIT)
