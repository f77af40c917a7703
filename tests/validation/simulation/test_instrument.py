"""Each part of the realistic instrument, against matvis or a case worked by hand."""

from functools import cache

import numpy as np
import pytest
from astropy.time import Time
from pyuvdata import AiryBeam, GaussianBeam

from corrcal import InputError
from corrcal.sky.beam import Beam
from corrcal_validation import Simulation, leakage, read_truth, simulate
from corrcal_validation.methods.arrays import read_feed
from corrcal_validation.simulation import coupling, scene, site, skies
from corrcal_validation.simulation.antenna_beams import AntennaBeams, assumed_beam, draw_beams
from corrcal_validation.simulation.chain import draw_chain
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.files import true_uvcal, write_simulation
from corrcal_validation.simulation.layouts import hexagon
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.summation import Layer, visibilities
from corrcal_validation.simulation.world import World
from helpers.commands import experiments, refusal
from helpers.observing import sources
from helpers.plain import direct_sum

pytestmark = pytest.mark.usefixtures("quiet_libraries")

C = 299_792_458.0
POSITIONS = hexagon(7) + np.random.default_rng(0).normal(0, 0.05, (7, 3))
FREQUENCIES = np.array([150e6, 151e6, 152e6, 160e6])
UP = np.tile([0.0, 0, 1], (7, 1))
SMALL = Simulation(layout="hex:7", channels=64, bandwidth_mhz=25.0, times=2, faintest_source=3.0, diffuse_peak=0.0)


@cache
def small_scene():
    return scene.make_scene(SMALL)


def observed(**changes):
    truth = observe_scene(SMALL.but(**changes), small_scene())
    return truth, read_feed(truth.observation, truth.groups)


def summed(beams, sky=None, signs=1):
    sky = sky or sources()
    return visibilities(
        POSITIONS,
        Layer(site.to_icrs(sky.directions), lambda rows: (signs * sky.spectra(FREQUENCIES))[:, rows]),
        beams,
        FREQUENCIES,
    )


def assert_close(found, expected, tolerance):
    assert np.abs(found - expected).max() < tolerance * np.abs(expected).mean()


@pytest.mark.parametrize("signed", [False, True])
def test_equal_beams_give_the_direct_sum(signed):
    sky = sources(faintest=0.3)
    signs = (-1) ** np.arange(len(sky)) if signed else 1
    pairs = zip(signs * sky.spectra(FREQUENCIES), FREQUENCIES, strict=True)
    expected = np.array([direct_sum(POSITIONS, sky.directions, flux, 14, one) for flux, one in pairs])
    assert_close(summed(AntennaBeams.alike(Beam(14.0)), sky, signs), expected, 3e-5)


@pytest.mark.parametrize("shape", ["airy", "gaussian"])
def test_unequal_beams_agree_with_matvis(shape):
    import matvis

    widths, index, sky = np.array([0.9, 1.0, 1.1]), np.arange(7) % 3, sources()
    if shape == "airy":
        beams = [AiryBeam(diameter=14 / width) for width in widths]
    else:
        beams = [GaussianBeam(sigma=GaussianBeam(diameter=14).get_sigmas(150e6) * width) for width in widths]
    ra, dec = site.angles(site.to_icrs(sky.directions))
    theirs = matvis.simulate_vis(
        dict(enumerate(POSITIONS)), sky.flux[:, None], ra, dec, FREQUENCIES[:1], Time([site.TIME], format="jd"), beams,
        site.location(), polarized=True, precision=2, beam_idx=index,
    )[0, 0, :, 0, 0].reshape(7, 7)  # fmt: skip
    assert_close(summed(AntennaBeams(shape, 14.0, widths[index], UP))[0], theirs, 3e-5)


def test_a_tilted_beam_peaks_where_it_points():
    pointings = np.array([[0.0, 0, 1], [np.sin(0.05), 0, np.cos(0.05)]])
    voltages = AntennaBeams("gaussian", 14.0, np.ones(2), pointings).voltages(pointings, FREQUENCIES)(0)
    off = np.exp(-0.5 * (0.05 / GaussianBeam(diameter=14).get_sigmas(150e6)) ** 2)
    np.testing.assert_allclose(voltages, [[1, off], [off, 1]], 1e-5)


