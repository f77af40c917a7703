"""The same observation, stored in different ways, gives the same gains."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from pyuvdata import UVData
from pyuvdata.utils import uvcalibrate

from corrcal import InputError
from corrcal_validation.simulation.layouts import load_layout
from helpers.observing import assert_recovered, assert_same_gains, calibrated, simulate, simulated, tidy_result

pytestmark = pytest.mark.usefixtures("quiet_libraries")


def test_a_cold_start_recovers_the_gains_and_leaves_the_input_alone(truth):
    uvcal, quality = calibrated(truth)
    assert_recovered(uvcal, truth, solved=1)
    assert quality.converged.all()
    assert abs(quality.chi2.mean() - 1) < 4 * np.sqrt(2 / quality.degrees_of_freedom.sum())
    assert uvcal.check()
    assert truth.uvdata == simulated().uvdata


def test_shuffled_and_reversed_baselines(truth):
    rng, uvdata = np.random.default_rng(0), truth.uvdata
    uvdata.conjugate_bls(np.flatnonzero((7 * uvdata.ant_1_array + uvdata.ant_2_array) % 3 == 0))
    uvdata.reorder_blts(rng.permutation(uvdata.Nblts))
    assert_same_gains(calibrated(truth)[0])


def test_odd_numbers_and_names_and_antennas_without_data():
    layout = load_layout("hex:19")
    numbers = np.random.default_rng(0).permutation(19) * 23 + 3
    truth = simulate(replace(layout, numbers=numbers, names=[f"dish {18 - i}" for i in range(19)]))
    truth.uvdata.select(antenna_nums=numbers[1:])
    uvcal, order = calibrated(truth)[0], 1 + np.argsort(numbers[1:])
    assert uvcal.ant_array.tolist() == numbers[order].tolist()
    assert_recovered(uvcal, replace(truth, gains=truth.gains[order]))
    np.testing.assert_array_equal(uvcal.telescope.antenna_names, truth.uvdata.telescope.antenna_names)
    np.testing.assert_array_equal(uvcal.time_array, np.unique(truth.uvdata.time_array))
    np.testing.assert_array_equal(uvcal.freq_array, truth.uvdata.freq_array)


@pytest.mark.parametrize(("convention", "share"), [("sum", 1), ("avg", 2)])
@pytest.mark.parametrize("orientation", ["east", "north"])
def test_uvcalibrate_recovers_the_sky_in_jansky(truth, convention, share, orientation):
    uvdata = truth.uvdata
    uvdata.telescope.set_feeds_from_x_orientation(orientation, feeds=["x", "y"])
    uvcal = calibrated(truth, flux_error=0.02, pol_convention=convention)[0]
    uvcalibrate(uvdata, uvcal)
    first, second = np.triu_indices(19, 1)
    found = uvdata.data_array[uvdata.ant_1_array != uvdata.ant_2_array].reshape(2, 171, 16, 2)
    expected = share * truth.true_vis[:, :, first, second].transpose(0, 2, 1)[..., None]
    assert (uvdata.vis_units, uvdata.pol_convention) == ("Jy", convention)
    assert np.abs(found - expected).mean() < 0.1 * np.abs(expected).mean()


def test_phased_data(truth):
    truth.uvdata.phase(lon=0.6, lat=-0.45, cat_name="somewhere")
    assert_same_gains(calibrated(truth)[0])


def test_four_polarisations(truth):
    crosses = truth.uvdata.copy()
    crosses.polarization_array = np.array([-7, -8])
    assert_same_gains(calibrated(truth, truth.uvdata + crosses, cross_hands=False)[0])


def test_descending_channels(truth):
    truth.uvdata.reorder_freqs(channel_order="-freq")
    uvcal = calibrated(truth)[0]
    np.testing.assert_array_equal(uvcal.freq_array, truth.uvdata.freq_array)
    uvcal.reorder_freqs(channel_order="freq")
    assert_same_gains(uvcal, tolerance=1e-3)


def with_stripped_names(make):
    return lambda data, parnames, **rest: make(data, parnames=[name.strip() for name in parnames], **rest)


@pytest.mark.parametrize("kind", ["uvh5", "uvfits", "miriad", "ms"])
def test_file_formats(truth, tmp_path, monkeypatch, kind):
    # pyuvdata 3.2 pads the names of uvfits parameters, and astropy 8 then cannot write them.
    monkeypatch.setattr(fits, "GroupData", with_stripped_names(fits.GroupData))
    if kind == "ms":
        pytest.importorskip("casacore", reason="measurement sets need python-casacore")
    path = str(tmp_path / f"data.{kind}")
    getattr(truth.uvdata, f"write_{kind}")(path, **({"force_phase": True} if kind in ("uvfits", "ms") else {}))
    assert_same_gains(calibrated(truth, path, beam="airy:14")[0], tolerance=1e-3)


@pytest.mark.parametrize("axis", ["times", "frequencies", "polarizations"])
def test_several_files_in_any_order(truth, tmp_path, axis):
    uvdata, paths = truth.uvdata, [tmp_path / "b.uvh5", tmp_path / "a.uvh5"]
    values = {"times": np.unique(uvdata.time_array), "frequencies": uvdata.freq_array, "polarizations": [-5, -6]}[axis]
    for path, half in zip(paths, np.array_split(values, 2)[::-1], strict=True):
        uvdata.select(**{axis: half}, inplace=False).write_uvh5(path)
    assert_same_gains(calibrated(truth, paths)[0])


def test_files_of_different_arrays_are_refused(truth):
    with pytest.raises(InputError, match="different telescope or other antenna positions"):
        calibrated(truth, [truth.uvdata, simulate("grid:4x5").uvdata])


def test_uneven_cadence():
    truth = simulate(n_times=4)
    truth.uvdata.select(times=np.unique(truth.uvdata.time_array)[[0, 1, 3]])
    assert_recovered(calibrated(truth)[0], replace(truth, gains=truth.gains[:, :, :3]))


def test_averaged_baselines_are_solved_on_the_shortest_cadence(truth):
    uvdata = truth.uvdata
    lengths = np.linalg.norm(uvdata.uvw_array, axis=1)
    short, long = (
        uvdata.select(blt_inds=np.flatnonzero(rows), inplace=False) for rows in (lengths < 20, lengths >= 20)
    )
    short.downsample_in_time(n_times_to_avg=2, allow_drift=True)
    uvcal = calibrated(truth, long.fast_concat(short, "blt"))[0]
    np.testing.assert_array_equal(uvcal.time_array, np.unique(uvdata.time_array))
    assert_recovered(uvcal, truth, solved=1)


def test_lst_passing_through_zero(truth):
    uvdata, before = truth.uvdata, truth.uvdata.lst_array.mean()
    uvdata.time_array -= before / (2 * np.pi) / 1.00273791
    uvdata.set_lsts_from_time_array()
    assert np.ptp(uvdata.lst_array) > 6
    # Without a catalogue nothing depends on where the telescope points.
    assert_same_gains(calibrated(truth, catalog=None)[0], calibrated(simulated(), catalog=None)[0])


def test_selections_give_part_of_the_whole(truth):
    uvcal = calibrated(truth, times="1", channels="2:12", polarizations="nn")[0]
    whole = tidy_result()[0]
    expected = whole.select(times=whole.time_array[1], freq_chans=np.arange(2, 12), jones=[-6], inplace=False)
    assert_same_gains(uvcal, expected, 5e-3)


def test_metadata_alone_is_refused(truth, tmp_path):
    truth.uvdata.write_uvh5(tmp_path / "data.uvh5")
    with pytest.raises(InputError, match="only metadata"):
        calibrated(truth, UVData.from_file(tmp_path / "data.uvh5", read_data=False))
