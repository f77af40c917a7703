"""The faults of real nights in the simulator, and what the measure of leakage makes of flags."""

from functools import cache

import numpy as np
import pytest
from pyuvdata import UVFlag

from corrcal import InputError
from corrcal_validation import Simulation, leakage, simulate
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.files import true_uvcal
from corrcal_validation.simulation.instrument import draw_noise
from corrcal_validation.simulation.scene import make_scene

pytestmark = pytest.mark.usefixtures("quiet_libraries")

BASE = Simulation(
    layout="hex:7", channels=128, bandwidth_mhz=50.0, times=3, cadence_s=1800.0, faintest_source=2.0, diffuse_peak=0.0
)


@cache
def scene():
    return make_scene(BASE)


def observed(**changes):
    return observe_scene(BASE.but(**changes), scene())


def waterfall(truth):
    return truth.uvdata.flag_array[..., 0].reshape(3, -1, 128).all(axis=1)


def autos(truth):
    return truth.uvdata.get_data(0, 0)[..., None].real.reshape(3, 128)


def test_flags_have_their_share_and_leave_the_other_samples_alone():
    clean, rough = observed(), observed(flag_fraction=0.2)
    flags = waterfall(rough)
    assert flags.mean() == pytest.approx(0.2, abs=0.005) and 0.15 < flags.all(axis=0).mean() < flags.mean()
    np.testing.assert_array_equal(rough.uvdata.data_array == clean.uvdata.data_array, ~rough.uvdata.flag_array)
    assert np.ptp(np.flatnonzero(waterfall(observed(flag_gap_mhz=4.0))[0])) + 1 in (10, 11)


@pytest.mark.parametrize("suffix", ["npz", "h5"])
def test_a_real_mask_is_taken_at_the_nearest_frequencies(tmp_path, suffix):
    flags = UVFlag(observed().uvdata, mode="flag", waterfall=True)
    flags.flag_array[1, 30:33] = flags.flag_array[:, 90] = True
    path = tmp_path / f"mask.{suffix}"
    if suffix == "npz":
        np.savez(path, flags=flags.flag_array[..., 0], freq_hz=flags.freq_array + 1e4)
    else:
        flags.write(str(path))
    np.testing.assert_array_equal(waterfall(observed(flag_file=str(path))), flags.flag_array[..., 0])
    with pytest.raises(InputError, match="cover none of the simulation's frequencies"):
        simulate(BASE, flag_file=str(path), frequency_mhz=400.0)


def test_transmitters_add_their_share_of_an_autocorrelation():
    rough = observed(faint_interference=1e-3, snr=1e7)
    share = autos(rough) / autos(observed(snr=1e7)) - 1
    assert rough.spoiled.sum() == 3 * 5 and not rough.uvdata.flag_array.any()
    assert share[rough.spoiled].mean() == pytest.approx(1e-3, rel=0.3) and not share[~rough.spoiled].any()


def test_a_ripple_changes_no_phase_and_the_edges_fall_to_a_floor():
    ratio = observed(amplitude_ripple=1e-3).gains / observed().gains
    assert np.abs(ratio.imag).max() < 1e-12 and ratio.real.std() == pytest.approx(1e-3 * np.sqrt(2), rel=0.05)
    edged = observed(band_edges=True)
    ratio = np.abs(edged.gains / observed().gains)[0, :, 0, 0]
    assert ratio[[0, -1]].max() < 0.003 and ratio[32:96].min() > 0.999
    assert autos(edged)[0, 0] / autos(edged)[0].mean() == pytest.approx(1e-3, rel=0.2)


@pytest.mark.hera
def test_a_reflection_turns_at_its_rate():
    reflections = observed(reflection=0.01, reflection_drift=0.3).gains / observed().gains - 1
    turns = np.angle(reflections[:, :, 2] / reflections[:, :, 0])[..., 0]  # in an hour
    assert np.abs(reflections) == pytest.approx(0.01) and np.ptp(turns, axis=1).max() < 1e-9
    assert 0.1 < np.sqrt(np.mean(turns**2)) < 0.6


@pytest.mark.parametrize("channels", [[17, 40, 41, 66, 90, 103], range(50, 60)], ids=["six channels", "4 MHz"])
def test_a_gap_is_not_charged_to_the_calibrator(channels):
    """The errors fall steeply with delay to a floor, as those of smooth gains do."""
    truth = observed()
    uvcal = true_uvcal(truth)
    rng = np.random.default_rng(0)
    delays = np.arange(5e-9, 1200e-9, 5e-9)
    amplitudes = (0.005 * np.exp(-delays / 45e-9) + 1e-6) * draw_noise(rng, (7, len(delays)))
    uvcal.gain_array *= (1 + amplitudes @ np.exp(2j * np.pi * np.outer(delays, truth.frequencies)))[..., None, None]
    whole = leakage(uvcal, truth)
    uvcal.flag_array[:, list(channels)] = True
    assert leakage(uvcal, truth)[:2] == pytest.approx(whole[:2], rel=0.3)
