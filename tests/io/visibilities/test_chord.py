"""CHORD's files, as the format's pages describe them."""

import h5py
import numpy as np
import pytest
from pyuvdata import UVData

import corrcal as package
from corrcal.io.visibilities.chord import slabs
from corrcal.records.reasons import Reason
from helpers import pathfinder
from helpers.commands import corrcal, experiments, refusal
from helpers.pathfinder import DEAD, MORNING, observe, residual, write

pytestmark = pytest.mark.usefixtures("quiet_libraries")
SMALL = {"n_channels": 8, "n_times": 3}


def calibrate(path, *words, catalog=True):
    sky = ["--catalog", path.with_name("sky.csv"), "--flux-error", 0.05] * catalog
    result = corrcal(
        "calibrate", path, "--beam", "airy:6", *sky, *words, "-o", path.with_suffix(".calh5"), "--workers", 1
    )
    return result.output, package.read_quality(path.with_suffix(".calh5"))


def applied(path):
    corrcal("apply", path, path.with_suffix(".calh5"), "--output", path.with_suffix(".uvh5"))
    return UVData.from_file(path.with_suffix(".uvh5"))


def test_the_pathfinder_calibrates_to_its_noise_and_finds_its_dead_inputs(tmp_path):
    path = write(truth := observe(), tmp_path)
    said, quality = calibrate(path)
    assert "noise from weights" in said and "Fringe sign: conjugate, as the data show" in said
    dishes = sorted(set(range(48)) - {*pathfinder.ABSENT, pathfinder.MONITOR})
    assert list(quality.antenna_numbers) == dishes
    dead = np.isin(2 * quality.antenna_numbers[:, None] + [0, 1], DEAD)[:, None, None]
    np.testing.assert_array_equal(quality.reason, np.broadcast_to(Reason.DEAD * dead, quality.reason.shape))
    assert np.median(quality.chi2) == pytest.approx(1, abs=0.03)
    uvdata = applied(path)
    error, kept = residual(truth, uvdata)
    assert error < 1.3 and kept == 1 and uvdata.vis_units == "Jy"
    np.testing.assert_allclose(uvdata.telescope.get_enu_antpos(), truth.grid[dishes] @ pathfinder.TO_GRID, atol=1e-6)
    assert "elevation 62.7" in corrcal("inspect", path.with_suffix(".uvh5")).output


def test_either_sign_and_layout_gives_the_same_and_draco_multiplies(tmp_path):
    truth, results = observe(**SMALL), []
    for conjugate in (True, False):
        path = write(truth, tmp_path, conjugate, compact=True, name=f"{conjugate}.h5")
        assert calibrate(path)[1].run["fringe_sign"] == ("conjugate" if conjugate else "standard")
        results.append(applied(path))
        with h5py.File(path) as file, h5py.File(f"{path.with_suffix('.calh5')}.draco.h5") as gains:
            # As draco's ApplyGain does, with `inverse: false`
            np.testing.assert_array_equal(gains["index_map/time"], file["time_center_t_inst_ns"][()] * 1e-9)
            np.testing.assert_array_equal(gains["index_map/freq"], file["index_map/freq"])
            (a, b), gain = np.triu_indices(len(file["index_map/pol"])), gains["gain"][()]
            vis, good = file["vis"][()] * gain[:, a] * gain[:, b].conj(), gains["weight"][()] > 0
            dish, feed = file["index_map/dish_idx"][()], file["index_map/pol"][()]
        alive = (dish != pathfinder.MONITOR) & ~np.isin(2 * dish + feed, DEAD)
        np.testing.assert_array_equal(good, np.broadcast_to(alive[:, None], good.shape))
        used, sky = alive[a] & alive[b] & (feed[a] == feed[b]) & (a != b), truth.sky[:, dish[a], dish[b]]
        assert np.std((vis - (sky.conj() if conjugate else sky))[:, used]) < 1.3 * truth.noise
    assert residual(truth, results[0])[0] < 1.3
    np.testing.assert_allclose(results[0].data_array, results[1].data_array, rtol=1e-5)
    assert "calibrate again" in refusal(
        corrcal, "apply", path, path.with_suffix(".calh5"), "-o", tmp_path / "x.uvh5", "--fringe-sign", "conjugate"
    )


def test_the_sign_is_assumed_without_a_catalogue_and_an_option_overrides_it(tmp_path):
    truth = observe(**SMALL)
    said, quality = calibrate(write(truth, tmp_path, conjugate=False), "--times", 0, catalog=False)
    assert "assumed to be conjugate" in said and quality.run["fringe_sign"] == "conjugate"
    said, quality = calibrate(write(truth, tmp_path, name="forced.h5"), "--times", 0, "--fringe-sign", "standard")
    assert "probably conjugated" in said and quality.run["fringe_sign"] == "standard"


