"""Problems for the core, drawn from their own model with no help from the package's sky model."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from corrcal import SkyCovariance, Solution, nll
from corrcal.array.groups import Groups, find_groups
from corrcal.core.covariance import Columns, columns_of, from_slab
from corrcal_validation.simulation.instrument import draw_gains, draw_noise


class Problem(NamedTuple):
    columns: Columns
    gains: np.ndarray
    vis: np.ndarray
    variance: np.ndarray
    groups: Groups | None = None

    @property
    def sky(self):
        return SkyCovariance(*self.columns[:5], mean=self.columns.mean)


def arbitrary(rng, n_antennas=6, n_modes=2, n_sources=3, flagged=0.0, with_mean=False, snr=3.0):
    """Random columns on random groups of randomly turned baselines: no structure to exploit."""
    pairs = rng.permuted(rng.permutation(np.transpose(np.triu_indices(n_antennas, 1))), axis=1)
    n = len(pairs)
    edges = np.sort(np.concatenate([[0, n], rng.integers(0, n + 1, rng.integers(0, n))]))
    columns = Columns(
        *pairs.T,
        edges,
        draw_noise(rng, (n, n_modes)),
        draw_noise(rng, (n, n_sources)),
        with_mean * draw_noise(rng, (n,)),
    )
    variance = np.where(rng.uniform(size=n) < flagged, np.inf, rng.uniform(0.5, 2, n) / snr**2)
    vis = np.where(np.isinf(variance), np.nan, draw_noise(rng, (n,)))
    return Problem(columns, draw_gains(rng, n_antennas), vis, variance)


def redundant(rng, positions, snr=100.0, n_sources=3, n_rows=None):
    """An exactly redundant array that sees one diffuse mode and some sources near the zenith."""
    groups = find_groups(positions)
    n = len(groups.ant1)
    diffuse = (groups.lengths.min() / groups.lengths)[groups.index, None] + 0j
    sources = np.exp(1j * groups.baselines[:, :2] @ rng.normal(0, 0.15, (2, n_sources))) / (1 + np.arange(n_sources))
    true_vis = diffuse[:, 0] * draw_noise(rng, groups.sizes.shape)[groups.index] + sources.sum(axis=1)
    gains, sigma = draw_gains(rng, len(positions)), np.abs(true_vis).mean() / snr
    products = gains[groups.ant1] * gains[groups.ant2].conj()
    vis = products * (true_vis + sigma * draw_noise(rng, (n_rows, n) if n_rows else (n,)))
    columns = Columns(groups.ant1, groups.ant2, groups.edges, diffuse, sources, np.zeros(n))
    return Problem(columns, gains, vis, np.abs(products * sigma) ** 2, groups)


def solve_without_log_det(sky, vis, variance, start, positions, method):
    """`solve` for one row as it would be with that term lost. With no data, the nll is the term alone."""

    def objective(point):
        gains = start[0] * np.exp(point.view(complex))
        (value, gradient), (log_det, pull) = (nll(sky, gains, data, variance) for data in (vis[0], 0 * vis[0]))
        return value - log_det, ((gradient - pull) * gains.conj()).view(float)

    result = minimize(objective, np.zeros(2 * start.size), jac=True, method="BFGS", options={"maxiter": 300})
    gains = start * np.exp(result.x.view(complex))
    return Solution(gains, np.ones(1, bool), np.array([result.nfev]), np.array([result.fun]), gains != 0)


def first_channel(field):
    """A field's model of its first channel, written out baseline by baseline."""
    return columns_of(from_slab(field.expansion.basis, field.slab(np.arange(1), field.no_excess()[:1])))
