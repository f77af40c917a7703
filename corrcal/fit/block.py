"""Solving a block, which is one time and a range of channels, and recording what is known of each gain."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from corrcal.fit.antennas import in_the_solves
from corrcal.fit.channel import Band
from corrcal.fit.feed import SolvedFeed, solve_feed
from corrcal.fit.sky_check import check_sky
from corrcal.judge.interference import screen
from corrcal.judge.noise import NOISE_ROUNDS, overstatement, with_autos_checked
from corrcal.judge.solves import reasons, reported_chi2
from corrcal.model.beam import Beam
from corrcal.model.field import Field, SkyModel
from corrcal.model.fits import Fit
from corrcal.model.groups import Groups
from corrcal.model.horizon import Horizon
from corrcal.model.quality import Reason, Solutions
from corrcal.model.samples import Samples
from corrcal.model.units import wavenumber
from corrcal.model.windows import quantile

_MODEL_ACCURACY = 0.1  # the sky model is computed to this share of the noise
_CHECKED_CHANNELS = 2  # in so many channels of a block, the known sky is put to the test


class FitSettings(NamedTuple):
    """What the fits of all blocks share."""

    groups: Groups
    sky: SkyModel
    antenna_threshold: float
    max_evaluations: int


class FeedData(NamedTuple):
    """One feed of a block. The gains are (N_freq, N_ant), with zero where they are not known."""

    samples: Samples
    beam: Beam
    initial_gains: np.ndarray | None  # the user's, which the solve stays near
    previous_gains: np.ndarray | None  # those of the time before, which are only a starting point


def _record_fit(block: Solutions, channel: int, feed: int, fit: Fit) -> None:
    quality = block.quality
    assessment = fit.assessment
    solution = fit.solution
    solve = channel, 0, feed
    block.gains[:, *solve] = solution.gains
    amplitude_error, phase_error = np.where(solution.solved, assessment.gain_error, np.nan)
    quality.amplitude_error[:, *solve] = amplitude_error
    quality.phase_error[:, *solve] = phase_error
    quality.chi2[solve] = reported_chi2(fit)
    quality.degrees_of_freedom[solve] = fit.dof
    quality.overall_amplitude_error[solve] = assessment.amplitude_error
    quality.pointing_covariance[solve] = assessment.slope_covariance / wavenumber(quality.frequencies[channel]) ** 2
    quality.n_degeneracies[solve] = assessment.n_free
    quality.n_free_directions[solve] = assessment.n_flat
    quality.sky_correlation[solve] = fit.correlation
    quality.converged[solve] = solution.converged
    quality.n_evaluations[solve] = solution.n_evaluations
    block.evidence.sky_ratio[solve] = fit.sky_ratio
    block.evidence.power[solve] = fit.power


def _record_feed(block: Solutions, feed: int, solved: SolvedFeed) -> None:
    band = solved.band
    samples = band.samples
    evidence = block.evidence
    reason = block.quality.reason[:, :, 0, feed]
    for channel, fit in solved.fitted.fits.items():
        _record_fit(block, channel, feed, fit)
        of_the_fit = reasons(fit, band.field.groups, samples.variance[channel])
        reason[:, channel] = np.where(solved.dropped[channel], solved.dropped[channel], of_the_fit)
    good = (reason == Reason.SOLVED).T
    block.quality.antenna_chi2[:, :, 0, feed] = in_the_solves(solved.fitted.fits, good.shape).chi2.T
    block.quality.n_outliers[:, 0, feed] = samples.n_outliers
    evidence.held[:, 0, feed] = solved.fitted.start.given
    evidence.significance[:, :, 0, feed] = solved.significance.T
    evidence.suspicion[:, :, 0, feed] = solved.suspicion.T
    if not samples.from_differences:
        calibrated_autos = samples.level / np.abs(block.gains[:, :, 0, feed].T) ** 2
        evidence.system_flux[:, 0, feed] = quantile(np.where(good, calibrated_autos, np.nan))
    channels = np.flatnonzero(good.any(axis=1))
    if band.field.fixes_phases and len(channels):
        for part in np.array_split(channels, min(_CHECKED_CHANNELS, len(channels))):
            middle = part[len(part) // 2]
            evidence.sky_check[middle, 0, feed] = check_sky(band, solved.fitted, middle)


def _solve_and_correct_noise(
    settings: FitSettings, data: FeedData, field_for: Callable[[Beam, float], Field]
) -> SolvedFeed:
    """Solve a feed, and solve it again with less noise if the residuals show that the noise was overstated."""
    samples = data.samples
    for rounds_left in range(NOISE_ROUNDS, -1, -1):
        snr = samples.signal_to_noise()
        field = field_for(data.beam, snr)
        band = Band(samples, field, data.initial_gains, snr, settings.max_evaluations, data.previous_gains)
        solved = solve_feed(band, settings.antenna_threshold)
        factors = overstatement(samples, solved.fitted.fits) if rounds_left else None
        if factors is None:
            break
        samples = samples.with_noise_times(np.sqrt(factors)[:, None] * np.ones(samples.level.shape), settings.groups)
    return solved


@np.errstate(all="ignore")  # corrupt data overflow, and what is not finite gets flagged
def solve_block(settings: FitSettings, horizon: Horizon, feeds: Iterable[FeedData], block: Solutions) -> None:
    """Solve each feed in turn, and fill `block`, which is empty and has one time.

    `feeds` may be a generator, so that only one feed's samples are in memory at once.
    """

    @lru_cache(1)  # two feeds with the same beam and noise share their model
    def field_for(beam: Beam, signal_to_noise: float) -> Field:
        accuracy = _MODEL_ACCURACY / signal_to_noise
        return Field(settings.sky, beam, horizon, settings.groups, block.quality.frequencies, accuracy)

    for feed, data in enumerate(feeds):
        samples, is_bright, brightness = screen(data.samples, settings.groups)
        block.evidence.brightness[:, 0, feed] = brightness
        block.quality.noise_from_differences[:, 0, feed] = samples.from_differences
        if len(samples.channels):
            data = data._replace(samples=with_autos_checked(samples, settings.groups))
            _record_feed(block, feed, _solve_and_correct_noise(settings, data, field_for))
        block.quality.reason[:, is_bright, 0, feed] = Reason.INTERFERENCE
