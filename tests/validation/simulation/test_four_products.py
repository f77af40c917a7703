"""Four products: their conventions by hand and against matvis, and the instrument against dense algebra."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import matvis
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.time import Time
from pyradiosky import SkyModel
from pyuvdata import UVBeam, UVCal

from corrcal import InputError
from corrcal.array.pointing import ZENITH
from corrcal_validation import Simulation, read_truth, simulate
from corrcal_validation.simulation import matvis_engine, site, summation
from corrcal_validation.simulation.antenna_beams import AntennaBeams, draw_beams
from corrcal_validation.simulation.chord_files import write_chord
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.field_beams import FieldBeams
from corrcal_validation.simulation.files import write_simulation
from corrcal_validation.simulation.polarized_sources import faraday_rotated
from corrcal_validation.simulation.products import draw_leakage
from corrcal_validation.simulation.scene import essentials, make_scene

pytestmark = pytest.mark.usefixtures("quiet_libraries")

C = 299_792_458.0
HERA_BEAM = str(Path(matvis.__file__).parent / "data" / "NF_HERA_Dipole_small.fits")
POSITIONS = np.array([[0.0, 0.0, 0.0], [14.6, 3.0, 0.7]])
SMALL = Simulation(layout="hex:7", channels=3, faintest_source=3.0, diffuse_peak=0.0, products=4)
POLARIZED = SMALL.but(polarized_fraction=0.3, circular_fraction=0.1)
DIPOLES = FieldBeams(AntennaBeams("airy", 1e-6, np.ones(2), np.array([ZENITH, ZENITH])))  # under a flat pattern


@cache
def scene():
    return make_scene(POLARIZED)


def baseline(engine, direction, flux, fractions, beams, frequencies):
    """Return the (N_freq, 2, 2) products of the two antennas, for one source in an east-north-up direction."""
    layer = summation.Layer(
        site.to_icrs(direction[None]), lambda rows: np.full((len(frequencies), 1), flux), 1.0, fractions
    )
    module = matvis_engine if engine == "matvis" else summation
    return module.visibilities(POSITIONS, layer, beams, frequencies)[:, :2, 2:]


def fringe(direction, frequency):
    return np.exp(2j * np.pi * (POSITIONS[1] - POSITIONS[0]) @ direction * frequency / C)


def matrices(parallel, cross):
    return np.stack([parallel[..., 0], cross[..., 0], cross[..., 1], parallel[..., 1]], axis=-1).reshape(
        *parallel.shape, 2
    )


@pytest.mark.parametrize("engine", ["summation", "matvis"])
def test_a_polarised_source_worked_by_hand(engine):
    """It is on the meridian, 60° north of the zenith, where the north dipole takes half of the northward field."""
    frequencies = np.array([C / 2, C])
    direction = np.array([0, np.sqrt(3) / 2, 0.5])
    # At 2 m the angle is 15° + 4 × 15° = 75°, and at 1 m it is 30°.
    fractions = faraday_rotated(0.4, 0.1, np.radians([15.0]), np.radians([15.0]), frequencies)
    vis = baseline(engine, direction, 10.0, fractions, DIPOLES, frequencies)
    for channel, (q, u) in enumerate([(-2 * np.sqrt(3), 2), (2, 2 * np.sqrt(3))]):
        expected = np.array([[10 - q, (u + 1j) / 2], [(u - 1j) / 2, (10 + q) / 4]]) / 2
        # The ICRS's pole is a few arcminutes from that of the date, which turns the angle as much.
        np.testing.assert_allclose(vis[channel], expected * fringe(direction, frequencies[channel]), atol=0.01)


@pytest.mark.parametrize("engine", ["summation", "matvis"])
def test_all_four_stokes_parameters_agree_with_pyradiosky(engine):
    """Just north of the zenith, pyradiosky's local axes point north and east."""
    frequencies, direction = np.array([150e6]), np.array([0, np.sin(0.02), np.cos(0.02)])
    fractions = faraday_rotated(0.4, 0.2, np.radians([20.0]), np.zeros(1), frequencies)
    sky = SkyModel(
        name=["a"],
        skycoord=SkyCoord(*site.angles(site.to_icrs(direction[None])), unit="rad"),
        stokes=np.vstack([[[[1.0]]], fractions(np.arange(1))]) * units.Jy,
        spectral_type="flat",
    )
    sky.update_positions(Time(site.TIME, format="jd"), site.location())
    to_dipoles = np.array([[0, 1], [1, 0]])
    expected = to_dipoles @ sky.coherency_calc().value[..., 0, 0] @ to_dipoles.T
    vis = baseline(engine, direction, 1.0, fractions, DIPOLES, frequencies)[0]
    np.testing.assert_allclose(vis, expected * fringe(direction, frequencies[0]), atol=0.002)


