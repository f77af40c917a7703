"""The first term of an integration's cost: the scatter of baselines within their groups.

Unequal beams make a baseline depart from its group, but only at delays inside its own horizon.
So the scatter has a spectrum in delay, which is learned for each length of baseline, and whose inverse weights the fit.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from corrcal.terms.smooth.baselines import Baselines
from corrcal.terms.smooth.grid import information, mirrored
from corrcal.terms.smooth.weights import Weights, learned_spectrum

_TOLERANCE = 0.02  # of conjugate gradients: the next round corrects the rest
_MOST_STEPS = 40


class Spectra(NamedTuple):
    """For each kind of baseline, in units of its noise."""

    scatter: list[np.ndarray]
    sky: list[np.ndarray]  # of a group's visibility, over its mean square


def learn_spectra(data: Baselines) -> Spectra:
    sizes = data.groups.sizes[data.groups.index]
    steps = 1 if data.weight.all() else 3
    spectra = Spectra([], [])
    for kind in data.kinds:
        rows = data.rows(kind)
        known = data.weight[rows] > 0
        used = (sizes[rows] > 1) & data.residuals[rows].any(axis=1)
        scatter = np.ones(len(data.grid.delays))
        if used.any():
            residuals = data.residuals[rows][used] / np.sqrt(1 - 1 / sizes[rows][used, None])
            scatter = learned_spectrum(data.grid, residuals, known[used], data.excess, steps)
        spectra.scatter.append(np.maximum(scatter, np.quantile(scatter, 0.25)))  # nothing is under the noise
        known = data.total_weight[kind] > 0
        sky = data.sky[kind] * np.sqrt(data.total_weight[kind].max(axis=1, keepdims=True))
        sky_power = learned_spectrum(data.grid, sky, known, data.excess, steps - 1)
        spectra.sky.append(sky_power / sky_power.mean())
    return spectra


class Scatter:
    """The cost Σ r†Qr over baselines, where r is what is left of the scatter, to first order in the unknowns.

    The unknowns are one (N_ant + N_groups, N_freq) array. Its first rows change the log gains.
    The others move each group's visibility from the mean of its baselines, which is best only if they share their gaps.
    """

    def __init__(self, data: Baselines, spectra: Spectra) -> None:
        self._data = data
        self._spectra = spectra
        self._n_antennas = len(data.groups.positions)
        self._root_weight = np.sqrt(data.weight)
        self._slopes = self._root_weight * data.sky[data.groups.index]
        self._weights = []
        for kind, power in zip(data.kinds, spectra.scatter, strict=True):
            known = data.weight[data.rows(kind)] > 0
            self._weights.append(Weights(data.covariance(power, known.max(axis=0)), known))

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        kinds = zip(self._data.kinds, self._weights, strict=True)
        return np.vstack([weights(rows[self._data.rows(kind)]) for kind, weights in kinds])

    def _change(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the (N_bl, N_freq) change of the model."""
        data = self._data
        groups = data.groups
        both = unknowns[groups.ant1] + unknowns[groups.ant2].conj()
        shared = unknowns[self._n_antennas :] - data.sky * data.average(both)
        return np.asarray(self._slopes * both + self._root_weight * shared[groups.index])

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `_change`."""
        data = self._data
        first, second = data.ends
        of_groups = data.total(self._root_weight * rows)
        of_means = data.sky.conj() * of_groups / np.maximum(data.total_weight, 1e-300)
        both = (self._slopes.conj() * rows - data.weight * of_means[data.groups.index]).view(float)
        return np.vstack([(first @ both).view(complex) + (second @ both).view(complex).conj(), of_groups])

    def __call__(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the cost, and its gradient ∂/∂Re + i ∂/∂Im."""
        left = self._data.residuals - self._change(unknowns)
        weighted = self._weighted(left)
        return float(np.vdot(left, weighted).real), -2 * self._gathered(weighted)

    def curvature(self, unknowns: np.ndarray) -> np.ndarray:
        """Return half the Hessian, times the unknowns."""
        return self._gathered(self._weighted(self._change(unknowns)))

    @cached_property
    def _kind_of_group(self) -> np.ndarray:
        return np.repeat(np.arange(len(self._data.kinds)), [kind.stop - kind.start for kind in self._data.kinds])

    @cached_property
    def information(self) -> np.ndarray:
        """The (N_ant, N_delays) inverse error spectrum of each log gain, if the others were known."""
        data = self._data
        groups = data.groups
        of_kinds = np.array([information(*pair) for pair in zip(self._spectra.sky, self._spectra.scatter, strict=True)])
        n_known = np.maximum((data.weight > 0).sum(axis=1), 1)
        signal = (np.abs(self._slopes) ** 2 / (1 + data.excess)).sum(axis=1) / n_known
        signal *= 1 - 1 / groups.sizes[groups.index]
        by_kind = sparse.csr_array((signal, (np.arange(len(signal)), self._kind_of_group[groups.index])))
        return np.asarray((data.ends[0] + data.ends[1]) @ by_kind @ of_kinds)

    def shown_information(self) -> np.ndarray:
        """Return what `information` would be if the residuals had the spectra that were assumed.

        It is the power of each baseline's term in the gradient, so it tells each antenna's errors at each signed delay.
        """
        data = self._data
        terms = self._slopes.conj() * self._weighted(data.residuals)
        power = np.abs(data.grid.transform(terms)) ** 2 / np.maximum((data.weight > 0).sum(axis=1, keepdims=True), 1)
        return data.grid.smoothed(data.ends[0] @ power + mirrored(data.ends[1] @ power))

    def minimum(self, prior_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best change of the log gains, each of which has this (N_ant,) prior variance, and of the sky."""
        data = self._data
        n_groups = len(data.groups.sizes)
        group_weight = np.maximum(data.total_weight.max(axis=1, keepdims=True), 1e-300)
        ridge = np.append(1 / prior_variance, np.zeros(n_groups))[:, None]
        of_sky = np.array(self._spectra.scatter)[self._kind_of_group] / group_weight
        errors = np.vstack([1 / (self.information + ridge[: self._n_antennas]), of_sky])
        shape = len(errors), len(data.grid.slots)
        antennas_known = (data.ends[0] + data.ends[1]) @ data.weight > 0
        scale = np.vstack([antennas_known, data.total_weight > 0]) / np.sqrt(1 + data.excess)

        def on_reals(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            def multiply(values: np.ndarray) -> np.ndarray:
                return np.ascontiguousarray(function(values.view(complex).reshape(shape))).view(float).ravel()

            return LinearOperator((2 * scale.size, 2 * scale.size), multiply, dtype=float)

        solution, _ = cg(
            on_reals(lambda unknowns: self.curvature(unknowns) + ridge * unknowns),
            self._gathered(self._weighted(data.residuals)).view(float).ravel(),
            rtol=_TOLERANCE,
            maxiter=_MOST_STEPS,
            M=on_reals(lambda gradient: scale * data.grid.filtered(errors, scale * gradient)),
        )
        unknowns = solution.view(complex).reshape(shape)
        return unknowns[: self._n_antennas], unknowns[self._n_antennas :]
