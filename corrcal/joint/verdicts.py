"""The cross-correlations decide how much of what the autocorrelations propose is in the gains."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from corrcal.joint.autos import Proposal
from corrcal.joint.estimate import Estimate, Model
from corrcal.joint.features import Features

# Receiver noise misses the dish, so the dish's echoes are larger than an autocorrelation shows, by 1 + T_rx/T_sky.
DILUTION, _DILUTION_ERROR = np.array([1.2, 1.3]), 0.3
_SCATTERS = np.geomspace(0.02, 0.5, 15)  # that the antennas' factors may have about their mean
_TYPICAL_SCATTER = 0.08
_CABLES_SCATTER, _TILT_SCATTER = 0.1, 0.05  # of the factor on the faint reflections, and of the dish's across the band
_FALSE = 0.02  # a reflection with less chance than this of being real is contradicted
_NO_ECHOES = 0.3  # and so is a continuum whose factor is surely under this
_CONTRADICTED = 6.0  # standard errors
_TRUE_LINES, _FALSE_LINES = 9.0, 0.1  # prior counts


class Measured(NamedTuple):
    """Real factors on templates t, from data d with precision Q."""

    pull: np.ndarray  # 2 Re t†Qd
    weight: np.ndarray  # 2 t†Qt, the inverse variance

    @classmethod
    def of(cls, templates: np.ndarray, precision: np.ndarray, rest: np.ndarray) -> "Measured":
        weighted = 2 * templates.conj() @ precision
        return cls((weighted @ rest).real, (weighted * templates).real.sum(axis=-1))


class Decision(NamedTuple):
    model: Model
    reflections: list[Features]  # those that are likely to be real
    contradicted: np.ndarray  # (N_ant,) whether the autocorrelation has a reflection that the gain lacks
    variance: np.ndarray  # (N_ant, N_freq) from reflections that may or may not be real
    n_fitted: np.ndarray  # (N_ant,) how many factors the data set, and so how many numbers of their errors stay


def _each(templates: Iterable[np.ndarray], precisions: list[np.ndarray], data: np.ndarray) -> Measured:
    return Measured(*np.transpose([Measured.of(*one) for one in zip(templates, precisions, data, strict=True)]))


def shrunk(measured: Measured, scatter: float | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each antenna's departure from the array, as far as its data can tell; that one's variance; and the outliers."""
    pull, weight = measured.pull, np.maximum(measured.weight, 1e-30)
    if scatter is None:
        variances = _SCATTERS[:, None] ** 2 + 1 / weight
        costs = np.minimum((pull / weight) ** 2 / variances, _CONTRADICTED**2 / 3) + np.log(variances)
        scatter = _SCATTERS[(costs.sum(axis=1) + np.log(_SCATTERS / _TYPICAL_SCATTER) ** 2 * 4).argmin()]
    outliers = (pull / weight) ** 2 > _CONTRADICTED**2 * (scatter**2 + 1 / weight)
    variance = 1 / (weight + np.where(outliers, 1, scatter**-2))
    return pull * variance, variance, outliers


def line_factors(measured: Measured) -> tuple[np.ndarray, float]:
    """The chance that each proposed reflection is real, and the factor on those that are.

    `measured` is of data that still hold the reflections. The factor is 1 unless the data insist, as they do if noise
    enters after the cables.
    """
    (pull, weight), share, factor = measured, 0.9, 1.0
    for _ in range(30):
        chances = expit(factor * pull - factor**2 * weight / 2 + np.log(share / (1 - share)))
        share = (chances.sum() + _TRUE_LINES) / (len(chances) + _TRUE_LINES + _FALSE_LINES)
        if (known := chances @ weight) > 0:
            order = np.argsort(ratios := pull / np.maximum(weight, 1e-30))
            middle = ratios[order][np.searchsorted(np.cumsum((chances * weight)[order]), known / 2)]
            factor = middle if abs(middle - 1) > max(_CONTRADICTED / np.sqrt(known), 0.02) else 1.0
    return chances, float(factor)


