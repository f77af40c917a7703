"""`corrcal spectrum` on files, as an analyst has them."""

import shutil
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyuvdata import UVData

import corrcal
from corrcal.array.units import SIDEREAL_DAY
from corrcal.io.offline import offline
from corrcal.io.visibilities.files import write_uvh5
from corrcal.spectrum import sidereal
from corrcal.spectrum.sidereal import bins_for
from corrcal_validation import Simulation, Stack, true_gains
from corrcal_validation.metrics.corrected import corrected
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.scene import make_scene
from helpers import commands

pytestmark = pytest.mark.usefixtures("quiet_libraries")
BASE = Simulation(
    layout="hex:7", frequency_mhz=135.0, channels=64, bandwidth_mhz=20.0, times=4, cadence_s=60.0, flag_gap_mhz=1.0,
    faintest_source=3.0, diffuse_peak=0.0, signal_power=1e9, snr=100.0,
)  # fmt: skip
BEAM = "airy:14"
scene = cache(lambda **changes: make_scene(BASE.but(**changes)))


def gains_for(truth):
    uvcal = true_gains(truth)(None, None, None)
    uvcal.gain_scale = "Jy"
    return uvcal


@cache
def night(number=0, **changes):
    truth = observe_scene(BASE.but(**changes), scene(**changes), night=number)
    return truth, corrected(gains_for(truth), truth, truth.uvdata)


def saved(uvdata, path):
    write_uvh5(uvdata.copy(), path)
    return path


def test_the_command_gives_what_the_framework_validates(tmp_path):
    paths = [saved(night(number)[1], tmp_path / f"{number}.uvh5") for number in range(2)]
    words = "spectrum", *paths, "--beam", BEAM, "--output", tmp_path / "power"
    said = commands.corrcal(*words).stdout
    found = pd.read_csv(tmp_path / "power/spherical.csv")
    stack = Stack(night()[0])
    for number in range(2):
        stack.add(gains_for(night(number)[0]), night(number)[0])
    columns = ["k", "measured", "error"]
    np.testing.assert_allclose(found[columns], stack.power()[columns], rtol=1e-3)
    assert (found.measured > 5 * found.error).all() and "Difference of the nights: passes" in said
    cells = pd.read_csv(tmp_path / "power/cylindrical.csv")
    assert cells.query("k_parallel > horizon + 0.3").measured.mean() == pytest.approx(BASE.signal_power, rel=0.3)
    assert cells.query("k_parallel == 0").measured.min() > 100 * BASE.signal_power
    assert (tmp_path / "power/cylindrical.png").exists() and "exists" in commands.refusal(commands.corrcal, *words)


def test_the_way_that_the_data_are_stored_changes_nothing():
    truth, plain = night()
    expected = corrcal.spectrum(plain, BEAM)
    changed = plain.copy()
    with offline():
        changed.conjugate_bls("ant2<ant1")
        changed.phase_to_time(changed.time_array[0])
        changed.data_array *= 2
        changed.pol_convention = "avg"
        parts = [changed.select(times=times, inplace=False) for times in np.split(np.unique(plain.time_array), [1])]
    averaged = corrcal.apply(truth.uvdata, gains_for(truth), average=True)
    for data, tolerance in ((parts[::-1], 0.05), (averaged, 0.05)):
        found = corrcal.spectrum(data, BEAM)
        np.testing.assert_allclose(found.measured, expected.measured, rtol=tolerance)
        assert np.median(found.error / expected.error) == pytest.approx(1, abs=0.15)


def test_noise_from_differences_agrees_with_the_autocorrelations():
    quiet = night(signal_power=0.0, cadence_s=5.0)[1]
    with offline():
        crosses = quiet.select(ant_str="cross", inplace=False)
    ratios = corrcal.spectrum(crosses, BEAM).noise / corrcal.spectrum(quiet, BEAM).noise
    assert ratios.median() == pytest.approx(1, abs=0.15)


def test_the_difference_of_the_nights_shows_a_fault_of_one():
    good, bad = night(0)[1], night(1)[1].copy()
    bad.data_array *= 1 + 0.02 * np.cos(2 * np.pi * 600e-9 * bad.freq_array)[:, None]
    clean, spoiled = (corrcal.spectrum([good, other], BEAM) for other in (night(1)[1], bad))
    assert (clean.difference / clean.noise).abs().max() < 5 < 20 < (spoiled.difference / spoiled.noise).max()
    assert corrcal.spectrum(good, BEAM).difference.isna().all()


def test_the_flux_scales_error_is_four_times_the_gains():
    truth = night(signal_power=0.0, cadence_s=5.0)[0]
    uvcal, quality = corrcal.calibrate(truth.uvdata, BEAM, truth.catalog, flux_error=0.1, return_quality=True)
    table = corrcal.spectrum(corrcal.apply(truth.uvdata, uvcal), BEAM)
    expected = 4 * np.nanmedian(quality.overall_amplitude_error) * table.measured.abs()
    np.testing.assert_allclose(table.flux_scale_error, expected, rtol=1e-3)
    assert corrcal.spectrum(night()[1], BEAM).flux_scale_error.isna().all()


def test_the_options_choose_the_shells():
    data = night()[1]
    usual = corrcal.spectrum(data, BEAM)
    assert corrcal.spectrum(data, BEAM, horizon_buffer_ns=600.0).k.min() > usual.k.min() + 0.15
    assert corrcal.spectrum(data, BEAM, max_baseline=15.0).noise.min() > usual.noise.min()
    assert len(corrcal.spectrum(data, BEAM, channels="0:32")) < len(usual)


