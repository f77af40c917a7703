import healpy
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from pyradiosky import SkyModel
from pyuvdata import AiryBeam, ShortDipoleBeam

from corrcal import CalibrationWarning, InputError
from corrcal.array.units import jansky_per_kelvin
from corrcal.io.orientation import Orientation
from corrcal.io.sky.angular_spectra import load_spectrum
from corrcal.io.sky.beams import load_beams
from corrcal.io.sky.maps import healpix_map, load_map, read_map
from corrcal.sky.map_sources import held_share
from corrcal.sky.sources import Catalog
from corrcal_validation.simulation import site
from corrcal_validation.simulation.perturbed import airy_power
from helpers.observing import assert_same_gains, calibrated, simulated

pytestmark = pytest.mark.usefixtures("quiet_libraries")

X_EAST = Orientation(np.pi / 2, 0.0)

NSIDE, POLE = 16, np.array([0.6, 0.0, -0.8])


def dipole(frame, nest=False):
    """200 K, and 100 K more towards an equatorial direction."""
    pixels = SkyCoord(*healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), nest, lonlat=True), unit="deg", frame=frame)
    return 200 + 100 * POLE @ pixels.icrs.cartesian.xyz.value


def assert_is_the_dipole(found):
    assert found.frequency == 150e6
    np.testing.assert_allclose(found.temperature, 200 + 100 * found.directions @ POLE, 1e-4)


def write(path, values, frequency=150e6, **header):
    healpy.write_map(path, values, dtype=float, extra_header=[("FREQ", frequency)] if frequency else [], **header)
    return path


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize(("coord", "frame"), [("G", "galactic"), ("C", "icrs"), ("E", "barycentricmeanecliptic")])
@pytest.mark.parametrize(("unit", "factor"), [("K", 1), ("mK", 1e3), ("Jy/sr", 691.28)])
def test_fits_maps_follow_their_header(tmp_path, nest, coord, frame, unit, factor):
    path = write(tmp_path / "map.fits", factor * dipole(frame, nest), nest=nest, coord=coord, column_units=unit)
    assert_is_the_dipole(load_map(path, 170e6))


def test_skyh5_map(tmp_path):
    SkyModel(
        nside=NSIDE,
        hpx_inds=np.arange(12 * NSIDE**2),
        hpx_order="nested",
        frame="galactic",
        stokes=np.outer([1, 0, 0, 0], dipole("galactic", True))[:, None] * units.K,
        spectral_type="full",
        freq_array=[150e6] * units.Hz,
    ).write_skyh5(tmp_path / "map.skyh5")
    assert_is_the_dipole(load_map(tmp_path / "map.skyh5", 170e6))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coord": None}, "COORDSYS"),
        ({"coord": None, "frequency": None}, "--map-as frame=galactic,frequency="),
        ({"column_units": None}, "its unit"),
        ({"column_units": "Jy/beam"}, "only a temperature"),
        ({"frequency": None}, "its frequency"),
        ({"frequency": 150}, "give it in Hz"),
    ],
)
def test_a_map_that_does_not_say_is_refused(tmp_path, change, message):
    path = write(tmp_path / "map.fits", dipole("icrs"), **{"coord": "C", "column_units": "K", **change})
    with pytest.raises(InputError, match=message):
        load_map(path, 150e6)


def test_a_spectrum_by_hand(tmp_path):
    (tmp_path / "cl.csv").write_text("ell,C_ell [mK2],frequency [MHz]\n1000,1e2,150\n0,7,150\n10,1e6,150\n")
    variance = load_spectrum(tmp_path / "cl.csv", 1e9).variance(np.array([100 * 1.99862 / (2 * np.pi)]), 150e6, 0.01)
    assert variance == pytest.approx(0.01 * 691.28**2 * 0.01, rel=1e-4)
    (tmp_path / "cl.csv").write_text("ell,C_ell\n10,1\n100,-1\n")
    with pytest.raises(InputError, match="positive C_ell"):
        load_spectrum(tmp_path / "cl.csv", 150e6)