def test_dipoles_turn_stokes_i_into_cross_hands_off_their_axes():
    east, north, _ = direction = np.array([0.36, 0.48, 0.8])
    vis = baseline("summation", direction, -2.0, None, DIPOLES, np.array([150e6]))[0]
    expected = np.array([[1 - east**2, -east * north], [-east * north, 1 - north**2]])
    np.testing.assert_allclose(vis, -expected * fringe(direction, 150e6), atol=1e-6)


def test_a_complex_beam_file_gives_what_plain_matvis_and_pyuvdata_give():
    beam = UVBeam.from_file(HERA_BEAM)
    frequencies = beam.freq_array[:1]
    peaks = np.sqrt((np.abs(beam.data_array[:, :, 0]) ** 2).sum(axis=0).max(axis=(1, 2)))
    beam.data_array /= peaks[:, None, None, None]
    beam.data_array[:, 1] *= np.exp(0.7j)  # the file's own xy is within a few percent of real
    power = beam.efield_to_power(inplace=False)
    products = power.data_array[0, [list(power.polarization_array).index(number) for number in (-5, -7, -8, -6)], 0]
    # A conjugated beam would show most where xy is furthest from real.
    row, column = np.unravel_index(np.abs(products[1].imag).argmax(), products[1].shape)
    azimuth, angle = beam.axis1_array[column], beam.axis2_array[row]
    direction = np.array([np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth), np.cos(angle)])
    settings = SMALL.but(beam=HERA_BEAM)
    beams = FieldBeams.of(draw_beams(settings, 4, frequencies, np.random.default_rng(0)), beam, frequencies)
    ours = baseline("summation", direction, 2.0, None, beams, frequencies)[0]
    tolerance = 0.01 * np.abs(ours[0, 1])  # each interpolates in its own way
    expected = products[:, row, column].reshape(2, 2)
    assert abs(expected[0, 1].imag) > 10 * tolerance
    np.testing.assert_allclose(ours, expected * fringe(direction, frequencies[0]), atol=tolerance)

    ra, dec = site.angles(site.to_icrs(direction[None]))
    plain = matvis.simulate_vis(
        ants=dict(enumerate(POSITIONS)),
        fluxes=np.array([[2.0]]),
        ra=ra,
        dec=dec,
        freqs=frequencies,
        times=Time([site.TIME], format="jd"),
        beams=[beam],
        telescope_loc=site.location(),
        polarized=True,
        precision=2,
    )
    np.testing.assert_allclose(ours, plain[0, 0, 1], atol=tolerance)


@pytest.mark.parametrize("beam", ["airy", HERA_BEAM], ids=["dipoles", "file"])
def test_the_engines_agree_when_every_feed_has_its_own_beam(beam):
    settings = POLARIZED.but(
        layout="grid:2x2", channels=2, frequency_mhz=100.0, beam=beam, tilt_deg=15.0, faintest_source=10.0
    ).but(beam_width_scatter=0.1, beam_pointing_scatter_deg=2.0)
    ours, theirs = (make_scene(settings.but(engine=engine)).vis for engine in ("summation", "matvis"))
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(ours).mean())


def test_each_feed_draws_its_own_beam():
    def difference_between_feeds(**scatter):
        vis = simulate(SMALL, **scatter).vis
        return np.abs(vis[..., 0] - vis[..., 1]).mean()

    assert difference_between_feeds(beam_width_scatter=0.1) > 3 * difference_between_feeds()


def test_the_data_are_the_jones_matrices_around_the_sky():
    truth = observe_scene(POLARIZED.but(feed_leakage=0.1, snr=1e9, echo=0.05), scene())
    groups = truth.groups
    assert (groups.ant1 > groups.ant2).any() and (groups.ant1 < groups.ant2).any()
    sky = matrices(truth.vis, truth.cross_vis)[0]
    for row, pair in enumerate(zip(groups.ant1, groups.ant2, strict=True)):
        numbers = truth.observation.numbers[list(pair)]
        # pyuvdata itself reverses the baselines that it holds the other way round.
        recorded = np.array([truth.uvdata.get_data(*numbers, hand)[0] for hand in ("xx", "xy", "yx", "yy")])
        for channel in range(SMALL.channels):
            first, second = (
                np.diag(gains) @ [[1, dx], [dy, 1]]
                for gains, (dx, dy) in ((truth.gains[a, channel, 0], truth.feed_leakage[a, channel]) for a in pair)
            )
            expected = first @ sky[channel, row] @ second.conj().T
            np.testing.assert_allclose(recorded[:, channel], expected.ravel(), atol=1e-5 * np.abs(sky).mean())


