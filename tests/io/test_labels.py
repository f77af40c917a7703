"""Feeds, channels, times and antennas are matched by what they are: between files, flags, initial gains and `apply`."""

import h5py
import hdf5plugin
import numpy as np
import pytest
from pyuvdata import UVCal, UVData, UVFlag

from corrcal import CalibrationWarning, InputError, apply, read_quality
from helpers.commands import corrcal, refusal, save
from helpers.observing import assert_recovered, assert_same_gains, calibrated, errors, simulated, tidy_result

pytestmark = pytest.mark.usefixtures("quiet_libraries")


def turned(uvdata):
    """The same signals, from a telescope whose x feeds point north."""
    uvdata = uvdata.copy()
    uvdata.telescope.set_feeds_from_x_orientation("north", feeds=["x", "y"])
    uvdata.data_array = uvdata.data_array[..., ::-1].copy()
    return uvdata


def renumbered(item):
    item = item.copy()
    item.telescope.antenna_numbers = 100 - item.telescope.antenna_numbers
    for name in ("ant_1_array", "ant_2_array", "ant_array"):
        if getattr(item, name, None) is not None:
            setattr(item, name, 100 - getattr(item, name))
    if isinstance(item, UVData):
        item.baseline_array = item.antnums_to_baseline(item.ant_1_array, item.ant_2_array)
    return item


def true_gains(truth):
    uvcal = tidy_result()[0].copy()
    uvcal.gain_array = truth.gains.copy()
    return uvcal


def assert_is_the_sky(uvdata, truth, where=...):
    first, second = np.triu_indices(19, 1)
    crosses = uvdata.ant_1_array != uvdata.ant_2_array
    found, flags = (one[crosses].reshape(2, 171, 16, 2)[where] for one in (uvdata.data_array, uvdata.flag_array))
    expected = truth.true_vis[:, :, first, second].transpose(0, 2, 1)[..., None][where]
    assert not flags.any() and np.abs(found - expected).mean() < 0.04 * np.abs(expected).mean()


@pytest.mark.parametrize("relabel", [turned, renumbered])
class TestOtherLabels:
    def test_apply(self, truth, relabel):
        uvdata = apply(relabel(truth.uvdata), true_gains(truth))
        assert_is_the_sky(uvdata, truth)

    def test_initial_gains(self, truth, relabel):
        uvcal = calibrated(truth, relabel(truth.uvdata), catalog=None, initial_gains=true_gains(truth))[0]
        _, scale, pointing = errors(uvcal, truth.gains[..., ::-1] if relabel is turned else truth.gains[::-1])
        assert pointing.max() < 0.5 and np.abs(scale - 1).max() < 0.01

    def test_flags(self, truth, relabel):
        flags = UVFlag(true_gains(truth), mode="flag")
        flags.flag_array[4, ..., 0] = True
        lost = calibrated(truth, relabel(truth.uvdata), flags=flags)[0].flag_array.any(axis=(1, 2))
        assert np.argwhere(lost).tolist() == [[4, 1] if relabel is turned else [14, 0]]

    def test_a_second_file(self, truth, relabel):
        early, late = (truth.uvdata.select(times=time, inplace=False) for time in np.unique(truth.uvdata.time_array))
        assert_same_gains(calibrated(truth, [early, relabel(late)])[0])


def test_feeds_at_another_angle_are_refused(truth):
    truth.uvdata.telescope.feed_angle += np.pi / 4
    with pytest.raises(InputError, match="turned by 45 degrees"):
        apply(truth.uvdata, true_gains(truth))


def test_a_time_takes_the_range_that_holds_it_and_not_the_nearest_centre(truth):
    uvcal, (first, second) = true_gains(truth), np.unique(truth.uvdata.time_array)
    uvcal.time_array, uvcal.time_range = None, np.array([[first - 1, first + 1e-6], [second - 1e-6, second + 1e-6]])
    uvcal.gain_array[:, :, 1] *= 2
    assert_is_the_sky(apply(truth.uvdata, uvcal), truth, 0)