def test_a_beam_file_is_tilted_and_widened_like_the_formula(tmp_path):
    axes = {"axis1_array": np.radians(np.arange(0, 360, 15)), "axis2_array": np.radians(np.arange(0, 90.1, 0.5))}
    GaussianBeam(diameter=14).to_uvbeam(FREQUENCIES, "power", **axes).select(
        frequencies=FREQUENCIES[[0, 1, 2]], inplace=False
    ).write_beamfits(path := str(tmp_path / "beam.fits"))
    settings = SMALL.but(beam_width_scatter=0.05, beam_pointing_scatter_deg=1.0)
    from_file, formula = (
        draw_beams(settings.but(beam=name), 7, FREQUENCIES[:3], np.random.default_rng(0)).voltages(
            sources().directions, FREQUENCIES[:3]
        )(2)
        for name in (path, "gaussian")
    )
    assert np.ptp(formula, axis=0).max() > 0.1
    np.testing.assert_allclose(from_file, formula, atol=1e-3)


def test_the_site_and_the_times():
    settings = SMALL.but(latitude_deg=49.3, longitude_deg=-119.6, lst_hours=17.5, cadence_s=600.0, times=3, channels=2)
    truth = simulate(settings)
    uvdata = truth.uvdata
    assert uvdata.telescope.location.lat.deg == pytest.approx(49.3)
    np.testing.assert_allclose(np.unique(uvdata.lst_array) * 12 / np.pi, 17.5 + np.arange(3) / 6 * 1.00274, atol=1e-4)
    assert truth.observation.horizon(0).sun_altitude() < -0.2
    assert np.median(truth.catalog.dec.deg) == pytest.approx(49.3, abs=3)
    np.testing.assert_allclose(uvdata.freq_array, [150e6, 162.5e6])


def test_the_calibrator_is_told_less_than_the_truth():
    whole, known = observed()[0].catalog, observed(catalog_depth=6.0, flux_error=0.1)[0].catalog
    flux = whole.stokes[0, 0].value
    assert 10 < known.Ncomponents == (flux >= 6).sum() < len(flux)
    assert np.std(known.stokes[0, 0].value / flux[flux >= 6]) == pytest.approx(0.1, rel=0.4)
    assert assumed_beam(SMALL.but(beam_error=0.25)) == "airy:11.2"


def chain(**changes):
    return draw_chain(
        SMALL.but(**changes), 40, 100e6 + 0.1e6 * np.arange(1000), np.array([0.0, 2]), np.random.default_rng(0)
    )


@pytest.mark.hera
def test_a_reflection_is_one_late_copy():
    ripple = chain(common_reflection=0.01).after[..., 0] / chain().after[..., 0] - 1
    np.testing.assert_allclose(np.abs(ripple), 0.01)
    np.testing.assert_allclose(ripple[:, 1:] / ripple[:, :-1], np.exp(2j * np.pi * 0.1e6 * 300e-9))
    own = chain(reflection=0.02).after[..., 0] / chain().after[..., 0] - 1
    delays = np.angle(own[:, 1] / own[:, 0]) / (2 * np.pi * 0.1e6) * 1e9
    assert np.allclose(np.abs(own), 0.02) and 200 < delays.min() < 300 and 900 < delays.max() < 1000


def test_echoes_come_late_and_decay():
    frequencies = 100e6 + 1e6 * np.arange(200)  # so that each echo has its own delay bin
    dish = draw_chain(SMALL.but(echo=0.02), 400, frequencies, np.zeros(1), np.random.default_rng(0)).dish
    echoes = np.fft.fft(dish, axis=1) / 200
    np.testing.assert_allclose(echoes.std(axis=0)[1:30], 0.01 * np.exp(-5 * np.arange(1, 30) / 45), rtol=0.12)
    assert np.abs(echoes[:, 110:]).max() < 1e-12


def test_drift():
    after = chain(drift=0.01, drift_ns=0.1).after
    change = np.log(after[..., 1] / after[..., 0]) / 2
    assert np.ptp(change.real, axis=1).max() < 1e-12 and change.real.std() == pytest.approx(0.01, rel=0.3)
    assert (change.imag[:, -1] / (2 * np.pi * 199.9e6)).std() == pytest.approx(1e-10, rel=0.3)


