"""The work of one task: read a chunk, solve each feed, and say what can be trusted."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from corrcal.fit.antennas import in_the_solves
from corrcal.fit.channel import Band
from corrcal.fit.sky_check import check_sky
from corrcal.io.gain_tables import GainTable
from corrcal.io.gains import FEED_SHARE
from corrcal.judge.interference import screen
from corrcal.judge.noise import NOISE_ROUNDS, mend_autos, overstatement
from corrcal.judge.solves import reasons, reported_chi2
from corrcal.model.beam import Beam
from corrcal.model.field import Field, SkyModel
from corrcal.model.fits import Fit
from corrcal.model.fringes import height_phases
from corrcal.model.quality import Reason, Solutions, empty_solutions
from corrcal.model.samples import Samples
from corrcal.model.units import wavenumber
from corrcal.model.windows import quantile
from corrcal.run.feed import SolvedFeed, solve_feed
from corrcal.run.samples import Source, read_samples
from corrcal.run.selection import Selection

_MODEL_ACCURACY = 0.1  # of the noise
_CHECKED_CHANNELS = 2  # of a chunk, in which the known sky is put to the test


class Chunk(NamedTuple):
    """One time and a range of channels, as places in the selection."""

    time: int
    start: int
    stop: int

    @property
    def key(self) -> str:
        return f"time{self.time}-channels{self.start}-{self.stop}"

    def of(self, selection: Selection) -> Selection:
        return selection._replace(
            times=selection.times[[self.time]], channels=selection.channels[self.start : self.stop]
        )


@dataclass(frozen=True, eq=False)
class Work:
    """What all tasks share."""

    source: Source
    selection: Selection
    sky: SkyModel
    beams: list[Beam]  # one for each polarisation
    initial_gains: GainTable | None
    phased_positions: np.ndarray  # whose heights' phases stay in the calibrated data
    antenna_threshold: float
    max_evaluations: int


def _record_fit(out: Solutions, channel: int, feed: int, fit: Fit) -> None:
    quality, assessment, solution = out.quality, fit.assessment, fit.solution
    solve, gains = (channel, 0, feed), (slice(None), channel, 0, feed)
    out.gains[gains] = solution.gains
    quality.amplitude_error[gains], quality.phase_error[gains] = np.where(
        solution.solved, assessment.gain_error, np.nan
    )
    quality.chi2[solve], quality.degrees_of_freedom[solve] = reported_chi2(fit), fit.dof
    quality.overall_amplitude_error[solve] = assessment.amplitude_error
    quality.pointing_covariance[solve] = assessment.slope_covariance / wavenumber(quality.frequencies[channel]) ** 2
    quality.n_degeneracies[solve], quality.n_free_directions[solve] = assessment.n_free, assessment.n_flat
    quality.sky_correlation[solve], out.evidence.sky_ratio[solve] = fit.correlation, fit.sky_ratio
    quality.converged[solve], quality.n_evaluations[solve] = solution.converged, solution.n_evaluations
    out.evidence.power[solve] = fit.power


def _record(out: Solutions, feed: int, solved: SolvedFeed) -> None:
    band, fitted, quality, evidence = solved.band, solved.fitted, out.quality, out.evidence
    samples, reason = band.samples, quality.reason[:, :, 0, feed]
    for channel, fit in fitted.fits.items():
        _record_fit(out, channel, feed, fit)
        own = reasons(fit, band.field.groups, samples.variance[channel])
        reason[:, channel] = np.where(solved.dropped[channel], solved.dropped[channel], own)
    good = (reason == Reason.SOLVED).T
    quality.antenna_chi2[:, :, 0, feed] = in_the_solves(fitted.fits, good.shape).chi2.T
    quality.n_outliers[:, 0, feed], evidence.held[:, 0, feed] = samples.n_outliers, fitted.start.given
    evidence.significance[:, :, 0, feed], evidence.suspicion[:, :, 0, feed] = solved.significance.T, solved.suspicion.T
    if not samples.from_differences:
        evidence.system_flux[:, 0, feed] = quantile(
            np.where(good, samples.level / np.abs(out.gains[:, :, 0, feed].T) ** 2, np.nan)
        )
    if band.field.fixes_phases and len(channels := np.flatnonzero(good.any(axis=1))):
        for part in np.array_split(channels, min(_CHECKED_CHANNELS, len(channels))):
            evidence.sky_check[part[len(part) // 2], 0, feed] = check_sky(band, fitted, part[len(part) // 2])


def _given(work: Work, time: int, channels: np.ndarray, polarization: int) -> np.ndarray | None:
    if not (table := work.initial_gains):
        return None
    share = FEED_SHARE[table.pol_convention] / work.sky.feed_share if table.pol_convention else 1.0
    heights = height_phases(work.phased_positions, work.source.observation.frequencies[channels])
    return table.at(time, channels, polarization) * np.sqrt(share) / heights


def _previous(before: Solutions | None, feed: int, heights: np.ndarray) -> np.ndarray | None:
    if before is None or not (good := before.quality.reason[:, :, 0, feed].T == Reason.SOLVED).any():
        return None
    return np.ascontiguousarray(np.where(good, before.gains[:, :, 0, feed].T / heights, 0))


def solve_chunk(work: Work, chunk: Chunk, before: Solutions | None = None) -> Solutions:
    """`before` is the same band at the time before, from which it may start."""
    observation, groups, own = work.source.observation, work.source.groups, chunk.of(work.selection)
    (time,), channels, polarizations = own
    out = empty_solutions(*own.axes(observation))
    frequencies, horizon = out.quality.frequencies, observation.horizon(time)
    heights = height_phases(work.phased_positions, frequencies)

    @lru_cache(1)  # feeds share it if they can
    def field(beam: Beam, signal_to_noise: float) -> Field:
        return Field(work.sky, beam, horizon, groups, frequencies, _MODEL_ACCURACY / signal_to_noise)

    def solve(samples: Samples, beam: Beam, given: np.ndarray | None, previous: np.ndarray | None) -> SolvedFeed:
        for rounds_left in range(NOISE_ROUNDS, -1, -1):
            snr = samples.signal_to_noise()
            solved = solve_feed(
                Band(samples, field(beam, snr), given, snr, work.max_evaluations, previous), work.antenna_threshold
            )
            if not rounds_left or (factors := overstatement(samples, solved.fitted.fits)) is None:
                break
            samples = samples.with_noise_times(np.sqrt(factors)[:, None] * np.ones(samples.level.shape), groups)
        return solved

    for feed, (polarization, beam) in enumerate(zip(polarizations, work.beams, strict=True)):
        with np.errstate(all="ignore"):  # corrupt data overflow, and what is not finite gets flagged
            samples, bright, out.evidence.brightness[:, 0, feed] = screen(
                read_samples(work.source, time, channels, polarization), groups
            )
            out.quality.noise_from_differences[:, 0, feed] = samples.from_differences
            if len(samples.channels):
                given, previous = _given(work, time, channels, polarization), _previous(before, feed, heights)
                _record(out, feed, solve(mend_autos(samples, groups), beam, given, previous))
        out.quality.reason[:, bright, 0, feed] = Reason.INTERFERENCE
    out.gains[:] *= heights.T[:, :, None, None]
    return out
