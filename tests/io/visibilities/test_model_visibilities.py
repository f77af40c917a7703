"""Calibrating against model visibilities, and against a map that holds the catalogue's sources."""

import numpy as np
import pytest

import corrcal as package
from corrcal import CalibrationWarning, InputError
from corrcal.io.offline import offline
from corrcal.io.solutions.gains import read_uvcal
from corrcal_validation.simulation import site
from corrcal_validation.simulation.layouts import Layout, load_layout
from corrcal_validation.simulation.observations import empty_uvdata
from helpers.commands import corrcal, save
from helpers.observing import FREQUENCIES, calibrated, errors, layout_of, simulate, simulated
from helpers.plain import direct_sum

pytestmark = pytest.mark.usefixtures("quiet_libraries")
SIDEREAL_DAY = 0.99726956633


def model_of(truth, seconds=(0, 10), frequencies=FREQUENCIES, layout="hex:19"):
    """The sky three nights before, by direct summation, under other numbers and with one baseline to a group."""
    positions = load_layout(layout).positions[::-1]
    numbers = 100 + np.arange(len(positions))
    times = site.TIME + np.array(seconds) / 86400
    model = empty_uvdata(Layout(positions, numbers, list(map(str, numbers))), 14, frequencies, times, (-5, -6))
    first, second = np.triu_indices(len(positions))
    data = model.data_array.reshape(len(times), len(first), len(frequencies), 2)
    for step, channel in np.ndindex(len(times), len(frequencies)):
        seen, flux = site.to_local(truth.catalog.directions, times[step]), truth.catalog.spectra(frequencies)[channel]
        data[step, :, channel] = direct_sum(positions, seen, flux, 14, frequencies[channel])[first, second, None]
    with offline():
        model.select(ant_str="cross")
        model.compress_by_redundancy(tol=0.5)
        model.time_array -= 3 * SIDEREAL_DAY
        model.set_lsts_from_time_array()
    model.vis_units, model.pol_convention = "Jy", "sum"
    return model


def assert_absolute(uvcal, truth):
    rms, scale, pointing = errors(uvcal, truth.gains, slice(None))
    assert not uvcal.flag_array.any() and uvcal.gain_scale == "Jy"
    assert rms.max() < 0.025 and abs(scale - 1).max() < 0.02 and pointing.max() < 2


@pytest.mark.parametrize("with_catalogue", [False, True])
@pytest.mark.parametrize(
    "how",
    [
        {},
        {"seconds": [-70]},
        {"seconds": [-60, 80], "frequencies": 147.9e6 + 0.4e6 * np.arange(12)},
        {"layout": "hex:7"},
    ],
    ids=["same", "earlier", "other times and channels", "short baselines"],
)
def test_the_model_fixes_the_pointing_and_the_scale(truth, how, with_catalogue):
    """Without rephasing, a model from 70 s before would move the pointing by 15′."""
    catalog = truth.catalog if with_catalogue else None
    assert_absolute(calibrated(truth, catalog=catalog, model=model_of(truth, **how))[0], truth)


def test_feeds_are_matched_by_direction_and_scaled_by_convention(truth):
    model = model_of(truth)
    model.data_array *= [2 * 1.44, 2]
    model.pol_convention = "avg"
    model.telescope.set_feeds_from_x_orientation("north", feeds=["x", "y"])
    uvcal = calibrated(truth, catalog=None, model=model)[0]
    np.testing.assert_allclose(np.median(abs(truth.gains / uvcal.gain_array), axis=(0, 1, 2)), [1, 1.2], rtol=0.01)


def test_a_model_without_a_convention_claims_no_flux_scale_until_the_user_states_it(truth):
    model = model_of(truth)
    model.pol_convention = None
    with pytest.raises(InputError, match="--pol-convention"):
        calibrated(truth, model=model)
    with pytest.warns(CalibrationWarning, match="factor of two"):
        assert calibrated(truth, catalog=None, model=model)[0].gain_scale is None
    assert_absolute(calibrated(truth, model=model, pol_convention="sum")[0], truth)


def test_a_model_of_stokes_i_serves_both_feeds(truth):
    model = model_of(truth).select(polarizations=[-5], inplace=False)
    model.data_array, model.polarization_array, model.pol_convention = 2 * model.data_array, np.array([1]), None
    assert_absolute(calibrated(truth, catalog=None, model=model)[0], truth)