@pytest.mark.hera
def test_receiver_noise_passes_the_cables_and_misses_the_dish():
    truth, data = observed(echo=0.05, reflection=0.05, receiver_noise=1e5, snr=1e6)
    cables = observed(reflection=0.05)[0].gains[..., 0].T
    assert np.std(np.abs(truth.gains[..., 0].T / cables)) > 0.03
    assert np.abs(np.diff(np.log(data.autos / np.abs(cables) ** 2), 2, axis=1)).max() < 1e-4
    truth, data = observed(echo=0.05, reflection=0.05, receiver_noise=0.0, snr=1e9)
    sky = small_scene().vis[..., :1].real
    np.testing.assert_allclose(data.autos, np.abs(truth.gains[..., 0].T) ** 2 * sky, 1e-5)


def test_the_noise_follows_the_radiometer_equation():
    (truth, data), quiet = observed(snr=50.0), observed(snr=1e9)[1]
    assert np.mean(np.abs(data.vis - quiet.vis) ** 2 / data.variance) == pytest.approx(1, abs=0.07)
    n = truth.uvdata.nsample_array[0, 0, 0] * 10 * 25e6 / 64
    assert np.std(data.autos / quiet.autos) * np.sqrt(n) == pytest.approx(1, abs=0.1)
    gains = np.abs(truth.gains[..., 0].T)
    sigma = np.sqrt(data.variance) / gains[..., truth.groups.ant1] / gains[..., truth.groups.ant2]
    assert np.abs(truth.vis).mean() / sigma.mean() == pytest.approx(50, rel=0.05)


@pytest.mark.hera
def test_a_false_ripple_is_in_the_autocorrelations_alone():
    rippled, plain = observed(false_ripple=0.003)[1], observed()[1]
    np.testing.assert_array_equal(rippled.vis, plain.vis)
    np.testing.assert_allclose(np.std(rippled.autos / plain.autos, axis=1), 0.003 * np.sqrt(2), 0.05)


@pytest.mark.hera
def test_coupling_between_two_antennas_by_hand():
    positions, wavelength = np.array([[0.0, 0, 0], [14.6, 0, 0]]), C / 150e6
    x = 0.3j * wavelength / (4 * np.pi * 14.6) * np.exp(2j * np.pi * 14.6 / wavelength)
    first, cross, second = 100.0, 3 + 4j, 90.0
    found = coupling.coupled(
        np.array([[[first, cross, second]]]), coupling.isotropic_coupling(positions, FREQUENCIES[:1], 0.3)
    )
    expected = [
        first + 2 * (x * np.conj(cross)).real,
        cross + x * second + np.conj(x) * first,
        second + 2 * (x * cross).real,
    ]
    np.testing.assert_allclose(found[0, 0], expected)
    coupled = observed(coupling=0.3)[0]
    assert np.abs(coupled.vis - observed()[0].vis).max() > 0.003 * np.abs(coupled.vis).mean()


@pytest.mark.hera
def test_crosstalk_is_a_late_copy_of_an_autocorrelation():
    added = (observed(crosstalk=0.01)[0].vis - observed()[0].vis)[..., 0] / small_scene().vis[..., :1].real
    np.testing.assert_allclose(np.abs(added), 0.01, 1e-4)
    turns = np.abs(np.angle(added[0, 1] / added[0, 0])) / (2 * np.pi * 25e6 / 64) * 1e9
    assert 700 < turns.min() < turns.max() < 1300


@pytest.mark.hera
def test_interference_is_bright_unflagged_and_as_frequent_as_stated():
    (truth, spoilt), clean = observed(interference=0.2), observed()[1]
    hit = np.abs(spoilt.vis - clean.vis).mean(axis=2) > 20 * np.abs(clean.vis).mean()
    assert hit.mean() == pytest.approx(0.2, abs=0.1) and not truth.uvdata.flag_array.any()
    assert ((spoilt.autos > 2 * clean.autos).all(axis=2) == hit).all()


def test_a_dead_antenna_gives_noise_alone():
    truth, data = observed(dead_antennas=2)
    dead = truth.groups.touching(~truth.alive)
    power = (np.abs(data.vis) ** 2 / data.variance).mean(axis=(0, 1))
    assert truth.alive.sum() == 5 and power[dead] == pytest.approx(1, abs=0.35) and power[~dead].min() > 1000


