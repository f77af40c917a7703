"""The joint solve on real HERA files, and on a simulation made by other code. docs/accuracy.md has the figures."""

from pathlib import Path

import numpy as np
import pytest
from pyuvdata import UVData

import corrcal
from corrcal.array.groups import find_groups
from corrcal.io.visibilities.joining import open_observation
from corrcal_validation import band_metrics, read_truth
from corrcal_validation.methods import hera, hera_smoothing
from corrcal_validation.methods.arrays import problems, read_feed
from corrcal_validation.metrics import delays
from corrcal_validation.simulation.instrument import draw_noise
from helpers import documented
from helpers.real_files import shipped

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet_libraries")]

HEXAGON, GLEAM = "hera/zen.2457698.40355.xx.HH.fixedpos.uvh5", "sky/gleam_151MHz_published.fits"


@pytest.mark.parametrize("label", ["CorrCal `--smooth`", "With 960 times"])
def test_a_night_simulated_by_other_code(data, label):
    path = data / "simulated/hex37_night.uvh5"
    truth = read_truth(path, "airy:13.725", str(path.with_suffix(".catalog.fits")))
    if "960" in label:
        uvdata, feed, rng = truth.uvdata, read_feed(truth.observation, truth.groups), np.random.default_rng(0)
        uvdata.data_array += truth.as_rows((np.sqrt(959 * feed.variance) * draw_noise(rng, feed.vis.shape))[..., None])
        autos, count = (
            uvdata.ant_1_array == uvdata.ant_2_array,
            uvdata.nsample_array.mean() * 600 * uvdata.channel_width[0],
        )
        uvdata.data_array[autos] *= rng.normal(1, np.sqrt(959 / count), uvdata.data_array[autos].shape)
        uvdata.nsample_array /= 960
    row = band_metrics(corrcal.calibrate(truth.uvdata, truth.beam, truth.catalog, flux_error=0.1, smooth=True), truth)
    near, far = documented.row(label)
    assert row["flagged"] == 0 and row["leakage_near"] == pytest.approx(near, rel=0.3) and row["leakage_far"] < 3 * far


@pytest.mark.hera
def test_gains_from_one_real_integration_hold_for_the_others(data):
    uvdata, catalog = UVData.from_file(data / HEXAGON), data / GLEAM
    ours = {
        (smooth, time): corrcal.calibrate(uvdata, "airy:12", catalog, flux_error=0.1, smooth=smooth, times=[time])
        for smooth in (False, True)
        for time in (0, 1)
    }
    good = ~np.any([one.flag_array for one in ours.values()], axis=0)
    apart = [np.median(np.abs(ours[one, 0].gain_array / ours[one, 1].gain_array - 1)[good]) for one in (False, True)]
    documented.assert_near(apart, documented.row("Difference between"), [0.1, 0.2])

    first = uvdata.select(times=uvdata.time_array.min(), inplace=False)
    (problem,), good = problems(first, catalog, "airy:12"), good[:, :, 0, 0].T
    theirs, observation = hera.solve(problem), open_observation([uvdata])
    groups = find_groups(observation.positions)
    rows = np.flatnonzero((groups.lengths[groups.index] < 31) & ~groups.touching(~good.any(axis=0)))
    vis, lengths = read_feed(observation, groups).vis[1:, :, rows], groups.lengths[groups.index[rows]]
    beyond = np.logical_or(*delays.ranges(observation.frequencies, lengths))

    def leaked(gains):
        """The cross-power of the other two times, in which their noise averages away."""
        gains = np.where(good, gains, np.nan)
        calibrated = vis / (gains[:, groups.ant1[rows]] * gains[:, groups.ant2[rows]].conj())
        one, other = delays.spectra_of(calibrated[..., None], observation.frequencies, lengths)[:, 0]
        power = (one * other.conj()).real / (one * other.conj()).real.mean(axis=0).max()
        return power[beyond].mean() * 1e6

    fitted = hera_smoothing.smooth(problem, theirs, 10, hera_smoothing.fit_reflections(problem, 3))
    candidates = ours[False, 0].gain_array[:, :, 0, 0].T, ours[True, 0].gain_array[:, :, 0, 0].T, theirs[0], fitted[0]
    found = list(map(leaked, candidates))
    assert found == pytest.approx(documented.row("Power beyond"), rel=0.15)


@pytest.mark.hera
def test_cable_delays_agree_with_hera_cals_fitter():
    import hera_cal
    from hera_cal.reflections import ReflectionFitter

    path = str(Path(hera_cal.__file__).parent / "data/zen.2457999.76839.xx.HH.uvA")
    quality = corrcal.calibrate(path, "airy:12", smooth=True, return_quality=True)[1]
    fitter, found = ReflectionFitter(path, filetype="miriad"), np.isfinite(quality.reflection_delay[:, 0, 0])
    fitter.read(bls=[(int(one), int(one)) for one in quality.antenna_numbers[found]])
    fitter.vis_clean(ax="freq", min_dly=300.0, window="blackmanharris", tol=1e-9, verbose=False)
    fitter.model_auto_reflections(fitter.clean_data, (1000, 2000), window="blackmanharris", zeropad=2000, verbose=False)
    theirs = [np.median(fitter.ref_dly[key]) for key in sorted(fitter.ref_dly)]
    apart = np.abs(1e9 * quality.reflection_delay[found, 0, 0] - theirs)
    assert found.sum() >= 20 and np.median(apart) < 5 and (apart < 20).mean() > 0.9


@pytest.mark.hera
def test_without_a_catalogue_no_smooth_gain_leaps_for_one_integration():
    uvcal = corrcal.calibrate(shipped("hera_cal", "zen.2458043.40887.xx.HH.XRAA.uvh5"), "airy:12", smooth=True)
    gains = np.where(uvcal.flag_array, np.nan, uvcal.gain_array)
    before, now, after = gains[:, :, :-2], gains[:, :, 1:-1], gains[:, :, 2:]
    assert np.isfinite(gains).mean() > 0.4
    assert not ((np.abs(np.angle(now / before)) > 0.7) & (np.abs(np.angle(after / before)) < 0.2)).any()
