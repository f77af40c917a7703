"""The last step of the joint solve: putting the smooth gains of every feed and sub-band in place, with their errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrcal.joint import partition, times
from corrcal.joint.features import MOST_LINES
from corrcal.joint.partition import FeedBand
from corrcal.joint.refits import Refit
from corrcal.joint.spans import SpanFit
from corrcal.judge import error_bars
from corrcal.model.quality import Quality, Reason, Remark, Solutions


class SmoothBand(NamedTuple):
    """A span's fit of one feed and sub-band, with what ties it to some of the span's times."""

    feed_band: FeedBand
    fit: SpanFit | None  # None if it has no gains, or if it failed
    refits: dict[int, tuple[int, Refit]]  # for each time that was refitted: its index in the fit, and its refit
    failed_times: list[int]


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
        reflection_delay=np.full((n_antennas, MOST_LINES, n_feeds), np.nan),
        reflection_amplitude=np.full((n_antennas, MOST_LINES, n_feeds), np.nan),
        autos_set_aside=np.zeros((n_antennas, n_feeds), bool),
    )
    evidence = replace(solutions.evidence, remarks=solutions.evidence.remarks.copy())
    return Solutions(np.full(solutions.gains.shape, np.nan, complex), quality, evidence)


def _put_gains(solutions: Solutions, band: SmoothBand, fit: SpanFit) -> None:
    """Put one sub-band's gains and errors in place, blending them with those of the sub-band before."""
    quality = solutions.quality
    sub_band = band.feed_band.sub_band
    drift_shapes = times.drift_shapes(sub_band.grid)
    has_step = np.array([bool(features.steps) for features in fit.structure.reflections])
    remarks = has_step * int(Remark.STEP_IN_FREQUENCY) + fit.drift.jumped * int(Remark.JUMP_IN_TIME)
    for time, (index, refit) in band.refits.items():
        where = band.feed_band.at(time)
        solves = where[1:]
        usable = ~fit.changed[index, :, None] & ~np.isnan(refit.gains)
        gains = np.exp(fit.structure.logs + fit.drift.terms[index] @ drift_shapes + 1j * fit.ramps)
        gains = np.where(usable, gains, np.nan)
        solutions.gains[where] = partition.blended(solutions.gains[where], gains, sub_band.share)
        solutions.evidence.remarks[where] |= remarks.astype(np.uint8)[:, None]
        if np.isfinite(refit.nonredundancy):
            measured = usable.any(axis=0)
            quality.nonredundancy[solves] = np.where(measured, refit.nonredundancy, quality.nonredundancy[solves])
        # The mean's error includes its share of one time's variance already.
        of_drift = (fit.drift_variance * np.maximum(fit.drift.noise[index] - 1 / fit.counts, 0))[:, None]
        of_beams = error_bars.INTO_AMPLITUDE * np.nan_to_num(quality.nonredundancy[solves]) ** 2
        dominates = usable & (sub_band.share > 0.5)
        for errors, extra in ((quality.amplitude_error, of_drift + of_beams), (quality.phase_error, 2 * of_drift)):
            errors[where] = np.where(dominates, np.sqrt(fit.structure.variance / 2 + extra), errors[where])
    quality.autos_set_aside[:, band.feed_band.feed] |= fit.structure.set_aside


def _typical(bands: list[SmoothBand]) -> SmoothBand:
    """Return the middle one of the sub-bands that have about the most gains."""
    sizes = [len(band.refits) * len(band.feed_band.sub_band.channels) for band in bands]
    large = [band for band, size in zip(bands, sizes, strict=True) if size >= 0.9 * max(sizes)]
    return large[len(large) // 2]


def _record_reflections(quality: Quality, band: SmoothBand) -> None:
    assert band.fit is not None
    for antenna, features in enumerate(band.fit.structure.reflections):
        strongest = np.argsort(-np.abs(features.amplitudes))[:MOST_LINES]
        where = antenna, slice(len(strongest)), band.feed_band.feed
        quality.reflection_delay[where] = features.delays[strongest]
        quality.reflection_amplitude[where] = np.abs(features.amplitudes[strongest])


def _delay_power(solutions: Solutions, band: SmoothBand, sign_of_delays: float) -> np.ndarray:
    """Return the (N_ant, N_delays, N_feeds) delay spectra of the gains in this sub-band, at its middle time."""
    sub_band = band.feed_band.sub_band
    where = np.s_[:, sub_band.channels, sorted(band.refits)[len(band.refits) // 2]]
    gains = np.where(solutions.quality.reason[where] == Reason.SOLVED, solutions.gains[where], np.nan)
    spectra = [times.delay_power(sub_band.grid, gains[..., feed], sign_of_delays) for feed in range(gains.shape[2])]
    return np.stack(spectra, axis=-1)


@np.errstate(invalid="ignore", divide="ignore")  # NaN marks the flags
def with_smooth_gains(per_channel: Solutions, bands: list[SmoothBand]) -> Solutions:
    """Return the smooth solutions, whose overall phase is yet to be set.

    The sub-bands of a feed must come in order of frequency.
    """
    smooth = _without_gains(per_channel)
    fitted = [band for band in bands if band.fit is not None and band.refits]
    for band in fitted:
        assert band.fit is not None
        _put_gains(smooth, band, band.fit)
    for feed in {band.feed_band.feed for band in fitted}:
        _record_reflections(smooth.quality, _typical([band for band in fitted if band.feed_band.feed == feed]))

    failed = np.zeros(smooth.gains.shape, bool)
    for band in bands:
        for time in band.failed_times:
            failed[band.feed_band.at(time)] = True
    smooth = smooth.flagging(failed, Reason.FAILED).flagging(np.isnan(smooth.gains), Reason.NOT_SMOOTH)
    smooth.gains[smooth.quality.reason != Reason.SOLVED] = 1
    refitted = [band for band in bands if band.refits]
    if not refitted:
        return smooth
    shown = _typical(fitted or refitted)
    sign_of_delays = -1.0 if np.nansum(np.sign(smooth.quality.reflection_delay[:, 0])) < 0 else 1.0
    power = np.array([_delay_power(solutions, shown, sign_of_delays) for solutions in (per_channel, smooth)], "f4")
    delays = np.fft.fftshift(shown.feed_band.sub_band.grid.delays)
    return replace(smooth, quality=replace(smooth.quality, delays=delays, delay_power=power))
