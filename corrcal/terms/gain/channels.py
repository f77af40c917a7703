"""Solving some channels of a band in one compiled call, and comparing the result with the known sky."""

from dataclasses import dataclass, replace

import numpy as np

from corrcal.array.continuation import all_free_phases, free_parts
from corrcal.array.delays import unit
from corrcal.array.excess import correlate
from corrcal.core.basis import GroupBasis
from corrcal.core.kernels.records import Assessments, Controls, SkySlab, Solves, no_solves
from corrcal.core.slab import NO_CURVATURE, NOT_ASSESSED, fit_rows, offset_coordinates, room_for
from corrcal.records.fits import GIVEN_PRIOR, Fits, Start
from corrcal.records.reasons import Rules
from corrcal.records.samples import Samples
from corrcal.sky.expansion import shared_expansion
from corrcal.sky.field import Field
from corrcal.terms.gain.positions import in_rows, with_measured_modes, with_one_mode

# A cold start's slopes come from the whole catalogue, so a loose prior keeps a quiet field from wandering off them.
# It is in radians rms, and has no say where sources fix the slopes.
_COLD_PRIOR = 0.3
_LOOSER = 100.0  # a large array's last steps are spread over hundreds of gains, and move each by under 1% of its noise
# A quick solve only has to remove the start's errors between antennas.
_QUICK_PRIOR = 0.01
_QUICK_TOLERANCE = 0.01
_QUICK_EVALUATIONS = 50

# The solves that take in position errors:
_HELD_PRIOR = 1e-3  # in ln|g|, which keeps the flux scale of the solve with one mode
_FIRST_UNEXPLAINED = 0.1  # of that solve's χ² is at first taken for nonredundancy of other kinds
_SETTLED = 3.0  # the factor within which that nonredundancy must be known
_MOST_SOLVES = 4


