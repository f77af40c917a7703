"""Fitting one feed's coupling and crosstalk in one sub-band, and testing them on times that they have not seen."""

from typing import NamedTuple

import numpy as np

from corrcal.terms.coupling.averages import Averages, hermitian, upper
from corrcal.terms.coupling.crosstalk import Crosstalk, find_crosstalk
from corrcal.terms.coupling.model import adjoint, paths, tones
from corrcal.terms.coupling.priors import Posterior, Prior
from corrcal.terms.coupling.steps import Linearised
from corrcal.terms.coupling.unknowns import Shapes, Unknowns
from corrcal.terms.horizon import BeyondHorizon

_LAGS = -20e-9, 250e-9  # seconds after the direct path, between which a dish may respond
_GAIN_DELAYS = 100e-9, 350e-9  # the longest delay of the flux scale, and of the coupling that the gains absorb
_OVERSAMPLING = 1.5  # of the taps, since the response is not periodic across the band

# What is expected at first. The priors of the coupling and the gains are then learned.
_TYPICAL = 1e-2  # coupling between the nearest dishes
_RINGING = 40e-9  # seconds in which its power falls by e
_OWN_SHARE = 0.1  # of a variance is not shared with the others
_ABSORBED, _ABSORBED_REACH = 5e-3, 80e-9  # by the gains in each tap, and the seconds in which that falls by e
_UNCOUPLED = 0.5, 0.1  # the share of the autocorrelations that does not couple, and its tilt across the band
_SCALE_ERROR = 0.03  # of the flux scale in each of its slow modes, which the coupled autocorrelations have too

_HELD_OUT = 4  # every fourth time tests the fit
_MARGIN = 50e-9  # seconds farther out, since fitting the faint edge of the sky itself would pass nearer in
_SIGMAS = 3.0  # by which those times must improve


class _Step(NamedTuple):
    """The uncoupled share is held in the first steps, or it would hide their errors.

    It is held in the last too. Some data hardly fix it, and the coupling must match whatever value it has come to.
    Each time's pointing is fitted only once the held-out times have joined, since they would lack theirs.
    """

    n_iterations: int
    holds_the_share: bool
    repoints: bool = False


_FIRST_STEPS = _Step(25, True), _Step(25, True), _Step(25, True), _Step(50, False), _Step(25, True)
_LAST_STEPS = _Step(50, False, True), _Step(60, False, True), _Step(70, False, True), _Step(60, True)


class Fit(NamedTuple):
    sign: float
    lags: np.ndarray
    shapes: Shapes
    unknowns: Unknowns  # all zero if the coupling did not help in the times that were held out
    slopes: np.ndarray  # (N_times, 4) of `Averages.slope_patterns`, by which the gains are to be turned
    crosstalk: Crosstalk
    strength: float  # the rms coupling between the nearest dishes
    error: float
    explained: float  # the share of the excess power beyond the horizon, in those times


def shapes_and_priors(data: Averages, sign: float) -> tuple[np.ndarray, Shapes, list[Prior]]:
    """Return the lags of the coupling's taps, what all the taps multiply, and their first priors."""
    width = np.ptp(data.frequencies)
    lags = np.arange(*_LAGS, 1 / (_OVERSAMPLING * width))
    reach = np.ceil(_GAIN_DELAYS[1] * width * 1.2)
    delays = np.arange(-reach, reach + 1) / (1.2 * width)
    polynomials = data.polynomials(int(np.pi * _GAIN_DELAYS[0] * width))
    slow = np.linalg.qr(polynomials)[0]
    taps = Unknowns(tones(data.offsets, sign * lags), tones(data.offsets, delays), polynomials)
    between = paths(data.frequencies, data.distances, sign).astype(np.complex64)
    alive = hermitian(data.weight.sum(axis=(0, 1)), len(data.distances)).any(axis=1)
    shapes = Shapes(
        between, taps, slow, alive / np.sqrt(np.sum(alive)), *data.steady_autos(), data.distances, data.separations
    )

    ringing = np.exp(-np.abs(lags) / _RINGING)
    ringing = np.diag(_TYPICAL**2 * ringing / ringing.sum())
    absorbed = np.diag((_ABSORBED * np.exp(-np.abs(delays) / _ABSORBED_REACH)) ** 2)
    uncoupled = np.diag(np.pad(_UNCOUPLED, (0, slow.shape[1] - 2), constant_values=_SCALE_ERROR) ** 2)
    either_way = upper(np.minimum(data.separations, data.separations.T))
    one_label = np.zeros(len(data.distances), int)
    priors = [
        Prior(np.unique(either_way, return_inverse=True)[1], ringing, _OWN_SHARE * ringing),
        Prior(one_label, absorbed, _OWN_SHARE * absorbed),
        Prior(one_label, uncoupled, _OWN_SHARE * uncoupled * np.where(uncoupled > _SCALE_ERROR**2, 1, _OWN_SHARE)),
    ]
    return lags, shapes, priors


def _zeros(priors: list[Prior]) -> Unknowns:
    return Unknowns(*(np.zeros((len(prior.labels), len(prior.own)), complex) for prior in priors))


