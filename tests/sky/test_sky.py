"""The sky model against hand calculations, slow integrals and simulated skies."""

from dataclasses import replace

import numpy as np
import pytest
from pyuvdata import AiryBeam

from corrcal.array.groups import find_groups
from corrcal.array.units import SPEED_OF_LIGHT, jansky_per_kelvin, wavenumber
from corrcal.core.covariance import columns_of
from corrcal.io.sky.beams import load_beams
from corrcal.sky.beam import Beam, hemisphere
from corrcal.sky.expansion import Expansion, needed_terms
from corrcal.sky.field import Field, SkyModel, rank_sources
from corrcal.sky.fringes import fringe_sums, fringes
from corrcal.sky.horizon import Horizon
from corrcal.sky.mapped import mapped_visibilities
from corrcal.sky.sources import Catalog
from corrcal_validation.metrics import overlap
from corrcal_validation.simulation import site
from corrcal_validation.simulation.layouts import grid, hexagon
from corrcal_validation.simulation.skies import draw_diffuse
from helpers.observing import sources
from helpers.plain import direct_sum
from helpers.problems import first_channel

FREQUENCY = 150e6
BAND = np.array([FREQUENCY])


def beam(name="airy:14"):
    return load_beams(name, None, BAND, [-5], None)[0]


def horizon():
    return Horizon(site.TIME, site.location().lon.rad, site.location().lat.rad)


def perturbed(positions, scatter):
    shifts = np.random.default_rng(0).normal(0, scatter, positions.shape) * [1, 1, 0]
    return replace(find_groups(positions), positions=positions + shifts)


def test_fringe_of_an_off_zenith_source_by_hand():
    # Half a wavelength east, towards a source 30° east of the zenith: a quarter of a turn, with the plus sign.
    source = np.array([[0.5, 0.0, np.sqrt(0.75)]])
    np.testing.assert_allclose(fringes(np.array([[0.5, 0, 0]]), source, SPEED_OF_LIGHT), [[1j]], atol=1e-12)


def test_fringes_match_the_exponential():
    rng = np.random.default_rng(0)
    baselines, directions, weights = rng.normal(0, 300, (5, 3)), hemisphere()[0], rng.normal(size=(2, 2560))
    expected = np.exp(1j * wavenumber(FREQUENCY) * baselines @ (directions - [0, 0, 1]).T)
    np.testing.assert_allclose(fringes(baselines, directions, FREQUENCY), expected, atol=1e-10)
    np.testing.assert_allclose(fringe_sums(baselines, directions, FREQUENCY, weights), expected @ weights.T, atol=1e-8)


def test_kelvin_to_jansky():
    assert jansky_per_kelvin(FREQUENCY) == pytest.approx(691.28, abs=0.01)


def test_directions_match_astropy_to_the_uncertainty_of_ut1():
    local = sources().directions
    assert np.abs(horizon().directions(site.to_icrs(local)) - local).max() < np.radians(14 / 3600)


def test_airy_beam_is_pyuvdatas_and_ends_at_the_horizon():
    directions = hemisphere()[0]
    where = {"az_array": np.zeros(len(directions)), "za_array": np.arccos(directions[:, 2]), "freq_array": BAND}
    expected = AiryBeam(diameter=14).power_eval(**where)[0, 0].real
    np.testing.assert_allclose(beam().power(directions, BAND), expected, atol=1e-10)
    assert beam().power(np.array([[0, 0, -1.0]]), BAND) == 0


def test_sources_rank_by_apparent_flux_with_no_cut_in_angle():
    angles = np.radians([0.0, 1.0, 12.0, 72.0])
    directions = np.transpose([np.sin(angles), 0 * angles, np.cos(angles)])
    catalog = Catalog(directions, np.array([0.05, 10.0, 20.0, 5000.0]), np.full(4, FREQUENCY), np.zeros(4))
    order, apparent = rank_sources(catalog, beam(), BAND)
    assert order.tolist() == [1, 3, 2, 0]
    assert (np.diff(apparent) < 0).all()


