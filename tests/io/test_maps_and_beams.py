import healpy
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from pyradiosky import SkyModel
from pyuvdata import AiryBeam, ShortDipoleBeam

from corrcal import InputError
from corrcal.io.beams import load_beams
from corrcal.io.maps import load_map, load_spectrum
from corrcal_validation.simulation.visibilities import airy_power
from helpers.observing import assert_same_gains, calibrated, simulated

pytestmark = pytest.mark.usefixtures("quiet_libraries")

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
@pytest.mark.parametrize(("coord", "frame"), [("G", "galactic"), ("C", "icrs")])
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
        ({"coord": "E"}, "only Galactic"),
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
    found = load_beams(path, None, np.array([150e6]), [-5], "east")[0].power(directions, np.array([150e6]))[0]
    np.testing.assert_allclose(found, airy_power(directions, 14, 150e6), atol=1e-4)
    truth = simulated()
    assert_same_gains(calibrated(truth, beam=path, times=0)[0], calibrated(truth, times=0)[0], 2e-3)


@pytest.mark.parametrize(("orientation", "expected"), [("east", [0.36, 1]), ("north", [1, 0.36])])
def test_each_feed_gets_the_pattern_that_points_its_way(orientation, expected):
    at, east = np.array([150e6]), np.array([[0.8, 0, 0.6]])
    beams = load_beams(gridded(ShortDipoleBeam(), "efield"), None, at, [-5, -6], orientation)
    assert [beam.power(east, at)[0, 0] for beam in beams] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("frequency", "edge", "message"), [(170e6, 90, "covers 144 to 156"), (150e6, 40, "horizon")])
def test_a_beam_that_falls_short_is_refused(frequency, edge, message):
    with pytest.raises(InputError, match=message):
        load_beams(gridded(AiryBeam(diameter=14), "power", edge), None, np.array([frequency]), [-5], "east")