def _dilution(
    estimate: Estimate, model: Model, dish: np.ndarray, precisions: list[np.ndarray], of_modes: list[np.ndarray]
) -> np.ndarray:
    """The array's mean factors. The echoes that all dishes share show only in the modes, whose errors are others."""
    factors = model.dilution.copy()
    for part, (apart, common) in enumerate(map(estimate.split, dish)):
        rest, shared = estimate.split(estimate.logs - replace(model, dish=np.tensordot(factors, dish, 1)).total)
        own, together = _each(apart, precisions, rest + model.smooth), _each(common, of_modes, shared)
        # No antenna says more of the mean than the scatter between antennas allows, nor much more than the others.
        share = np.minimum(3 * np.median(own.weight) / np.maximum(own.weight, 1e-300), 1)
        share /= 1 + own.weight * _TYPICAL_SCATTER**2
        pull = share @ own.pull + together.pull.sum() / 2 + (DILUTION[part] - factors[part]) / _DILUTION_ERROR**2
        factors[part] += pull / (share @ own.weight + together.weight.sum() / 2 + 1 / _DILUTION_ERROR**2)
    return factors


def _lines(lines: list[np.ndarray], precisions: list[np.ndarray], rest: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Each antenna's lines are measured together, since neighbours overlap."""
    parts = []
    for own, precision, data in zip(lines, precisions, rest, strict=True):
        weighted = 2 * own.conj() @ precision
        covariance = np.linalg.pinv((weighted @ own.T).real, hermitian=True)
        weights = own.any(axis=1) / np.maximum(covariance.diagonal(), 1e-30)
        parts.append((weights * (covariance @ (weighted @ data).real), weights))
    chances, factor = line_factors(Measured(*map(np.concatenate, zip(*parts, strict=True))))
    return np.split(chances, np.cumsum([len(own) for own in lines])[:-1]), factor


def decide(
    estimate: Estimate, proposal: Proposal, model: Model, precisions: list[np.ndarray], of_modes: list[np.ndarray]
) -> Decision:
    """The precisions are those of all but the proposal: for each antenna, and for each mode."""
    grid, trusted, dish = estimate.grid, model.trusted, proposal.dishes(model.trusted)
    dilution = _dilution(estimate, model, dish, precisions, of_modes)
    lines = [one.lines(grid) * used for one, used in zip(proposal.features, trusted, strict=True)]
    cables = proposal.cables * trusted[:, None]
    rest = estimate.split(estimate.logs - replace(model, dish=np.tensordot(dilution, dish, 1)).total)[0]
    rest += model.smooth + model.cables - cables
    chances, factor = _lines(lines, precisions, rest)
    kept = factor * np.array([chance @ own for chance, own in zip(chances, lines, strict=True)])
    variance = np.array([chance * (1 - chance) @ np.abs(own) ** 2 for chance, own in zip(chances, lines, strict=True)])
    rest -= kept + (factor - 1) * cables

    n_fitted = np.zeros(len(rest))
    parts, refuted, tilted = [], np.zeros(len(rest), bool), dish[1] * grid.offsets / np.abs(grid.offsets).max()
    for template, level, scatter in (
        (dish[0], dilution[0], None),
        (dish[1], dilution[1], None),
        (tilted, 0, _TILT_SCATTER),
        (cables, factor, _CABLES_SCATTER),
    ):
        change, unsure, outliers = shrunk(measured := _each(template, precisions, rest), scatter)
        parts.append((level + change[:, None]) * template)
        rest -= change[:, None] * template
        n_fitted += unsure * measured.weight
        refuted |= outliers & (level > 0) & (level + change < _NO_ECHOES) & (change < 0)
    decided = replace(
        model, dilution=dilution, dish=np.sum(parts[:-1], axis=0), cables=parts[-1] + kept, trusted=trusted & ~refuted
    )
    likely = [used & (chance > 0.5) for used, chance in zip(trusted, chances, strict=True)]
    reflections = [
        Features(one.delays[real], factor * one.amplitudes[real])
        for one, real in zip(proposal.features, likely, strict=True)
    ]
    return Decision(decided, reflections, np.array([(chance < _FALSE).any() for chance in chances]), variance, n_fitted)
