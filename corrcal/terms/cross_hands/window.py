"""Changing a window's final gains so that they calibrate the cross-hands too.

Each channel's measurement is the ratio g_y / g_x that the antennas should have. That depends on no choice of the free
phases, so it still holds after the phase reference and the joint solve have changed the gains.
The tie changes only phases that redundancy leaves free, so the parallel hands stay exactly as redundant as they were.
If the leakage is wanted, the gains then also lose the part of it that they had absorbed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrcal.array.continuation import continue_phases, overall_phase
from corrcal.array.delays import unit
from corrcal.array.groups import Groups
from corrcal.flags import cross_hands as rules
from corrcal.flags.record import Flags, Verdict
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason
from corrcal.terms.cross_hands import branches, steps
from corrcal.terms.cross_hands.branches import SignAnchor
from corrcal.terms.cross_hands.curves import fit_curves
from corrcal.terms.cross_hands.model import slope_patterns
from corrcal.terms.cross_hands.slopes import best_slopes, slopes_in
from corrcal.terms.cross_hands.solution import Solution

# What the smooth curves expect, as an rms. These matter only where the data say little.
_PHASE_SIZE, _PHASE_DRIFT = 0.3, 0.1  # radians
_LEAKAGE_SIZE = 0.05


class WindowSettings(NamedTuple):
    groups: Groups
    reference: int  # the index of the antenna whose first feed has zero phase
    smooth: bool
    intervals: np.ndarray  # (N_times,) the number of each time's solution interval


def _with_steady_mean(ratio: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return (N_ant, N_freq, N_times) phase factors, each solve turned so that their mean continues its neighbours'.

    The phase between the feeds is smooth when it is measured from that mean.
    Measured from the reference antenna, it would have that antenna's noise, delay and reflections.
    """
    phasors = np.ascontiguousarray(ratio.T)
    solved = np.asarray(phasors.any(axis=2))
    places = frequencies / np.abs(np.diff(frequencies)).min(initial=np.inf)
    continue_phases(overall_phase(len(ratio)), phasors, solved, np.zeros_like(solved), places)
    return phasors.T


class _Phase(NamedTuple):
    """The phase between the feeds. The arrays are (N_freq, N_times)."""

    value: np.ndarray
    variance: np.ndarray
    is_seen: np.ndarray  # (N_freq,) whether the cross-hands stand out from the noise
    branch: np.ndarray  # 1 where a channel's own measurement has this sign of Stokes U, and −1 where it has the other


def _best_phase(measured: np.ndarray, variance: np.ndarray, frequencies: np.ndarray, smooth: bool) -> _Phase:
    """`variance` is (N_freq, N_times, 2). Its second part is shared between channels, and does not average down."""
    total = variance.sum(axis=2)
    guide = branches.guide_through(measured, total, frequencies, rules.SEEN)
    is_seen = guide.significance >= rules.SEEN
    departure = measured - guide.phase[:, None]
    nearest = np.angle(np.exp(2j * departure)) / 2
    values = guide.phase[:, None] + nearest
    noise = np.where(is_seen[:, None], total, np.inf)
    curve = fit_curves(values[None], noise[None], frequencies, _PHASE_SIZE, _PHASE_DRIFT)
    (phase,), (own_variance,) = curve.estimate(smooth, follows_outliers=False)
    weight = 1 / total
    shared = np.where(weight > 0, variance[..., 1], 0) * weight
    sums = [branches.pooled_over_channels(terms.sum(axis=1), frequencies) for terms in (shared, weight)]
    from_leakage = sums[0] / np.maximum(sums[1], 1e-300)
    return _Phase(
        phase, own_variance + from_leakage[:, None], is_seen, np.sign(np.cos(measured - phase)) * (weight > 0)
    )


