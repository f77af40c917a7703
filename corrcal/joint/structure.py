"""One steady log gain for each antenna, from the cross-correlations' estimate and the autocorrelations' proposal.

Each is a smooth bandpass, the share of the proposal that the cross-correlations bear out, and whatever else stands above
their errors. The amplitude and slopes that all antennas share have other errors than the differences between antennas,
so the two are filtered apart.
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
from corrcal.joint.spectra import Grid, even, filled, projected, without

_ROUNDS = 3
_SIGNIFICANT = 16.0  # times the errors' power: chance gives one such feature in ten thousand antennas
_SURE_OF_THE_SIGN = 3.0  # log odds that are needed to overturn pyuvdata's convention
import os
# By how much the modes' errors may be worse than expected. Within the short baselines' horizons they come from the sky
# model, and nothing bounds them; so there the autocorrelations, if any are trusted, have the last word.
_MODE_DOUBT, _LONE_DOUBT, _SKY_DOUBT = float(os.environ.get("MD",3.0)), float(os.environ.get("LD",0.2)), float(os.environ.get("SD",1e3))
_SKY_DELAYS = float(os.environ.get("SKD",200e-9))


class Structure(NamedTuple):
    logs: np.ndarray  # (N_ant, N_freq)
    variance: np.ndarray  # of the differences between antennas
    reflections: list[Features]  # with the steps and spikes
    set_aside: np.ndarray  # (N_ant,) whether the autocorrelation, or a reflection in it, was contradicted
    dilution: float


def _errors_in(grid: Grid, rest: np.ndarray, precision: np.ndarray, errors: np.ndarray, extra: np.ndarray | float) -> np.ndarray:
    """The part of `rest` that is likely to be error."""
    pulls = precision @ rest
    found = fft.ifft(errors * grid.transform(pulls))[grid.slots] + extra * pulls
    return np.asarray(found.real if np.isrealobj(rest) else found)


def _with_its_sign(estimate: Estimate, proposal: Proposal) -> Proposal:
    """Files do not say which sign of delay is late, so the phases decide."""
    grid, typical = estimate.grid, np.median(estimate.errors, axis=0)
    whole = proposal.dish + proposal.cables + proposal.lines(grid)
    expected, phases = estimate.split(whole)[0].imag, estimate.logs.imag
    phases = estimate.split(1j * (phases - projected(phases, grid.slow_basis(3 * priors.SMOOTH))))[0].imag
    weighted = expected @ priors.precision(grid, Spectra(0 * typical, typical), real=True)
    votes = np.clip(4 * (weighted * phases).sum(axis=1), -10, 10)  # no one antenna decides
    return proposal.reversed() if votes.sum() < -_SURE_OF_THE_SIGN else proposal


def _spectra(estimate: Estimate, model: Model, first: bool) -> tuple[list[Spectra], list[Spectra]]:
    """Of each antenna's differences, and of each mode."""
    grid, slow, trusted = estimate.grid, estimate.grid.slow_basis(2 * priors.SMOOTH), model.trusted
    differences, shared = estimate.split(estimate.logs - model.total)
    rest = differences + model.smooth
    signal, errors = priors.of_antennas(grid, rest - rest @ slow @ slow.T, estimate.errors, estimate.doubt)
    if first:  # sharp features are still in the data, and must not pass for an antenna's continuum
        signal[:], errors = np.median(signal, axis=0), np.median(errors / estimate.errors, axis=0) * estimate.errors
    doubt = np.where(np.abs(grid.delays) < _SKY_DELAYS, _SKY_DOUBT, np.full((3, 1), _MODE_DOUBT)) * estimate.doubt
    if trusted.any():
        signal[~trusted] += grid.periodogram(model.dish[trusted] - model.dish[trusted].mean(axis=0)).mean(axis=0)
    else:
        doubt[0] = _LONE_DOUBT * estimate.doubt
    common = priors.of_modes(grid, shared - shared @ slow @ slow.T, estimate.mode_errors, doubt)
    passed_on = even(signal.mean(axis=0)) / (2 * len(rest))  # each antenna's own structure has a part in the modes
    return list(map(Spectra, signal, errors)), list(map(Spectra, common.signal + passed_on, common.errors))


def _remainder(estimate: Estimate, model: Model, spectra: list[Spectra], precisions: list[np.ndarray]) -> tuple[Model, list[Features]]:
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
    dish, cables = verdicts.DILUTION * proposal.dishes(proposal.usable), proposal.cables + proposal.lines(grid)
    smooth = projected(estimate.logs - dish - cables, grid.slow_basis(2 * priors.SMOOTH))
    model = Model(verdicts.DILUTION, dish, cables, 0 * dish, smooth, proposal.usable)
    decision = verdicts.Decision(model, [Features()] * n, np.zeros(n, bool), np.zeros(dish.shape))
    for number in range(_ROUNDS):
        own, common = _spectra(estimate, model, first=not number)
        precisions = [priors.precision(grid, *pair) for pair in zip(own, estimate.extra, strict=True)]
        of_modes = [priors.precision(grid, one, real=True) for one in common]
        if proposal.usable.any():
            decision = verdicts.decide(estimate, proposal, model, list(map(without, precisions, np.isnan(estimate.logs))), of_modes)
            model = decision.model
        model, found = _remainder(estimate, model, own, precisions)
        if number < _ROUNDS - 1 and any(one.spikes for one in found):
            logs = estimate.logs.copy()
            for row, one in zip(logs, found, strict=True):
                row[list(one.spikes)] = np.nan
            estimate = replace(estimate, logs=logs)

    kept = []
    for data, precision, spectra in zip(estimate.split(estimate.logs - model.total)[1], of_modes, common, strict=True):
        sharp = find_features(grid, data, precision, 2 * _SIGNIFICANT)[0].values(grid, real=True)
        kept.append(data - _errors_in(grid, data - sharp, precision, spectra.errors, 0.0))
    variance = decision.variance + model.trusted[:, None] * proposal.errors.mean()
    variance += [_variance(grid, *one) for one in zip(own, estimate.extra, precisions, found, strict=True)]
    features = [
        replace(one, delays=np.append(told.delays, one.delays), amplitudes=np.append(told.amplitudes, one.amplitudes),
                spikes=(*one.spikes, *np.flatnonzero(np.isnan(row))))
        for told, one, row in zip(decision.reflections, found, estimate.logs, strict=True)
    ]
    set_aside = (proposal.usable & ~model.trusted) | decision.contradicted
    return Structure(model.total + estimate.modes.T @ kept, variance, features, set_aside, model.dilution)
