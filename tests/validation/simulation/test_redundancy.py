import numpy as np
import pytest

from corrcal_validation import Simulation, simulate
from corrcal_validation.simulation import redundancy, scene
from corrcal_validation.simulation.layouts import load_layout


@pytest.mark.parametrize(("layout", "most"), [("hex:127", 42), ("grid:9x8", 30), ("hera350", 350)])
def test_a_few_antennas_have_every_baseline(layout, most):
    positions = load_layout(layout).positions
    cover = redundancy.cover_of(positions)
    chosen = positions[cover.antennas]
    assert len(chosen) <= most
    np.testing.assert_allclose(chosen[cover.second] - chosen[cover.first], positions - positions[:, None], atol=1e-6)


@pytest.mark.parametrize("changes", [{}, {"products": 4, "polarized_fraction": 0.1}])
def test_they_give_the_visibilities_of_all(changes, monkeypatch):
    settings = Simulation(layout="hex:19", channels=3, faintest_source=2.0, diffuse_peak=0.0, **changes)
    from_the_rim = simulate(settings).sky
    monkeypatch.setattr(scene, "cover_of", lambda positions: redundancy.everyone(len(positions)))
    np.testing.assert_allclose(from_the_rim, simulate(settings).sky, atol=1e-5 * np.abs(from_the_rim).max())