@pytest.mark.parametrize("name", ["airy:14", "gaussian:6"])
def test_diffuse_modes_match_integration_and_the_harmonic_sum(name):
    groups, (directions, areas) = perturbed(grid(4, 4), 0.03), hemisphere()
    power = beam(name).power(directions, BAND)[0] ** 2 * areas
    expansion = Expansion(groups, needed_terms(groups, FREQUENCY, directions, power, 1e-7))
    modes = expansion.modes(expansion.moments(directions, power), FREQUENCY)
    sky = expansion.covariance(FREQUENCY, np.zeros((0, 3)), np.zeros(0), np.ones(len(groups.sizes)), modes)
    rows = columns_of(sky).diffuse[groups.index == 0]
    for reference in (overlap.by_integration, overlap.by_harmonic_sum):
        expected = reference(groups.offsets[groups.index == 0], beam(name), FREQUENCY)
        assert np.abs(expected - 1).max() > 1e-4
        np.testing.assert_allclose(rows @ rows.conj().T, expected, atol=1e-6)  # ten terms under 1e-7


def test_diffuse_covariance_matches_simulated_skies():
    rng, groups, n_skies = np.random.default_rng(1), perturbed(hexagon(19), 0.1), 40
    vis, expected, from_map = [], [], []
    for _ in range(n_skies):
        diffuse, spectrum = draw_diffuse(rng, 128, radius=np.radians(25))
        matrix = direct_sum(groups.positions, diffuse.directions, diffuse.flux(FREQUENCY), 14.0, FREQUENCY)
        field = Field(SkyModel(diffuse=spectrum, n_modes=3), beam(), horizon(), groups, BAND, 1e-4)
        quiet = Field(
            SkyModel(diffuse=replace(spectrum, power=0 * spectrum.power + 1e-30)), beam(), horizon(), groups, BAND, 1
        )
        variance = field.power[0] - quiet.power[0]  # less the uncatalogued sources, which these skies lack
        vis.append(matrix[groups.ant1, groups.ant2] / np.sqrt(variance)[groups.index])
        expected = first_channel(field).diffuse / np.sqrt(field.power[0])[groups.index, None]
        seen = beam().power(diffuse.directions, BAND)[0]
        from_map.append(diffuse.variance(groups.lengths, FREQUENCY, seen) / 4 / variance)

    resolved = groups.lengths > 20  # the shortest baselines also see the map's mean
    within = np.flatnonzero(resolved[groups.index][1:] & (np.diff(groups.index) == 0))
    vis, error = np.array(vis), 4 / np.sqrt(n_skies * resolved.sum() / 2)
    assert (np.abs(vis[:, within]) ** 2).mean() == pytest.approx(1, abs=error)
    assert np.mean(from_map, axis=0)[resolved].mean() == pytest.approx(1, abs=error)
    # Differences within groups see only the second and third modes.
    differences = (np.abs(np.diff(vis)[:, within]) ** 2).mean()
    modelled = (np.abs(np.diff(expected, axis=0)[within]) ** 2).sum(axis=1).mean()
    assert differences / modelled == pytest.approx(1, abs=error)


def test_source_columns_and_mean_match_a_direct_sum():
    groups, local = perturbed(hexagon(19), 0.05), sources()
    catalog = replace(local, directions=site.to_icrs(local.directions))
    seen = horizon().directions(catalog.directions)
    expected = direct_sum(groups.positions, seen, local.flux, 14.0, FREQUENCY)[groups.ant1, groups.ant2]
    field = Field(SkyModel(catalog, n_sources=len(local), flux_error=0.1), beam(), horizon(), groups, BAND, 1e-6)
    columns = first_channel(field)
    for found in (columns.mean, columns.sources.sum(axis=1) / 0.1):
        np.testing.assert_allclose(found, expected, atol=2e-5 * np.abs(expected).mean())


def test_a_maps_visibilities_between_its_nodes_are_the_direct_sums():
    groups, frequencies = find_groups(hexagon(19)), 140e6 + 1e5 * np.arange(100)
    diffuse, which = draw_diffuse(np.random.default_rng(0), 64)[0], groups.lengths < 45
    found = mapped_visibilities(diffuse, Beam(14.0), Expansion(groups, [(0, 0, 0)]), which, frequencies)
    for channel in (7, 50, 98):
        flux = diffuse.flux(frequencies[channel]) * Beam(14.0).power(diffuse.directions, frequencies[[channel]])[0]
        paths = groups.vectors[which] @ diffuse.directions.T
        direct = np.exp(2j * np.pi * paths * frequencies[channel] / 299792458) @ flux
        np.testing.assert_allclose(found[channel, :, 0], direct, atol=1e-4 * np.abs(direct).max())
