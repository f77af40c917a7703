"""Real HERA observations, and a simulation made by other code."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from pyuvdata import UVData
from pyuvdata.utils import uvcalibrate

import corrcal
from corrcal.array.groups import find_groups
from corrcal.io.sky.catalogs import load_catalog
from corrcal.io.solutions.gains import read_uvcal
from corrcal.records.reasons import Reason
from corrcal_validation.methods import hera
from corrcal_validation.metrics.statistics import redundant_chi2, redundant_dof
from corrcal_validation.simulation import site
from helpers import commands, documented
from helpers.observing import errors, positions_of
from helpers.plain import direct_sum
from helpers.real_files import shipped

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet_libraries")]

HEXAGON = "zen.2457698.40355.xx.HH.fixedpos.uvh5"
SHIPPED = "zen.2458098.43124.downsample.uvh5"


@pytest.fixture
def gleam(data):
    return data / "sky" / "gleam_151MHz_published.fits"


class Plain:
    """A file's first feed on the antennas that we solved, read with pyuvdata. Arrays are (N_times, N_freq, ...)."""

    def __init__(self, uvdata, uvcal):
        kept = ~uvcal.flag_array[..., 0].all(axis=(1, 2))
        numbers, feed = uvcal.ant_array[kept], uvcal.jones_array[0]
        self.groups = groups = find_groups(positions_of(uvcal)[kept])
        self.gains, self.solved = uvcal.gain_array[kept, :, :, 0].T, ~uvcal.flag_array[kept, :, :, 0].any(axis=0).T
        pairs = [(numbers[a], numbers[b], feed) for a, b in zip(groups.ant1, groups.ant2, strict=True)]
        self.vis, flags, nsample = (
            np.stack([read(pair, squeeze="none")[..., 0] for pair in pairs], axis=-1)
            for read in (uvdata.get_data, uvdata.get_flags, uvdata.get_nsamples)
        )
        self.autos = np.abs(np.stack([uvdata.get_data(a, a, feed, squeeze="none")[..., 0] for a in numbers], axis=-1))
        self.solved &= ~flags.any(axis=-1)
        independent = nsample * uvdata.integration_time[0] * uvdata.channel_width[0]
        self.variance = self.autos[..., groups.ant1] * self.autos[..., groups.ant2] / np.maximum(independent, 1e-9)

    def chi2(self, gains):
        """Median redundant χ²/DoF."""
        arrays = (array[self.solved] for array in (gains, self.vis, self.variance))
        return np.median(redundant_chi2(self.groups, *arrays)) / redundant_dof(self.groups)

    def hera_cals_chi2(self, frequencies):
        theirs = np.ones(self.gains.shape, complex)
        for time, solved in enumerate(self.solved):
            vis, autos = (np.where(solved[:, None], array[time], 1) for array in (self.vis, self.autos))
            theirs[time] = hera.cold_redcal(*hera.redcal_input(self.groups, vis, autos, frequencies))[0]
        return self.chi2(theirs)


def sky_correlation(uvdata, uvcal, catalog):
    """Median over solves, between calibrated group averages over 26 m and a direct sum of the catalogue."""
    plain = Plain(uvcalibrate(uvdata, uvcal, inplace=False), uvcal)
    groups, found = plain.groups, []
    directions, long = site.to_local(catalog.directions, uvcal.time_array[0]), groups.lengths > 26
    for channel in np.flatnonzero(plain.solved[0])[::8]:
        at = uvcal.freq_array[[channel]]
        model = direct_sum(groups.positions, directions, catalog.spectra(at)[0], 12, at[0])[groups.ant1, groups.ant2]
        ours, theirs = ((groups.total(values) / groups.sizes)[long] for values in (plain.vis[0, channel], model))
        found.append(np.vdot(ours, theirs).real / np.linalg.norm(ours) / np.linalg.norm(theirs))
    return np.median(found)


def test_the_hexagon_calibrates_cold_and_steadily(data, gleam, tmp_path):
    path, output = data / "hera" / HEXAGON, tmp_path / "gains.calh5"
    commands.corrcal("calibrate", path, "--output", output, "--beam", "airy:12", "--catalog", gleam)
    uvcal = read_uvcal(output)
    assert ((~uvcal.flag_array).sum(axis=0) >= 18).mean() > 0.9
    with_fluxes = corrcal.calibrate(path, "airy:12", gleam, flux_error=0.1)
    for gains in (uvcal, with_fluxes):  # no solve sits on a false slope, which would be radians away from the next
        change = np.ma.masked_array(gains.gain_array, gains.flag_array)[:, :, [0, 1, 2, 0], 0]
        assert np.ma.median(np.abs(np.angle(change[..., 1:] / change[..., :-1])), axis=0).max() < 0.8


def first_time(data, name):
    shipped = Path(find_spec("hera_cal").origin).parent / "data"
    uvdata = UVData.from_file(data / "hera" / name if (data / "hera" / name).exists() else shipped / name)
    return uvdata.select(times=uvdata.time_array[0], inplace=False)


