"""Refitting all channels' gains together, to the scatter within groups.

Unequal beams make a baseline depart from its group, but only at delays inside its own horizon. So the scatter has a
spectrum in delay, which is measured for each length of baseline, and whose inverse weights the fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg

from corrcal.joint.baselines import Baselines
from corrcal.joint.spectra import even, filled, information, inverse, mirrored

_BINS = 0.7  # of the resolution, over which a spectrum is smoothed
_BRIDGING_ROUNDS = 2
_TOLERANCE, _MOST_STEPS = 1e-2, 40


def scatter_spectra(data: Baselines, before: list[np.ndarray] | None = None) -> list[np.ndarray]:
    """For each kind of baseline. Noise alone gives 1."""
    grid, sizes, found = data.grid, data.groups.sizes[data.groups.index], []
    for number, kind in enumerate(data.kinds):
        rows = data.rows(kind)
        used = (sizes[rows] > 1) & data.residuals[rows].any(axis=1)
        residuals = data.residuals[rows][used] / np.sqrt(1 - 1 / sizes[rows][used, None])
        if not len(residuals):
            found.append(np.ones(len(grid.delays)))
            continue
        power = before[number] if before else even(grid.smoothed(grid.periodogram(residuals).mean(axis=0), _BINS))
        precision = inverse(grid.covariance(power := power + 1e-6, real=True))
        power = even(grid.improved(power, precision, residuals, _BINS))
        found.append(np.maximum(power, np.median(power[np.abs(grid.delays) >= np.abs(grid.delays).max() / 2])))
    return found


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Σ r†Wr over baselines, where r is the scatter that is left once the log gains change by x, to first order."""

    data: Baselines
    precisions: list[np.ndarray]  # W for each kind

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        out = np.empty_like(rows)
        for kind, precision in zip(self.data.kinds, self.precisions, strict=True):
            own = self.data.rows(kind)
            out.real[own], out.imag[own] = np.array([rows.real[own], rows.imag[own]], precision.dtype) @ precision
        return out

    def _change(self, logs: np.ndarray) -> np.ndarray:
        data, groups = self.data, self.data.groups
        both = logs[groups.ant1] + logs[groups.ant2].conj()
        both -= data.average(both)[groups.index]
        both *= self._slopes
        return both

    def _gathered(self, rows: np.ndarray) -> np.ndarray:
        """The adjoint of `_change`."""
        data, (first, second) = self.data, self.data.ends
        rows = rows * self._slopes.conj()
        rows -= data.weight * (data.total(rows) / np.maximum(data.total_weight, 1e-300))[data.groups.index]
        return np.asarray((first @ rows.view(float)).view(complex) + (second @ rows.view(float)).view(complex).conj())

    @cached_property
    def _slopes(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.data.weight) * self.data.means[self.data.groups.index])

    def __call__(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and its gradient ∂/∂Re x + i ∂/∂Im x."""
        left = self.data.residuals - self._change(logs)
        weighted = self._weighted(left)
        return float(np.vdot(left, weighted).real), -2 * self._gathered(weighted)

    def curvature(self, logs: np.ndarray) -> np.ndarray:
        """Half the Hessian, times `logs`."""
        return self._gathered(self._weighted(self._change(logs)))


def antenna_information(data: Baselines, spectra: list[np.ndarray]) -> np.ndarray:
    """(N_ant, N_delays) inverse error spectrum of each log gain, if the others were known."""
    groups, power = data.groups, data.grid.periodogram(data.means)
    of_groups = np.vstack([information(power[kind], own) for kind, own in zip(data.kinds, spectra, strict=True)])
    weight = data.weight.mean(axis=1) * (1 - 1 / groups.sizes[groups.index])
    members = sparse.csr_array((weight, (np.arange(len(weight)), groups.index)))
    first, second = data.ends
    return np.asarray((first @ members) @ of_groups + (second @ members) @ mirrored(of_groups))


def gain_changes(data: Baselines, spectra: list[np.ndarray], freedom: np.ndarray) -> np.ndarray:
    """The (N_ant, N_freq) change of the log gains. Each antenna's has the prior variance `freedom`."""
    grid, ridge = data.grid, 1 / freedom[:, None]
    likelihood = Likelihood(data, [inverse(grid.covariance(power, real=True)).astype(np.float32) for power in spectra])
    shape, errors = (len(freedom), len(grid.slots)), 1 / (antenna_information(data, spectra) + ridge)

    def operator(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        def on_reals(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(function(values.view(complex).reshape(shape))).view(float).ravel()

        return LinearOperator((2 * shape[0] * shape[1],) * 2, on_reals, dtype=float)

    solution = cg(
        operator(lambda logs: likelihood.curvature(logs) + ridge * logs),
        (-likelihood(np.zeros(shape, complex))[1] / 2).view(float).ravel(),
        rtol=_TOLERANCE,
        maxiter=_MOST_STEPS,
        M=operator(lambda logs: fft.ifft(errors * grid.transform(logs))[:, grid.slots]),
    )[0]
    return np.asarray(solution.view(complex).reshape(shape))


def inpainted(data: Baselines, spectra: list[np.ndarray]) -> Baselines:
    """With each gap in a baseline filled from its group and its own departure, or the group's mean would jump."""
    known, vis, weight = data.weight > 0, data.vis.copy(), data.weight.copy()
    covered = (data.total_weight.min(axis=1) > 0)[data.groups.index]
    wanted = covered & (known.mean(axis=1) < 1) & (known.mean(axis=1) > 0.5)
    for kind, power in zip(data.kinds, spectra, strict=True):
        if len(rows := np.arange(len(known))[data.rows(kind)][wanted[data.rows(kind)]]):
            precision, groups = inverse(data.grid.covariance(power, real=True)), data.groups.index[rows]
            weight[rows], means = weight[rows].max(axis=1, keepdims=True), data.means[groups]
            for _ in range(_BRIDGING_ROUNDS):  # the mean itself jumped
                departures = np.where(known[rows], vis[rows] - means, np.nan)
                vis[rows] = means + [filled(row, precision) for row in departures]
                means = replace(data, vis=vis, weight=weight).means[groups]
    return replace(data, vis=vis, weight=weight) if wanted.any() else data