def gridded(beam, kind, last_zenith_angle=90):
    return beam.to_uvbeam(
        np.linspace(144e6, 156e6, 4),
        kind,
        axis1_array=np.radians(np.arange(0, 360, 10.0)),
        axis2_array=np.radians(np.arange(0, last_zenith_angle + 0.1, 0.5)),
    )


@pytest.mark.parametrize("kind", ["efield", "power"])
def test_a_beam_file_that_is_not_normalised(tmp_path, kind):
    beam, path = gridded(AiryBeam(diameter=14), "efield"), tmp_path / "beam.beamfits"
    if kind == "power":
        beam.efield_to_power()
    beam.data_array *= 7
    beam.write_beamfits(str(path))
    angle = np.radians(np.linspace(0, 100, 41))
    directions = np.stack([0.6 * np.sin(angle), 0.8 * np.sin(angle), np.cos(angle)], axis=1)
    found = load_beams(path, None, np.array([150e6]), [-5], X_EAST)[0].power(directions, np.array([150e6]))[0]
    np.testing.assert_allclose(found, airy_power(directions, 14, 150e6), atol=1e-4)
    truth = simulated()
    assert_same_gains(calibrated(truth, beam=path, times=0)[0], calibrated(truth, times=0)[0], 2e-3)


@pytest.mark.parametrize(("orientation", "expected"), [(X_EAST, [0.36, 1]), (Orientation(0.0, np.pi / 2), [1, 0.36])])
def test_each_feed_gets_the_pattern_that_points_its_way(orientation, expected):
    at, east = np.array([150e6]), np.array([[0.8, 0, 0.6]])
    beams = load_beams(gridded(ShortDipoleBeam(), "efield"), None, at, [-5, -6], orientation)
    assert [beam.power(east, at)[0, 0] for beam in beams] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("frequency", "edge", "message"), [(170e6, 90, "covers 144 to 156"), (150e6, 40, "horizon")])
def test_a_beam_that_falls_short_is_refused(frequency, edge, message):
    with pytest.raises(InputError, match=message):
        load_beams(gridded(AiryBeam(diameter=14), "power", edge), None, np.array([frequency]), [-5], X_EAST)


def test_the_user_states_what_a_map_does_not_say(tmp_path):
    path = write(tmp_path / "map.fits", 1e3 * dipole("galactic"), frequency=None)
    found, notes = read_map(path, 150e6, "frame=galactic, frequency=150 MHz, unit=mK, index=-2.8")
    assert_is_the_dipole(found)
    assert found.flux(300e6) / found.flux(150e6) == pytest.approx(2**-0.8)
    assert "galactic, in mK at 150 MHz, temperature index -2.80" in notes.understood[0]


def test_a_cube_gives_its_nearest_planes_and_their_slope(tmp_path):
    planes = [dipole("icrs") * (megahertz / 150) ** -2.2 for megahertz in (50, 150, 200)]
    names = ["T_50MHz", "T_150MHz", "T_200MHz"]
    found = load_map(write(tmp_path / "map.fits", planes, None, coord="C", column_units="K", column_names=names), 160e6)
    assert_is_the_dipole(found)
    assert found.index == pytest.approx(-2.2)
    with pytest.raises(InputError, match="--map-as column=NAME"):
        load_map(write(tmp_path / "two.fits", planes, coord="C", column_units="K", column_names=list("ABC")), 160e6)


@pytest.mark.parametrize(("unit", "slope"), [(units.K, -0.8), (units.Jy / units.sr, -2.8)])
def test_a_sky_models_own_index_is_that_of_its_unit(unit, slope):
    n = 12 * NSIDE**2
    sky = SkyModel(
        nside=NSIDE,
        hpx_inds=np.arange(n),
        frame="icrs",
        stokes=np.outer([1, 0, 0, 0], dipole("icrs"))[:, None] * unit,
        spectral_type="spectral_index",
        reference_frequency=np.full(n, 408e6) * units.Hz,
        spectral_index=np.full(n, -2.8),
    )
    found = load_map(sky, 150e6)
    assert found.flux(204e6) / found.flux(408e6) == pytest.approx(0.5**slope)


def test_a_map_carried_far_without_an_index_is_a_guess(tmp_path):
    with pytest.warns(CalibrationWarning, match="from 408 to 150 MHz"):
        load_map(write(tmp_path / "map.fits", dipole("icrs"), 408e6, coord="C", column_units="K"), 150e6)


