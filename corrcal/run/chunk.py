"""The work of one task: read a chunk, solve each feed, and say what can be trusted."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrcal.fit.channel import Band
from corrcal.io.gains import FEED_SHARE, GainTable
from corrcal.judge.interference import screen
from corrcal.judge.solves import reasons
from corrcal.model.beam import Beam
from corrcal.model.field import Field, SkyModel
from corrcal.model.fits import Fit
from corrcal.model.fringes import height_phases
from corrcal.model.quality import Reason, Solutions, empty_solutions
from corrcal.model.units import wavenumber
from corrcal.run.feed import SolvedFeed, solve_feed
from corrcal.run.samples import Source, read_samples
from corrcal.run.selection import Selection

_MODEL_ACCURACY = 0.1  # of the noise
_LEAST_DOF = 0.1  # below this an antenna's χ²/DoF is a ratio of roundings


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
    errors = np.where(assessment.gain_error < 1e30, assessment.gain_error, np.inf)  # they are stored as float32
    out.gains[gains] = solution.gains
    quality.amplitude_error[gains], quality.phase_error[gains] = np.where(solution.solved, errors, np.nan)
    dof = np.where(assessment.antenna_dof > _LEAST_DOF, assessment.antenna_dof, np.nan)
    quality.antenna_chi2[gains] = assessment.antenna_chi2 / dof
    quality.chi2[solve], quality.degrees_of_freedom[solve] = fit.chi2, fit.dof
    quality.overall_amplitude_error[solve] = assessment.amplitude_error
    quality.pointing_covariance[solve] = assessment.slope_covariance / wavenumber(quality.frequencies[channel]) ** 2
    quality.n_degeneracies[solve], quality.n_free_directions[solve] = assessment.n_free, assessment.n_flat
    quality.sky_correlation[solve] = fit.correlation
    quality.converged[solve], quality.n_evaluations[solve] = solution.converged, solution.n_evaluations


def _record(out: Solutions, feed: int, solved: SolvedFeed, field: Field) -> None:
    samples, quality, reason = solved.samples, out.quality, out.quality.reason[:, :, 0, feed]
    if solved.fitted:
        out.matches[feed], out.held[:, 0, feed] = solved.fitted.start.match, solved.fitted.start.given
        for channel, fit in solved.fitted.fits.items():
            _record_fit(out, channel, feed, fit)
            reason[:, channel] = reasons(fit, field.groups, samples.variance[channel])
    reason[:, samples.interference] = Reason.INTERFERENCE
    for antenna, why in solved.dropped.items():
        reason[antenna, list(solved.fitted.fits) if solved.fitted else slice(None)] = why
    quality.n_outliers[:, 0, feed] = samples.n_outliers
    quality.noise_from_differences[:, 0, feed] = samples.from_differences


def solve_chunk(work: Work, chunk: Chunk) -> Solutions:
    observation, own = work.source.observation, chunk.of(work.selection)
    (time,), channels, polarizations = own
    out = empty_solutions(*own.axes(observation), n_starts=len(polarizations))
    frequencies, horizon = out.quality.frequencies, observation.horizon(time)
    heights = height_phases(work.phased_positions, frequencies)
    fields: dict[tuple[Beam, float], Field] = {}
    for feed, (polarization, beam) in enumerate(zip(polarizations, work.beams, strict=True)):
        samples = screen(read_samples(work.source, time, channels, polarization))
        key = _, snr = beam, samples.signal_to_noise()
        if key not in fields:
            fields = {key: Field(work.sky, beam, horizon, work.source.groups, frequencies, _MODEL_ACCURACY / snr)}
        given = None
        if table := work.initial_gains:
            given = table.at(observation.times[time], channels, polarization) / heights
            if table.pol_convention:
                given *= np.sqrt(FEED_SHARE[table.pol_convention] / work.sky.feed_share)
        solved = solve_feed(Band(samples, fields[key], given, snr, work.max_evaluations), work.antenna_threshold)
        _record(out, feed, solved, fields[key])
        out.gains[:, :, 0, feed] *= heights.T
    return out