@pytest.mark.hera
@pytest.mark.parametrize("name", [HEXAGON, SHIPPED, "zen.2459122.30030.sum.single_time.uvh5"])
def test_real_files_give_the_documented_figures(data, gleam, name):
    uvdata, catalog = first_time(data, name), load_catalog(gleam, 150e6)
    ways = [corrcal.calibrate(uvdata, "airy:12", catalog, **way) for way in ({}, {"flux_error": 0.1})]
    plain, kept = Plain(uvdata, ways[0]), Plain(uvdata, corrcal.calibrate(uvdata, "airy:12", catalog, heights="keep"))
    ours, theirs = plain.chi2(plain.gains), plain.hera_cals_chi2(uvdata.freq_array)
    correlations = [sky_correlation(uvdata, uvcal, catalog) for uvcal in ways]
    found = [len(plain.groups.positions), ours, theirs, *correlations, kept.chi2(kept.gains)]
    documented.assert_near(found, documented.row(f"`{name[:17]}`"), [0, 0.01, 0.01, 0.005, 0.005, 0.02])
    assert plain.solved.mean() > 0.6 and ours < 1.015 * theirs


@pytest.mark.hera
def test_the_file_that_hera_cal_ships_needs_no_catalogue(data):
    uvdata = first_time(data, SHIPPED)
    with pytest.warns(corrcal.CalibrationWarning, match="two phase slopes .* are free"):
        uvcal = corrcal.calibrate(uvdata)
    plain = Plain(uvdata, uvcal)
    assert uvcal.jones_array.tolist() == [-5, -6] and plain.solved.mean() > 0.6
    assert plain.chi2(plain.gains) < 1.015 * plain.hera_cals_chi2(uvdata.freq_array)


def test_phased_data_without_autocorrelations(data, gleam):
    path = data / "hera" / "zen.2458101.28956.HH.uvRA.fixedpos.uvh5"
    uvcal, quality = corrcal.calibrate(path, "airy:12", gleam, return_quality=True)
    assert quality.noise_from_differences.all()
    assert uvcal.flag_array.mean() < 0.25
    assert np.nanmedian(quality.chi2) == pytest.approx(1.48, rel=0.02)
    assert (~uvcal.flag_array.all(axis=(1, 2, 3))).sum() == 20


def test_wrong_positions_are_named(data, gleam):
    with pytest.raises(corrcal.InputError, match="antenna positions probably do not match"):
        corrcal.calibrate(data / "hera" / "zen.2457698.40355.xx.HH.uvh5", "airy:12", gleam, times=0)


@pytest.mark.parametrize("flux_error", [None, 0.1])
@pytest.mark.parametrize("sky", ["Catalogue and map", "Catalogue alone"])
def test_hex37_against_its_truth(data, gleam, sky, flux_error):
    truth = read_uvcal(data / "simulated" / "hex37.truth.calh5")
    diffuse_map = data / "sky" / "gsm2008_151MHz_nside128_galactic.fits" if "map" in sky else None
    options = {"diffuse_map": diffuse_map, "flux_error": flux_error, "map_as": diffuse_map and "sources=removed"}
    uvcal, quality = corrcal.calibrate(
        data / "simulated" / "hex37.uvh5", "airy:14", gleam, return_quality=True, **options
    )
    truth.reorder_antennas("number")
    np.testing.assert_array_equal(uvcal.flag_array, truth.flag_array)
    alive = ~truth.flag_array.all(axis=(1, 2, 3))
    assert Reason.DEAD in quality.reason[~alive]
    rms, scale, pointing = errors(uvcal, truth.gain_array, alive)
    ratio = rms / np.sqrt((truth.quality_array[alive] ** 2).mean(axis=0))[~uvcal.flag_array[alive].any(axis=0)]
    stated = np.median(quality.overall_amplitude_error[quality.solved])
    found = [*np.percentile(ratio, [50, 99]), np.median(np.abs(scale - 1)), stated, np.median(pointing)]
    label = f"{sky}, `--flux-error 0.1`" if flux_error else f"{sky} |"
    documented.assert_near(found, documented.row(label), [0.01, 0.03, 0.3, 0.2, 0.3])


@pytest.mark.hera
def test_the_default_beam_gives_the_flux_scale_of_heras_simulated_one(gleam):
    path = shipped("hera_cal", "zen.2458098.43124.downsample.uvh5")
    ours, theirs = (
        corrcal.calibrate(path, beam, gleam, flux_error=0.1, channels="16:58")
        for beam in (None, shipped("pyuvsim", "HERA_NicCST.beamfits"))
    )
    ratio = np.abs(theirs.gain_array / ours.gain_array)[~ours.flag_array & ~theirs.flag_array]
    assert np.median(ratio) ** 4 == pytest.approx(1, abs=0.06)
