"""Solving some channels of a band in one compiled call, and comparing the result with the known sky."""

from dataclasses import dataclass, replace

import numpy as np

from corrcal.core.basis import GroupBasis
from corrcal.core.kernels.records import Assessments, Controls, SkySlab, Solves, no_solves
from corrcal.core.slab import NO_CURVATURE, NOT_ASSESSED, fit_rows, offset_coordinates, room_for
from corrcal.model.excess import correlate
from corrcal.model.expansion import shared_expansion
from corrcal.model.field import Field
from corrcal.model.fits import Fits, Start
from corrcal.model.quality import Rules
from corrcal.model.samples import Samples

# Widths of the priors, in ln|g| and radians rms. A cold start's slopes come from the whole catalogue, so
# a loose prior keeps a quiet field from wandering off them; it has no say where sources fix the slopes.
_GIVEN_PRIOR = 0.05
_COLD_PRIOR = 0.3
_LOOSER = 100.0  # a large array's last steps are spread over hundreds of gains, and move each by under 1% of its noise
# A quick solve only has to remove the start's errors between antennas.
_QUICK_PRIOR = 0.01
_QUICK_TOLERANCE = 0.01
_QUICK_EVALUATIONS = 50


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
        amplitude_priors=np.where(given, _GIVEN_PRIOR, np.inf),
        phase_priors=np.where(given, _GIVEN_PRIOR, _COLD_PRIOR),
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
    dof = np.count_nonzero(precision, axis=1) - fits.solves.solved[channels].sum(axis=1)
    fits.sky.correlation[channels] = correlation[:, 0]
    fits.sky.ratio[channels] = (correlation * ratio)[:, 0]
    fits.sky.chi2[channels] = (weight * np.abs(means - template) ** 2).sum(axis=1) / np.where(dof > 0, dof, np.nan)


def _restore_scale(solves: Solves, start: Start) -> None:
    """Give the solves that began from the user's gains their overall amplitude, in place."""
    rows = start.given & solves.solved.any(axis=1)
    logs = np.log(np.abs(start.gains[rows] / solves.gains[rows]))
    solves.gains[rows] *= np.exp(logs.mean(axis=1, where=solves.solved[rows], keepdims=True))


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
    basis = field.expansion.basis
    curvature = _solve_slab(band, basis, slab, channels, controls, fits.solves, fits.assessments, curvature)
    if field.fixes_phases:
        _compare_with_the_sky(band, fits, channels)
    elif start.given.any() and not field.fixes_scale:  # a guess at the sky must not pull the user's flux scale
        _restore_scale(fits.solves, start)
    return replace(fits, curvature=curvature)
