"""Monte Carlo tests. With n draws a scatter is known to 1/√(2n), which is 2.5% here."""

import numpy as np
import pytest

from corrcal import solve
from corrcal.core import assessment
from corrcal_validation.metrics.alignment import without
from corrcal_validation.simulation.instrument import draw_noise
from corrcal_validation.simulation.layouts import grid, hexagon
from helpers.problems import redundant

N_DRAWS = 800


def assess(*arguments):
    return assessment.assess(*arguments)[0]


@pytest.mark.parametrize(("positions", "snr"), [(hexagon(19), 100), (grid(5, 5), 5), (hexagon(61), 30)])
def test_gain_errors_match_the_scatter_over_noise(positions, snr):
    problem = redundant(np.random.default_rng(0), positions, snr, n_rows=N_DRAWS)
    gains = solve(problem.sky, problem.vis, problem.variance, problem.gains, positions).gains
    error, plane = np.log(gains / problem.gains), np.column_stack([np.ones(len(positions)), positions[:, :2]])
    scatter = [without(error.real, plane[:, :1]).std(axis=0), without(error.imag, plane).std(axis=0)]
    stated = assess(problem.sky, gains[0], problem.vis[0], problem.variance, positions)
    np.testing.assert_allclose(stated.gain_error, scatter, rtol=0.15)
    assert np.mean(stated.gain_error / scatter) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("known_fluxes", [False, True])
def test_amplitude_and_pointing_errors_match_the_scatter_over_skies(known_fluxes):
    rng, positions = np.random.default_rng(1), hexagon(37)
    problem = redundant(rng, positions, n_sources=6)
    groups, columns, truth = problem.groups, problem.columns, problem.gains
    if known_fluxes:
        columns = columns._replace(sources=0.1 * columns.sources, mean=columns.sources.sum(axis=1))
    sky = problem._replace(columns=columns).sky
    skies = columns.mean + rng.normal(size=(N_DRAWS, 6)) @ columns.sources.T
    skies += columns.diffuse[:, 0] * draw_noise(rng, (N_DRAWS, len(groups.sizes)))[:, groups.index]
    noise = np.sqrt(problem.variance) * draw_noise(rng, skies.shape)
    vis = truth[groups.ant1] * truth[groups.ant2].conj() * skies + noise
    gains = solve(sky, vis, problem.variance, truth, positions).gains
    stated = [assess(sky, *pair, problem.variance, positions) for pair in zip(gains, vis, strict=True)]

    error = np.log(gains / truth)
    amplitude = error.real.mean(axis=1) / [one.amplitude_error for one in stated]
    slopes = error.imag @ np.linalg.pinv(positions[:, :2]).T
    slopes /= np.sqrt([one.slope_covariance.diagonal() for one in stated])
    np.testing.assert_allclose([amplitude.std(), *slopes.std(axis=0)], 1, rtol=0.15)


def test_chi2_per_degree_of_freedom_averages_one():
    positions = hexagon(19)
    problem = redundant(np.random.default_rng(2), positions, n_rows=200)
    gains = solve(problem.sky, problem.vis, problem.variance, problem.gains).gains
    stated = [assess(problem.sky, *pair, problem.variance, positions) for pair in zip(gains, problem.vis, strict=True)]
    assert stated[0].antenna_dof.sum() / 2 == pytest.approx(248, abs=0.1)
    assert np.mean([one.baseline_chi2.sum() for one in stated]) == pytest.approx(248, abs=4 * np.sqrt(2 * 248 / 200))


def test_without_sources_the_slopes_are_free():
    problem = redundant(np.random.default_rng(3), hexagon(19), n_sources=0)
    gains = solve(problem.sky, *problem[2:4], problem.gains).gains
    stated = assess(problem.sky, gains, *problem[2:4], hexagon(19))
    assert (*stated.n_free, stated.n_flat) == (1, 3, 3)
    assert np.isinf(stated.slope_covariance.diagonal()).all()
    assert np.isfinite(stated.gain_error).all()
