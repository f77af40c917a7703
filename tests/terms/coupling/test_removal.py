"""`--coupling` on hera_sim's coupling and crosstalk, which share no code with it."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from pyuvdata import UVData
from scipy.signal import get_window

import corrcal
from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.io.offline import offline
from corrcal_validation import each_night, simulate
from helpers import commands
from helpers.nights import write_files

pytestmark = [pytest.mark.slow, pytest.mark.hera, pytest.mark.usefixtures("quiet_libraries")]

NIGHT = {
    "layout": "hex:19", "channels": 64, "bandwidth_mhz": 25.0, "frequency_mhz": 130.0, "times": 8, "cadence_s": 600.0,
    "snr": 300.0, "sky": "whole", "catalog_depth": 1.0, "beam_width_scatter": 0.01, "seed": 1,
}  # fmt: skip
REFLECTION = 0.6


def calibrated(truth, uvdata=None, **options):
    known = {"beam": truth.beam, "catalog": truth.catalog, "flux_error": 0.1}
    return corrcal.calibrate(truth.uvdata if uvdata is None else uvdata, **known, return_quality=True, **options)


def with_gains(truth, rows):
    uvdata = truth.uvdata
    times = np.unique(uvdata.time_array, return_inverse=True)[1]
    products = truth.gains[uvdata.ant_1_array, :, times] * truth.gains[uvdata.ant_2_array, :, times].conj()
    return rows * products


def beyond_the_horizon(truth, rows):
    """The delay transforms of the short baselines, from 200 ns past their horizon."""
    lengths = np.linalg.norm(truth.uvdata.uvw_array, axis=1)
    short = (lengths > 0) & (lengths < 31)
    delays = np.fft.fftfreq(NIGHT["channels"], np.diff(truth.frequencies)[0])
    spectra = np.fft.fft(rows[short, :, 0] * get_window("blackmanharris", len(delays)), axis=1)
    return spectra[np.abs(delays) > lengths[short, None] / SPEED_OF_LIGHT + 200e-9]


def contamination(truth, uvcal, **options):
    errors = corrcal.apply(truth.noise_free, uvcal, **options).data_array - truth.as_rows(truth.sky)
    return np.mean(np.abs(beyond_the_horizon(truth, errors)) ** 2)


@pytest.fixture(scope="module")
def truth():
    return simulate(**NIGHT, coupling=REFLECTION, crosstalk=3e-5)


@pytest.fixture(scope="module")
def solved(truth):
    return calibrated(truth, coupling=True)


def test_it_finds_hera_sims_coupling_and_removes_it(truth, solved):
    uvcal, quality = solved
    wavelength = SPEED_OF_LIGHT / truth.frequencies.mean()
    assert quality.coupling_strength[0] == pytest.approx(REFLECTION * wavelength / (4 * np.pi * 14.6), rel=0.15)
    assert quality.coupling_explained[0] > 0.9
    assert contamination(truth, uvcal) < contamination(truth, calibrated(truth, smooth=True)[0]) / 100


def test_another_nights_coupling_serves(truth, solved):
    later = list(each_night(**NIGHT, coupling=REFLECTION, crosstalk=3e-5, nights=2, drift=0.01))[1]
    uvcal = calibrated(later, smooth=True)[0]
    assert contamination(later, uvcal, coupling_from=solved[0]) < contamination(later, uvcal) / 100
    with pytest.raises(corrcal.InputError, match="hold no coupling"):
        corrcal.apply(later.uvdata, uvcal, coupling_from=uvcal)


@pytest.mark.parametrize(("n_times", "size"), [(NIGHT["times"], 0.1), (1, 1.0)], ids=["changing", "steady"])
def test_an_added_signal_is_kept(truth, solved, n_times, size):
    rng = np.random.default_rng(0)
    shape = n_times, NIGHT["channels"], len(truth.groups.sizes), 1
    signal = (rng.normal(size=shape) + 1j * rng.normal(size=shape))[:, :, truth.groups.index]
    signal = truth.as_rows(np.broadcast_to(signal, truth.vis.shape) * size * np.abs(truth.sky).mean() / NIGHT["snr"])
    louder = truth.uvdata.copy()
    louder.data_array += with_gains(truth, signal)
    before = corrcal.apply(truth.uvdata, solved[0]).data_array
    found, expected = (
        beyond_the_horizon(truth, corrcal.apply(louder, uvcal).data_array - before)
        for uvcal in (calibrated(truth, louder, coupling=True)[0], solved[0])
    )
    assert np.vdot(expected, found).real / np.vdot(expected, expected).real == pytest.approx(1, abs=0.05)


def test_without_coupling_none_is_fitted(truth):
    uvdata = truth.uvdata.copy()
    uvdata.data_array -= with_gains(truth, truth.as_rows(truth.vis - truth.sky))
    truth = replace(truth, uvdata=uvdata, vis=truth.sky, without_noise=None)
    uvcal, quality = calibrated(truth, coupling=True)
    assert quality.coupling_strength[0] == 0
    assert contamination(truth, uvcal) < 2 * contamination(truth, calibrated(truth, smooth=True)[0])


def test_the_other_sign_of_delays_gives_the_same(truth, solved):
    mirrored = truth.uvdata.copy()
    mirrored.data_array = mirrored.data_array.conj()
    conjugated = solved[0].copy()
    conjugated.gain_array = conjugated.gain_array.conj()
    _, quality = corrcal.calibrate(mirrored, truth.beam, initial_gains=conjugated, coupling=True, return_quality=True)
    assert quality.coupling_models[0].sign == -solved[1].coupling_models[0].sign
    assert quality.coupling_strength[0] == pytest.approx(solved[1].coupling_strength[0], rel=0.1)


def test_phased_and_reversed_data_are_corrected_alike(truth, solved):
    expected = corrcal.apply(truth.uvdata, solved[0])
    changed = truth.uvdata.copy()
    with offline():
        changed.conjugate_bls("ant2<ant1")
        changed.phase_to_time(changed.time_array[0])
        found = corrcal.apply(changed, solved[0])
        found.unproject_phase()
        found.conjugate_bls("ant1<ant2")
    np.testing.assert_allclose(found.data_array, expected.data_array, atol=1e-4 * np.abs(truth.sky).mean())


def test_one_integration_is_not_corrected_and_says_so(truth):
    with pytest.warns(corrcal.CalibrationWarning, match="the sky must turn for 20 minutes"):
        uvcal, quality = calibrated(truth, coupling=True, times=0)
    np.testing.assert_array_equal(uvcal.gain_array, calibrated(truth, smooth=True, times=0)[0].gain_array)
    assert np.isnan(quality.coupling_strength).all()


def test_a_night_of_four_products_from_the_command_line(tmp_path):
    sources = {"sky": "random", "diffuse_peak": 0.0, "faintest_source": 2.0, "snr": 3000.0, "beam_width_scatter": 0.0}
    truth = simulate(
        **NIGHT | sources,
        coupling=REFLECTION,
        products=4,
        polarized_fraction=0.05,
        rotation_measure_rms=0.0,
        dead_antennas=1,
    )
    truth.catalog.write_skyh5(tmp_path / "sky.skyh5")
    paths = write_files(truth.uvdata, tmp_path, [5, 3])
    words = (
        "calibrate",
        *paths,
        "--beam",
        truth.beam,
        "--catalog",
        tmp_path / "sky.skyh5",
        "--flux-error",
        0.1,
        "--coupling",
        "--output",
        f"{tmp_path}/gains/",
    )
    assert "between the nearest dishes" in commands.corrcal(*words, "--workers", 2).stdout
    assert "2 were finished already" in commands.corrcal(*words, "--resume").stdout
    gains = tmp_path / "gains/zen.1.calh5"
    commands.corrcal("plot", gains)
    alone = shutil.copy(gains, tmp_path / "alone.calh5")
    assert "is not beside them" in commands.corrcal("apply", paths[1], alone, "-o", tmp_path / "before.uvh5").stderr
    commands.corrcal("apply", paths[1], gains, "-o", tmp_path / "after.uvh5")

    def scatter(name):
        """That of each product among the shortest baselines to the east."""
        uvdata = UVData.from_file(tmp_path / name)
        east = np.linalg.norm(uvdata.uvw_array - [14.6, 0, 0], axis=1) < 0.5
        vis = np.where(uvdata.flag_array, np.nan, uvdata.data_array)[east].reshape(3, -1, uvdata.Nfreqs, 4)
        return np.nanmean(np.abs(vis - np.nanmean(vis, axis=1, keepdims=True)) ** 2, axis=(0, 1, 2))

    assert (scatter("after.uvh5") < 0.8 * scatter("before.uvh5")).all()