def test_a_partial_map_must_hold_the_observed_sky(tmp_path, truth):
    up = site.to_local(np.transpose(healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))))[:, 2]

    def partial(name, kept):
        return write(
            tmp_path / name, np.where(kept, dipole("icrs"), healpy.UNSEEN), coord="C", column_units="K", partial=True
        )

    found = load_map(partial("visible.fits", up > -0.1), 150e6)
    np.testing.assert_allclose(found.temperature[up > 0], dipole("icrs")[up > 0], 1e-6)
    with pytest.raises(InputError, match=r"lacks \d+% of the sky in the beam"):
        calibrated(truth, diffuse_map=partial("elsewhere.fits", up < 0.8))
    with pytest.warns(CalibrationWarning, match="filled with its median"):
        calibrated(truth, diffuse_map=partial("patch.fits", up > 0.98), channels=0, times=0)


@pytest.mark.parametrize("kind", ["hemisphere", "nested", "from -180", "basis vectors"])
def test_a_beam_is_the_same_however_it_is_laid_out(kind):
    pixels = np.arange(12 * 32**2)
    grid = {
        "hemisphere": {"nside": 32, "healpix_pixel_array": pixels[: len(pixels) // 2 + 64]},
        "nested": {"nside": 32, "ordering": "nested"},
    }.get(kind)
    if not grid:
        azimuths = np.arange(0, 360, 5.0) - 180 * (kind == "from -180")
        grid = {"axis1_array": np.radians(azimuths), "axis2_array": np.radians(np.arange(91.0))}
    beam = ShortDipoleBeam().to_uvbeam(np.linspace(144e6, 156e6, 4), "efield", **grid)
    beam.efield_to_power(keep_basis_vector=kind == "basis vectors")
    at, directions = np.array([150e6]), np.array([[0.8, 0, 0.6], [0.36, -0.48, 0.8], [-0.48, -0.64, 0.6]])
    found = load_beams(beam, None, at, [-5], X_EAST)[0].power(directions, at)[0]
    np.testing.assert_allclose(found, 1 - directions[:, 0] ** 2, atol=3e-3)  # an east-west dipole's


def test_blank_pixels_other_units_and_the_other_sign_of_the_index(tmp_path):
    sky = dipole("icrs")
    holed = np.where(np.arange(len(sky)) < 5, -32768, sky)
    assert load_map(write(tmp_path / "a.fits", holed, coord="C", column_units="K"), 150e6).filled.sum() == 5
    names = {"column_names": ["T_150MHz", "T_300MHz"], "column_units": ["K", "mK"]}
    both = load_map(write(tmp_path / "b.fits", [sky, 250 * sky], None, coord="C", **names), 160e6)
    np.testing.assert_allclose(both.index, -2)
    healpy.write_map(
        tmp_path / "c.fits", sky, coord="C", column_units="K", extra_header=[("FREQ", 408e6), ("BETA", 2.7)]
    )
    with pytest.raises(InputError, match=r"index=-2\.7"):
        load_map(tmp_path / "c.fits", 150e6)


@pytest.mark.parametrize("holds_them", [False, True])
def test_a_rough_map_shows_whether_it_holds_faint_sources(holds_them):
    rng = np.random.default_rng(0)
    pixels, jansky = rng.choice(12 * 64**2, 30), rng.uniform(2, 50, 30)
    ripples = healpy.smoothing(rng.normal(size=12 * 64**2), fwhm=np.radians(5))
    points = np.bincount(pixels, jansky, len(ripples)) / healpy.nside2pixarea(64) / jansky_per_kelvin(150e6)
    kelvin = 200 * np.exp(0.2 * ripples / ripples.std()) + holds_them * healpy.smoothing(points, fwhm=np.radians(1))
    diffuse = healpix_map(kelvin, "K", 150e6, "icrs")
    share, error = held_share(diffuse, Catalog(diffuse.directions[pixels], jansky, np.full(30, 150e6), np.zeros(30)))
    assert share == pytest.approx(float(holds_them), abs=0.1) and error < 0.1