def test_gains_of_every_other_channel_serve_only_those(truth, tmp_path):
    corrcal(
        "calibrate", *save(truth, tmp_path), "--flux-error", 0.01, "--channels", "::2", "-o", tmp_path / "g.calfits"
    )
    uvdata = apply(truth.uvdata, tmp_path / "g.calfits")
    assert uvdata.flag_array[:, 1::2].all()
    assert_is_the_sky(uvdata, truth, (slice(None), slice(None), slice(None, None, 2)))


def test_gains_of_coarser_channels_are_warned_of(truth):
    uvcal = true_gains(truth)
    uvcal.freq_array = uvcal.freq_array + 5e4
    with pytest.warns(CalibrationWarning, match="16 of 16 channels take the gain of a nearby frequency"):
        apply(truth.uvdata, uvcal)


def test_apply_refuses_when_nothing_would_be_left(inputs, truth, tmp_path):
    uvcal = true_gains(truth)
    uvcal.flag_array[1:] = True
    uvcal.write_calh5(tmp_path / "g.calh5")
    assert "nothing would be left" in refusal(
        corrcal, "apply", inputs[0], tmp_path / "g.calh5", "-o", tmp_path / "o.uvh5"
    )
    assert not (tmp_path / "o.uvh5").exists()


def test_descending_channels_in_calfits_and_its_quality_file(truth, tmp_path):
    truth.uvdata.flag_array[:, 2] = True
    truth.uvdata.reorder_freqs(channel_order="-freq")
    corrcal("calibrate", *save(truth, tmp_path), "-o", tmp_path / "g.calfits")
    uvcal, quality = UVCal.from_file(tmp_path / "g.calfits"), read_quality(tmp_path / "g.calfits")
    assert_recovered(uvcal, truth, solved=15 / 16)
    np.testing.assert_array_equal(uvcal.freq_array, quality.frequencies)
    np.testing.assert_array_equal(uvcal.flag_array, quality.reason != 0)


class TestSeveralFiles:
    def test_copies_that_overlap_count_once_with_the_flags_of_both(self, truth):
        part, flagged = truth.uvdata.select(freq_chans=np.arange(4, 12), inplace=False), simulated()
        part.flag_array[:, 1] = flagged.uvdata.flag_array[:, 5] = True
        for files in ([truth.uvdata, part], [part, truth.uvdata]):
            assert_same_gains(calibrated(truth, files)[0], calibrated(flagged)[0], 0)

    def test_files_that_contradict_each_other_are_refused(self, truth):
        other = truth.uvdata.select(times=truth.uvdata.time_array[-1], inplace=False)
        other.data_array *= 1.01
        with pytest.raises(InputError, match=r"^UVData 1 and UVData 2 overlap"):
            calibrated(truth, [truth.uvdata, other])

    def test_an_antenna_joins(self, truth):
        early, late = (truth.uvdata.select(times=time, inplace=False) for time in np.unique(truth.uvdata.time_array))
        early.select(antenna_nums=np.delete(np.arange(19), 7), keep_all_metadata=False)
        uvcal = calibrated(truth, [early, late])[0]
        assert np.argwhere(uvcal.flag_array.any(axis=(1, 3))).tolist() == [[7, 0]] and uvcal.check()
        assert_recovered(uvcal, truth, solved=0.97)


@pytest.mark.parametrize("phased", [False, True])
def test_the_opposite_sign_is_repaired_as_pyuvdata_repairs_it(truth, tmp_path, phased):
    if phased:
        truth.uvdata.phase(lon=0.6, lat=-0.45, cat_name="somewhere")
    truth.uvdata.flip_conjugation()
    truth.uvdata.write_uvh5(tmp_path / "a.uvh5", run_check=False)
    assert_same_gains(calibrated(truth, tmp_path / "a.uvh5")[0])
    if not phased:
        true_gains(truth).write_calh5(tmp_path / "g.calh5")
        corrcal("apply", tmp_path / "a.uvh5", tmp_path / "g.calh5", "-o", tmp_path / "o.uvh5")
        assert_is_the_sky(UVData.from_file(tmp_path / "o.uvh5"), truth)


