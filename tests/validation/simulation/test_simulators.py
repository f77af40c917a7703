import numpy as np
import pytest

from corrcal import InputError
from corrcal.array.groups import find_groups
from corrcal.sky.beam import Beam
from corrcal_validation.simulation import matvis_engine, site
from corrcal_validation.simulation.antenna_beams import AntennaBeams
from corrcal_validation.simulation.layouts import grid, hexagon, load_layout
from corrcal_validation.simulation.perturbed import PerturbedArray
from corrcal_validation.simulation.skies import draw_sources
from corrcal_validation.simulation.summation import Layer
from helpers.observing import sources
from helpers.plain import direct_sum

POSITIONS = hexagon(7) + np.random.default_rng(0).normal(0, 0.05, (7, 3))


@pytest.fixture(scope="module")
def from_matvis():
    icrs, flux, beams = site.to_icrs(sources().directions), sources().flux[None], AntennaBeams.alike(Beam(14.0))
    return matvis_engine.visibilities(POSITIONS, Layer(icrs, lambda rows: flux[:, rows]), beams, np.array([150e6]))[0]


def assert_close(found, expected, tolerance):
    assert np.abs(found - expected).max() < tolerance * np.abs(expected).mean()


def test_matvis_agrees_with_a_direct_sum(from_matvis):
    assert_close(from_matvis, direct_sum(POSITIONS, sources().directions, sources().flux, 14, 150e6), 1e-8)


def test_the_series_in_position_errors_agrees_with_a_direct_sum():
    groups, sky = find_groups(grid(4, 4, 40)), sources()
    moved = groups.positions + np.random.default_rng(0).normal(0, 0.08, (16, 3)) * [1, 1, 0]
    series = PerturbedArray(groups, sky.directions, sky.flux, 28, 150e6, reach=0.7)
    exact = direct_sum(moved, sky.directions, sky.flux, 28, 150e6)[groups.ant1, groups.ant2]
    assert_close(series.visibilities(moved), exact, 1e-8)


def test_fields_have_the_franzen_counts():
    quiet, average, bright = (draw_sources(np.random.default_rng(0), name) for name in ("quiet", "average", "bright"))
    # Integrals of the published fit over 0.274 sr; the patch has 0.271 sr.
    for found, expected in ((quiet, 7427), (average, 8072)):
        assert len(found) == pytest.approx(0.989 * expected, abs=4 * np.sqrt(expected))
    assert quiet.flux.max() < 1 < average.flux.max() < 100
    assert (bright.flux > 1e3).sum() == 1


def test_a_layout_from_a_spreadsheet(tmp_path):
    path = tmp_path / "layout.csv"
    path.write_text("Name;Number;East (cm);North\r\na;7;0;0\r\nb;3;150,5;0\r\nc;9;0;2\r\nd;1;100;2\r\n", "utf-8-sig")
    layout = load_layout(str(path))
    assert (layout.names, layout.numbers.tolist()) == (list("abcd"), [7, 3, 9, 1])
    np.testing.assert_allclose(layout.positions, [[0, 0, 0], [1.505, 0, 0], [0, 2, 0], [1, 2, 0]])
    path.write_text("east,north\n0,0\n1,\n2,0\n3,0\n")
    with pytest.raises(InputError, match="row 2 lacks a position"):
        load_layout(str(path))


def test_layouts_on_the_earths_axes(tmp_path):
    from pyuvdata import utils

    enu, path = hexagon(7), tmp_path / "layout.csv"
    whole = utils.ECEF_from_ENU(enu, center_loc=site.location())
    about_the_site = whole - whole[3]
    for header, values in (("x,y,z", whole), ("ecef_x,ecef_y,ecef_z", about_the_site)):
        np.savetxt(path, values, delimiter=",", header=header)
        np.testing.assert_allclose(load_layout(str(path)).positions, enu, atol=1e-6)
    np.savetxt(path, about_the_site, delimiter=",", header="x,y,z")
    with pytest.raises(InputError, match="do not lie level"):
        load_layout(str(path))