def test_another_night_stands_in_for_a_nearer_one_that_is_flagged(truth):
    model = model_of(truth, [4, 6, 30])
    model.flag_array[model.time_array < model.time_array.max(), 4:] = True
    assert_absolute(calibrated(truth, catalog=None, model=model)[0], truth)


def test_a_part_of_the_calibrated_data_gives_their_gains_back_on_uneven_ground():
    positions = load_layout("hex:37").positions + np.random.default_rng(0).normal(size=(37, 3)) * [0, 0, 0.05]
    truth = simulate(layout_of(positions), signal_to_noise=1000)
    first = calibrated(truth, heights="absorb", flux_error=0.1)[0]
    model = package.apply(truth.uvdata, first).select(antenna_nums=np.arange(15), inplace=False)
    second = calibrated(truth, catalog=None, model=model, heights="absorb")[0]
    assert np.std(np.angle(second.gain_array / first.gain_array)) < 0.003


def test_a_channel_that_the_model_lacks_is_bridged_or_flagged(truth):
    model = model_of(truth)
    model.flag_array[:, 5] = True
    assert_absolute(calibrated(truth, catalog=None, model=model)[0], truth)
    model.flag_array[:, 6:] = True
    solved = calibrated(truth, catalog=None, model=model)[1].solved
    assert solved[:5].all() and not solved[8:].any()


@pytest.mark.parametrize(
    ("how", "cause"),
    [({"seconds": [900]}, "does not cover 2 of the 2 times"), ({"frequencies": FREQUENCIES[:4]}, "of the 16 channels")],
)
def test_a_model_that_does_not_cover_the_data_is_refused(truth, how, cause):
    with pytest.raises(InputError, match=cause):
        calibrated(truth, catalog=None, model=model_of(truth, **how))


def test_a_model_of_another_sky_is_warned_of(truth):
    model = model_of(truth)
    model.data_array *= np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(model.Nblts, 1, 1)))
    with pytest.warns(CalibrationWarning, match="model visibilities do not match"):
        assert calibrated(truth, catalog=None, model=model)[0].gain_scale is None


def test_files_follow_the_option_and_a_night_smooths_with_them(tmp_path):
    truth = simulated()
    data = save(truth, tmp_path)[0]
    paths = [tmp_path / f"model.{seconds}.uvh5" for seconds in (-30, 30)]
    with offline():
        for path, seconds in zip(paths, (-30, 30), strict=True):
            model_of(truth, [seconds]).write_uvh5(path)
    words = "calibrate", data, "--model", *paths, "--smooth", "--workers", 1, "-o", f"{tmp_path}/gains/", "--resume"
    corrcal(*words)
    assert_absolute(read_uvcal(tmp_path / "gains/data.calh5"), truth)
    assert "2 times in Jy, with 30 of the 30 groups" in corrcal("inspect", data, "--model", *paths).stdout
    with offline():
        model_of(truth, [20]).write_uvh5(paths[1], clobber=True)
    assert "other settings: --model" in corrcal(*words, status=1).stderr


def test_the_gsm_beside_gleam_neither_raises_the_flux_nor_spoils_the_match(data):
    path, sky = data / "hera/zen.2457698.40355.xx.HH.fixedpos.uvh5", data / "sky"
    options = {"catalog": sky / "gleam_151MHz_published.fits", "flux_error": 0.1, "channels": "::16", "times": 0}
    with_map = {"diffuse_map": sky / "gsm2008_151MHz_nside128_galactic.fits", **options}
    (alone, of_alone), (both, of_both) = (
        package.calibrate(path, "airy:12", return_quality=True, **chosen) for chosen in (options, with_map)
    )
    scale = np.median(abs(both.gain_array / alone.gain_array)[~alone.flag_array & ~both.flag_array])
    assert abs(np.log(scale)) < min(0.05, np.nanmedian(of_both.overall_amplitude_error))
    assert np.nanmedian(of_both.sky_correlation) > np.nanmedian(of_alone.sky_correlation) - 0.02
    with pytest.warns(CalibrationWarning, match="says sources=removed, but the map shows"):
        package.calibrate(path, "airy:12", map_as="sources=removed", **with_map)
