"""One integration's calibrated baselines across a band, in units of their noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from corrcal.array.groups import Groups
from corrcal.array.trends import trend
from corrcal.array.windows import quantile
from corrcal.core.kernels.jit import kernel
from corrcal.terms.smooth.grid import Grid
from corrcal.terms.smooth.weights import Covariance, with_diagonal

_KIND_RATIO = 1.3  # baselines whose lengths are within this factor share a spectrum
_FEWEST_OF_A_KIND = 8
_SAME_FOR_ANY_GAINS = "_members", "ends", "total_weight", "root_weight", "kinds"


@kernel
def _times_gains(
    vis: np.ndarray, weight: np.ndarray, factors: np.ndarray, ant1: np.ndarray, ant2: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the visibilities times their antennas' factors, and each group's weighted sum of the changes."""
    products = np.empty_like(vis)
    moved = np.zeros((len(edges) - 1, vis.shape[1]), vis.dtype)
    for group in range(len(moved)):
        for row in range(edges[group], edges[group + 1]):
            for channel in range(vis.shape[1]):
                value = vis[row, channel] * factors[ant1[row], channel] * factors[ant2[row], channel].conjugate()
                moved[group, channel] += (value - vis[row, channel]) * weight[row, channel]
                products[row, channel] = value
    return products, moved


@dataclass(frozen=True, eq=False)
class Baselines:
    """Arrays by baseline are (N_bl, N_freq), in the groups' order.

    The noise of a sample has the variance (1 + `excess`) / `weight`.
    """

    groups: Groups
    grid: Grid
    vis: np.ndarray  # divided by the band's smooth trend in noise
    weight: np.ndarray  # each baseline's one inverse variance, and zero where it is flagged
    excess: np.ndarray  # (N_freq,) where the noise rises above that trend, as at the band's edges
    sky: np.ndarray  # (N_groups, N_freq) each group's visibility

    @cached_property
    def _members(self) -> sparse.csr_array:
        n_baselines = len(self.groups.index)
        return sparse.csr_array((np.ones(n_baselines), (self.groups.index, np.arange(n_baselines))))

    @cached_property
    def ends(self) -> list[sparse.csr_array]:
        """Two (N_ant, N_bl) matrices, which sum over the baselines that an antenna begins and over those it ends."""
        shape = len(self.groups.positions), len(self.groups.index)
        entries = [(np.ones(shape[1]), (end, np.arange(shape[1]))) for end in (self.groups.ant1, self.groups.ant2)]
        return [sparse.csr_array(entry, shape) for entry in entries]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the (N_groups, N_freq) sums over each group's baselines."""
        return np.asarray(self._members @ values.view(float)).view(values.dtype)

    @cached_property
    def total_weight(self) -> np.ndarray:
        return self.total(self.weight)

    def average(self, values: np.ndarray) -> np.ndarray:
        return self.total(self.weight * values) / np.maximum(self.total_weight, 1e-300)

    @cached_property
    def root_weight(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.weight))

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.root_weight * (self.vis - self.sky[self.groups.index])

    @cached_property
    def kinds(self) -> list[slice]:
        """Runs of groups that have about one length."""
        groups = self.groups
        starts = [0]
        for group in range(1, len(groups.sizes)):
            fewest = min(groups.edges[group] - groups.edges[starts[-1]], groups.edges[-1] - groups.edges[group])
            if groups.lengths[group] > _KIND_RATIO * groups.lengths[starts[-1]] and fewest >= _FEWEST_OF_A_KIND:
                starts.append(group)
        return [slice(*pair) for pair in zip(starts, [*starts[1:], len(groups.sizes)], strict=True)]

    def rows(self, kind: slice) -> slice:
        return slice(self.groups.edges[kind.start], self.groups.edges[kind.stop])

    def covariance(self, power: np.ndarray, known: np.ndarray) -> Covariance:
        """Return the covariance on these channels of rows that have this even spectrum, which includes the noise."""
        return Covariance.on(with_diagonal(self.grid.covariance(power, real=True), self.excess), known)

    def corrected(self, logs: np.ndarray, sky_offsets: np.ndarray | float = 0.0) -> "Baselines":
        """Return the data for gains that are exp(`logs`) times larger. Those are (N_ant, N_freq).

        Each group's visibility follows the mean of its baselines, and also moves by its offset.
        """
        groups = self.groups
        factors = np.ascontiguousarray(np.exp(-logs))
        vis, moved = _times_gains(self.vis, self.weight, factors, groups.ant1, groups.ant2, groups.edges)
        corrected = replace(self, vis=vis, sky=self.sky + moved / np.maximum(self.total_weight, 1e-300) + sky_offsets)
        vars(corrected).update({name: value for name, value in vars(self).items() if name in _SAME_FOR_ANY_GAINS})
        return corrected


def whitened(groups: Groups, grid: Grid, vis: np.ndarray, variance: np.ndarray) -> Baselines:
    """Return the baselines from calibrated (N_bl, N_freq) visibilities, whose variance is not finite if flagged.

    Dividing by a noise that varied quickly with frequency would carry the sky beyond its horizon.
    So the data are divided by a smooth trend, and what rises above that gets a variance of its own.
    """
    known = np.isfinite(variance)
    logs = np.log(np.where(known, variance, np.nan))
    profile = quantile((logs - quantile(logs)[:, None]).T)
    has_data = known.any(axis=0)
    above = np.zeros(len(profile))
    for _ in range(8):
        root_weight = has_data / np.hypot(1, 4 * above)
        smooth = trend(grid.polynomials(3), profile, root_weight)
        above = np.fmax(profile - smooth, 0)
    level = np.where(known, np.exp(logs - profile), 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    weight = np.ascontiguousarray(known / np.where(level > 0, level, 1)[:, None])
    vis = np.ascontiguousarray(np.where(known, vis * np.exp(-smooth / 2), 0))
    data = Baselines(groups, grid, vis, weight, np.expm1(above), np.zeros(()))
    return replace(data, sky=data.average(vis))
