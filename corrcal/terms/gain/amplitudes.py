"""The cold start's gain amplitudes, from the power in the data."""

import numpy as np

from corrcal.array.groups import Groups
from corrcal.core.kernels.algebra import median, squared
from corrcal.core.kernels.jit import kernel
from corrcal.records.samples import Samples

_ROUNDS = 4  # of the fit of each antenna's own factor


@kernel
def _powers(
    ends: tuple[np.ndarray, np.ndarray, np.ndarray],
    vis: np.ndarray,
    variance: np.ndarray,
    inverse_level: np.ndarray,
    expected: np.ndarray,
    flux_scale: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill each channel's `flux_scale`, which is its power over the `expected` one.

    Then add to each baseline's (3, N_bl) `sums` on that scale: its power beyond the noise, its noise and its count.
    """
    ant1, ant2, edges = ends
    power, noise, ratios = np.empty(len(ant1)), np.empty(len(ant1)), np.empty(len(edges))
    for channel in range(len(vis)):
        n_ratios = 0
        for group in range(len(edges) - 1):
            total_power, total_noise, count = 0.0, 0.0, 0
            for k in range(edges[group], edges[group + 1]):
                scale = inverse_level[channel, ant1[k]] * inverse_level[channel, ant2[k]]
                has_data = variance[channel, k] < np.inf
                power[k] = squared(vis[channel, k]) * scale
                noise[k] = variance[channel, k] * scale if has_data else 0.0
                total_power += power[k]
                total_noise += noise[k]
                count += has_data
            signal = max(total_power - 0.7 * total_noise, 0.1 * total_noise)
            ratios[n_ratios] = signal / (max(count, 1) * expected[channel, group])
            n_ratios += ratios[n_ratios] > 0
        # The median over groups ignores those that the model gets wrong. For a Gaussian sky it is ln 2 of the mean.
        flux_scale[channel] = median(ratios[:n_ratios]) / np.log(2) if n_ratios else 1.0
        inverse = 1 / flux_scale[channel]
        for k in range(len(ant1)):
            sums[0, k] += (power[k] - noise[k]) * inverse
            sums[1, k] += noise[k] * inverse
            sums[2, k] += variance[channel, k] < np.inf


@kernel
def _fit_factors(ends: tuple[np.ndarray, np.ndarray, np.ndarray], sums: np.ndarray, factors: np.ndarray) -> None:
    """Refine the antennas' `factors` on their power, by comparing the baselines of each group."""
    ant1, ant2, edges = ends
    for _ in range(_ROUNDS):
        measured, wanted = np.zeros(len(factors)), np.zeros(len(factors))
        for group in range(len(edges) - 1):
            first, stop = edges[group], edges[group + 1]
            power = pairs = 0.0
            for k in range(first, stop):
                if sums[2, k]:
                    power += max(sums[0, k] / sums[2, k], sums[1, k] / sums[2, k] ** 1.5)
                    pairs += factors[ant1[k]] * factors[ant2[k]]
            for k in range(first, stop if stop - first > 1 else first):
                if sums[2, k]:
                    expected = factors[ant1[k]] * factors[ant2[k]] * power / max(pairs, 1e-30)
                    weight = 1 / max(expected + sums[1, k] / sums[2, k] ** 1.5, 1e-300)
                    for antenna in (ant1[k], ant2[k]):
                        measured[antenna] += weight * sums[0, k] / sums[2, k]
                        wanted[antenna] += weight * expected
        for antenna in range(len(factors)):
            change = min(max(measured[antenna] / wanted[antenna], 0.02), 50.0) if wanted[antenna] > 0 else 1.0
            factors[antenna] = min(max(factors[antenna] * change**0.8, 1e-4), 1e4)


def starting_amplitudes(samples: Samples, groups: Groups, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (N_freq, N_ant) gain amplitudes for a sky of this (N_freq, N_groups) power, and the antennas' health.

    An antenna can be weak in its cross-correlations and normal in its autocorrelation.
    Its health is its signal-to-noise beside its peers', from 0 to 1.
    """
    level = np.ascontiguousarray(np.where(np.isfinite(samples.level), samples.level, 1.0), float)
    ends = groups.ant1, groups.ant2, groups.edges
    flux_scale, sums = np.empty(len(level)), np.zeros((3, len(groups.ant1)))
    _powers(ends, samples.vis, samples.variance, 1 / level, np.ascontiguousarray(power), flux_scale, sums)
    factors = np.ones(len(groups.positions))
    _fit_factors(ends, sums, factors)
    in_use = np.sort(factors[groups.antennas])
    factors /= (in_use[len(in_use) // 2] + in_use[(len(in_use) - 1) // 2]) / 2
    return np.sqrt(level * factors * np.sqrt(flux_scale)[:, None]), np.minimum(factors, 1.0)
