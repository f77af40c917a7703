"""The last step of the joint solve: putting the smooth gains of every feed and sub-band in place, with their errors."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from corrcal.flags import error_bars
from corrcal.flags.record import Flags, Verdict, flagged
from corrcal.flags.smoothness import LEAST_STEP
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason, Remark
from corrcal.terms.smooth import partition
from corrcal.terms.smooth.display import delay_power
from corrcal.terms.smooth.drift import drift_shapes
from corrcal.terms.smooth.features import reflection_of
from corrcal.terms.smooth.findings import JointStatus
from corrcal.terms.smooth.partition import FeedBand
from corrcal.terms.smooth.refits import Refit
from corrcal.terms.smooth.solution import SmoothModel, Solution
from corrcal.terms.smooth.spans import SpanFit

MOST_LINES = 8  # reflections that are recorded for each antenna


class SmoothBand(NamedTuple):
    """A span's fit of one feed and sub-band, with what ties it to some of the span's times."""

    feed_band: FeedBand
    fit: SpanFit | None  # None if it has no gains, or if it failed
    refits: dict[int, tuple[int, Refit]]  # for each time that was refitted: its index in the fit, and its refit
    failed_times: list[int]
    span_start: float  # a Julian date


def _without_gains(solutions: Solutions) -> Solutions:
    """Return solutions whose gains are all NaN, with their own copies of the arrays that will change."""
    n_antennas, _, _, n_feeds = solutions.gains.shape
    quality = solutions.quality
    quality = replace(
        quality,
        reason=quality.reason.copy(),
        amplitude_error=quality.amplitude_error.copy(),
        phase_error=quality.phase_error.copy(),
        nonredundancy=quality.nonredundancy.copy(),
    )
    solution = Solution(
        joint_status=solutions.of(Solution).joint_status.copy(),
        autos_set_aside=np.zeros((n_antennas, n_feeds), bool),
        reflection_delay=np.full((n_antennas, MOST_LINES, n_feeds), np.nan),
        reflection_amplitude=np.full((n_antennas, MOST_LINES, n_feeds), np.nan),
    )
    evidence = replace(solutions.evidence, remarks=solutions.evidence.remarks.copy())
    gains = np.full(solutions.gains.shape, np.nan, complex)
    return replace(solutions.with_term(solution), gains=gains, quality=quality, evidence=evidence)


def _model(solutions: Solutions, band: SmoothBand, fit: SpanFit) -> SmoothModel:
    quality = solutions.quality
    feed, sub_band, _ = band.feed_band
    indices = [index for index, _ in band.refits.values()]
    return SmoothModel(
        polarization=int(quality.polarizations[feed]),
        span_start=band.span_start,
        frequencies=quality.frequencies[sub_band.channels],
        share=sub_band.share,
        steady=fit.steady.logs,
        rates=fit.rates,
        drift_shapes=drift_shapes(sub_band.grid),
        times=quality.times[list(band.refits)],
        elapsed=fit.times[indices],
        drift=fit.drift.terms[indices],
    )


def _put_gains(solutions: Solutions, band: SmoothBand, fit: SpanFit) -> None:
    """Put one sub-band's gains and errors in place, blending them with those of the sub-band before."""
    quality = solutions.quality
    solution = solutions.of(Solution)
    model = _model(solutions, band, fit)
    solution.smooth_models.append(model)
    sub_band = band.feed_band.sub_band
    steps = np.zeros(fit.steady.logs.shape, np.uint8)
    for antenna, features in enumerate(fit.steady.features):
        places = [int(place) for kind, place, values in features if kind == "step" and abs(values[-1]) > LEAST_STEP]
        steps[antenna, places] = Remark.STEP_IN_FREQUENCY
    dominates = sub_band.share > 0.5
    for place, (time, (index, refit)) in enumerate(band.refits.items()):
        where = band.feed_band.at(time)
        solves = where[1:]
        gains = model.gains(place)
        status = fit.status if refit.converged else max(fit.status, JointStatus.UNCONVERGED)
        solution.joint_status[solves] = np.maximum(solution.joint_status[solves], status)
        solutions.gains[where] = partition.blended(solutions.gains[where], gains, sub_band.share)
        # Unequal beams move a gain as the sky turns, by up to about the nonredundancy.
        has_jumped = fit.drift.jumps[index, :, None] > np.nan_to_num(refit.nonredundancy)
        solutions.evidence.remarks[where] |= steps | (has_jumped * np.uint8(Remark.JUMP_IN_TIME))
        is_solved = dominates & (quality.reason[where] == Reason.SOLVED)
        is_interference = is_solved & (fit.interference[index] | np.isnan(refit.gains))
        flags = Flags(quality.reason[where], solutions.overruled)
        quality.reason[where] = flags.add(Verdict(is_interference, Reason.INTERFERENCE)).reason
        if np.isfinite(refit.nonredundancy):
            quality.nonredundancy[solves] = refit.nonredundancy
        # The steady gain's error includes that of the mean of the times already.
        n_times = len(fit.times)
        of_drift = fit.drift.variance[index] * (1 - 1 / n_times)
        unequal = np.nan_to_num(quality.nonredundancy[solves]) ** 2
        in_amplitude, in_phase = error_bars.INTO_SMOOTH_GAINS
        extras = (
            of_drift[:, :1] + in_amplitude * unequal,
            of_drift[:, 1:].sum(axis=1, keepdims=True) + in_phase * unequal,
        )
        for errors, extra in zip((quality.amplitude_error, quality.phase_error), extras, strict=True):
            errors[where] = np.where(
                dominates & ~np.isnan(gains), np.sqrt(fit.steady.variance / 2 + extra), errors[where]
            )
    solution.autos_set_aside[:, band.feed_band.feed] |= fit.steady.contradicted


