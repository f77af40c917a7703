"""Dishes that do not point up."""

import healpy
import numpy as np
import pytest
from scipy.special import j1

from corrcal import InputError
from corrcal.array.groups import find_groups
from corrcal.array.units import jansky_per_kelvin
from corrcal.io.pointing import parse_pointing, stated_pointing
from corrcal.sky import field
from corrcal.sky.beam import Beam
from corrcal.sky.diffuse import AngularSpectrum
from corrcal.sky.horizon import Horizon
from corrcal_validation import Simulation, simulate
from corrcal_validation.metrics.leaks import leakage
from corrcal_validation.simulation.layouts import load_layout
from helpers.observing import calibrated
from helpers.problems import first_channel

SOUTH = np.array([0, -np.sin(np.radians(40)), np.cos(np.radians(40))])


@pytest.mark.parametrize("text", ["-40", "−40°", "180,50", "el=50, az=180", "AZ = 180 alt = 50 deg", -40, (180, 50)])
def test_ways_to_say_it(text):
    np.testing.assert_allclose(parse_pointing(text), SOUTH, atol=1e-12)


@pytest.mark.parametrize("text", ["south", "", "1,2,3", "50,180", "-95", "nan", "az=180", "el=5,alt=50,az=0"])
def test_what_is_no_pointing_is_refused(text):
    with pytest.raises(InputError, match="--pointing"):
        parse_pointing(text)


@pytest.mark.usefixtures("quiet_libraries")
def test_a_phase_centre_that_is_fixed_to_the_ground_is_the_pointing(truth):
    truth.uvdata.phase(lon=np.pi, lat=np.radians(50), cat_type="driftscan", phase_frame="altaz", cat_name="south")
    np.testing.assert_allclose(stated_pointing(truth.uvdata), SOUTH, atol=1e-12)


def test_the_diffuse_covariance_against_direct_integration(monkeypatch):
    """⟨V V*⟩ = Σ C_ℓ a_ℓm conj(a_ℓm), where a is the beam times the fringe. Foreshortening changes it by a half."""
    monkeypatch.setattr(field, "uncatalogued_power", lambda limit, area, frequencies: 0 * frequencies)
    frequency, ell, nside = 300e6, np.arange(1.0, 400), 128
    grid = np.array([(12 * east, 14 * north, 0) for east in range(2) for north in range(3)], float)
    ground = find_groups(grid + np.random.default_rng(0).normal(0, 0.06, grid.shape), tolerance=1.0)
    groups, sky = ground.facing(SOUTH), field.SkyModel(diffuse=AngularSpectrum(ell, (30 + ell) ** -2.0, frequency))
    horizon = Horizon(2459853.5, 0.0, 0.8, pointing=SOUTH)
    modes = first_channel(field.Field(sky, Beam(6.0), horizon, groups, np.array([frequency]), 1e-5)).diffuse

    directions, k = np.transpose(healpy.pix2vec(nside, np.arange(12 * nside**2))), 2 * np.pi * frequency / 299792458
    x = 3 * k * np.linalg.norm(np.cross(directions, SOUTH), axis=1)
    beam = (2 * j1(x) / x) ** 2 * (directions[:, 2] > 0) * (directions @ SOUTH > 0)
    degree, order = healpy.Alm.getlm(3 * nside - 1)
    weights = (2 - (order == 0)) * (30.0 + degree) ** -2 * (jansky_per_kelvin(frequency) / 2) ** 2
    for group in np.flatnonzero(ground.sizes >= 3):
        rows = slice(*ground.edges[group : group + 2])
        maps = beam * np.exp(1j * k * ground.baselines[rows] @ (directions - SOUTH).T)
        real, imag = (np.array([healpy.map2alm(one, iter=0) for one in part]) for part in (maps.real, maps.imag))
        dot = lambda one, other: ((one * weights) @ other.conj().T).real  # noqa: E731
        direct = dot(real, real) + dot(imag, imag) + 1j * (dot(imag, real) - dot(real, imag))
        model = modes[rows] @ modes[rows].conj().T
        np.testing.assert_allclose(np.abs(model), np.abs(direct), rtol=0.1)
        np.testing.assert_allclose(np.linalg.eigvalsh(model)[-2], np.linalg.eigvalsh(direct)[-2], rtol=0.15)


def test_a_telescopes_layout_brings_its_site_unless_that_is_given():
    chord = Simulation(layout="chord:512", tilt_deg=0.0)
    assert (chord.dish, chord.latitude_deg, chord.tilt_deg, chord.but(times=2).tilt_deg) == (6, 49.321, 0, 0)
    assert Simulation().but(layout="hirax:256", dish=5.0).model_dump(include={"dish", "frequency_mhz"}) == {
        "dish": 5,
        "frequency_mhz": 600,
    }
    assert [len(load_layout(name).positions) for name in ("chord:64", "chord:512", "hirax:256")] == [64, 512, 256]


def test_the_joint_solve_follows_the_tilt():
    band = {"channels": 64, "bandwidth_mhz": 30.0, "snr": 200.0, "diffuse_peak": 0.0, "faintest_source": 0.5}
    level, tilted = (simulate(**band, tilt_deg=tilt, echo=0.02, flux_error=0.1) for tilt in (0.0, -40.0))
    near = [leakage(calibrated(one, flux_error=0.1, smooth=True)[0], one).near for one in (level, tilted)]
    assert near[1] < 10 * near[0] and near[1] < leakage(calibrated(tilted, flux_error=0.1)[0], tilted).near / 30


def test_an_array_that_resolves_the_sun_still_points():
    truth = simulate(layout="hirax:256", tilt_deg=20.0, solar_hour=10.0, diffuse_peak=0.0, snr=30.0)
    uvcal, quality = calibrated(truth, flux_error=0.1)
    ratio = (uvcal.gain_array / truth.gains).ravel()
    assert np.angle(ratio / ratio.mean()).std() < 0.03 and quality.sky_correlation.min() > 0.9
