"""One steady log gain for each antenna, from the cross-correlations' estimate and the autocorrelations' proposal.

Each is a smooth bandpass, the share of the proposal that the cross-correlations bear out, and whatever else stands
above their errors. The amplitude and slopes that all antennas share have other errors than the differences between
antennas, so the two are filtered apart.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from corrcal.joint import priors, verdicts
from corrcal.joint.autos import Proposal
from corrcal.joint.estimate import Estimate, Model
from corrcal.joint.features import Features, find_features
from corrcal.joint.priors import Spectra
from corrcal.joint.spectra import Grid, even, filled, mirrored, projected, without

_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 7
_SIGNIFICANT = 16.0  # times the errors' power: chance gives one such feature in ten thousand antennas
_SURE_OF_THE_SIGN = 3.0  # log odds that are needed to overturn pyuvdata's convention
# What the autocorrelations' dish echoes may be wrong by: anywhere, before `_EARLY`, and in the part that all share.
_NONLINEAR, _MIXED, _SHARED, _EARLY = 0.02, 0.5, 0.05, 45e-9
_WORTH_SAYING = 1e-3  # a ripple that every autocorrelation has and no gain does is reported from this amplitude
_MODE_ERRORS = 3.0  # times what the refit expects, as simulations show
# Factors on the estimate's doubt, for the modes. Near the short baselines' horizons their errors come from the sky, and
# can be far worse; so there the autocorrelations have the last word, if any are trusted.
_SKY_DELAYS, _SKY_DOUBT, _LONE_DOUBT = 200e-9, 1e5, 0.1


class Structure(NamedTuple):
    logs: np.ndarray  # (N_ant, N_freq)
    variance: np.ndarray  # of the differences between antennas
    reflections: list[Features]  # with the steps and spikes
    set_aside: np.ndarray  # (N_ant,) whether the autocorrelation, or a reflection in it, was contradicted


def _errors_in(
    grid: Grid, rest: np.ndarray, precision: np.ndarray, errors: np.ndarray, extra: np.ndarray | float
) -> np.ndarray:
    """The part of `rest` that is likely to be error."""
    pulls = precision @ rest
    found = fft.ifft(errors * grid.transform(pulls))[grid.slots] + extra * pulls
    return np.asarray(found.real if np.isrealobj(rest) else found)


def _with_its_sign(estimate: Estimate, proposal: Proposal) -> Proposal:
    """Files do not say which sign of delay is late, so the phases decide."""
    grid, typical = estimate.grid, np.median(estimate.errors, axis=0)
    whole = proposal.dish.sum(axis=0) + proposal.cables + proposal.lines(grid)
    expected, phases = estimate.split(whole)[0].imag, np.where(np.isnan(estimate.logs), np.nan, estimate.logs.imag)
    phases = estimate.split(1j * (phases - projected(phases, grid.slow_basis(3 * priors.SMOOTH))))[0].imag
    weighted = expected @ priors.precision(grid, Spectra(0 * typical, typical), real=True)
    votes = np.clip(4 * (weighted * phases).sum(axis=1), -10, 10)  # no one antenna decides
    return proposal.reversed() if votes.sum() < -_SURE_OF_THE_SIGN else proposal


def _unsure(grid: Grid, proposal: Proposal, model: Model) -> np.ndarray:
    """The spectrum of what the proposal gets wrong.

    It has noise, the dilution is not quite one factor, and the earliest echoes are mixed with the sky and the bandpass.
    """
    if not model.trusted.any():
        return np.zeros(len(grid.delays))
    power, early = (
        np.median(grid.periodogram(model.dish[model.trusted]), axis=0),
        np.exp(-((grid.delays / _EARLY) ** 4)),
    )
    return proposal.errors + _NONLINEAR**2 * power + _MIXED**2 * early * (power + mirrored(power))


def _spectra(estimate: Estimate, proposal: Proposal, model: Model, first: bool) -> tuple[list[Spectra], list[Spectra]]:
    """Of each antenna's differences, and of each mode."""
    grid, slow, trusted = estimate.grid, estimate.grid.slow_basis(2 * priors.SMOOTH), model.trusted
    differences, shared = estimate.split(estimate.logs - model.total)
    rest, unsure = differences + model.smooth, _unsure(grid, proposal, model)
    signal, errors = priors.of_antennas(
        grid, rest - rest @ slow @ slow.T, Spectra(unsure, estimate.errors), estimate.doubt
    )
    if first:  # sharp features are still in the data, and must not pass for an antenna's continuum
        signal[:], errors = np.median(signal, axis=0), np.median(errors / estimate.errors, axis=0) * estimate.errors
    doubt = np.where(np.abs(grid.delays) < _SKY_DELAYS, _SKY_DOUBT, np.ones((3, 1))) * estimate.doubt
    if trusted.any():
        signal[~trusted] += grid.periodogram(model.dish[trusted] - model.dish[trusted].mean(axis=0)).mean(axis=0)
    else:
        doubt[0] = _LONE_DOUBT * estimate.doubt
    passed_on = np.tile(even(signal.mean(axis=0)) / (2 * len(rest)), (3, 1))  # each antenna has its part in the modes
    passed_on[0] += even(unsure - proposal.errors * trusted.any()) / 2 + _SHARED**2 * grid.smoothed(
        grid.periodogram(model.dish.real.mean(axis=0)), 1.0
    )
    known = Spectra(passed_on, _MODE_ERRORS * estimate.mode_errors)
    common = priors.of_modes(grid, shared - shared @ slow @ slow.T, known, doubt)
    return list(map(Spectra, signal, errors)), list(map(Spectra, *common))


