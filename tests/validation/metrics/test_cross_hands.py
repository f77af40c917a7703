"""The cross-hands' metrics on gains with known errors, and hera_cal's phase between the feeds."""

from functools import cache

import numpy as np
import pytest

from corrcal import InputError
from corrcal.terms.cross_hands.marks import MARKS_KEYWORD, encoded_marks
from corrcal_validation import Simulation, band_metrics, cross_hand_metrics, signal_kept, simulate, true_gains
from corrcal_validation.methods.hera_cross_hands import with_cross_phase
from corrcal_validation.simulation.files import true_uvcal

pytestmark = pytest.mark.usefixtures("quiet_libraries")

SMALL = Simulation(channels=8, times=2, faintest_source=3.0, diffuse_peak=0.0, products=4, dead_antennas=1)


@cache
def truth(feed_leakage=0.0):
    return simulate(SMALL, polarized_fraction=0.2, feed_leakage=feed_leakage)


def with_y_times(factor):
    uvcal = true_uvcal(truth())
    uvcal.gain_array[..., 1] *= factor
    return uvcal


@pytest.mark.parametrize("convention", ["divide", "multiply"])
def test_the_true_matrices_leave_only_noise(convention):
    uvcal = true_uvcal(truth(0.05))
    if convention == "multiply":
        inverse = np.linalg.inv(uvcal.gain_array[..., [[0, 2], [3, 1]]])
        uvcal.gain_array = inverse[..., [0, 1, 0, 1], [0, 1, 1, 0]]
        uvcal.gain_convention = convention
    row = band_metrics(uvcal, truth(0.05))
    assert row["cross_error_over_noise"] == pytest.approx(1, abs=0.03)
    assert (row["cross_sign_right"], row["cross_unsolved"]) == (1, 0)
    assert max(row[name] for name in ("cross_phase_error", "leakage_i_to_q", "leakage_i_to_u", "leakage_i_to_v")) < 1e-9


@pytest.mark.parametrize(("turn", "sign_right"), [(0, 1), (np.pi, 0)])
def test_a_phase_between_the_feeds_is_measured_up_to_the_sign(turn, sign_right):
    metrics = cross_hand_metrics(with_y_times(np.exp(1j * (0.1 + turn))), truth())
    assert metrics.cross_phase_error == pytest.approx(0.1)
    assert metrics.cross_sign_right == sign_right
    assert metrics.cross_error_over_noise > 5
    assert cross_hand_metrics(with_y_times(np.exp(1j * turn)), truth()).cross_error_over_noise < 1.03


def test_unequal_amplitudes_turn_i_into_q():
    metrics = cross_hand_metrics(with_y_times(1.1), truth())
    assert metrics.leakage_i_to_q == pytest.approx(((1.1**2 - 1) / (1.1**2 + 1)) ** 2)
    assert metrics.leakage_i_to_u == metrics.leakage_i_to_v == 0


@pytest.mark.parametrize(("error", "into", "spared"), [(0.01, "u", "v"), (0.01j, "v", "u")])
def test_an_error_in_the_leakage_turns_i_into_u_or_v(error, into, spared):
    uvcal = true_uvcal(truth(1e-9))
    uvcal.gain_array[..., 2] += error * uvcal.gain_array[..., 0]
    metrics = cross_hand_metrics(uvcal, truth(1e-9))._asdict()
    assert metrics[f"leakage_i_to_{into}"] == pytest.approx(1e-4, rel=1e-3)
    assert metrics[f"leakage_i_to_{spared}"] < 1e-15
    uvcal.flag_array[..., 2:] = True
    assert cross_hand_metrics(uvcal, truth(1e-9))._asdict()[f"leakage_i_to_{into}"] < 1e-15


def test_a_flux_scale_and_a_slope_count_only_if_the_feeds_differ_in_them():
    slope = np.exp(0.01j * truth().groups.positions[:, 0])[:, None, None]
    uvcal = with_y_times(1.2 * slope)
    assert cross_hand_metrics(uvcal, truth()).cross_error_over_noise > 5
    uvcal.gain_array[..., 0] *= 1.2 * slope
    assert cross_hand_metrics(uvcal, truth()).cross_error_over_noise < 1.03


def test_unsolved_samples_are_left_out_and_counted():
    solved = np.ones((SMALL.channels, SMALL.times), bool)
    solved[:4, 0] = False
    uvcal = with_y_times(np.where(solved, 1, 1j))
    uvcal.extra_keywords[MARKS_KEYWORD] = encoded_marks(uvcal.freq_array, uvcal.time_array, solved)
    metrics = cross_hand_metrics(uvcal, truth())
    assert metrics.cross_unsolved == 0.25
    assert metrics.cross_phase_error < 1e-9 and metrics.cross_error_over_noise < 1.03
    uvcal.extra_keywords[MARKS_KEYWORD] = encoded_marks(uvcal.freq_array, uvcal.time_array, np.zeros_like(solved))
    metrics = cross_hand_metrics(uvcal, truth())
    assert metrics.cross_unsolved == 1 and np.isnan(metrics[1:]).all()


def test_a_signal_can_be_added_to_four_products():
    wide = simulate(SMALL, layout="hex:7", channels=64, bandwidth_mhz=40.0, times=1, feed_leakage=0.02)
    assert signal_kept(true_uvcal(wide), wide, true_gains(wide)).both == pytest.approx(1, abs=1e-3)


def test_two_products_are_refused():
    two = simulate(SMALL, products=2, layout="hex:7", times=1)
    with pytest.raises(InputError, match="'products' = 4"):
        cross_hand_metrics(true_uvcal(two), two)


@pytest.mark.hera
@pytest.mark.parametrize("beam", ["airy", "gaussian"])
def test_hera_cal_finds_the_phase_when_the_catalogue_is_the_whole_sky(beam):
    plain = simulate(SMALL, snr=1e7, tilt_deg=10.0, beam=beam)
    uvcal = true_uvcal(plain)
    uvcal.gain_array[..., 1] *= np.exp(
        2j * np.pi * np.random.default_rng(0).uniform(size=(SMALL.channels, SMALL.times))
    )
    assert cross_hand_metrics(uvcal, plain).cross_phase_error > 0.5
    metrics = cross_hand_metrics(with_cross_phase(uvcal, plain.uvdata, plain.catalog, plain.beam), plain)
    assert metrics.cross_phase_error < 1e-4 and metrics.cross_sign_right == 1
