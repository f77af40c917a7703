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

from corrcal.core.kernels.jit import kernel
from corrcal.terms.smooth.baselines import Baselines
from corrcal.terms.smooth.grid import information, mirrored
from corrcal.terms.smooth.weights import Weights, learned_spectrum

_TOLERANCE = 0.02  # of conjugate gradients: the next round corrects the rest
_MOST_STEPS = 40
_MOST_IN_SINGLE = 1e4  # times the noise: under this much scatter, single precision keeps three digits of the weights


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


@kernel
def _change(
    unknowns: np.ndarray,
    ends: np.ndarray,
    edges: np.ndarray,
    sky: np.ndarray,
    roots: np.ndarray,
    totals: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill `rows` with √w (sky · (gains − their mean in the group) + the group's offset), for each baseline."""
    n_channels = sky.shape[1]
    for group in range(len(sky)):
        means = np.zeros(n_channels, np.complex128)
        for baseline in range(edges[group], edges[group + 1]):
            first, second, root = unknowns[ends[0, baseline]], unknowns[ends[1, baseline]], roots[baseline]
            for channel in range(n_channels):
                means[channel] += (first[channel] + second[channel].conjugate()) * root[channel] ** 2
        shared = unknowns[group - len(sky)] - sky[group] * means * (1 / totals[group])
        for baseline in range(edges[group], edges[group + 1]):
            first, second, root = unknowns[ends[0, baseline]], unknowns[ends[1, baseline]], roots[baseline]
            for channel in range(n_channels):
                value = sky[group, channel] * (first[channel] + second[channel].conjugate()) + shared[channel]
                rows[baseline, 0, channel] = value.real * root[channel]
                rows[baseline, 1, channel] = value.imag * root[channel]


@kernel
def _gather(
    unknowns: np.ndarray,
    ends: np.ndarray,
    edges: np.ndarray,
    sky: np.ndarray,
    roots: np.ndarray,
    totals: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Add the adjoint of `_change`, applied to `rows`, to the `unknowns`."""
    n_channels = sky.shape[1]
    for group in range(len(sky)):
        sums = unknowns[group - len(sky)]
        for baseline in range(edges[group], edges[group + 1]):
            row, root = rows[baseline], roots[baseline]
            for channel in range(n_channels):
                sums[channel] += complex(row[0, channel] * root[channel], row[1, channel] * root[channel])
        means = sums * (1 / totals[group])
        for baseline in range(edges[group], edges[group + 1]):
            first, second = unknowns[ends[0, baseline]], unknowns[ends[1, baseline]]
            row, root = rows[baseline], roots[baseline]
            for channel in range(n_channels):
                left = complex(row[0, channel], row[1, channel]) - means[channel] * root[channel]
                value = sky[group, channel].conjugate() * left * root[channel]
                first[channel] += value
                second[channel] += value.conjugate()


class Scatter:
    """The cost Σ r†Qr over baselines, where r is what is left of the scatter, to first order in the unknowns.

    The unknowns are one (N_ant + N_groups, N_freq) array. Its first rows change the log gains.
    The others move each group's visibility from the mean of its baselines, which is best only if they share their gaps.
    Q is real, so rows are held as (N_bl, 2, N_freq) real and imaginary parts.
    """

    def __init__(self, data: Baselines, spectra: Spectra) -> None:
        groups = data.groups
        self._data = data
        self._spectra = spectra
        self._n_antennas = len(groups.positions)
        self._dtype = np.float32 if np.max(spectra.scatter) + data.excess.max() < _MOST_IN_SINGLE else np.float64
        totals = np.maximum(data.total_weight, 1e-300)
        self._layout = np.array([groups.ant1, groups.ant2]), groups.edges, data.sky, data.root_weight, totals
        self._weights = []
        for kind, power in zip(data.kinds, spectra.scatter, strict=True):
            known = data.weight[data.rows(kind)] > 0
            covariance = data.covariance(power, known.max(axis=0))
            self._weights.append(Weights(covariance, known.repeat(2, axis=0), self._dtype))

    def _residuals(self, data: Baselines) -> np.ndarray:
        return np.stack([data.residuals.real, data.residuals.imag], axis=1, dtype=self._dtype)

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        """Weight the rows in place, and return them."""
        for kind, weights in zip(self._data.kinds, self._weights, strict=True):
            parts = rows[self._data.rows(kind)].reshape(-1, rows.shape[2])
            parts[:] = weights(parts)
        return rows

    def _change(self, unknowns: np.ndarray) -> np.ndarray:
        rows = np.empty((len(self._data.vis), 2, unknowns.shape[1]), self._dtype)
        _change(unknowns, *self._layout, rows)
        return rows

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        unknowns = np.zeros((self._n_antennas + len(self._data.sky), rows.shape[2]), complex)
        _gather(unknowns, *self._layout, rows)
        return unknowns

    def __call__(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the cost, and its gradient ∂/∂Re + i ∂/∂Im."""
        left = self._residuals(self._data) - self._change(unknowns)
        weighted = self._weighted(left.copy())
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
        signal = np.vecdot(data.weight, (np.abs(data.sky) ** 2 / (1 + data.excess))[groups.index]) / n_known
        signal *= 1 - 1 / groups.sizes[groups.index]
        by_kind = sparse.csr_array((signal, (np.arange(len(signal)), self._kind_of_group[groups.index])))
        return np.asarray((data.ends[0] + data.ends[1]) @ by_kind @ of_kinds)

    def shown_information(self, data: Baselines) -> np.ndarray:
        """Return what `information` would be if these data's residuals had the spectra that were assumed.

        It is the power of each baseline's term in the gradient, so it tells each antenna's errors at each signed delay.
        """
        real, imaginary = self._weighted(self._residuals(data)).swapaxes(0, 1)
        terms = (real + 1j * imaginary) * (data.sky.conj()[data.groups.index] * data.root_weight).astype(np.complex64)
        power = np.abs(data.grid.transform(terms)) ** 2 / np.maximum(np.count_nonzero(data.weight, axis=1), 1)[:, None]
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
            self._gathered(self._weighted(self._residuals(data))).view(float).ravel(),
            rtol=_TOLERANCE,
            maxiter=_MOST_STEPS,
            M=on_reals(lambda gradient: scale * data.grid.filtered(errors, scale * gradient)),
        )
        unknowns = solution.view(complex).reshape(shape)
        return unknowns[: self._n_antennas], unknowns[self._n_antennas :]