def test_the_cross_hands_noise_follows_from_the_autocorrelations_of_their_own_feeds():
    settings = POLARIZED.but(times=100, receiver_noise=100.0)
    steady = replace(scene(), vis=np.repeat(scene().vis, settings.times, axis=0))
    uvdata = observe_scene(settings, steady).uvdata
    n_samples = uvdata.nsample_array.flat[0] * settings.channel_width * settings.cadence_s
    ratios = []
    for a, b in uvdata.get_antpairs():
        for p, q in ("xy", "yx"):
            autos = uvdata.get_data(a, a, p + p).real * uvdata.get_data(b, b, q + q).real
            ratios.append(np.mean(uvdata.get_data(a, b, p + q).var(axis=0, ddof=1) * n_samples / autos))
    scatter = 1 / np.sqrt((settings.times - 1) * settings.channels)
    np.testing.assert_allclose(ratios, 1, atol=4.5 * scatter)
    np.testing.assert_array_equal(uvdata.get_data(0, 0, "xy"), uvdata.get_data(0, 0, "yx").conj())


def test_the_leakage_has_its_rms_and_a_mean_of_its_own():
    leakage = draw_leakage(0.02, 5000, np.array([100e6, 101e6, 200e6]), np.random.default_rng(0))
    np.testing.assert_allclose(np.sqrt(np.mean(np.abs(leakage) ** 2, axis=0)), 0.02, rtol=0.03)
    assert np.abs(leakage.mean(axis=0)).min() > 1e-8
    assert np.abs(leakage[:, 1] - leakage[:, 0]).mean() < 0.02 * 0.02


@pytest.mark.hera
def test_the_rest_of_the_instrument_works_with_four_products():
    rough = {"coupling": 0.3, "crosstalk": 0.01, "interference": 0.2, "faint_interference": 0.1, "flag_fraction": 0.2}
    truth = simulate(POLARIZED, channels=8, nights=2, dead_antennas=1, signal_power=1e4, band_edges=True, **rough)
    truth.uvdata.check()
    assert np.isfinite(truth.uvdata.data_array).all()
    assert truth.cross_vis.shape == truth.cross_sky.shape == truth.vis.shape == (2, 8, 21, 2)
    assert 0 < np.abs(truth.cross_vis - truth.cross_sky).mean() < np.abs(truth.cross_sky).mean()


@pytest.mark.parametrize(("leakage", "terms"), [(0.0, [-5, -6]), (0.05, [-5, -6, -7, -8])])
def test_files_hold_the_whole_truth(tmp_path, leakage, terms):
    settings = POLARIZED.but(feed_leakage=leakage, flag_gap_mhz=0.2)
    paths = write_simulation(settings, tmp_path / "four.uvh5", False)
    truth, read = simulate(settings), read_truth(paths[0])
    assert list(UVCal.from_file(paths[1]).jones_array) == terms
    for name in ("gains", "cross_vis", "feed_leakage"):
        np.testing.assert_allclose(getattr(read, name), getattr(truth, name), rtol=1e-5, err_msg=name)


def test_chords_files_hold_the_cross_hands(tmp_path):
    uvdata = observe_scene(POLARIZED, scene()).uvdata
    write_chord(uvdata, 0.0, tmp_path / "four.h5")
    n_samples = uvdata.nsample_array.flat[0] * SMALL.channel_width * SMALL.cadence_s
    with h5py.File(tmp_path / "four.h5") as file:
        for product, inputs in enumerate(file["index_map/prod"][()]):
            (a, p), (b, q) = ((int(index) // 2, "xy"[index % 2]) for index in inputs)
            np.testing.assert_allclose(file["vis"][:, product], uvdata.get_data(a, b, p + q).T.conj(), rtol=1e-6)
            autos = uvdata.get_data(a, a, p + p).real * uvdata.get_data(b, b, q + q).real
            np.testing.assert_allclose(file["vis_weight"][:, product], n_samples / autos.T, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"feed_leakage": 0.1}, "'feed_leakage' needs the cross-hands"),
        ({"polarized_fraction": 0.1, "products": 2}, "'polarized_fraction' needs the cross-hands"),
        ({"circular_fraction": 0.1, "feeds": 2}, "'circular_fraction' needs the cross-hands"),
        ({"products": 4, "feeds": 1}, "need two 'feeds'"),
        ({"products": 4, "polarized_fraction": 0.9, "circular_fraction": 0.9}, "more than fully polarised"),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(**settings)


def test_a_power_beam_is_refused(tmp_path):
    UVBeam.from_file(HERA_BEAM).efield_to_power(inplace=False).write_beamfits(tmp_path / "power.fits")
    with pytest.raises(InputError, match="holds only power"):
        simulate(SMALL, beam=str(tmp_path / "power.fits"), frequency_mhz=100.0)


def test_a_scene_is_shared_by_any_leakage_but_not_by_two_and_four_products():
    assert essentials(SMALL) == essentials(SMALL.but(feed_leakage=0.1)) != essentials(SMALL.but(products=2))
    assert essentials(Simulation(products=2)) == essentials(Simulation())
