"""One integration's calibrated baselines across a band, in units of their noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from corrcal.joint.spectra import Grid
from corrcal.model.groups import Groups

_KIND_RATIO, _FEWEST_OF_A_KIND = 1.3, 8  # baselines whose lengths are within this factor share a spectrum


@dataclass(frozen=True, eq=False)
class Baselines:
    """Arrays are (N_bl, N_freq) in the groups' order."""

    groups: Groups
    grid: Grid
    vis: np.ndarray  # over the band's smooth trend in noise
    weight: np.ndarray  # each baseline's one inverse variance, and zero where it is flagged

    @cached_property
    def _members(self) -> sparse.csr_array:
        n = len(self.groups.index)
        return sparse.csr_array((np.ones(n), (self.groups.index, np.arange(n))))

    @cached_property
    def ends(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """(N_ant, N_bl) matrices that sum over each antenna's baselines, at their first and second ends."""
        groups, n = self.groups, len(self.groups.index)
        first, second = (
            sparse.csr_array((np.ones(n), (end, np.arange(n))), (len(groups.positions), n))
            for end in (groups.ant1, groups.ant2)
        )
        return first, second

    @cached_property
    def total_weight(self) -> np.ndarray:
        return np.asarray(self._members @ self.weight)

    def average(self, values: np.ndarray) -> np.ndarray:
        """(N_groups, N_freq)."""
        return self.total(self.weight * values) / np.maximum(self.total_weight, 1e-300)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._members @ values.view(float)).view(values.dtype)

    @cached_property
    def means(self) -> np.ndarray:
        return self.average(self.vis)

    @cached_property
    def residuals(self) -> np.ndarray:
        return np.sqrt(self.weight) * (self.vis - self.means[self.groups.index])

    @cached_property
    def kinds(self) -> list[slice]:
        """Runs of groups of about one length."""
        groups, starts = self.groups, [0]
        for group in range(1, len(groups.sizes)):
            enough = min(groups.edges[group] - groups.edges[starts[-1]], groups.edges[-1] - groups.edges[group])
            if groups.lengths[group] > _KIND_RATIO * groups.lengths[starts[-1]] and enough >= _FEWEST_OF_A_KIND:
                starts.append(group)
        return [slice(*pair) for pair in zip(starts, [*starts[1:], len(groups.sizes)], strict=True)]

    def rows(self, kind: slice) -> slice:
        return slice(self.groups.edges[kind.start], self.groups.edges[kind.stop])

    def corrected(self, logs: np.ndarray) -> "Baselines":
        """For gains that are exp(`logs`) times larger; those are (N_ant, N_freq)."""
        factors = np.exp(-logs)
        return replace(self, vis=self.vis * factors[self.groups.ant1] * factors[self.groups.ant2].conj())


def whitened(groups: Groups, grid: Grid, vis: np.ndarray, variance: np.ndarray) -> Baselines:
    """From calibrated (N_bl, N_freq) arrays, with some data in each channel.

    Weights that varied quickly with frequency would themselves carry the sky beyond its horizon, so the noise is taken
    as each baseline's level times one smooth trend.
    """
    known, basis = np.isfinite(variance), grid.slow_basis(0.0)
    logs = np.log(np.where(known, variance, 1))
    trend = np.exp(basis @ (basis.T @ (logs.sum(axis=0) / np.maximum(known.sum(axis=0), 1))))
    level = np.where(known, variance / trend, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    weight = known / np.where(level > 0, level, 1)[:, None]
    return Baselines(
        groups, grid, np.ascontiguousarray(np.where(known, vis, 0) / np.sqrt(trend)), np.ascontiguousarray(weight)
    )