def test_baselines_beyond_a_maps_resolution_get_its_sources_alone():
    settings = SMALL.but(layout="grid:2x2", spacing=2000.0, channels=1, times=1, diffuse_nside=32)
    bare, both = (scene.make_scene(settings.but(diffuse_peak=peak)).vis[0, 0] for peak in (0.0, 150.0))
    autos = np.equal(*np.triu_indices(4))
    np.testing.assert_array_equal(both[~autos], bare[~autos])
    assert (both[autos].real > 2 * bare[autos].real).all()
    world = World(Scenario(layout="grid:2x2", spacing=1000.0, diffuse_nside=32), 0, 0)
    groups, vis = world.perturbed(np.random.default_rng(0), 0.01)
    known = world.sky.sources
    assert_close(
        vis, direct_sum(groups.positions, known.directions, known.flux, 14, 150e6)[groups.ant1, groups.ant2], 1e-6
    )
    np.testing.assert_allclose(skies.resolved(np.array([10, 0.405 * 128, 60]), C, 128), [1, 0.5, 0], atol=1e-12)


def test_the_real_sky_counts_a_source_once(data):
    settings = SMALL.but(sky="real", faintest_source=0.0)
    catalog, diffuse = scene.draw_sky(settings, 30, np.random.default_rng(0))
    whole = scene.draw_sky(settings.but(faintest_source=1e9), 30, np.random.default_rng(0))[1]
    taken = (whole.flux(151e6) - diffuse.flux(151e6)).sum()
    assert taken == pytest.approx(catalog.spectra(np.array([151e6])).sum(), rel=0.05)


def test_simulate_writes_the_truth_that_python_gives(tmp_path):
    layout, output = tmp_path / "layout.csv", tmp_path / "sim.uvh5"
    rows = (f"{east},{north},{9 - number}" for number, (east, north, _) in enumerate(hexagon(7)))
    layout.write_text("\n".join(["east,north,number", *rows]))
    settings = {"layout": str(layout), "channels": 32, "bandwidth_mhz": 20.0, "times": 2, "snr": 1e7, "echo": 0.02}
    settings |= {
        "reflection": 0.0,
        "interference": 0.0,
        "diffuse_peak": 0.0,
        "dead_antennas": 1,
        "frequency_mhz": 150.0,
    }
    flags = [word for key, value in settings.items() for word in ("--" + key.replace("_", "-"), value)]
    experiments("simulate", "--output", output, *flags)
    stored, direct = read_truth(output), simulate(**settings)
    assert (stored.alive == direct.alive).all() and leakage(true_uvcal(direct), stored).near < 1e-25
    for truth in (stored, direct):
        gains, groups = truth.gains[..., 0].T, truth.groups
        calibrated = read_feed(truth.observation, groups).vis / (
            gains[..., groups.ant1] * gains[..., groups.ant2].conj()
        )
        live = ~groups.touching(~truth.alive)
        assert_close(calibrated[..., live], truth.vis[:, :, live, 0], 1e-4)
    assert "GB of memory" in refusal(experiments, "simulate", "-o", tmp_path / "big.uvh5", "--times", 10**6)


def test_unsurveyed_position_errors_move_the_dishes_and_not_the_files_positions():
    small = {"layout": "hex:19", "channels": 2, "faintest_source": 3.0, "diffuse_peak": 0.0, "snr": 1e6}
    ideal, surveyed, unsurveyed = (
        simulate(**small, **fault).uvdata
        for fault in ({}, {"position_error": 0.02}, {"unsurveyed_position_error": 0.02})
    )
    np.testing.assert_array_equal(unsurveyed.telescope.antenna_positions, ideal.telescope.antenna_positions)
    changes = [np.abs(one.data_array - ideal.data_array).mean() for one in (surveyed, unsurveyed)]
    assert changes[1] == pytest.approx(changes[0], rel=0.5) and changes[0] > 0


@pytest.mark.parametrize("suffix", [".uvh5", ".truth.calh5", ".sky.uvh5", ".catalog.csv"])
def test_a_set_with_one_file_of_another_simulation_is_refused(tmp_path, suffix):
    for seed in (1, 2):
        small = Simulation(layout="hex:7", channels=2, faintest_source=3.0, diffuse_peak=0.0, seed=seed)
        write_simulation(small, tmp_path / f"{seed}.uvh5", overwrite=False)
    assert read_truth(tmp_path / "1.uvh5").gains.shape == (7, 2, 1, 1)
    (tmp_path / f"2{suffix}").replace(tmp_path / f"1{suffix}")
    with pytest.raises(InputError, match="does not belong"):
        read_truth(tmp_path / "1.uvh5")
