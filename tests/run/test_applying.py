"""What comes back: averaged data, the causes of flags, nights in calfits, and files of old or careless writers."""

import h5py
import numpy as np
import pytest
from pyuvdata import UVData

import corrcal as package
from corrcal import CalibrationWarning
from corrcal.io.solutions.gains import read_uvcal, write_uvcal
from corrcal.io.visibilities import uvdata_readers
from helpers.commands import corrcal, refusal, save
from helpers.nights import night, write_files
from helpers.observing import assert_same_gains, calibrated, layout_of, load_layout, simulate, tidy_result

pytestmark = pytest.mark.usefixtures("quiet_libraries")


def applied(uvdata, uvcal, folder, *words):
    uvdata.write_uvh5(folder / "raw.uvh5", clobber=True)
    write_uvcal(uvcal, folder / "gains.calh5")
    paths = folder / "raw.uvh5", folder / "gains.calh5"
    said = corrcal("apply", *paths, "-o", folder / "out.uvh5", "--overwrite", *words).output
    return UVData.from_file(folder / "out.uvh5"), said


def roughened(uvdata):
    """Flags, uneven nsample, reversed baselines, and one antenna that is three times as noisy."""
    rng = np.random.default_rng(0)
    crosses = uvdata.ant_1_array != uvdata.ant_2_array
    uvdata.flag_array[crosses] = rng.uniform(size=uvdata.flag_array[crosses].shape) < 0.2
    uvdata.nsample_array[crosses] = rng.integers(1, 4, uvdata.flag_array[crosses].shape)
    uvdata.data_array[~crosses & (uvdata.ant_1_array == 5)] *= 9
    uvdata.conjugate_bls(np.flatnonzero(crosses & (uvdata.ant_2_array % 3 == 0)))
    return uvdata


class TestAverage:
    @pytest.mark.hera
    def test_against_hera_cal(self, truth, tmp_path):
        from hera_cal.io import HERAData
        from hera_cal.utils import red_average

        uvdata, uvcal = roughened(truth.uvdata), tidy_result()[0]
        whole = applied(uvdata, uvcal, tmp_path)[0]
        theirs = HERAData(str(tmp_path / "out.uvh5"))
        data, flags, nsamples = theirs.read()
        weights = {
            (a, b, pol): nsamples[a, b, pol] * ~flags[a, b, pol] / (data[a, a, pol] * data[b, b, pol]).real
            for a, b, pol in data
        }
        ours = applied(uvdata, uvcal, tmp_path, "--average")[0]
        assert ours.Nbls == 31
        positions = whole.telescope.get_enu_antpos()
        pairs = [(a, b) for a in range(19) for b in range(19) if a != b]
        for a, b in (pair for pair in ours.get_antpairs() if pair[0] != pair[1]):
            vector = positions[b] - positions[a]
            group = [(a, b)] + [
                (c, d)
                for c, d in pairs
                if (c, d) != (a, b) and np.allclose(positions[d] - positions[c], vector, atol=0.5)
            ]
            oriented = [
                {
                    (c, d, "ee"): np.array(one[c, d, "ee"] if (c, d, "ee") in weights else one[d, c, "ee"])
                    for c, d in group
                }
                for one in (weights, flags, nsamples)
            ]
            container = type(data)
            mean, flagged, count = red_average(
                container({(c, d, "ee"): data[c, d, "ee"] for c, d in group}),
                reds=[group],
                **dict(zip(("wgts", "flags", "nsamples"), map(container, oriented), strict=True)),
                propagate_flags=True,
            )
            kept = ~flagged[a, b, "ee"]
            np.testing.assert_array_equal(ours.get_flags(a, b, "ee"), ~kept)
            np.testing.assert_allclose(ours.get_data(a, b, "ee")[kept], mean[a, b, "ee"][kept], rtol=1e-5)
            np.testing.assert_allclose(ours.get_nsamples(a, b, "ee")[kept], count[a, b, "ee"][kept])

    @pytest.mark.parametrize("order", ["time", "baseline"])
    def test_a_stream_of_small_tiles_gives_what_python_gives(self, truth, tmp_path, monkeypatch, order):
        uvdata = roughened(truth.uvdata)
        uvdata.reorder_blts(order)
        expected = package.apply(uvdata, tidy_result()[0], average=True)
        monkeypatch.setattr(uvdata_readers, "_SAMPLES", 32 * 25)
        found = applied(uvdata, tidy_result()[0], tmp_path, "--average")[0]
        assert expected.check()
        np.testing.assert_array_equal(found.baseline_array, expected.baseline_array)
        for name in ("data_array", "flag_array", "nsample_array"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-5)

    def test_uneven_ground_does_not_wash_out_the_average(self):
        positions = load_layout("hex:19").positions + np.random.default_rng(0).normal(size=(19, 1)) * [0, 0, 0.2]
        truth = simulate(layout_of(positions), signal_to_noise=300)
        uvcal = calibrated(truth, flux_error=0.1)[0]
        found = package.apply(truth.uvdata, uvcal, average=True).select(ant_str="cross", inplace=False)
        sky = truth.true_vis[0][:, found.ant_1_array, found.ant_2_array].T
        assert found.Nbls == 30 and np.std(found.data_array[..., 0] - sky) < 0.03 * np.std(sky)

    def test_resume_does_not_replace_the_whole_data_by_their_average(self, truth, tmp_path):
        applied(truth.uvdata, tidy_result()[0], tmp_path)
        words = "apply", tmp_path / "raw.uvh5", tmp_path / "gains.calh5", "-o", tmp_path / "out.uvh5", "--average"
        assert "without --average" in refusal(corrcal, *words, "--resume")
        corrcal(*words, "--overwrite")
        assert "up to date" in corrcal(*words, "--resume").stdout

    def test_the_groups_are_those_of_the_calibration(self):
        positions = load_layout("hex:19").positions + np.random.default_rng(0).normal(size=(19, 3)) * [0.3, 0.3, 0]
        truth = simulate(layout_of(positions))
        assert package.apply(truth.uvdata, calibrated(truth, redundancy_tolerance=2.5)[0], average=True).Nbls == 31


