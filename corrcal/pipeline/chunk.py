"""The work of one task: read a chunk, solve each feed, and say what can be trusted."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from corrcal.io.gains import FEED_SHARE
from corrcal.io.quality import PER_GAIN, Reason, empty_arrays
from corrcal.model.beam import Beam
from corrcal.model.field import Field
from corrcal.model.fringes import height_phases
from corrcal.model.groups import Groups
from corrcal.model.units import wavenumber
from corrcal.pipeline.band import Band
from corrcal.pipeline.fit import Fit
from corrcal.pipeline.plan import Chunk, Plan
from corrcal.pipeline.samples import load_samples

_USELESS = 0.7  # an error bar on ln g beyond which a gain says nothing
_MODEL_ACCURACY = 0.1  # of the noise


def _cut_off(groups: Groups, used: np.ndarray) -> np.ndarray:
    """Antennas with no chain of baselines to the largest part of the array, so no phase relative to it."""
    n = len(groups.positions)
    graph = coo_array((np.ones(used.sum(), bool), (groups.ant1[used], groups.ant2[used])), shape=(n, n))
    labels = connected_components(graph, directed=False)[1]
    return labels != np.bincount(labels).argmax()


def _reasons(fit: Fit, groups: Groups, variance: np.ndarray) -> np.ndarray:
    assessment, solution = fit.assessment, fit.solution
    reason = np.full(len(solution.gains), Reason.SOLVED, np.uint8)
    reason[~(np.hypot(*assessment.gain_error) < _USELESS * fit.has_signal)] = Reason.WEAK_SIGNAL
    reason[assessment.is_free] = Reason.UNCONSTRAINED
    if assessment.n_free[1] > 3 or assessment.n_flat > 1:
        reason[_cut_off(groups, np.isfinite(variance))] = Reason.UNCONSTRAINED
    if fit.n_samples <= solution.solved.sum():  # the gains alone could then fit any data
        reason[:] = Reason.UNCONSTRAINED
    if not solution.converged:
        reason[:] = Reason.UNCONVERGED
    if fit.is_bad:
        reason[:] = Reason.BAD_FIT
    reason[~solution.solved] = Reason.NO_DATA
    return reason


def _record(band: Band, out: dict[str, np.ndarray]) -> None:
    """Fill one feed's arrays, whose channel axis follows any antenna axis."""
    samples, field = band.samples, band.field
    for channel, fit in band.fits.items():
        assessment = fit.assessment
        dof = np.where(assessment.antenna_dof > 0.1, assessment.antenna_dof, np.nan)
        errors = np.where(assessment.gain_error < 1e30, assessment.gain_error, np.inf)  # they are stored as float32
        errors[:, ~fit.solution.solved] = np.nan
        values = {
            "gains": fit.solution.gains,
            "reason": _reasons(fit, field.groups, samples.variance[channel]),
            "antenna_chi2": assessment.antenna_chi2 / dof,
            "amplitude_error": errors[0],
            "phase_error": errors[1],
            "chi2": fit.chi2,
            "degrees_of_freedom": fit.dof,
            "overall_amplitude_error": assessment.amplitude_error,
            "pointing_covariance": assessment.slope_covariance / wavenumber(field.frequencies[channel]) ** 2,
            "n_degeneracies": assessment.n_free,
            "n_free_directions": assessment.n_flat,
            "sky_correlation": fit.correlation,
            "converged": fit.solution.converged,
            "n_evaluations": fit.solution.n_evaluations,
        }
        for name, value in values.items():
            out[name][(slice(None), channel) if name in ("gains", *PER_GAIN) else channel] = value
    out["reason"][:, samples.interference] = Reason.INTERFERENCE
    for antenna, reason in band.dropped.items():
        out["reason"][antenna, list(band.fits) or slice(None)] = reason
    out["n_outliers"][:], out["noise_from_differences"][:] = samples.n_outliers, samples.from_differences


def solve_chunk(plan: Plan, chunk: Chunk) -> dict[str, np.ndarray]:
    """The gains and the arrays of `Quality`, each with a leading axis of feeds and no axis of time."""
    groups, channels = plan.groups, plan.channels[chunk.start : chunk.stop]
    frequencies, n_antennas = plan.observation.frequencies[channels], len(groups.positions)
    heights = height_phases(plan.phased_positions, frequencies)
    fields: dict[tuple[Beam, float], Field] = {}
    feeds = []
    for polarization, beam in zip(plan.polarizations, plan.beams, strict=True):
        samples = load_samples(plan, chunk, polarization)
        key = beam, _MODEL_ACCURACY / samples.signal_to_noise
        if key not in fields:
            fields = {key: Field(plan.sky, beam, plan.horizon(chunk.time), groups, frequencies, key[1])}
        given = None
        if table := plan.initial_gains:
            given = table.at(plan.observation.times[plan.times[chunk.time]], channels, polarization) / heights
            given *= np.sqrt(FEED_SHARE[table.pol_convention or plan.pol_convention] / plan.sky.feed_share)
        band = Band(samples, fields[key], plan.settings, given)
        band.run()

        out = {"gains": np.ones((n_antennas, len(channels)), complex), **empty_arrays(n_antennas, len(channels))}
        _record(band, out)
        out["gains"] *= heights.T
        out["match"] = np.array(band.start.match if band.fits else (0.0, 0.0))
        out["held"] = band.start.given if band.fits else np.zeros(len(channels), bool)
        feeds.append(out)
    return {name: np.array([feed[name] for feed in feeds]) for name in feeds[0]}
