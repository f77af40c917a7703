"""Solving a block, which is one time and a range of channels, and recording what is known of each gain."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.units import wavenumber
from corrcal.array.windows import quantile
from corrcal.flags.interference import screen
from corrcal.flags.noise import NOISE_ROUNDS, overstatement, with_autos_checked
from corrcal.flags.record import Flags, Verdict
from corrcal.flags.solves import reported_chi2, verdicts
from corrcal.flags.wiring import absurd_gains
from corrcal.records.calibration import Solutions
from corrcal.records.fits import Fits
from corrcal.records.reasons import Reason, Remark, Rules
from corrcal.records.samples import Samples
from corrcal.sky.beam import Beam
from corrcal.sky.field import Field, SkyModel, shared_field
from corrcal.sky.horizon import Horizon
from corrcal.sky.modelled import ModelledField, covers
from corrcal.terms.gain.antennas import in_the_solves
from corrcal.terms.gain.channels import Band
from corrcal.terms.gain.exchanges import exchanged_pairs
from corrcal.terms.gain.feed import SolvedFeed, solve_feed
from corrcal.terms.gain.sky_check import check_sky

_MODEL_ACCURACY = 0.1  # the sky model is computed to this share of the noise
_CHECKED_CHANNELS = 2  # in so many channels of a block, the known sky is put to the test


class FitSettings(NamedTuple):
    """What the fits of all blocks share."""

    groups: Groups
    sky: SkyModel
    antenna_threshold: float
    max_evaluations: int
    overruled: Rules = frozenset()


class FeedData(NamedTuple):
    """One feed of a block. The gains are (N_freq, N_ant), with zero where they are not known."""

    samples: Samples
    beam: Beam
    initial_gains: np.ndarray | None  # the user's, which the solve stays near
    previous_gains: np.ndarray | None  # those of the time before, which are only a starting point
    expected: np.ndarray | None = None  # (N_freq, N_groups) model visibilities, with NaN for none
    cross_wired: np.ndarray | None = None  # (N_ant,) marks on the antennas whose two feeds are exchanged


def _record_fits(block: Solutions, feed: int, fits: Fits) -> None:
    quality = block.quality
    channels = np.flatnonzero(fits.fitted)
    solves = fits.solves
    assessments = fits.assessments
    errors = np.where(solves.solved[:, None], assessments.gain_error, np.nan)
    for array, values in (
        (block.gains, solves.gains),
        (quality.amplitude_error, errors[:, 0]),
        (quality.phase_error, errors[:, 1]),
        (quality.antenna_chi2, in_the_solves(fits).chi2),
    ):
        array[:, channels, 0, feed] = values[channels].T
    for array, values in (
        (quality.chi2, reported_chi2(fits)),
        (quality.degrees_of_freedom, fits.dof),
        (quality.overall_amplitude_error, assessments.amplitude_error),
        (
            quality.pointing_covariance,
            assessments.slope_covariance / wavenumber(quality.frequencies)[:, None, None] ** 2,
        ),
        (quality.n_degeneracies, assessments.n_free),
        (quality.n_free_directions, assessments.n_flat),
        (quality.sky_correlation, fits.sky.correlation),
        (quality.converged, solves.converged),
        (quality.n_evaluations, solves.n_evaluations),
        (block.evidence.sky_ratio, fits.sky.ratio),
        (block.evidence.n_groups, fits.sky.n_groups),
        (block.evidence.power, assessments.power),
    ):
        array[channels, 0, feed] = values[channels]


def _verdicts(solved: SolvedFeed) -> list[Verdict]:
    """Return the verdicts on one feed's (N_freq, N_ant) gains that its own solves give."""
    fits = solved.fits
    return [
        *verdicts(fits, solved.band.field.groups, solved.band.samples.variance),
        *(Verdict(fits.fitted[:, None] & (solved.dropped == why), why) for why in (Reason.DEAD, Reason.NON_REDUNDANT)),
    ]


