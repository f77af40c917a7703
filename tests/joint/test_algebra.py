"""The joint solver's parts, against dense algebra and cases worked by hand."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from corrcal.joint import autos, baselines, degenerate, integration, partition, pointing, times, within
from corrcal.joint.features import find_features
from corrcal.joint.spectra import Grid, filled, inverse, without
from corrcal.model.groups import find_groups
from corrcal_validation.simulation.instrument import draw_noise
from corrcal_validation.simulation.layouts import hexagon

BAND = Grid(np.arange(96), 96, 0.4e6)


def test_spectra_against_sums_over_waves():
    grid, rng = Grid(np.array([0, 1, 2, 4, 5, 8]), 9, 1e6), np.random.default_rng(0)
    power, waves = rng.uniform(1, 9, len(grid.delays)), np.exp(2j * np.pi * 1e6 * np.outer(grid.slots, grid.delays))
    covariance = (waves * power) @ waves.conj().T / len(power)
    np.testing.assert_allclose(grid.covariance(power), covariance, atol=1e-12)
    precision, values = np.linalg.inv(covariance), draw_noise(rng, (6,))
    np.testing.assert_allclose(inverse(covariance), precision, atol=1e-10)
    np.testing.assert_allclose(grid.sensitivity(precision), np.diag(waves.conj().T @ precision @ waves).real)
    np.testing.assert_allclose(grid.transform(values), waves.conj().T @ values)
    gap, kept = np.arange(6) == 2, np.ix_(np.arange(6) != 2, np.arange(6) != 2)
    np.testing.assert_allclose(without(precision, gap)[kept], np.linalg.inv(covariance[kept]), atol=1e-12)
    expected = covariance[2, ~gap] @ np.linalg.solve(covariance[kept], values[~gap])
    assert filled(np.where(gap, np.nan, values), precision)[2] == pytest.approx(expected)


def test_the_likelihood_and_its_gradient_against_dense_algebra():
    """The dense form keeps each group's visibility as a free parameter, and has every baseline's covariance whole."""
    groups, grid, rng = find_groups(hexagon(7)), Grid(np.array([0, 1, 3, 4, 5]), 6, 1e6), np.random.default_rng(0)
    n, level = 5, rng.uniform(0.5, 2, (21, 1))
    vis = (10 * draw_noise(rng, (9, n)))[groups.index] + draw_noise(rng, (21, n))
    data = baselines.Baselines(groups, grid, vis, np.tile(1 / level, n))
    covariances = [grid.covariance(1 + size * np.exp(-((grid.delays / 2e-7) ** 2)), real=True) for size in (30, 5)]
    assert len(data.kinds) == 2
    likelihood = within.Likelihood(data, list(map(np.linalg.inv, covariances)))
    kind = (np.arange(21) >= data.rows(data.kinds[1]).start).astype(int)
    precision = np.linalg.inv(block_diag(*(level[row] * covariances[kind[row]] for row in range(21))))
    sky = np.kron(np.eye(9)[groups.index], np.eye(n))
    precision -= precision @ sky @ np.linalg.solve(sky.T @ precision @ sky, sky.T @ precision)
    means = np.array([np.average(vis[groups.index == one], 0, 1 / level[groups.index == one, 0]) for one in range(9)])

    def dense(logs):
        left = (vis - means[groups.index] * (logs[groups.ant1] + logs[groups.ant2].conj())).ravel()
        return (left.conj() @ precision @ left).real

    logs = 0.05 * draw_noise(rng, (7, n))
    value, gradient = likelihood(logs)
    assert value == pytest.approx(dense(logs))
    steps = np.eye(7 * n).reshape(-1, 7, n)
    expected = [
        sum(unit * (dense(logs + unit * one) - dense(logs - unit * one)) / 2 for unit in (1, 1j)) for one in steps
    ]
    np.testing.assert_allclose(gradient.ravel(), expected, 1e-8)
    np.testing.assert_allclose(2 * likelihood.curvature(logs), gradient - likelihood(0 * logs)[1], 1e-8)


def smooth_sky(rng, n_antennas=19):
    """A few sources near the zenith, at a signal-to-noise of some thousands."""
    groups = find_groups(hexagon(n_antennas))
    paths = groups.baselines[:, :2] @ rng.normal(0, 0.07, (2, 30)) / 3e8
    vis = np.exp(2j * np.pi * paths[:, None] * (150e6 + BAND.offsets[:, None])) @ rng.uniform(0, 1e3, 30)
    return baselines.Baselines(groups, BAND, vis + draw_noise(rng, vis.shape), np.ones(vis.shape))


def test_the_horizon_gives_a_ripple_in_the_amplitude_and_slopes():
    data = smooth_sky(np.random.default_rng(0))
    modes = degenerate.modes(data.groups.positions, np.ones(19, bool))
    wrong = modes.T @ (2e-3 * np.cos(2 * np.pi * np.outer([400e-9, 550e-9, 700e-9], BAND.offsets)))
    spoilt = data.corrected(-wrong)
    found = integration.fit_across_band(spoilt, modes, np.full(19, 1e-4), 1.0).logs
    beyond = np.abs(BAND.delays) > 200e-9
    assert BAND.periodogram(found - wrong, 12)[:, beyond].sum() < 0.01 * BAND.periodogram(wrong, 12).sum()


def test_channels_on_a_false_peak_are_turned_back():
    data = smooth_sky(np.random.default_rng(0))
    wrong = 1j * np.outer(data.groups.positions @ [0.1, -0.06, 0], (np.arange(96) > 4) & (np.arange(96) < 30))
    assert not pointing.realignment(data).any()
    assert np.abs(pointing.realignment(data.corrected(-wrong)) - wrong).max() < 0.2 < np.abs(wrong).max() / 10
    shifted = data.corrected(-2j * np.pi * np.outer(data.groups.positions[:, 0] * 1e-9, BAND.offsets))
    np.testing.assert_allclose(pointing.sky_shift(shifted) - pointing.sky_shift(data), [-1e-9, 0], atol=1e-11)


def test_a_line_a_step_and_a_spike_are_told_apart():
    line = 0.02 * np.exp(1j + 2j * np.pi * -613e-9 * BAND.offsets)
    data = np.log(1 + line) + 0.01j * (np.arange(96) >= 60) + 1e-4 * draw_noise(np.random.default_rng(0), (96,))
    data[20], data[70] = 0.1, np.nan
    found = find_features(BAND, data, 1e8 * np.eye(96, dtype=complex), 16.0)[0]
    assert (found.steps, found.spikes) == ((60,), (20,))
    np.testing.assert_allclose(
        [*found.delays, *found.amplitudes, *found.heights], [-613e-9, 0.02 * np.exp(1j), 0.01j], 5e-3
    )


def test_an_autocorrelation_gives_the_phase_of_late_echoes():
    rng, delays = np.random.default_rng(0), np.arange(70e-9, 400e-9, 5e-9)
    echoes = (0.02 * np.exp(-delays / 45e-9) * draw_noise(rng, (12, len(delays)))) @ np.exp(
        2j * np.pi * np.outer(delays, BAND.offsets)
    )
    logs = np.log((1 + echoes) * (1 + 0.01 * np.exp(2j * np.pi * np.outer(rng.uniform(4e-7, 1e-6, 12), BAND.offsets))))
    proposal = autos.propose(BAND, logs.real - BAND.offsets / 1e8 + rng.normal(0, 1e-6, logs.shape), 1e-12)
    error = proposal.dish.sum(axis=0) + proposal.cables + proposal.lines(BAND) - logs
    late = np.abs(BAND.delays) > 150e-9
    assert BAND.periodogram(error, 10)[:, late].sum() < 1e-4 * BAND.periodogram(logs, 10)[:, late].sum()


def test_drift_is_smoothed_and_a_jump_is_kept():
    rng, seconds = np.random.default_rng(0), 10.0 * np.arange(200)
    true = np.zeros((200, 9, 3))
    true[:, 0, 0], true[120:, 1, 1] = 1e-5 * seconds, 3.0
    drift = times.follow(true + rng.normal(0, 0.01, true.shape), seconds, 600.0, np.full(9, 0.01))
    error = drift.terms - true
    error[..., 1:] -= error[..., 1:].mean(axis=1, keepdims=True)
    assert drift.jumped.tolist() == [False, True] + [False] * 7 and error.std() < 0.002


def test_bands_split_at_wide_gaps_and_where_the_spacing_changes():
    frequencies = 1e6 * np.r_[np.arange(50, 80, 0.5), np.arange(110, 130, 0.5), np.arange(131, 171, 2.0)][::-1]
    found = partition.bands(frequencies, (frequencies != 60e6) & (np.abs(frequencies - 120e6) > 3e6))
    ends = [(*frequencies[band.channels[[0, -1]]] / 1e6, band.grid.spacing / 1e6) for band in found]
    assert ends == [(50, 79.5, 0.5), (110, 116.5, 0.5), (123.5, 129.5, 0.5), (131, 169, 2)]
    assert len(found[0].channels) == found[0].grid.n_slots - 1
