"""The simulated coupling, against dense algebra and against what each key says."""

import numpy as np
import pytest

from corrcal_validation import Simulation, contamination, leakage, simulate, true_gains
from corrcal_validation.simulation.coupling import coupled, coupling_matrix

pytestmark = [pytest.mark.hera, pytest.mark.usefixtures("quiet_libraries")]
FREQUENCIES = np.linspace(100e6, 200e6, 200)
POSITIONS = 14.6 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]], float)
SMALL = {"layout": "hex:7", "channels": 64, "bandwidth_mhz": 30.0, "diffuse_peak": 0.0, "faintest_source": 3.0}


def relative(**settings):
    plain, shaped = (
        coupling_matrix(Simulation(coupling=0.3, **chosen), POSITIONS, FREQUENCIES, np.random.default_rng(0))
        for chosen in ({"products": settings.get("products")}, settings)
    )
    np.testing.assert_allclose(shaped, shaped.swapaxes(1, 2), atol=1e-15)
    return shaped, plain


def test_many_orders_sum_to_the_inverse():
    rng = np.random.default_rng(0)
    matrix, square = rng.normal(size=(2, 1, 4, 4, 2)) @ [1, 1j] * [[[[0.01]]], [[[1]]]]
    square = square + square.conj().swapaxes(1, 2)
    mixing = np.linalg.inv(np.eye(4) - matrix)
    expected = (mixing @ square @ mixing.conj().swapaxes(1, 2))[:, *np.triu_indices(4)]
    errors = [
        np.abs(coupled(square[None, :, *np.triu_indices(4)], matrix, order) - expected).max() for order in (1, 2, 8)
    ]
    assert errors[0] > 10 * errors[1] and errors[2] < 1e-10


def test_the_pattern_follows_each_feed():
    shaped, plain = relative(products=4, coupling_anisotropy=0.6, coupling_cross_feed=0.3)
    east, north, diagonal = (shaped[0, :2, 2 * dish : 2 * dish + 2] / plain[0, 0, 2 * dish] for dish in (1, 2, 3))
    np.testing.assert_allclose(
        [east, north, diagonal], [np.diag([0.4, 1]), np.diag([1, 0.4]), [[0.7, 0.3], [0.3, 0.7]]], atol=1e-12
    )


def test_a_response_rings_after_the_direct_path():
    shaped, plain = relative(coupling_ringing_ns=25.0)
    response = shaped[:, 0, 1] / plain[:, 0, 1]
    power = np.abs(np.fft.fft(response * np.hanning(len(response)))) ** 2
    delays = np.fft.fftfreq(len(response), FREQUENCIES[1] - FREQUENCIES[0])
    assert np.mean(np.abs(response) ** 2) == pytest.approx(1) and 3e-9 < np.average(delays, weights=power) < 40e-9
    np.testing.assert_allclose(shaped[:, 2, 3], shaped[:, 0, 1])
    scattered, _ = relative(coupling_ringing_ns=25.0, coupling_scatter=0.3)
    assert 0.1 < np.std(scattered[:, 2, 3] - scattered[:, 0, 1]) / np.abs(plain[:, 0, 1]).mean() < 0.8


def test_heras_response_has_its_range():
    shaped, plain = relative(coupling_response="hera")
    sizes = np.abs(shaped[:, 0, 1] / plain[:, 0, 1])
    assert np.mean(sizes**2) == pytest.approx(1) and sizes.max() > 3 * sizes.min()


def test_radiated_noise_couples_as_a_steady_term():
    quiet, loud = (
        simulate(**SMALL, times=2, cadence_s=900.0, coupling=0.3, radiated_noise=share) for share in (0, 1.0)
    )
    added = loud.vis - quiet.vis
    assert np.abs(added).mean() > 0.1 * np.abs(quiet.vis - quiet.sky).mean()
    np.testing.assert_allclose(added[0], added[1], atol=1e-9)


def test_contamination_counts_what_leakage_does_not():
    truth = simulate(**SMALL, crosstalk=1e-3, flag_fraction=0.1)
    uvcal = true_gains(truth)(None, None, None)
    assert contamination(uvcal, truth).far > 1e-8 and leakage(uvcal, truth).far < 1e-20

    def perfect(uvdata):
        uvdata.data_array = truth.as_rows(truth.sky)
        return uvdata

    assert contamination(perfect, truth).far < 1e-20