def _sign_of_delays(data: Averages, horizon: BeyondHorizon) -> float:
    """Return the sign under which a first step would explain more.

    The autocorrelations' part is alike under both, so whatever is steady, or follows them in time, is left out.
    """
    course = data.autos.sum(axis=(0, 2)) / np.maximum(np.count_nonzero(data.autos, axis=(0, 2)), 1)
    steady = np.linalg.qr(np.column_stack([np.ones(len(course)), course]))[0].astype(np.float32)
    residuals = horizon.residuals(np.nan_to_num(upper(data.matrices))) * horizon.root_weight
    residuals -= steady @ (steady.T @ residuals)
    scores = {}
    for sign in (1.0, -1.0):
        _, shapes, priors = shapes_and_priors(data, sign)
        shared = priors[0].summed(Linearised(shapes, _zeros(priors), data, horizon).gradient(residuals).coupling)
        scores[sign] = float(np.sum(np.abs(shared) ** 2 * priors[0].shared.diagonal()))
    return max(scores, key=scores.__getitem__)


class _Progress(NamedTuple):
    priors: list[Prior]
    unknowns: Unknowns
    slopes: np.ndarray  # (N_times, 4) of `Averages.slope_patterns`


def _stepped(
    data: Averages, shapes: Shapes, priors: list[Prior], unknowns: Unknowns, steps: tuple[_Step, ...]
) -> tuple[_Progress, Posterior]:
    horizon = data.horizon()
    slopes = np.zeros((data.weight.shape[1], 4))
    for step in steps:
        if step.repoints:
            slopes = Linearised(shapes, unknowns, data.turned(slopes), horizon).repointed(slopes)
        problem = Linearised(shapes, unknowns, data.turned(slopes), horizon)
        unknowns, posteriors = problem.stepped(priors, step.n_iterations, step.holds_the_share)
        priors = [*map(Posterior.learned, posteriors[:2], unknowns), priors[2]]
    return _Progress(priors, unknowns, slopes), posteriors[0]


def _crosstalk(data: Averages, matrices: np.ndarray) -> Crosstalk:
    autos = np.sqrt(upper(data.autos[..., None] * data.autos[..., None, :]))
    return find_crosstalk(data.offsets, upper(data.distances), np.nan_to_num(upper(matrices)), autos, data.horizon())


def without_crosstalk(data: Averages, crosstalk: Crosstalk) -> Averages:
    shares = hermitian(crosstalk.in_baselines(data.offsets, data.weight.shape[2]), len(data.distances))
    added = shares[:, None] * np.sqrt(data.autos[..., None] * data.autos[..., None, :])
    return data._replace(matrices=data.matrices - added.astype(np.complex64))


def fit_coupling(data: Averages) -> Fit:
    """Fit without some of the times, test on those, and then fit with all. What fails the test is not corrected."""
    data = data.without_edges()
    is_held_out = np.arange(data.weight.shape[1]) % _HELD_OUT == 1
    training, held_out = data.at(~is_held_out), data.at(is_held_out)
    crosstalk = _crosstalk(training, training.matrices)
    training = without_crosstalk(training, crosstalk)
    sign = _sign_of_delays(training, training.horizon())
    lags, shapes, priors = shapes_and_priors(data, sign)
    (priors, unknowns, _), posterior = _stepped(training, shapes, priors, _zeros(priors), _FIRST_STEPS)

    horizon = held_out.horizon(_MARGIN)
    cleaner = without_crosstalk(held_out, crosstalk).matrices
    versions = held_out.matrices, cleaner, shapes.decoupled(cleaner, unknowns)
    before, cleaned, after = (horizon.chi2(np.nan_to_num(upper(one))) for one in versions)
    # The two χ² share their noise, so their difference scatters only with the size of the correction.
    change = horizon.chi2(np.nan_to_num(upper(versions[2] - cleaner)))
    is_coupled = cleaned - after > _SIGMAS * np.sqrt(2 * change / max(horizon.degrees_of_freedom, 1))
    if not is_coupled:
        unknowns, after = _zeros(priors), cleaned
    crosstalk = _crosstalk(data, shapes.decoupled(data.matrices, unknowns))
    slopes = np.zeros((len(is_held_out), 4))
    if is_coupled:
        (_, unknowns, slopes), posterior = _stepped(
            without_crosstalk(data, crosstalk), shapes, priors, unknowns, _LAST_STEPS
        )
        crosstalk = _crosstalk(data, shapes.decoupled(data.turned(slopes).matrices, unknowns))

    nearest = np.abs(upper(shapes.paths[0])) > 0.9
    overlaps = adjoint(shapes.taps.coupling) @ shapes.taps.coupling / len(data.frequencies)
    strength = np.sqrt(np.mean(np.abs(upper(shapes.coupling(unknowns.coupling))[:, nearest]) ** 2))
    error = np.sqrt(np.einsum("rpq,qp->r", posterior.covariance()[nearest], overlaps).real.mean())
    explained = float(np.clip((before - after) / max(before - 1, before - after, 1e-9), 0, 1))
    return Fit(sign, lags, shapes, unknowns, slopes, crosstalk, float(strength), float(error), explained)
