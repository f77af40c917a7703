"""`--smooth` with each fault that real nights have, beside the same night without it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import corrcal
from corrcal.records.reasons import Reason
from corrcal.terms.smooth.findings import JointStatus
from corrcal_validation import Simulation, band_metrics, signal_kept
from corrcal_validation.metrics.alignment import align
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.scene import make_scene

pytestmark = [pytest.mark.hera, pytest.mark.usefixtures("quiet_libraries")]

BASE = Simulation(
    layout="grid:4x5", channels=96, bandwidth_mhz=36.0, times=4, cadence_s=900.0, snr=170.0, faintest_source=2.0,
    diffuse_peak=0.0, echo=0.02, reflection=0.006, flux_error=0.1,
)  # fmt: skip
FAULTS = {
    "flags": {"flag_fraction": 0.12, "flag_gap_mhz": 2.0},
    "faint interference": {"faint_interference": 1e-3},
    "drift": {"reflection_drift": 0.2},
    "ripple": {"amplitude_ripple": 1e-3},
    "band edges": {"band_edges": True},
}
EVERY_FAULT = {key: value for fault in FAULTS.values() for key, value in fault.items()}


@cache
def scene():
    return make_scene(BASE)


def solve(truth, **options):
    options = {"flux_error": 0.1, "smooth": True, **options}
    return corrcal.calibrate(truth.uvdata, truth.beam, truth.catalog, return_quality=True, **options)


def errors_of(uvcal, truth, solves):
    """The errors of the log gains at these (N_times, N_freq) solves, without the modes."""
    true = truth.gains[..., 0].T[solves]
    return np.log(align(uvcal.gain_array[..., 0].T[solves], true, truth.groups, 1e8).gains / true)


@cache
def clean():
    truth = observe_scene(BASE, scene())
    return band_metrics(solve(truth)[0], truth)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_costs_little(name):
    truth = observe_scene(BASE.but(**FAULTS[name]), scene())
    uvcal, quality = solve(truth)
    row = band_metrics(uvcal, truth)
    assert row["leakage_near"] < 5 * clean()["leakage_near"] and row["leakage_far"] < max(
        5 * clean()["leakage_far"], 1e-11
    )
    assert row["sound_flagged"] < 0.02 and not quality.run["warnings"]
    assert (quality.joint_status[quality.solved] == JointStatus.CONVERGED).all()


def test_faint_transmitters_are_flagged_where_the_per_channel_solve_sees_nothing():
    truth = observe_scene(BASE.but(faint_interference=3e-3), scene())
    assert not solve(truth, smooth=False)[0].flag_array.any()
    flagged = (solve(truth)[1].reason == Reason.INTERFERENCE)[..., 0].all(axis=0).T
    np.testing.assert_array_equal(flagged, truth.spoiled)


def test_flagged_channels_can_hold_the_model_and_its_error():
    truth = observe_scene(BASE.but(**FAULTS["flags"]), scene())
    plain, _ = solve(truth)
    filled, quality = solve(truth, fill_flagged=True)
    np.testing.assert_array_equal(filled.flag_array, plain.flag_array)
    np.testing.assert_array_equal(np.where(plain.flag_array, 1, filled.gain_array), plain.gain_array)
    inside = truth.spoiled & (np.abs(np.arange(96) - 48) < 44)
    stated = np.hypot(quality.amplitude_error, quality.phase_error)[..., 0].T[inside]
    errors = np.abs(errors_of(filled, truth, inside))
    assert inside.sum() > 40 and errors.max() < 0.003 and np.sqrt(np.mean((errors / stated) ** 2)) < 1.3


def test_the_power_in_delay_is_the_gains_and_not_the_flags():
    with_flags, without = (solve(observe_scene(BASE.but(**fault), scene()))[1] for fault in (FAULTS["flags"], {}))
    early = without.delays < -300e-9
    assert np.median(with_flags.delay_power[1][:, early]) < 1e-8
    assert np.median(with_flags.delay_power[0][:, early]) < 10 * np.median(without.delay_power[0][:, early])


@pytest.mark.slow
def test_with_every_fault_the_signal_is_kept_and_the_error_bars_hold():
    squares = []
    for trial in range(4):
        truth = observe_scene(BASE.but(**EVERY_FAULT, crosstalk=3e-5, snr=30.0), scene(), trial)
        uvcal, quality = solve(truth)
        solves = ~uvcal.flag_array[..., 0].any(axis=0).T
        errors = errors_of(uvcal, truth, solves)
        stated = (array[..., 0].T[solves] for array in (quality.amplitude_error, quality.phase_error))
        squares.append(
            [np.mean((part / error) ** 2) for part, error in zip((errors.real, errors.imag), stated, strict=True)]
        )
    assert np.sqrt(np.mean(squares, axis=0)) == pytest.approx([1, 1], abs=0.3)
    kept = signal_kept(uvcal, truth, lambda uvdata, *_: solve(replace(truth, uvdata=uvdata))[0])
    assert kept == pytest.approx((1, 1, 1), abs=0.03)
