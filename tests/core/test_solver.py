import numpy as np
import pytest
from scipy.optimize import minimize

from corrcal import InputError, SkyCovariance, nll, solve
from corrcal.core import dense
from corrcal_validation.methods import hera, sky_based
from corrcal_validation.methods.near_truth import model_of
from corrcal_validation.metrics.alignment import align, match_phase
from corrcal_validation.simulation.instrument import draw_starts
from corrcal_validation.simulation.layouts import grid, hexagon
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.trials import simulate
from helpers.problems import redundant


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def ridge_between(trial, one, other):
    """How far the nll rises above both ends on the straight way between two solutions."""
    turn = np.log(other / one)
    values = [
        nll(model_of(trial), one * np.exp(t * turn), trial.vis[0], trial.variance)[0] for t in np.linspace(0, 1, 11)
    ]
    return max(values) - max(values[0], values[-1])


@pytest.mark.parametrize("snr", [1.0, 10.0, 1e3, 1e5])
def test_few_evaluations_and_one_answer_from_the_papers_starts(snr):
    counts, n_split = [], 0
    for layout in ("hex:19", "hex:37", "grid:5x5"):
        for number in range(4):
            trial = simulate(Scenario(layout=layout, snr=snr, starts=5), number)
            solution = solve(model_of(trial), trial.vis, trial.variance, trial.starts, trial.groups.positions)
            assert solution.converged.all()
            counts.append(solution.n_evaluations)
            if np.ptp(solution.nll) >= 0.01:
                # In noise as strong as the sky, the truth can lie on a ridge between two minima of the slopes.
                n_split += 1
                assert ridge_between(trial, *solution.gains[[solution.nll.argmin(), solution.nll.argmax()]]) > 0.01
    assert np.median(counts) <= 30
    assert n_split <= (1 if snr == 1 else 0)


def test_starts_agree_with_position_errors():
    trial = simulate(Scenario(position_error=0.05, n_modes=3, snr=3000.0, starts=5), 0)
    for positions in (trial.groups.positions, None):
        solution = solve(model_of(trial), trial.vis, trial.variance, trial.starts, positions)
        assert solution.converged.all()
        assert np.ptp(solution.nll) < 0.01


def test_scipy_on_the_dense_likelihood_finds_nothing_lower(rng):
    problem = redundant(rng, hexagon(7), snr=20)
    solution = solve(problem.sky, problem.vis, problem.variance, draw_starts(rng, problem.gains, 1)[0])

    def objective(point):
        value, gradient = dense.nll(problem.columns, point.view(complex), problem.vis, problem.variance)
        return value, gradient.view(float)

    assert solution.converged is True
    assert solution.nll == pytest.approx(minimize(objective, problem.gains.view(float), jac=True).fun, abs=1e-3)


def test_the_papers_method_reaches_the_same_minimum_in_more_steps(rng):
    problem = redundant(rng, hexagon(7), snr=10)
    start = draw_starts(rng, problem.gains, 1)[0]
    ours, theirs = (solve(problem.sky, *problem[2:4], start, method=method) for method in ("lbfgs", "paper"))
    assert theirs.nll == pytest.approx(ours.nll, abs=0.01)
    assert theirs.n_evaluations > ours.n_evaluations


def test_a_batch_is_its_rows_solved_alone(rng):
    problem = redundant(rng, hexagon(19), n_rows=6)
    start = draw_starts(rng, problem.gains, 3)
    batch = solve(problem.sky, problem.vis.reshape(2, 3, -1), problem.variance, start)
    alone = solve(problem.sky, problem.vis[4], problem.variance, start[1])
    assert batch.gains.shape == (2, 3, 19)
    assert batch.converged.shape == batch.n_evaluations.shape == (2, 3)
    np.testing.assert_array_equal(batch.gains[1, 1], alone.gains)
    assert batch.nll[1, 1] == pytest.approx(nll(problem.sky, alone.gains, problem.vis[4], problem.variance)[0])
    with pytest.raises(InputError, match="batch shapes"):
        solve(problem.sky, problem.vis, problem.variance, start)


def test_an_iteration_cap_is_not_convergence(rng):
    problem = redundant(rng, hexagon(19), snr=1e4)
    assert not solve(problem.sky, *problem[2:4], draw_starts(rng, problem.gains, 1)[0], max_evaluations=3).converged


def test_what_has_no_data_is_not_solved(rng):
    problem = redundant(rng, hexagon(19))
    start, lost = draw_starts(rng, problem.gains, 1)[0], (problem.groups.ant1 == 4) | (problem.groups.ant2 == 4)
    solution = solve(problem.sky, problem.vis, [np.where(lost, np.inf, problem.variance), np.full(171, np.inf)], start)
    assert solution.converged.tolist() == [True, False]
    assert np.flatnonzero(~solution.solved[0]).tolist() == [4]
    assert solution.gains[0, 4] == start[4]
    assert not solution.solved[1].any()


def test_priors_hold_the_soft_directions_near_the_start(rng):
    problem = redundant(rng, hexagon(19))
    start = 1.3 * problem.gains * np.exp(2e-3j * problem.groups.positions[:, 0])
    free, held = (
        align(solve(problem.sky, *problem[2:4], start, **priors).gains, start, problem.groups, 150e6)
        for priors in ({}, {"amplitude_prior": 1e-4, "phase_prior": 1e-4})
    )
    assert abs(held.scale - 1) < 0.01 < 0.1 < abs(free.scale - 1)
    assert np.hypot(*held.pointing) < 0.01 * np.hypot(*free.pointing)


class TestKnownFluxes:
    @pytest.fixture
    def problem(self, rng):
        return redundant(rng, grid(4, 4), snr=300)

    def solved(self, problem, diffuse, sources, mean=None):
        sky = SkyCovariance(*problem.columns[:3], diffuse, sources, mean=mean)
        solution = solve(sky, problem.vis, problem.variance, problem.gains, tolerance=1e-9)
        assert solution.converged
        return solution.gains

    def test_no_covariance_is_sky_based_calibration(self, problem):
        mean, nothing = problem.columns.sources.sum(axis=1), np.zeros((120, 0))
        expected = sky_based.least_squares(problem.groups, problem.vis[None], problem.variance[None], mean[None])[0][0]
        np.testing.assert_allclose(match_phase(self.solved(problem, nothing, nothing, mean), expected), expected, 1e-5)

    def test_a_negligible_mean_is_the_papers_corrcal(self, problem):
        _, _, _, diffuse, sources, _ = problem.columns
        faint = self.solved(problem, diffuse, sources, 1e-7 * sources.sum(axis=1))
        np.testing.assert_allclose(faint, self.solved(problem, diffuse, sources), 1e-4)

    @pytest.mark.hera
    def test_no_trust_in_the_mean_is_redundant_calibration(self, problem):
        groups, vis, variance, truth = problem.groups, problem.vis, problem.variance, problem.gains
        sky = groups.total(vis / (truth[groups.ant1] * truth[groups.ant2].conj())) / groups.sizes
        expected, converged, _ = hera.omnical(groups, vis[None], variance[None], truth[None], sky[None])
        mean = problem.columns.sources.sum(axis=1)
        gains = self.solved(problem, 30 * problem.columns.diffuse, np.zeros((120, 0)), mean)
        assert converged.all()
        # The gains' noise is 1e-3. The log-determinant moves them by some times its square.
        np.testing.assert_allclose(align(gains, expected[0], groups, 150e6).gains, expected[0], 2e-5)