def _remainder(
    estimate: Estimate, model: Model, spectra: list[Spectra], precisions: list[np.ndarray]
) -> tuple[Model, list[Features]]:
    """Fits what the proposal leaves of each antenna's differences."""
    grid, rest = estimate.grid, estimate.split(estimate.logs - model.total)[0] + model.sharp + model.smooth
    rest[np.isnan(estimate.logs)] = np.nan
    sharp, smooth, found = np.zeros_like(rest), np.zeros_like(rest), []
    for antenna, (data, precision) in enumerate(zip(rest, precisions, strict=True)):
        found.append(features := find_features(grid, data, precision, _SIGNIFICANT)[0])
        sharp[antenna], data[list(features.spikes)] = features.values(grid), np.nan
        left = filled(data - sharp[antenna], precision)
        smooth[antenna] = left - _errors_in(grid, left, precision, spectra[antenna].errors, estimate.extra[antenna])
    return replace(model, sharp=sharp, smooth=smooth), found


def _variance(grid: Grid, spectra: Spectra, extra: np.ndarray, precision: np.ndarray, found: Features) -> np.ndarray:
    """The posterior's, E − EQE; and that of the features, of whose errors a line keeps three numbers."""
    errors = grid.covariance(spectra.errors) + np.diag(extra)
    kept = errors.diagonal().real - np.einsum("ij,ij->i", errors @ precision, errors.conj()).real
    n_numbers = 1.5 * len(found.delays) + 4 * len(found.steps)
    return np.asarray(np.maximum(kept, 0) + n_numbers * np.median(spectra.errors) / len(kept))


def fit_structure(estimate: Estimate, proposal: Proposal) -> Structure:
    grid, n = estimate.grid, len(estimate.logs)
    if proposal.usable.any():
        proposal = _with_its_sign(estimate, proposal)
    dish, cables = (
        np.tensordot(verdicts.DILUTION, proposal.dishes(proposal.usable), 1),
        proposal.cables + proposal.lines(grid),
    )
    smooth = projected(estimate.logs - dish - cables, grid.slow_basis(2 * priors.SMOOTH))
    smooth = replace(estimate, logs=smooth).split(smooth)[0]  # the modes have their own filter
    model = Model(verdicts.DILUTION, dish, cables, 0 * dish, smooth, proposal.usable)
    decision = verdicts.Decision(model, [Features()] * n, np.zeros(n, bool), np.zeros(dish.shape), np.zeros(n))
    before = None
    for number in range(_MOST_ROUNDS):
        estimate = estimate.robust(model.total)
        own, common = _spectra(estimate, proposal, model, first=not number)
        precisions = [priors.precision(grid, *pair) for pair in zip(own, estimate.extra, strict=True)]
        of_modes = [priors.precision(grid, one, real=True) for one in common]
        if proposal.usable.any():
            decision = verdicts.decide(
                estimate, proposal, model, list(map(without, precisions, np.isnan(estimate.logs))), of_modes
            )
            model = decision.model
        model, found = _remainder(estimate, model, own, precisions)
        now = [(one.steps, one.spikes) for one in found], model.trusted.tolist()
        if number + 1 >= _FEWEST_ROUNDS and now == before:
            break
        before = now

    kept, estimate, false_in_all = list[np.ndarray](), estimate.robust(model.total), False
    for data, precision, spectra in zip(estimate.split(estimate.logs - model.total)[1], of_modes, common, strict=True):
        shared = find_features(grid, data, precision, 2 * _SIGNIFICANT, shortest=_SKY_DELAYS + grid.resolution)[0]
        false_in_all |= not kept and bool((np.abs(shared.amplitudes) > _WORTH_SAYING).any())
        sharp = shared.values(grid, real=True)
        kept.append(data - _errors_in(grid, data - sharp, precision, spectra.errors, 0.0))
    variance = (
        decision.variance + (decision.n_fitted * np.median(estimate.errors, axis=1) / (2 * len(grid.slots)))[:, None]
    )
    variance += [_variance(grid, *one) for one in zip(own, estimate.extra, precisions, found, strict=True)]
    features = [
        replace(
            one,
            delays=np.append(told.delays, one.delays),
            amplitudes=np.append(told.amplitudes, one.amplitudes),
        )
        for told, one in zip(decision.reflections, found, strict=True)
    ]
    set_aside = (proposal.usable & (~model.trusted | false_in_all)) | decision.contradicted
    return Structure(model.total + estimate.modes.T @ kept, variance, features, set_aside)
