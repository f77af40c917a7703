import numpy as np
import pytest

from corrcal import InputError
from corrcal.array.degeneracies import degeneracies
from corrcal.array.groups import find_groups
from corrcal_validation.simulation.layouts import grid, hexagon, load_layout


def members(groups):
    pairs = np.sort([groups.ant1, groups.ant2], axis=0).T.tolist()
    return {frozenset(map(tuple, pairs[a:b])) for a, b in zip(groups.edges, groups.edges[1:], strict=False)}


@pytest.mark.parametrize(("positions", "count"), [(hexagon(19), 30), (hexagon(331), 630), (grid(8, 8), 112)])
def test_lattices_have_their_known_number_of_groups(positions, count):
    groups = find_groups(positions)
    assert len(groups.sizes) == count
    assert np.abs(groups.offsets).max() < 1e-9
    assert sorted(groups.order) == list(range(len(positions) * (len(positions) - 1) // 2))


def test_reversed_baselines_are_turned_and_marked():
    rng, positions = np.random.default_rng(0), hexagon(19)
    first, second = rng.permuted(rng.permutation(np.transpose(np.triu_indices(19, 1))), axis=1).T
    groups = find_groups(positions, first, second)
    given = (positions[second] - positions[first])[groups.order]
    np.testing.assert_allclose(
        np.where(groups.flipped[:, None], -given, given), groups.vectors[groups.index], atol=1e-9
    )
    assert members(groups) == members(find_groups(positions))


@pytest.mark.parametrize("scatter", [1e-10, 0.02, 0.08])
@pytest.mark.parametrize("slope", [0.0, 0.03])
def test_scatter_and_a_sloping_site_split_no_group(scatter, slope):
    ideal = grid(8, 8)
    positions = ideal + np.random.default_rng(1).normal(0, scatter, ideal.shape) + slope * ideal[:, [2, 2, 0]]
    assert members(find_groups(positions)) == members(find_groups(ideal))


def test_random_positions_have_almost_no_redundancy():
    positions = np.random.default_rng(2).uniform(0, 1000, (40, 3)) * [1, 1, 0]
    assert len(find_groups(positions).sizes) > 0.98 * 780


def test_hera_350_with_its_split_core_and_outriggers():
    groups = find_groups(load_layout("hera350").positions)
    assert len(groups.ant1) == 61075
    assert np.hypot(*groups.offsets.T[:2]).max() < 0.5
    assert len(np.unique(np.rint(groups.vectors[:, :2]), axis=0)) == len(groups.sizes) < 7000


@pytest.mark.parametrize(
    ("positions", "n_phases"),
    [(hexagon(19), 3), (grid(6, 1), 2), (np.vstack([hexagon(7), np.add(hexagon(7), [100, 3, 0])]), 4)],
)
def test_degeneracies_come_from_the_layout(positions, n_phases):
    assert [len(rows) for rows in degeneracies(find_groups(positions))] == [1, n_phases]


def test_antennas_on_one_spot_are_refused():
    with pytest.raises(InputError, match="same position"):
        find_groups(np.zeros((5, 3)))