def test_bitshuffle_under_an_awkward_path(truth, tmp_path):
    (folder := tmp_path / "données [夜] 100%").mkdir()
    data, *catalog = save(truth, folder)
    with h5py.File(data, "r+") as file:
        file["Data"].create_dataset("visdata", data=file["Data"].pop("visdata")[()], **hdf5plugin.Bitshuffle())
    for name in ("g.calh5", "g.calfits"):
        corrcal("calibrate", data, *catalog, "-o", folder / name)
        assert_same_gains(UVCal.from_file(folder / name))
    corrcal("apply", data, folder / "g.calh5", "-o", folder / "o.uvh5")
    assert UVData.from_file(folder / "o.uvh5").vis_units == "Jy"


def test_a_measurement_set_without_its_site_opens_offline(truth, tmp_path):
    tables = pytest.importorskip("casacore.tables", reason="measurement sets need python-casacore")
    truth.uvdata.telescope.name = "HERA"
    truth.uvdata.write_ms(path := str(tmp_path / "a.ms"), force_phase=True)
    with tables.table(f"{path}/OBSERVATION", readonly=False, ack=False) as table:
        table.removecols("TELESCOPE_LOCATION")
    assert_same_gains(calibrated(truth, path, beam="airy:14")[0], tolerance=1e-3)


@pytest.mark.parametrize("value", [0, -1])
def test_an_unset_nsample_is_named_and_taken_as_one(truth, value):
    truth.uvdata.nsample_array[:] = value
    with pytest.warns(CalibrationWarning, match="nsample"):
        assert_same_gains(calibrated(truth)[0])


def test_names_that_differ_in_part_fall_back_on_positions(truth):
    gains = renumbered(true_gains(truth))
    gains.telescope.antenna_names = [
        name if row > 9 else f"0{name}" for row, name in enumerate(gains.telescope.antenna_names)
    ]
    uvdata = apply(truth.uvdata, gains)
    assert_is_the_sky(uvdata, truth)


def test_names_that_contradict_positions_are_refused(truth):
    gains = true_gains(truth)
    gains.telescope.antenna_names = np.roll(gains.telescope.antenna_names, 1)
    with pytest.raises(InputError, match=r"one file has antenna .* where the other has"):
        apply(truth.uvdata.copy(), gains)


def test_frequencies_in_single_precision_are_the_same_channels(truth):
    early, late = (truth.uvdata.select(times=time, inplace=False) for time in np.unique(truth.uvdata.time_array))
    late.freq_array = late.freq_array + 8
    assert_same_gains(calibrated(truth, [early, late])[0])


def test_an_antenna_without_a_position_is_named(truth):
    uvdata = truth.uvdata.copy()
    uvdata.telescope.antenna_positions[3] = np.nan
    with pytest.raises(InputError, match="antenna 3 no finite position"):
        calibrated(truth, uvdata)


def test_a_sample_that_spans_two_gains_gets_their_mean(truth):
    uvcal = true_gains(truth)
    uvcal.gain_array[7, :, 1] = uvcal.gain_array[7, :, 0] * np.exp(0.6j)
    uvcal.flag_array[8, :, 1] = True
    averaged = truth.uvdata.select(times=truth.uvdata.time_array.min(), inplace=False)
    averaged.time_array[:] = truth.uvdata.time_array.mean()
    averaged.integration_time *= 2
    calibrated = apply(averaged, uvcal)
    products = (uvcal.gain_array[0] * uvcal.gain_array[7].conj()).mean(axis=1)
    np.testing.assert_allclose(calibrated.get_data(0, 7)[0], averaged.get_data(0, 7)[0] / products)
    assert calibrated.get_flags(0, 8).all() and not calibrated.get_flags(0, 7).any()


def test_redundant_averages_are_refused_and_one_real_baseline_of_each_group_is_not(truth):
    def compressed(method):
        return truth.uvdata.compress_by_redundancy(method=method, tol=0.5, use_grid_alg=True, inplace=False)

    for command in (lambda uvdata: apply(uvdata, true_gains(truth)), lambda uvdata: calibrated(truth, uvdata)):
        with pytest.raises(InputError, match="seem to have been averaged"):
            command(compressed("average"))
    assert not apply(compressed("select"), true_gains(truth)).flag_array.any()
