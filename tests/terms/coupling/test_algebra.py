"""The coupling's algebra, against dense matrices and differences."""

import numpy as np
import pytest

from corrcal.terms.coupling import bands, fit
from corrcal.terms.coupling.averages import Averages, mean_in_time, upper
from corrcal.terms.coupling.model import adjoint, unmixed
from corrcal.terms.coupling.priors import Prior
from corrcal.terms.coupling.steps import Linearised
from corrcal.terms.coupling.unknowns import Unknowns

N_ANTENNAS = 6
SEPARATIONS = np.subtract.outer(np.arange(N_ANTENNAS), np.arange(N_ANTENNAS)) % (2 * N_ANTENNAS)  # of a line


def draw(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def redundant(rng, *shape):
    matrices = draw(rng, *shape, 2 * N_ANTENNAS)[..., SEPARATIONS]
    return matrices + adjoint(matrices) + 200 * np.eye(N_ANTENNAS)


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    distances = 15.0 * np.abs(np.subtract.outer(np.arange(N_ANTENNAS), np.arange(N_ANTENNAS)))
    matrices = redundant(rng, 32, 3).astype(np.complex64)
    data = Averages(140e6 + 5e5 * np.arange(32), matrices, np.ones(upper(matrices).shape), distances, SEPARATIONS)
    _, shapes, priors = fit.shapes_and_priors(data, 1.0)

    def unknowns(size):
        rows = [size * draw(rng, len(prior.labels), len(prior.own)) for prior in priors]
        return Unknowns(rows[0], rows[1], rows[2].real + 0j)

    start = unknowns(1e-3)
    linearised = Linearised(shapes, start, data, data.horizon())
    return data, linearised, unknowns(1e-4), draw(rng, *data.weight.shape).astype(np.complex64)


def test_the_change_is_the_derivative_of_the_dense_model(problem, monkeypatch):
    data, linearised, step, _ = problem
    shapes = linearised.shapes
    horizon = data.horizon()
    monkeypatch.setattr(horizon, "within", lambda vis: vis)  # this sky is white, so none of it may be filtered

    def sky(sign):
        unknowns = Unknowns(*(start + sign * change for start, change in zip(linearised.unknowns, step, strict=True)))
        gains = np.exp(shapes.gains(unknowns.gains))[:, None, :, None]
        inverse = np.linalg.inv(np.eye(N_ANTENNAS) + shapes.coupling(unknowns.coupling))[:, None]
        noise = shapes.whole_uncoupled(unknowns)[:, None, None] * np.eye(N_ANTENNAS)
        return upper(inverse @ (data.matrices / gains / adjoint(gains) - noise) @ adjoint(inverse))

    found = Linearised(shapes, linearised.unknowns, data, horizon).change(step)
    expected = (sky(-1) - sky(1)) / 2
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


def test_the_gradient_is_the_adjoint_of_the_change(problem):
    _, linearised, step, residuals = problem
    found = sum(np.vdot(*pair).real for pair in zip(step, linearised.gradient(residuals), strict=True))
    assert found == pytest.approx(np.vdot(linearised.change(step), residuals).real, rel=1e-4)


def test_the_prior_is_the_inverse_of_its_dense_covariance():
    labels, shared, own = np.array([0, 0, 1, 0, 1]), np.diag([2.0, 0.5]), np.diag([0.1, 0.3])
    covariance = np.kron(np.equal.outer(labels, labels), shared) + np.kron(np.eye(5), own)
    rows = draw(np.random.default_rng(1), 5, 2)
    np.testing.assert_allclose(
        Prior(labels, shared, own).weighted(rows).ravel(), np.linalg.solve(covariance, rows.ravel())
    )


def test_a_flagged_antenna_still_scatters():
    rng = np.random.default_rng(2)
    sky = redundant(rng, 4)
    mixing = np.eye(N_ANTENNAS) + 0.005 * draw(rng, 4, N_ANTENNAS, N_ANTENNAS)
    data = mixing @ sky @ adjoint(mixing)
    data[:, 2] = data[:, :, 2] = np.nan
    inverse = np.linalg.inv(mixing)
    errors = np.abs(unmixed(data, inverse, inverse, SEPARATIONS) - sky)[np.isfinite(data)]
    assert errors.max() < 1e-4 * np.nanmax(np.abs(data - sky))


def test_a_channel_that_lacks_some_times_loses_its_weight_only_if_the_sky_changes():
    variance = np.full((4, 5, 2), 1e-4)
    variance[0, 3] = np.inf
    vis = np.broadcast_to(np.array([[1, 1], [1, 2], [1, 3], [1, 4]], complex)[:, None], variance.shape)
    mean, weight = mean_in_time(zip(vis, variance, strict=True))
    np.testing.assert_allclose(mean[3], [1, 3])
    np.testing.assert_allclose(weight[[0, 0, 3], [0, 1, 0]], [4e4, 4e4, 3e4])
    assert weight[3, 1] < 20


@pytest.mark.parametrize(("n_channels", "sizes"), [(20, [20]), (60, [60]), (200, [100, 100])])
def test_a_wide_band_is_not_cut_into_parts_with_too_few_channels(n_channels, sizes):
    parts = bands.sub_bands(np.linspace(100e6, 200e6, n_channels), np.ones(n_channels, bool), 7)
    assert list(map(len, parts)) == sizes


def test_coupled_autocorrelations_show_each_time_s_pointing(problem):
    data, linearised, _, _ = problem
    rng = np.random.default_rng(1)
    truth = linearised.unknowns._replace(
        gains=0 * linearised.unknowns.gains, uncoupled=0 * linearised.unknowns.uncoupled
    )
    mixing = np.eye(N_ANTENNAS) + linearised.shapes.coupling(truth.coupling)[:, None]
    sky = redundant(rng, 1, 3) - 60 * np.eye(N_ANTENNAS)
    matrices = (mixing @ sky @ adjoint(mixing) + 60 * np.eye(N_ANTENNAS)).astype(np.complex64)
    slopes = np.outer([-0.02, 0, 0.02], [0, 1, 0, 0])  # a line has only one direction
    data = data._replace(matrices=matrices, weight=1e6 * data.weight).turned(-slopes)
    found = Linearised(fit.shapes_and_priors(data, 1.0)[1], truth, data, data.horizon()).repointed(0 * slopes)
    np.testing.assert_allclose(found, slopes, atol=0.004)