def _typical(bands: list[SmoothBand]) -> SmoothBand:
    """Return the middle one of the sub-bands that have about the most gains."""
    sizes = [len(band.refits) * len(band.feed_band.sub_band.channels) for band in bands]
    large = [band for band, size in zip(bands, sizes, strict=True) if size >= 0.9 * max(sizes)]
    return large[len(large) // 2]


def _record_reflections(solution: Solution, band: SmoothBand) -> None:
    assert band.fit is not None
    grid = band.feed_band.sub_band.grid
    for antenna, features in enumerate(band.fit.steady.features):
        reflections = [reflection_of(grid, feature) for feature in features if feature.kind == "reflection"]
        for place, (amplitude, delay) in enumerate(sorted(reflections, reverse=True)[:MOST_LINES]):
            solution.reflection_delay[antenna, place, band.feed_band.feed] = delay
            solution.reflection_amplitude[antenna, place, band.feed_band.feed] = amplitude


def _delay_power(solutions: Solutions, band: SmoothBand, sign_of_delays: float) -> np.ndarray:
    """Return the (N_ant, N_delays, N_feeds) delay spectra of the gains in this sub-band, at its middle time."""
    sub_band = band.feed_band.sub_band
    where = np.s_[:, sub_band.channels, sorted(band.refits)[len(band.refits) // 2]]
    has_value = (solutions.quality.reason[where] == Reason.SOLVED) | (
        solutions.of(Solution).joint_status[where[1:]] > 0
    )
    gains = np.where(has_value, solutions.gains[where], np.nan)
    spectra = [delay_power(sub_band.grid, gains[..., feed], sign_of_delays) for feed in range(gains.shape[2])]
    return np.stack(spectra, axis=-1)


@np.errstate(invalid="ignore", divide="ignore")  # NaN marks the flags
def with_smooth_gains(per_channel: Solutions, bands: list[SmoothBand]) -> Solutions:
    """Return the smooth solutions, whose overall phase is yet to be set.

    They hold the model in flagged channels too, and NaN where there is none.
    The sub-bands of a feed must come in order of frequency.
    """
    smooth = _without_gains(per_channel)
    solution = smooth.of(Solution)
    fitted = [band for band in bands if band.fit is not None and band.refits]
    for band in fitted:
        assert band.fit is not None
        _put_gains(smooth, band, band.fit)
    for feed in {band.feed_band.feed for band in fitted}:
        _record_reflections(solution, _typical([band for band in fitted if band.feed_band.feed == feed]))

    failed = np.zeros(smooth.gains.shape, bool)
    for band in bands:
        for time in band.failed_times:
            failed[band.feed_band.at(time)] = True
    failed &= per_channel.quality.reason == Reason.SOLVED
    smooth = flagged(smooth, Verdict(failed, Reason.FAILED), Verdict(np.isnan(smooth.gains), Reason.NOT_SMOOTH))
    refitted = [band for band in bands if band.refits]
    if not refitted:
        return smooth
    shown = _typical(fitted or refitted)
    sign_of_delays = -1.0 if np.nansum(np.sign(solution.reflection_delay[:, 0])) < 0 else 1.0
    power = np.array([_delay_power(solutions, shown, sign_of_delays) for solutions in (per_channel, smooth)], "f4")
    delays = np.fft.fftshift(shown.feed_band.sub_band.grid.delays)
    return smooth.with_term(replace(solution, delays=delays, delay_power=power))


def without_flagged_values(smooth: Solutions, per_channel: Solutions, fill_flagged: bool) -> Solutions:
    """Return the final solutions. A flagged gain is 1, unless `fill_flagged` keeps the model's gain and error there."""
    kept = ~np.isnan(smooth.gains) & (fill_flagged | (smooth.quality.reason == Reason.SOLVED))
    errors: dict[str, Any] = {
        name: np.where(kept, getattr(smooth.quality, name), getattr(per_channel.quality, name))
        for name in ("amplitude_error", "phase_error")
    }
    return replace(smooth, gains=np.where(kept, smooth.gains, 1), quality=replace(smooth.quality, **errors))