def test_what_would_mislead_is_refused(tmp_path):
    truth, data = night()
    path = saved(data, tmp_path / "a.uvh5")
    with offline():
        narrower = data.select(freq_chans=range(40), inplace=False)
        one_time = data.select(times=data.time_array[0], inplace=False)
    for sources, options, cause in (
        (truth.uvdata, {}, "not in Jy"),
        ([path, shutil.copy(path, tmp_path / "b.uvh5")], {}, "same data"),
        ([data, narrower], {}, "other channels"),
        (one_time, {}, "at least 2"),
        (data, {"channels": "0:20,30:64"}, "evenly spaced"),
        (data, {"horizon_buffer_ns": 5000.0}, "too wide"),
    ):
        with pytest.raises(corrcal.InputError, match=cause):
            corrcal.spectrum(sources, BEAM, **options)
    assert len(corrcal.spectrum(truth.uvdata, BEAM, arbitrary_units=True))


def test_bins_cross_midnight_and_join_many_short_integrations():
    seconds = -3000 + 10.0 * np.arange(600)
    lsts = 2 * np.pi * (seconds / SIDEREAL_DAY % 1)
    bins = bins_for([seconds / 86400], lsts, longest=105.0)
    places = [bins.place_of(lst) for lst in lsts]
    assert [place.step for place in places] == list(range(600)) and len(bins.seconds) == 120
    assert [place.bin for place in places[:11]] == [0, 1] * 5 + [2]
    np.testing.assert_allclose([place.late for place in places[:10:2]], [-40, -20, 0, 20, 40], atol=1e-3)


@pytest.mark.slow
def test_a_signal_survives_binning_and_each_filter(monkeypatch):
    settings = {"channels": 32, "bandwidth_mhz": 8.0, "times": 130, "cadence_s": 55.0, "faintest_source": 10.0}
    settings |= {"flag_gap_mhz": 0.0, "snr": 30.0, "dish": 10.0}
    data = night(**settings)[1]
    plain = corrcal.spectrum(data, "airy:10")
    with monkeypatch.context() as patch:
        patch.setattr(sidereal, "_FEW_BINS", 1000)
        np.testing.assert_allclose(plain.measured, corrcal.spectrum(data, "airy:10").measured, rtol=0.06)
    for filters in ({"notch": True}, {"fringe_rate_filter": True}, {"notch": True, "fringe_rate_filter": True}):
        ratios = corrcal.spectrum(data, "airy:10", **filters).measured / plain.measured
        assert ratios.mean() == pytest.approx(1, abs=0.1)
    # Something that fringes at another rate is what the main lobe's filter is for.
    stray = data.copy()
    seconds = 86400 * (stray.time_array - stray.time_array[0])[:, None, None]
    size = 3 * np.abs(stray.data_array[stray.ant_1_array != stray.ant_2_array]).mean()
    wave = size * np.exp(2j * np.pi * (2.2e-3 * seconds + 1e-6 * stray.freq_array[:, None]))
    stray.data_array += wave * (stray.ant_1_array != stray.ant_2_array)[:, None, None]
    before, after = (corrcal.spectrum(stray, "airy:10", fringe_rate_filter=on).measured for on in (False, True))
    assert (after - plain.measured).abs().max() < (before - plain.measured).abs().max() / 10


@pytest.mark.slow
def test_memory_does_not_grow_with_the_nights(tmp_path):
    paths = [saved(night(number)[1], tmp_path / f"{number}.uvh5") for number in range(8)]
    corrcal.spectrum(paths[0], BEAM)
    peaks = []
    for count in (2, 8):
        tracemalloc.start()
        corrcal.spectrum(paths[:count], BEAM)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.hera
@pytest.mark.slow
def test_hera_pspec_finds_the_same_in_real_data():
    import hera_pspec

    folder = Path(hera_pspec.__file__).parent / "data"
    beam_file = folder / "HERA_NF_dipole_power.beamfits"
    with offline():
        halves = [UVData.from_file(str(folder / f"zen.{half}.xx.LST.1.28828.uvOCRSA")) for half in ("even", "odd")]
        for half in halves:
            half.select(freq_chans=range(96), bls=[(37, 37), (38, 38), (37, 38)])
    _, cells = corrcal.spectrum(halves, beam_file, return_cylindrical=True)
    beam = hera_pspec.PSpecBeamUV(str(beam_file))
    # It is given what our stack multiplies: the two files' mean, at the even times and at the odd.
    mean = halves[0].copy()
    mean.data_array = (halves[0].data_array + halves[1].data_array) / 2
    with offline():
        interleaved = [mean.select(times=np.unique(mean.time_array)[first::2], inplace=False) for first in (0, 1)]
    estimator = hera_pspec.PSpecData(interleaved, [None, None], beam=beam)
    estimator.Jy_to_mK()
    theirs = estimator.pspec([(37, 38)], [(37, 38)], (0, 1), ("xx", "xx"), taper="blackman-harris", verbose=False)
    power = np.fft.ifftshift(theirs.get_data((0, ((37, 38), (37, 38)), "xx")).real.mean(axis=0))
    power = ((power + np.roll(power[::-1], 1)) / 2)[: len(cells)]
    np.testing.assert_allclose(cells.k_parallel[1:], np.abs(np.fft.ifftshift(theirs.get_kparas(0)))[1:49], rtol=0.01)
    np.testing.assert_allclose(cells.measured[:2], power[:2], rtol=0.03)  # the foregrounds
    is_far = cells.k_parallel > 0.5
    assert cells.measured[is_far].mean() == pytest.approx(power[is_far].mean(), rel=0.1)
    assert (np.abs(cells.measured - power) / cells.error)[is_far].max() < 1