def test_the_sign_is_sought_past_times_without_data(tmp_path):
    with h5py.File(path := write(observe(**{**SMALL, "n_times": 22}), tmp_path, conjugate=False), "r+") as file:
        file["frac_lost"][:, :21] = 1
    assert calibrate(path)[1].run["fringe_sign"] == "standard"


def test_flags_weights_lost_frames_and_older_names(tmp_path):
    path = write(truth := observe(**SMALL), tmp_path)
    with h5py.File(path, "r+") as file:
        file["vis"][2, :, 0] = file["vis"][5, :, 2] = 1e3
        file["frames_added"][2, 0], file["frac_lost"][5, 2], file["frac_lost"][6, 2] = 0, 1, 0.25
        file["flags"][:, 2 * 9 + 1, 2] = file["time_center_t_inst_ns"][1] = 0
        touching = (file["index_map/prod"]["input_a"] == 2 * 12) | (file["index_map/prod"]["input_b"] == 2 * 12)
        file["vis_weight"][4, touching] = 0
        for name in ("itrs_lat_deg", "itrs_lon_deg"):
            file.attrs[f"origin_{name}"] = file.attrs.pop(name)
        del file.attrs["feed_positions_m"]
        file.attrs["dish_coelev_deg"], file["index_map/coelev_disp_deg"][:] = -20.3, -7
    quality = calibrate(path)[1]
    expected, dishes = np.zeros(quality.reason.shape, bool), list(quality.antenna_numbers)
    expected[:, 2, 0] = expected[:, 5, 1] = expected[dishes.index(9), :, 1, 1] = expected[dishes.index(12), 4, :, 0] = (
        True
    )
    np.testing.assert_array_equal(quality.reason == Reason.NO_DATA, expected)
    assert residual(truth, uvdata := applied(path))[0] < 1.3
    assert uvdata.Ntimes == 2 and uvdata.nsample_array[-2, 6, 0] == 0.75


def test_the_weights_are_the_noise(tmp_path):
    path = write(observe(**SMALL), tmp_path)
    with h5py.File(path, "r+") as file:
        file["vis_weight"][...] *= 2
    assert np.median(calibrate(path, "--times", 0)[1].chi2) == pytest.approx(2, rel=0.05)


def test_in_deep_data_a_dominant_sources_doubt_does_not_hide_the_unknown_sky(tmp_path):
    """If it did, the solve would shrink the data to fit, and raise χ² to 1.4."""
    path = write(observe(**SMALL, noise=0.1), tmp_path)
    assert np.median(calibrate(path, "--times", 0)[1].chi2) < 1.05


def test_a_stale_tilt_is_noticed_and_overridden(tmp_path):
    path = write(truth := observe(**SMALL, tilt=12.0), tmp_path)
    assert "do not claim Jy" in calibrate(path, "--times", 0, "--polarizations", "xx")[0]
    calibrate(path, "--pointing", "az=0,el=78", "--overwrite")
    assert residual(truth, uvdata := applied(path))[0] < 1.3 and uvdata.extra_keywords["POINT_EL"] == pytest.approx(78)


@pytest.mark.parametrize("options", [[], ["--smooth"]])
def test_each_chunk_is_decompressed_once_for_each_pass(tmp_path, monkeypatch, options):
    path, read, seen = write(observe(n_channels=50, n_times=3), tmp_path, chunk=25), slabs.read_slab, []
    monkeypatch.setattr(slabs, "read_slab", lambda chord, *which: seen.append(which[:2]) or read(chord, *which))
    without_trials = "--fringe-sign", "conjugate", "--keep", "cross-wired", "--no-cross-hands"
    calibrate(path, *without_trials, "--chunk-channels", 13, *options, catalog=False)
    assert seen == [(range(25), range(3)), (range(25, 50), range(3)), *[(range(50), range(3))] * len(options)]


def test_by_day_the_sun_is_a_source_of_unknown_flux(tmp_path, monkeypatch):
    path = write(truth := observe(MORNING, n_channels=8, n_times=1), tmp_path)
    assert np.abs(truth.sky).mean() > 2.5 * np.abs(observe(**SMALL).sky).mean()
    said, quality = calibrate(path, "--no-cross-hands")
    assert "warning" not in said and np.median(quality.sky_correlation) > 0.98
    # The catalogue's errors leave the flux scale 3% off, which shows on a Sun of 15 times the noise.
    assert residual(truth, applied(path))[0] < 1.5
    monkeypatch.setattr("corrcal.sky.horizon.Horizon.sun_altitude", lambda self: -1.0)
    calibrate(other := write(truth, tmp_path, name="unmodelled.h5"))
    assert residual(truth, applied(other))[0] > 5