def _record_feed(block: Solutions, feed: int, solved: SolvedFeed, good: np.ndarray) -> None:
    band = solved.band
    fits = solved.fits
    samples = band.samples
    evidence = block.evidence
    _record_fits(block, feed, fits)
    block.quality.n_outliers[:, 0, feed] = samples.n_outliers
    evidence.held[:, 0, feed] = fits.start.given
    evidence.significance[:, :, 0, feed] = solved.significance.T
    evidence.suspicion[:, :, 0, feed] = solved.suspicion.T
    if not samples.from_differences:
        calibrated_autos = np.where(good, samples.level / np.abs(block.gains[:, :, 0, feed].T) ** 2, np.nan)
        evidence.system_flux[:, 0, feed] = quantile(calibrated_autos)
        evidence.remarks[:, :, 0, feed] = absurd_gains(calibrated_autos).T * np.uint8(Remark.ABSURD_GAIN)
    channels = np.flatnonzero(good.any(axis=1))
    if band.field.fixes_phases and len(channels):
        for part in np.array_split(channels, min(_CHECKED_CHANNELS, len(channels))):
            middle = part[len(part) // 2]
            evidence.sky_check[middle, 0, feed] = check_sky(band, fits, middle)


def _solve_and_weigh_the_map(band: Band, antenna_threshold: float) -> SolvedFeed:
    """Solve a feed, and solve it again with less of the map if the calibrated data hold less of it."""
    solved = solve_feed(band, antenna_threshold)
    if not band.field.can_test_the_map:
        return solved
    fits = solved.fits
    channels = np.flatnonzero(fits.fitted & fits.solves.converged)
    share = np.ones(len(fits.fitted))
    share[channels] = band.field.map_share(
        channels, *solved.band.group_means(fits.solves.gains, channels), fits.excess[channels]
    )
    if (share == 1).all():
        return solved
    return solve_feed(replace(band, field=band.field.with_map_share(share)), antenna_threshold)


def _solve_and_correct_noise(
    settings: FitSettings, data: FeedData, field_for: Callable[[Beam, float], Field]
) -> SolvedFeed:
    """Solve a feed, and solve it again with less noise if the residuals show that the noise was overstated."""
    samples = data.samples
    for rounds_left in range(NOISE_ROUNDS, -1, -1):
        snr = samples.signal_to_noise()
        field = field_for(data.beam, snr)
        if data.expected is not None:
            field = ModelledField(field, data.expected)
        band = Band(
            samples, field, data.initial_gains, snr, settings.max_evaluations, data.previous_gains, settings.overruled
        )
        solved = _solve_and_weigh_the_map(band, settings.antenna_threshold)
        factors = overstatement(samples, solved.fits) if rounds_left else None
        if factors is None:
            break
        samples = samples.with_noise_times(np.sqrt(factors)[:, None] * np.ones(samples.level.shape), settings.groups)
    return solved


@np.errstate(all="ignore")  # corrupt data overflow, and what is not finite gets flagged
def solve_block(
    settings: FitSettings, horizon: Horizon, feeds: Iterable[FeedData], block: Solutions, keeps_samples: bool
) -> list[Samples]:
    """Solve each feed in turn, and fill `block`, which is empty and has one time.

    `feeds` may be a generator, so that only one feed's samples are in memory at once.
    With `keeps_samples`, return each feed's as they were fitted, with their noise corrected and their outliers flagged.
    """
    fitted = []
    groups = settings.groups
    frequencies = block.quality.frequencies

    def field_for(beam: Beam, signal_to_noise: float) -> Field:
        return shared_field(settings.sky, beam, horizon, groups, frequencies, _MODEL_ACCURACY / signal_to_noise)

    for feed, data in enumerate(feeds):
        is_crossed = np.zeros(len(groups.positions), bool) if data.cross_wired is None else data.cross_wired
        samples = data.samples.without(groups.touching(is_crossed))
        samples, is_bright, brightness = screen(samples, groups, settings.overruled)
        if data.expected is not None and not settings.sky.turns_with_the_sky:
            # Nothing else would tie such a channel to the sky, and so to the other channels.
            samples = samples.without(~covers(data.expected)[:, None])
        block.evidence.brightness[:, 0, feed] = brightness
        block.quality.noise_from_differences[:, 0, feed] = samples.from_differences
        flags = Flags.none(samples.level.shape, settings.overruled).add(
            Verdict(is_bright[:, None], Reason.INTERFERENCE),
            Verdict(samples.has_data[:, None] & is_crossed, Reason.CROSS_WIRED),
        )
        has_value = np.zeros(samples.level.shape, bool)
        if samples.has_data.any():
            data = data._replace(samples=with_autos_checked(samples, groups))
            solved = _solve_and_correct_noise(settings, data, field_for)
            flags = flags.add(*_verdicts(solved))
            has_value = solved.fits.solves.solved & np.isfinite(solved.fits.solves.gains).all(axis=1, keepdims=True)
            _record_feed(block, feed, solved, has_value & ~flags.mask)
            for pair in exchanged_pairs(solved, data.samples):
                block.evidence.exchanged_with[list(pair), :, 0, feed] = np.array(pair)[::-1, None]
            samples = solved.band.samples
        block.quality.reason[:, :, 0, feed] = flags.add(Verdict(~has_value & ~flags.mask, Reason.NO_DATA)).reason.T
        if keeps_samples:
            fitted.append(samples)
    return fitted