@dataclass(frozen=True, eq=False)
class Band:
    """One feed in a block, ready to be solved."""

    samples: Samples
    field: Field
    given: np.ndarray | None  # (N_freq, N_ant) the user's gains, zero where missing
    signal_to_noise: float
    max_evaluations: int
    previous: np.ndarray | None = None  # likewise the gains of the integration before
    overruled: Rules = frozenset()  # the reasons for which no antenna is to be dropped

    def group_means(self, gains: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return these channels' group averages after (N_freq, N_ant) `gains`, and their inverse variances."""
        return self.field.groups.means(gains, self.samples.vis, self.samples.variance, channels)


def _solve_slab(
    band: Band,
    basis: GroupBasis,
    slab: SkySlab,
    channels: np.ndarray,
    controls: Controls,
    solves: Solves,
    assessments: Assessments = NOT_ASSESSED,
    curvature: np.ndarray = NO_CURVATURE,
) -> np.ndarray:
    problem = basis.problem(room_for(slab))
    vis = band.samples.vis
    variance = band.samples.variance
    return fit_rows(basis, problem, slab, channels, vis, variance, controls, solves, assessments, curvature)


def _controls(band: Band, given: np.ndarray) -> Controls:
    field = band.field
    positions = field.groups.positions
    # The sky sets the soft directions' errors, but only the noise may set their jitter between channels.
    tolerance = min(max(0.01 / band.signal_to_noise**2, 1e-8), 1e-4)
    return Controls(
        amplitude_priors=np.where(given, GIVEN_PRIOR, np.inf),
        phase_priors=np.where(given, GIVEN_PRIOR, _COLD_PRIOR),
        tolerance=tolerance * _LOOSER if field.is_large else tolerance,
        max_evaluations=band.max_evaluations,
        has_mean=field.has_mean,
        fixes_phases=field.fixes_phases,
        positions=np.ascontiguousarray(positions[:, :2]),
        coordinates=offset_coordinates(field.expansion.basis, positions, len(positions)),
    )


def solve_redundantly(band: Band, starts: np.ndarray, channels: np.ndarray) -> Solves:
    """Solve these channels roughly from (N_freq, N_ant) `starts`, with one free visibility in each group."""
    field = band.field
    n_channels, n_antennas = starts.shape
    middle = n_channels // 2
    power = field.power[middle] + (np.abs(field.sun[middle]) ** 2).sum(axis=1)
    constant = shared_expansion(field.groups, ((0, 0, 0),))
    slab = constant.slab(
        field.frequencies[channels],
        np.zeros((0, 3)),
        np.zeros((len(channels), 0)),
        np.tile(power, (len(channels), 1)),
        np.ones((len(channels), 1, 1)),
    )
    controls = _controls(band, np.zeros(n_channels, bool))._replace(
        amplitude_priors=np.full(n_channels, _QUICK_PRIOR),
        tolerance=_QUICK_TOLERANCE,
        max_evaluations=_QUICK_EVALUATIONS,
        has_mean=False,
        fixes_phases=False,
        coordinates=np.zeros((0, n_antennas)),
    )
    solves = no_solves(starts)
    _solve_slab(band, constant.basis, slab, channels, controls, solves)
    return solves


def _compare_with_the_sky(band: Band, fits: Fits, channels: np.ndarray) -> None:
    """Fill these channels of `fits.sky`. Groups count by the power that they should have."""
    field = band.field
    means, precision = band.group_means(fits.solves.gains, channels)
    precision = field.testable(channels, precision)
    means = field.without_sun(channels, means, precision)
    template = field.template[channels]
    correlation, ratio = correlate(precision / (1 + precision * field.power[channels]), means, template)
    weight = precision / (1 + precision * field.unknown(channels, fits.excess[channels]))
    fits.sky.n_groups[channels] = np.count_nonzero(precision, axis=1)
    dof = fits.sky.n_groups[channels] - fits.solves.solved[channels].sum(axis=1)
    fits.sky.correlation[channels] = correlation[:, 0]
    fits.sky.ratio[channels] = (correlation * ratio)[:, 0]
    fits.sky.chi2[channels] = (weight * np.abs(means - template) ** 2).sum(axis=1) / np.where(dof > 0, dof, np.nan)


def _restore_scale(solves: Solves, start: Start) -> None:
    """Give the solves that are marked as `given` the overall amplitude of the start's gains, in place."""
    rows = start.given & solves.solved.any(axis=1)
    logs = np.log(np.abs(start.gains[rows] / solves.gains[rows]))
    solves.gains[rows] *= np.exp(logs.mean(axis=1, where=solves.solved[rows], keepdims=True))


def _chi2(assessments: Assessments) -> np.ndarray:
    """Return each channel's χ²/DoF, or 1 if it has no degrees of freedom."""
    dof = assessments.antenna_dof.sum(axis=1)
    return np.where(dof > 0, assessments.antenna_chi2.sum(axis=1) / np.maximum(dof, 1e-300), 1.0)


def _in_units_of_the_noise(assessments: Assessments, factors: np.ndarray) -> None:
    """Undo, in place, what these (N_freq,) factors on the noise's variance did to a solve's χ² and errors."""
    for by_channel in (assessments.baseline_chi2, assessments.antenna_chi2, assessments.antenna_signal):
        by_channel *= factors[:, None]
    assessments.power[:] *= factors
    assessments.gain_error[:] /= np.sqrt(factors)[:, None, None]


def _add_position_errors(band: Band, slab: SkySlab, controls: Controls, fits: Fits) -> None:
    """Refine `fits` that have one mode in each group with the other modes, in place.

    The flux scale and the pointing stay as they are: those modes would add only their noise and their errors to them.
    Nonredundancy that no position explains counts as more noise here, or the modes would be strained to fit it. Each
    solve's χ² measures it for the next.
    """
    expansion = band.field.expansion
    solves = fits.solves
    assessments = fits.assessments
    channels = np.flatnonzero(fits.fitted)
    one_mode = Start(solves.gains.copy(), fits.fitted)
    amplitude_error = assessments.amplitude_error.copy()
    slope_covariance = assessments.slope_covariance.copy()
    nll = solves.nll.copy()
    n_evaluations = solves.n_evaluations.copy()
    chi2 = _chi2(assessments)
    slab = with_measured_modes(
        slab, expansion, band.samples.in_channels(channels), solves.gains[channels], chi2[channels]
    )

    held = controls._replace(amplitude_priors=np.full(len(chi2), _HELD_PRIOR))
    factors = np.ones(len(chi2))
    wanted = np.maximum(_FIRST_UNEXPLAINED * chi2, 1)
    is_unsettled = fits.fitted
    for _ in range(_MOST_SOLVES):
        factors = np.where(is_unsettled, wanted, factors)
        noisier = replace(band, samples=replace(band.samples, variance=band.samples.variance * factors[:, None]))
        rows = in_rows(slab, is_unsettled[channels])
        _solve_slab(noisier, expansion.basis, rows, np.flatnonzero(is_unsettled), held, solves, assessments)
        n_evaluations += is_unsettled * solves.n_evaluations
        wanted = np.maximum(factors * _chi2(assessments), 1)
        is_unsettled = fits.fitted & (np.abs(np.log(wanted / factors)) > np.log(_SETTLED))
        if not is_unsettled.any():
            break

    _restore_scale(solves, one_mode)
    turns = np.where(solves.solved, unit(solves.gains * one_mode.gains.conj()), 0)
    solves.gains[:] *= np.exp(-1j * free_parts(all_free_phases(expansion.groups), turns))
    _in_units_of_the_noise(assessments, factors)
    assessments.amplitude_error[:] = amplitude_error
    assessments.slope_covariance[:] = slope_covariance
    solves.nll[:] = nll  # it compares starts, and so must not depend on what was measured from them
    solves.n_evaluations[:] = n_evaluations


def fit_channels(
    band: Band,
    chosen: np.ndarray,
    start: Start,
    excess: np.ndarray,
    begin: np.ndarray | None = None,
    curvature: np.ndarray = NO_CURVATURE,
) -> Fits:
    """Return fits of the channels that are marked as `chosen`, and of no others.

    They begin at the `start`, or at (N_freq, N_ant) better gains that have its soft phases. `excess` scales the unknown
    sky, and `curvature` is that of an earlier fit.
    """
    field = band.field
    fits = replace(Fits.unsolved(start, excess, len(field.groups.ant1)), fitted=chosen)
    channels = np.flatnonzero(chosen)
    if not len(channels):
        return fits
    if begin is not None:
        fits.solves.gains[~start.given] = begin[~start.given]
    slab = field.slab(channels, excess[channels])
    controls = _controls(band, start.given)
    of_one_mode = controls._replace(coordinates=controls.coordinates[:0])
    redundant = field.groups.redundant_basis
    curvature = _solve_slab(
        band, redundant, with_one_mode(slab), channels, of_one_mode, fits.solves, fits.assessments, curvature
    )
    if len(field.expansion.terms) > 1:
        _add_position_errors(band, slab, controls, fits)
    if field.fixes_phases:
        _compare_with_the_sky(band, fits, channels)
    elif start.given.any() and not field.fixes_scale:  # a guess at the sky must not pull the user's flux scale
        _restore_scale(fits.solves, start)
    return replace(fits, curvature=curvature)
