import numpy as np
import pytest

from corrcal.array.groups import find_groups
from corrcal_validation.metrics.alignment import align, dirty_image
from corrcal_validation.metrics.statistics import calibrated_dof, median_interval, redundant_dof
from corrcal_validation.simulation.instrument import draw_gains
from corrcal_validation.simulation.layouts import hexagon
from helpers.plain import direct_sum


def test_a_pointing_error_is_the_shift_of_a_source_in_an_image():
    groups, offsets = find_groups(hexagon(37)), np.linspace(-0.05, 0.05, 201)
    truth = draw_gains(np.random.default_rng(0), 37)
    solved = 1.3 * truth * np.exp(1j * (groups.positions @ [0.09, -0.04, 0] + 2))  # wraps on long baselines
    ratio = truth / solved
    image = dirty_image(ratio[groups.ant1] * ratio[groups.ant2].conj(), groups.baselines, 150e6, offsets)
    north, east = np.unravel_index(image.argmax(), image.shape)
    aligned = align(solved, truth, groups, 150e6)
    np.testing.assert_allclose(aligned.pointing, offsets[[east, north]], atol=5e-4)
    np.testing.assert_allclose(aligned.gains, truth, 1e-10)
    assert aligned.scale == pytest.approx(1.3)


def test_the_image_puts_a_source_where_it_is():
    groups, offsets = find_groups(hexagon(37)), np.linspace(-0.05, 0.05, 11)
    vis = direct_sum(groups.positions, np.array([[0.03, -0.01, 0.9995]]), np.ones(1), 14, 150e6)
    image = dirty_image(vis[groups.ant1, groups.ant2], groups.baselines, 150e6, offsets)
    assert np.unravel_index(image.argmax(), image.shape) == (4, 8)


def test_degrees_of_freedom_of_the_papers_hexagon():
    groups = find_groups(hexagon(19))
    assert (calibrated_dof(groups), redundant_dof(groups)) == (309, 248)


def test_the_medians_interval_covers_it():
    low, high = np.transpose([median_interval(row) for row in np.random.default_rng(0).normal(size=(1000, 40))])
    assert 0.93 < np.mean((low < 0) & (high > 0)) < 0.99


def test_five_values_have_no_95_percent_interval():
    assert np.isnan(median_interval(np.arange(5.0))).all() and median_interval(np.arange(6.0)) == (0, 5)
