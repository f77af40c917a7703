"""`--smooth` and `--solution-interval`, from data to gains."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pyuvdata import UVCal

import corrcal
from corrcal.records.reasons import Reason
from corrcal.terms.smooth.findings import JointStatus
from corrcal_validation import Simulation, band_metrics, leakage, signal_kept
from corrcal_validation.methods.arrays import read_feed
from corrcal_validation.metrics.alignment import align
from corrcal_validation.simulation.end_to_end import observe_scene, simulate
from corrcal_validation.simulation.scene import make_scene
from helpers import commands
from helpers.nights import store_times_apart

pytestmark = pytest.mark.usefixtures("quiet_libraries")

BASE = Simulation(
    channels=64, bandwidth_mhz=32.0, times=3, cadence_s=600.0, snr=100.0, faintest_source=2.0, diffuse_peak=0.0,
    echo=0.02, receiver_noise=0.4, flux_error=0.1,
)  # fmt: skip
FREQUENCIES = 150e6 + 0.5e6 * np.arange(64)
DELAYS = np.linspace(320e-9, 900e-9, 19)


@cache
def scene():
    return make_scene(BASE)


def times_gains(truth, factors, autos_only=False):
    """`factors` broadcasts to the gains."""
    uvdata, factors = truth.uvdata.copy(), np.broadcast_to(factors, truth.gains.shape)
    time, first, second = np.unique(uvdata.time_array, return_inverse=True)[1], uvdata.ant_1_array, uvdata.ant_2_array
    rows = first == second if autos_only else slice(None)
    uvdata.data_array[rows] *= (factors[first, :, time] * factors[second, :, time].conj())[rows]
    return replace(truth, uvdata=uvdata, gains=truth.gains * (1 if autos_only else factors))


def line(amplitude, delays):
    return 1 + amplitude * np.exp(2j * np.pi * np.outer(delays, FREQUENCIES))[..., None, None]


def observed(trial=0, **changes):
    return times_gains(observe_scene(BASE.but(**changes), scene(), trial), line(0.008, DELAYS))


def solve(truth, **options):
    settings = {"catalog": truth.catalog, "flux_error": 0.1, "smooth": True} | options
    return corrcal.calibrate(truth.uvdata, truth.beam, return_quality=True, **settings)


@cache
def result():
    return solve(observed())


def gain_errors(uvcal, truth):
    """(N_times, N_freq, N_ant), and zero where flagged."""
    true, flags = truth.gains[..., 0].T, uvcal.flag_array[..., 0].T
    scale = np.median(np.abs(uvcal.gain_array[..., 0].T / true), axis=2, keepdims=True)
    found = uvcal.gain_array[..., 0].T
    found = np.where(flags, true * scale * np.exp(1j * np.angle(found / true)[..., 9:10]), found)
    return np.log(align(found, true, truth.groups, FREQUENCIES[:, None]).gains / true) * ~flags


def said(quality, words):
    return any(words in message for message in quality.run["warnings"])


def test_it_leaks_far_less_and_keeps_the_signal():
    truth, (uvcal, quality) = observed(), result()
    joint, alone = (band_metrics(one, truth) for one in (uvcal, solve(truth, smooth=False)[0]))
    assert joint["leakage_near"] < alone["leakage_near"] / 30 and joint["leakage_far"] < alone["leakage_far"] / 100
    assert not uvcal.flag_array.any() and not quality.run["warnings"]
    assert all(joint[key] < 1.2 * alone[key] for key in ("flux_scale_error", "pointing_error_arcmin"))
    np.testing.assert_allclose(quality.reflection_delay[:, 0, 0], DELAYS, atol=2e-9)
    np.testing.assert_allclose(quality.reflection_amplitude[:, 0, 0], 0.008, 0.1)
    kept = signal_kept(uvcal, truth, lambda uvdata, *_: solve(replace(truth, uvdata=uvdata))[0])
    assert kept == pytest.approx((1, 1, 1), abs=0.03)


def test_the_error_bars_by_monte_carlo():
    squares = []
    for trial in range(4):
        uvcal, quality = solve(truth := observed(trial, snr=30.0))
        errors = gain_errors(uvcal, truth)
        squares.append(
            [
                np.mean((errors.real / quality.amplitude_error[..., 0].T) ** 2),
                np.mean((errors.imag / quality.phase_error[..., 0].T) ** 2),
            ]
        )
    assert np.sqrt(np.mean(squares, axis=0)) == pytest.approx([1, 1], abs=0.2)


def test_either_sign_of_delay_may_be_late():
    truth = observed()
    uvcal, quality = solve(truth := times_gains(truth, truth.gains.conj() / truth.gains))
    np.testing.assert_allclose(quality.reflection_delay[:, 0, 0], -DELAYS, atol=2e-9)
    assert leakage(uvcal, truth).far < 2 * leakage(result()[0], observed()).far


def test_a_false_ripple_is_set_aside_and_autocorrelations_can_be_ignored():
    amplitudes = np.where(np.arange(19) < 3, 0.01, 0)[:, None, None, None]
    uvcal, quality = solve(truth := times_gains(observed(), line(amplitudes, np.full(19, 700e-9)), autos_only=True))
    assert np.flatnonzero(quality.autos_set_aside).tolist() == [0, 1, 2] and said(quality, "antennas 0, 1 and 2 have a")
    assert leakage(uvcal, truth).far < 3 * leakage(result()[0], truth).far
    ignoring = solve(truth, ignore_autos=True)[0]
    truth.uvdata.select(ant_str="cross")
    for uvcal in (ignoring, solve(truth)[0]):
        assert 2 < leakage(uvcal, truth).far / leakage(result()[0], truth).far < 60


def test_what_is_not_smooth_is_followed_or_flagged():
    factors = np.ones((19, 64, 3, 1), complex)
    factors[1, 30:] *= 1.05 * np.exp(0.4j)
    factors[2, :, 1:] *= -1.2 * np.exp(2j * np.pi * 100e-9 * FREQUENCIES)[:, None, None]
    factors[3, 40] *= 1.1
    factors[4, :, 2:] *= line(0.02, [550e-9])[0]
    factors[5] *= line(0.02, [1400e-9])[0]  # beyond the channels' range, so it comes back early
    uvcal, quality = solve(truth := times_gains(observed(), factors))
    rough = np.zeros(factors.shape, bool)
    rough[3, 40] = rough[4, :, 2] = True
    np.testing.assert_array_equal(quality.reason, Reason.NOT_SMOOTH * rough)
    assert np.abs(gain_errors(uvcal, truth)).max() < 0.008
    assert any(re.search(r"antennas? 1\b.* have a step at 165.0 MHz", one) for one in quality.run["warnings"])
    assert said(quality, f"antenna 2 jump at JD {quality.times[1]:.5f}")


def test_drift_flags_and_no_catalogue_cost_little():
    truth, steady = observed(drift=0.01, drift_ns=0.1, dead_antennas=1), leakage(result()[0], observed())
    rng, time = np.random.default_rng(0), np.unique(truth.uvdata.time_array, return_inverse=True)[1]
    truth.uvdata.flag_array |= (rng.uniform(size=(3, 64, 1)) < 0.05)[time] | (rng.uniform(size=(570, 64, 1)) < 0.02)
    truth.uvdata.data_array[truth.uvdata.flag_array] = 1e9
    uvcal, quality = solve(truth, catalog=None, flux_error=None)
    row = band_metrics(uvcal, truth)
    assert row["leakage_near"] < 3 * steady.near and row["leakage_far"] < 3 * steady.far and row["gain_error"] < 1e-3
    assert set(np.unique(quality.reason)) == {Reason.SOLVED, Reason.NO_DATA, Reason.DEAD}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": "0:24,44:64", "times": [1]}, None),
        ({"channels": "0:12"}, "only 6 MHz wide"),
        ({"channels": "7"}, "smoothed in time alone"),
    ],
)
def test_gaps_one_time_and_narrow_bands(options, message):
    truth = observed(snr=10.0)
    joint, alone = (solve(truth, **options, smooth=smooth) for smooth in (True, False))
    assert said(joint[1], message) if message else not said(joint[1], "narrow")
    assert (
        (joint[1].joint_status == JointStatus.NOT_SMOOTHED).all()
        == said(joint[1], "only averaged in time")
        == (joint[0].Nfreqs == 1)
    )
    true = truth.gains[:, np.isin(FREQUENCIES, joint[0].freq_array)][:, :, options.get("times", slice(None)), 0].T
    errors = [
        np.std(align(one.gain_array[..., 0].T, true, truth.groups, 1e8).gains / true) for one, _ in (joint, alone)
    ]
    assert errors[0] < (0.6 if joint[0].Nfreqs > 1 else 1.0) * errors[1]


def test_a_long_band_is_solved_in_parts_that_leave_no_seam():
    truth = simulate(BASE, layout="hex:7", channels=300, bandwidth_mhz=120.0, frequency_mhz=100.0, times=1, snr=1e3)
    joint, alone = (band_metrics(solve(truth, smooth=smooth)[0], truth) for smooth in (True, False))
    assert joint["flagged"] == 0 and joint["leakage_far"] < alone["leakage_far"] / 100


def test_a_solution_interval_solves_what_one_integration_cannot():
    truth = simulate(
        layout="hex:37", channels=6, times=60, snr=0.2, receiver_noise=1e3, faintest_source=2.0, diffuse_peak=0.0
    )
    uvcal = solve(truth, smooth=False, solution_interval=600.0)[0]
    groups, gains, ends = (
        truth.groups,
        truth.gains[..., 0].T,
        np.eye(37)[truth.groups.ant1] + np.eye(37)[truth.groups.ant2],
    )
    signal = np.abs(gains[..., groups.ant1] * gains[..., groups.ant2] * truth.vis[..., 0]) ** 2
    bound = np.sqrt(np.mean(1 / ((signal / read_feed(truth.observation, groups).variance).sum(axis=0) @ ends)))
    row = band_metrics(uvcal, truth)
    assert row["flagged"] < 0.1 and row["gain_error"] < 1.3 * bound
    assert uvcal.Ntimes == 60 and (uvcal.gain_array == uvcal.gain_array[:, :, :1]).all()


@pytest.mark.parametrize("smooth", [False, True])
def test_an_interval_that_outlasts_the_sky_still_has_one_gain(smooth):
    uvcal = solve(truth := observed(), smooth=smooth, solution_interval=1200.0)[0]
    gains = uvcal.gain_array
    assert (gains[:, :, 0] == gains[:, :, 1]).all() and (gains[:, :, 1] != gains[:, :, 2]).any()
    errors = np.std(gain_errors(uvcal, truth), axis=(1, 2))
    assert errors[0] < (1.0 if smooth else 0.8) * errors[2]


def test_an_interval_hides_neither_a_jump_nor_interference():
    factors = np.ones((19, 64, 3, 1), complex)
    factors[4, :, 2] = np.exp(0.5j)
    truth = times_gains(simulate(BASE, cadence_s=10.0, snr=10.0), factors)
    burst = (truth.uvdata.time_array == truth.uvdata.time_array.max()) & (
        truth.uvdata.ant_1_array != truth.uvdata.ant_2_array
    )
    truth.uvdata.data_array[burst, 20] *= 50
    quality = solve(truth, smooth=False, solution_interval=30.0)[1]
    expected = np.zeros(factors.shape)
    expected[4] = Reason.NOT_SMOOTH
    expected[:, 20, 2] = Reason.INTERFERENCE
    np.testing.assert_array_equal(quality.reason, expected)
    assert said(quality, "of antenna 4 change within")


@pytest.mark.parametrize("change", ["slope", "signs", "all phases"])
def test_an_interval_in_which_many_gains_change_keeps_its_longer_side(change):
    truth = simulate(BASE, channels=16, bandwidth_mhz=4.0, times=7, cadence_s=10.0, snr=30.0)
    after = {
        "slope": np.exp(0.05j * truth.groups.positions[:, 0]),
        "signs": (-1.0) ** np.arange(19),
        "all phases": np.exp(1j * np.random.default_rng(0).normal(0, 0.5, 19)),
    }
    factors = np.ones(truth.gains.shape, complex)
    factors[:, :, 3:] = after[change][:, None, None, None]
    uvcal, quality = solve(truth := times_gains(truth, factors), smooth=False, solution_interval=70.0)
    assert uvcal.flag_array.mean(axis=(0, 1, 3)).tolist() == [1, 1, 1, 0, 0, 0, 0]
    assert band_metrics(uvcal, truth)["gain_error"] < 0.01 and said(quality, f"first at JD {quality.times[0]:.5f}")


def test_times_that_are_nearly_all_flagged_draw_no_warning_of_jumps():
    truth = observed(snr=3.0)
    time = np.unique(truth.uvdata.time_array, return_inverse=True)[1]
    truth.uvdata.flag_array[time == 1] = (np.arange(64) % 20 > 0)[:, None]
    uvcal, quality = solve(truth)
    assert not said(quality, "jump") and np.abs(gain_errors(uvcal, truth)).max() < 0.08


def test_files_resume_after_a_failure_and_plot(tmp_path):
    data, output = tmp_path / "data.uvh5", tmp_path / "gains.calfits"
    observed().uvdata.write_uvh5(data, fix_autos=True)
    words = "calibrate", data, "--smooth", "--output", output
    raw = store_times_apart(data)[1]
    hidden = raw.rename(tmp_path / "hidden")
    commands.corrcal(*words, status=3)
    assert (corrcal.read_quality(output).reason == Reason.FAILED).all(axis=(0, 1, 3)).tolist() == [False, True, False]
    hidden.rename(raw)
    assert "Reflections in 19 of 19 feeds" in commands.corrcal(*words, "--resume").stdout
    resumed = UVCal.from_file(output)
    commands.corrcal(*words, "--overwrite", "--workers", 2)
    np.testing.assert_allclose(resumed.gain_array, UVCal.from_file(output).gain_array, 1e-6)
    power, delays = (getattr(corrcal.read_quality(output), name) for name in ("delay_power", "delays"))
    assert np.median(power[1][:, delays < -3e-7]) < 0.1 * np.median(power[0][:, delays < -3e-7])
    commands.corrcal("plot", output)
    assert "add --smooth" in commands.refusal(commands.corrcal, "calibrate", data, "--ignore-autos", "-o", output)


def test_a_sub_band_with_faint_reflections_takes_the_sign_of_delay_from_another():
    settings = {"layout": "hex:7", "channels": 224, "bandwidth_mhz": 56.0, "times": 1, "snr": 3.0, "echo": 0.0}
    shallow = BASE.but(**settings, receiver_noise=100.0)  # so that the autocorrelations are far deeper than the rest
    truth = observe_scene(shallow, make_scene(shallow))
    is_upper = np.arange(224) > 112
    ripple = np.where(is_upper, 1e-3, 0.03) * np.exp(-2j * np.pi * np.outer(DELAYS[:7], truth.frequencies))
    truth = times_gains(truth, 1 + ripple[..., None, None])
    truth.uvdata.flag_array[:, 68:156] = True
    uvcal = solve(truth)[0]
    phases = np.angle(uvcal.gain_array / truth.gains)[..., 0, 0]
    ripple = (ripple.imag - ripple.imag.mean(axis=0))[:, 156:]
    errors = np.diff(np.unwrap(phases - phases[:1])[:, 156:], 2)
    wanted = np.diff(ripple - ripple[:1], 2)
    assert abs(np.sum(errors * wanted) / np.sum(wanted**2)) < 0.5  # the wrong sign gives 2
