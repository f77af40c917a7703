import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corrcal import InputError, SkyCovariance, nll, solve
from corrcal.core import dense, paper
from corrcal_validation.metrics.statistics import redundant_chi2
from corrcal_validation.simulation.layouts import grid, hexagon
from helpers.problems import arbitrary, redundant

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
shapes = {
    "seed": st.integers(0, 2**32),
    "n_antennas": st.integers(2, 12),
    "n_modes": st.integers(0, 4),
    "n_sources": st.integers(0, 20),
    "flagged": st.sampled_from([0.0, 0.3, 0.9]),
}


def assert_agree(found, expected, tolerance=1e-7):
    assert found[0] == pytest.approx(expected[0], rel=tolerance, abs=1e-12)
    assert np.abs(found[1] - expected[1]).max() <= tolerance * np.abs(expected[1]).max() + 1e-12


def test_one_baseline_worked_by_hand():
    # |G| = 2 and K = 1 give the complex variance C = 4 + 0.5, so nll = 2 ln(C/σ²) + 2|d|²/C.
    value, gradient = nll(SkyCovariance([0], [1], [0, 1], [[1.0]], np.zeros((1, 0))), [2.0, 1j], [3j], [0.5])
    slope = 2 / 4.5 - 18 / 4.5**2  # by C, which is |g₀|²|g₁|² + σ²
    assert value == pytest.approx(2 * np.log(9) + 4)
    np.testing.assert_allclose(gradient, [slope * 4, slope * 8j])


@seeded
@given(with_mean=st.booleans(), **shapes)
def test_kernels_match_the_dense_covariance(seed, **shape):
    problem = arbitrary(np.random.default_rng(seed), **shape)
    assert_agree(nll(problem.sky, *problem[1:4]), dense.nll(*problem[:4]))


@seeded
@given(**shapes)
def test_the_papers_algorithm_matches_the_kernels(seed, **shape):
    problem = arbitrary(np.random.default_rng(seed), **shape)
    assert_agree(paper.nll(*problem[:4]), nll(problem.sky, *problem[1:4]))


@pytest.mark.parametrize("positions", [hexagon(37), grid(12, 3), np.random.default_rng(0).permutation(grid(6, 6))])
def test_regular_arrays_match_the_dense_covariance(positions):
    problem = redundant(np.random.default_rng(1), positions, snr=30, n_sources=10)
    assert_agree(nll(problem.sky, *problem[1:4]), dense.nll(*problem[:4]))


def test_reference_cases(data):
    with np.load(data / "simulated/likelihood_cases.npz") as cases:
        names = {key.split("/")[0] for key in cases}
        assert len(names) == 4
        for name in names:
            model = [cases[f"{name}/{key}"] for key in ("ant1", "ant2", "group_edges", "diffuse", "sources")]
            point = [cases[f"{name}/{key}"] for key in ("gains", "vis", "noise_variance")]
            assert_agree(nll(SkyCovariance(*model), *point), (cases[f"{name}/nll"], cases[f"{name}/gradient"]))


def test_gradient_is_the_derivative_of_the_value():
    rng = np.random.default_rng(2)
    problem, step = arbitrary(rng, with_mean=True, flagged=0.2), 1e-6 * rng.normal(size=12).view(complex)
    below, at, above = (nll(problem.sky, problem.gains + n * step, *problem[2:4]) for n in (-1, 0, 1))
    assert (above[0] - below[0]) / 2 == pytest.approx(np.vdot(at[1], step).real, rel=1e-6)


def test_phase_prior_has_the_right_gradient_and_does_not_jump_at_pi():
    start, step = np.exp(1j * np.array([3.14, -3.14, 1.0])), 1e-7 * np.array([1 + 2j, -1j, 0.5])
    gains = start * np.exp(0.01j)
    value, gradient = paper.phase_prior(gains, start)
    assert value == pytest.approx(1e-4)
    assert paper.phase_prior(gains + step, start)[0] - value == pytest.approx(np.vdot(gradient, step).real, rel=1e-4)


def test_a_zero_gain_is_harmless():
    problem = arbitrary(np.random.default_rng(3))
    problem.gains[2] = 0
    assert_agree(nll(problem.sky, *problem[1:4]), dense.nll(*problem[:4]))


def test_flagged_values_are_never_read():
    problem = arbitrary(np.random.default_rng(4), flagged=0.4)
    assert np.isnan(problem.vis).any()
    other = np.where(np.isnan(problem.vis), 1e300, problem.vis)
    assert_agree(nll(problem.sky, problem.gains, other, problem.variance), nll(problem.sky, *problem[1:4]), 0)


def test_large_diffuse_variance_gives_the_redundant_chi2():
    problem = redundant(np.random.default_rng(5), hexagon(19), snr=10, n_sources=0)
    sky = SkyCovariance(*problem.columns[:3], 1e5 * problem.columns.diffuse, problem.columns.sources)
    chi2 = nll(sky, *problem[1:4])[0] - nll(sky, problem.gains, 0 * problem.vis, problem.variance)[0]
    assert chi2 == pytest.approx(redundant_chi2(problem.groups, *problem[1:4]), rel=1e-7)


def test_digits_survive_a_signal_to_noise_of_1e5():
    problem = redundant(np.random.default_rng(6), hexagon(19), snr=1e5)
    values = [nll(problem.sky, problem.gains * np.exp(1j * turn), *problem[2:4])[0] for turn in range(8)]
    assert np.ptp(values) < 1e-6


MODEL = {
    "ant1": [0, 1, 0],
    "ant2": [1, 2, 2],
    "group_edges": [0, 2, 3],
    "diffuse": np.ones((3, 1)),
    "sources": np.ones((3, 0)),
}


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("ant1", [0, 1], "ant2 must have shape"),
        ("ant1", [0.0, 1.5, 0.0], "integers"),
        ("ant1", [-1, 1, 0], "negative"),
        ("ant1", [1, 1, 0], "autocorrelations"),
        ("group_edges", [0, 2], "from 0 to the number of baselines"),
        ("group_edges", [0, 2, 1, 3], "sorted"),
        ("diffuse", np.ones(3), "diffuse must have shape"),
        ("sources", np.ones((2, 1)), "sources must have shape"),
        ("sources", np.full((3, 1), np.nan), "NaN"),
    ],
)
def test_a_bad_model_is_refused(name, value, message):
    with pytest.raises(InputError, match=message):
        SkyCovariance(**{**MODEL, name: value})


@pytest.mark.parametrize(
    ("gains", "vis", "variance", "message"),
    [
        ([1, 1], [1, 1, 1], [1, 1, 1], "out of range"),
        ([1, 1, np.nan], [1, 1, 1], [1, 1, 1], "NaN"),
        ([1, 1, 1], [1, 1], [1, 1, 1], "3 baselines"),
        ([1, 1, 1], [1, 1, np.nan], [1, 1, 1], "not flagged"),
        ([1, 1, 1], [1, 1, 1], [1, 0, 1], "positive"),
        ([1, 1, 1], [1, 1, 1], [1, -1, 1], "positive"),
        ([1, 1, 1], [1, 1, 1], [1, np.nan, 1], "positive"),
        ([1, 1, 1], [1, 1, 1], [1, 1j, 1], "real numbers"),
    ],
)
def test_bad_data_are_refused(gains, vis, variance, message):
    with pytest.raises(InputError, match=message):
        nll(SkyCovariance(**MODEL), gains, vis, variance)
    with pytest.raises(InputError, match=message):
        solve(SkyCovariance(**MODEL), vis, variance, gains)