def test_flags_are_counted_by_their_cause(tmp_path):
    truth = simulate(n_times=2, polarizations=(-5, -6, -7, -8))
    uvcal = calibrated(truth, times=0, exclude_antennas="3x", cross_hands=False)[0]
    truth.uvdata.flag_array[:, 0] = True
    said = " ".join(applied(truth.uvdata, uvcal, tmp_path)[1].split())
    causes = {"came flagged": 380 * 4, "are cross-hands": 180 * 15 * 2, "have no gains at their time": 190 * 15 * 4}
    for cause, count in {**causes, "have a flagged or absent gain": (19 + 20) * 15}.items():
        assert f"{count:,} {cause}" in said


def test_an_old_phased_file_is_rephased_as_pyuvdata_does(truth, tmp_path):
    uvdata = truth.uvdata
    uvdata.phase_to_time(uvdata.time_array[0])
    uvdata.write_uvh5(path := tmp_path / "old.uvh5")
    (centre,) = uvdata.phase_center_catalog.values()
    with h5py.File(path, "r+") as file:
        header = file["Header"]
        for name in [name for name in header if name.startswith("phase_center") or name == "Nphase"]:
            del header[name]
        header["phase_type"], header["object_name"] = np.bytes_("phased"), np.bytes_("field")
        header["phase_center_ra"], header["phase_center_dec"] = centre["cat_lon"], centre["cat_lat"]
        header["phase_center_epoch"], header["phase_center_frame"] = 2000.0, np.bytes_("icrs")
        header["uvw_array"][:, 2] += 0.05 * (uvdata.ant_1_array != uvdata.ant_2_array)  # the old method's errors
    mended = UVData.from_file(path)
    assert not np.allclose(mended.data_array, uvdata.data_array, rtol=0.01)
    write_uvcal(tidy_result()[0], tmp_path / "gains.calh5")
    corrcal("apply", path, tmp_path / "gains.calh5", "-o", tmp_path / "out.uvh5")
    found, expected = UVData.from_file(tmp_path / "out.uvh5"), package.apply(mended, tidy_result()[0])
    np.testing.assert_allclose(found.uvw_array, expected.uvw_array)
    np.testing.assert_allclose(found.data_array, expected.data_array, rtol=1e-5)


def test_a_file_without_nsample_is_read_with_a_warning(truth, tmp_path):
    truth.uvdata.nsample_array[:] = 0
    for source in (truth.uvdata, save(truth, tmp_path)[0]):
        with pytest.warns(CalibrationWarning, match="no nsample is above zero"):
            assert_same_gains(calibrated(truth, source)[0])
    found, said = applied(truth.uvdata, tidy_result()[0], tmp_path)
    assert (found.nsample_array == 1).all() and "no nsample is above zero" in said
    assert not truth.uvdata.nsample_array.any()


class TestCalfitsNight:
    def test_it_resumes_and_applies_as_calh5_does(self, tmp_path):
        paths = write_files(simulate(n_times=24).uvdata, tmp_path, [4] * 6)
        night(paths, tmp_path / "calh5")
        night(paths[:5], tmp_path / "calfits", "--format", "calfits")
        assert "were finished already" in night(paths, tmp_path / "calfits", "--resume").stdout
        for path in paths:
            assert_same_gains(
                *(read_uvcal(tmp_path / kind / f"{path.stem}.{kind}") for kind in ("calfits", "calh5")), 1e-6
            )
        assert "Wrote 6 files" in corrcal("apply", *paths, tmp_path / "calfits", "-o", f"{tmp_path}/out/").stdout
        words = "calibrate", *paths, "-o", f"{tmp_path}/calfits/", "--format", "calh5", "--overwrite"
        assert "choose another folder" in refusal(corrcal, *words)

    @pytest.mark.hera
    def test_hera_cal_applies_it(self, truth, tmp_path):
        from hera_cal.apply_cal import apply_cal

        (path,) = write_files(truth.uvdata, tmp_path, [2])
        night([path], tmp_path / "gains", "--format", "calfits")
        apply_cal(str(path), str(tmp_path / "theirs.uvh5"), str(tmp_path / "gains/zen.0.calfits"))
        corrcal("apply", path, tmp_path / "gains", "-o", tmp_path / "ours.uvh5")
        ours, theirs = (UVData.from_file(tmp_path / f"{name}.uvh5").data_array for name in ("ours", "theirs"))
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)