def _of_the_interval(values: np.ndarray, intervals: np.ndarray, has_gains: np.ndarray) -> np.ndarray:
    """Give all the times of an interval, on the last axis, the values of the middle one that has gains."""
    places = np.arange(len(intervals))
    for interval in np.unique(intervals):
        times = np.flatnonzero((intervals == interval) & has_gains)
        if len(times):
            places[intervals == interval] = times[len(times) // 2]
    return values[..., places]


def _with_leakage(solutions: Solutions, measured_ratio: np.ndarray, settings: WindowSettings) -> Solutions:
    """Return the solutions with their leakage, which is NaN where it is not solved.

    The gains lose the part of the leakage that they had absorbed, or it would be removed twice.
    """
    quality = solutions.quality
    solution = solutions.of(Solution)
    is_solved = (measured_ratio != 0) & solution.solved

    def best(values: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
        """Return the estimates and variances of (N_ant, N_freq, N_times, 2) measurements."""
        values, errors = (np.moveaxis(array, -1, 0) for array in (values, errors))
        series = -1, *values.shape[2:]
        noise = np.where(is_solved, errors**2, np.inf)
        curves = fit_curves(values.reshape(series), noise.reshape(series), quality.frequencies, _LEAKAGE_SIZE)
        has_gains = np.asarray(is_solved.any(axis=(0, 1)))
        results = (_of_the_interval(array, settings.intervals, has_gains) for array in curves.estimate(settings.smooth))
        return [np.moveaxis(array.reshape(values.shape), 0, -1) for array in results]

    # The share of one raw voltage that is in the other, such as d_x g_x / g_y, is what the data measure.
    change = solutions.gains[..., 1] / solutions.gains[..., 0] / np.where(is_solved, measured_ratio, 1)
    factors = np.stack([change, 1 / change], axis=-1)
    leakage, variance = best(solution.feed_leakage * factors, solution.feed_leakage_error * np.abs(factors))
    has_gains = (quality.reason == Reason.SOLVED).all(axis=3) & solution.solved
    is_good = (has_gains & rules.is_leakage_known(variance).all(axis=3))[..., None]

    share = solution.absorbed_share
    typical_share = np.sqrt(np.mean(np.abs(share[is_solved]) ** 2)) if is_solved.any() else 0.0
    absorbed = best(solution.feed_leakage * share, solution.feed_leakage_error * typical_share)[0]
    # Smooth gains must change smoothly, and so in flagged channels too.
    absorbed *= _has_value(solutions) if settings.smooth else is_good
    absorbed -= 1j * absorbed[settings.reference, :, :, :1].imag * _has_value(solutions)
    gains = solutions.gains * np.exp(-absorbed)
    solution = replace(
        solution,
        feed_leakage=np.where(is_good, leakage, np.nan).astype(np.complex64),
        feed_leakage_error=np.where(is_good, np.sqrt(variance), np.nan).astype(np.float32),
    )
    return replace(solutions.with_term(solution), gains=gains)


def _first_feeds_share(solutions: Solutions) -> np.ndarray:
    """Return the (N_freq, N_times) share of the slopes' difference by which the first feed moves.

    Where the sky points both feeds they meet half way, which averages their errors.
    Otherwise the feed that is pointed stays, or else the first.
    """
    is_pointed = np.isfinite(solutions.quality.sky_correlation)
    return np.asarray(is_pointed[..., 1] * (1 - 0.5 * is_pointed[..., 0]))


class _Tie(NamedTuple):
    """The change of g_y / g_x that calibrates the cross-hands. The arrays end with the axes (N_freq, N_times)."""

    tilt: np.ndarray  # radians for each antenna, from the slopes
    turn: np.ndarray  # radians for all antennas alike
    error: np.ndarray  # of an antenna's phase, in radians
    reason: np.ndarray
    sign_is_known: np.ndarray


def _with_signs(
    tie: _Tie, phase: _Phase, continued: np.ndarray, solutions: Solutions, before: SignAnchor | None, n_groups: int
) -> _Tie:
    """Return the tie with the sign of Stokes U chosen.

    `continued` holds the phase factors of g_y / g_x after the tie's tilt, less their jumps since the times `before`.
    """
    frequencies = solutions.quality.frequencies
    turn = tie.turn.copy()
    reason = tie.reason.copy()
    sign_is_known = tie.sign_is_known.copy()
    agreement = np.nan_to_num(solutions.of(Solution).cross_agreement) * np.abs(phase.branch[..., None])
    agreement[..., 0] *= phase.branch
    for channels in branches.stretches(phase.is_seen, frequencies):
        ratio = continued[:, channels] * np.exp(1j * turn[channels]) * (reason[channels] == Reason.SOLVED)
        earlier = before and SignAnchor(before.ratio[:, channels], before.is_known[channels])
        choice = branches.choose_signs(ratio, agreement[channels], frequencies[channels], earlier, n_groups)
        turn[channels] += np.pi * (choice.signs < 0)[:, None]
        sign_is_known[channels] = choice.is_known
        reason[channels] = Flags(reason[channels]).add(Verdict(choice.is_refuted, Reason.SKY_MISMATCH)).reason
    return tie._replace(turn=turn, reason=reason, sign_is_known=sign_is_known)


def _find_tie(
    solutions: Solutions, measured_ratio: np.ndarray, settings: WindowSettings, before: SignAnchor | None
) -> tuple[_Tie, np.ndarray]:
    """Return the best tie, and (N_freq,) marks on the channels in which the cross-hands stand out from the noise."""
    quality = solutions.quality
    solution = solutions.of(Solution)
    frequencies = quality.frequencies
    groups = settings.groups
    ratio = unit(solutions.gains[..., 1] * solutions.gains[..., 0].conj()) * _has_value(solutions).all(axis=3)
    wanted = unit(measured_ratio)
    variance = np.where(np.asarray(wanted.any(axis=0))[..., None], solution.cross_phase_variance, np.inf)
    variance = np.nan_to_num(variance, nan=np.inf, posinf=np.inf)
    has_data = (quality.reason == Reason.SOLVED).all(axis=3).any(axis=0) & np.isfinite(variance).any()

    both_pointed = np.isfinite(quality.sky_correlation).all(axis=2)
    measured_slopes = slopes_in(wanted * ratio.conj(), both_pointed, frequencies, groups)
    untied = rules.why_untied(measured_slopes, quality)
    measured_slopes[:, untied != Reason.SOLVED] = np.nan
    variance[untied != Reason.SOLVED] = np.inf
    slopes, slope_variance = best_slopes(measured_slopes, solution.slope_variance, frequencies, settings.smooth)
    tilt = np.einsum("sa,sft->aft", slope_patterns(groups), slopes)

    tilted = ratio * np.exp(1j * tilt)
    steady = _with_steady_mean(tilted, frequencies)
    measured = np.angle((wanted * steady.conj()).sum(axis=0))
    jumps = np.cumsum(steps.jumps_in_time(solution.cross_step), axis=1)
    signatures = solution.cross_signature * (np.exp(1j * (jumps - measured)) * np.isfinite(variance[..., 0]))[..., None]
    sudden = steps.along_the_band(signatures, frequencies)[:, None] + jumps
    phase = _best_phase(measured - sudden, variance, frequencies, settings.smooth)
    turn = np.angle((steady * tilted.conj()).sum(axis=0)) + sudden + phase.value
    error = np.sqrt(phase.variance + slope_variance)
    reason = rules.reasons(np.asarray(has_data), phase.is_seen, error, untied)
    tie = _Tie(tilt, turn, error, reason, np.zeros(turn.shape, bool))
    continued = tilted * np.exp(-1j * jumps)
    return _with_signs(tie, phase, continued, solutions, before, len(groups.sizes)), phase.is_seen


def _has_value(solutions: Solutions) -> np.ndarray:
    """Return marks on the gains that mean something. A flagged gain is 1, unless the joint solve filled it."""
    return np.asarray((solutions.quality.reason == Reason.SOLVED) | (solutions.gains != 1))


def _with_tie(solutions: Solutions, tie: _Tie, is_seen: np.ndarray, settings: WindowSettings) -> Solutions:
    """Return the solutions with their gains changed, and with the record of that. The reference's x gain stays."""
    quality = solutions.quality
    has_gains = np.asarray((quality.reason == Reason.SOLVED).all(axis=3).any(axis=(0, 1)))
    tie = _Tie(*(_of_the_interval(values, settings.intervals, has_gains) for values in tie))
    share = _of_the_interval(_first_feeds_share(solutions), settings.intervals, has_gains)
    is_tied = tie.reason == Reason.SOLVED
    # Other programs do not flag the cross-hands, so they get the best phase even where it is too rough to vouch for.
    is_tilted = is_tied | ((tie.reason == Reason.WEAK_SIGNAL) & is_seen[:, None])
    if settings.smooth and is_tied.any():
        # Slopes that changed in some channels alone would no longer be smooth.
        is_tilted = np.ones_like(is_tied)
        share = np.full(share.shape, np.median(share[is_tied]))
    turn = np.angle(np.exp(1j * (tie.turn + tie.tilt[settings.reference])))
    tilt = (tie.tilt - tie.tilt[settings.reference]) * is_tilted
    is_turned = is_tilted & is_seen[:, None]
    changes = np.stack([-share * tilt, (1 - share) * tilt + turn * is_turned], axis=-1)
    solution = replace(
        solutions.of(Solution),
        cross_reason=tie.reason,
        cross_phase=np.where(is_tied, turn, np.nan).astype(np.float32),
        cross_phase_error=np.where(tie.reason == Reason.NO_DATA, np.nan, tie.error).astype(np.float32),
        sign_is_known=tie.sign_is_known & is_tied,
    )
    return replace(solutions.with_term(solution), gains=solutions.gains * np.exp(1j * changes * _has_value(solutions)))


@np.errstate(divide="ignore", invalid="ignore")  # NaN marks what was not measured
def with_cross_hands(solutions: Solutions, settings: WindowSettings, before: SignAnchor | None) -> Solutions:
    """Return the solutions with the feeds' slopes tied, the phase between the feeds, and the leakage if it is wanted.

    `solutions` hold a window's final gains, and what `measure_cross_hands` left.
    `before` holds the earlier gains whose sign of Stokes U these continue.
    """
    has_both_feeds = np.asarray((solutions.quality.reason == Reason.SOLVED).all(axis=3))
    measured_ratio = solutions.of(Solution).feed_ratio.astype(complex) * has_both_feeds
    tie, is_seen = _find_tie(solutions, measured_ratio, settings, before)
    solutions = _with_tie(solutions, tie, is_seen, settings)
    return _with_leakage(solutions, measured_ratio, settings) if solutions.of(Solution).feed_leakage.size else solutions