def test_the_sun_in_the_main_beam_gets_a_warning(tmp_path):
    path = write(observe(pathfinder.NOON, n_channels=2, n_times=1), tmp_path)
    assert "Sun is in the main beam at 1 of 1" in corrcal("inspect", path, "--beam", "airy:6").stderr


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("version", "CHORD_1.0", "unknown format version 'CHORD_1.0'"),
        ("n2_layout", "RedundantBaselineAvg", "averages redundant baselines"),
        ("n2_layout", "Autocorrelations", "no cross-correlations"),
        ("itrs_lat_deg", np.nan, "missing or zero: its site"),
        ("feed_positions_m", np.eye(96, 3), "positions of some dishes are missing or zero"),
        ("dish_coelev_deg", np.nan, "give --pointing"),
        ("grid_orientation", np.zeros(9), "not a rotation"),
    ],
)
def test_what_cannot_be_calibrated_is_refused_with_its_cause(tmp_path, name, value, cause):
    with h5py.File(path := write(observe(**SMALL), tmp_path), "r+") as file:
        file.attrs[name] = value
    assert cause in refusal(corrcal, "inspect", path)


def test_kotekans_own_sample_is_refused(data, tmp_path):
    line = refusal(corrcal, "calibrate", data / "chord/vis_0000000000_sample.h5", "-o", tmp_path / "gains.calh5")
    assert "missing or zero: its site" in line and "its dish positions" in line


def test_a_simulation_in_chords_format_gives_its_gains_back(tmp_path):
    quiet = "--channels 6 --diffuse-peak 0 --faintest-source 1 --reflection 0 --interference 0".split()  # noqa: SIM905
    experiments("simulate", "--layout", "chord:64", *quiet, "--output", tmp_path / "vis.h5")
    (tmp_path / "vis.catalog.csv").rename(tmp_path / "sky.csv")
    assert "elevation 62.7" in calibrate(tmp_path / "vis.h5")[0]
    found, sky = applied(tmp_path / "vis.h5"), UVData.from_file(tmp_path / "vis.sky.uvh5")
    kept = ~sky.flag_array[..., 0]
    errors = (found.data_array[..., 0] - sky.data_array[..., 0])[kept]
    assert np.std(errors) < 1.3 * np.abs(sky.data_array[kept]).mean() / 30 and sky.freq_array[0] == 600e6


def test_the_gains_for_draco_are_neither_lost_nor_left_stale(tmp_path, inputs):
    path = write(observe(**SMALL), tmp_path)
    output = tmp_path / "gains.calh5"
    words = "calibrate", path, "--beam", "airy:6", "--fringe-sign", "conjugate", "--output", output
    for_draco = tmp_path / "gains.calh5.draco.h5"
    corrcal(*words)
    before = for_draco.read_bytes()
    for_draco.unlink()
    corrcal(*words, "--resume")
    assert for_draco.read_bytes() == before
    corrcal("calibrate", *inputs, "--output", output, "--overwrite")
    assert not for_draco.exists()


def test_uneven_integrations_keep_their_lengths_through_an_interval_and_an_average(tmp_path):
    path = write(truth := observe(n_channels=8, n_times=5), tmp_path)
    assert (calibrate(path, "--solution-interval", 30)[1].reason[2] == Reason.SOLVED).all()
    uvdata = applied(path)
    np.testing.assert_allclose(uvdata.integration_time[:: uvdata.Nbls], [9.982, 9.899, 9.982, 9.982, 9.899], atol=1e-3)
    error, kept = residual(truth, uvdata)
    assert error < 1.3 and kept == 1
    corrcal("apply", path, path.with_suffix(".calh5"), "--average", "-o", tmp_path / "average.uvh5")
    average = UVData.from_file(tmp_path / "average.uvh5")
    assert average.nsample_array.sum() == uvdata.nsample_array[~uvdata.flag_array].sum()
    assert average.Nbls < uvdata.Nbls / 8 and residual(truth, average)[0] < 0.8


def test_a_cross_wired_dish_is_found(tmp_path):
    path = write(observe(**SMALL), tmp_path)
    with h5py.File(path, "r+") as file:
        file["index_map/pol"][4:6] = [1, 0]
    quality = calibrate(path)[1]
    assert quality.antenna_numbers[(quality.reason == Reason.CROSS_WIRED).any(axis=(1, 2, 3))].tolist() == [2]


def test_an_early_file_is_read_by_the_order_of_its_inputs(tmp_path):
    expected = calibrate(write(observe(**SMALL), tmp_path))[1]
    path = write(observe(**SMALL), tmp_path, name="early.h5")
    with h5py.File(path, "r+") as file:
        maps = file["index_map"]
        for name in ("type", "coelev_disp_deg"):
            maps[name] = maps.pop(name)[::2]
        del maps["dish_idx"], maps["pol"], maps["label"], file.attrs["feed_positions_m"]
        file["flags"][...] = 0
    assert "attribute input_order" in refusal(corrcal, "calibrate", path, "-o", tmp_path / "gains.calh5")
    with h5py.File(path, "r+") as file:
        file.attrs["input_order"] = "CHORDEarly"
    found = calibrate(path)[1]
    np.testing.assert_array_equal(found.reason, expected.reason)
    np.testing.assert_array_equal(found.chi2, expected.chi2)
