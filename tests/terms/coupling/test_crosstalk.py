"""Crosstalk by itself, against hera_sim's model of a leak through the air."""

import numpy as np
import pytest

from corrcal.terms.coupling.crosstalk import find_crosstalk
from corrcal.terms.horizon import BeyondHorizon

FREQUENCIES = 130e6 + 2.5e5 * np.arange(160)
OFFSETS = FREQUENCIES - FREQUENCIES.mean()
LENGTHS = 15.0 * np.arange(1, 7)
AUTOS = np.full((len(FREQUENCIES), 4, len(LENGTHS)), 1e6)  # in units of the noise


def found_in(leak):
    rng = np.random.default_rng(0)
    noise = (rng.normal(size=AUTOS.shape) + 1j * rng.normal(size=AUTOS.shape)) / np.sqrt(2)
    vis = 1e3 + noise + leak[:, None] * AUTOS
    horizon = BeyondHorizon(FREQUENCIES, LENGTHS, vis, np.ones(AUTOS.shape))
    return find_crosstalk(OFFSETS, LENGTHS, vis, AUTOS, horizon).in_baselines(OFFSETS, len(LENGTHS))


@pytest.mark.hera
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_a_leak_with_twenty_echoes(seed):
    from hera_sim.sigchain import OverAirCrossCoupling

    positions = {antenna: np.array([15.0 * antenna, 0, 0]) for antenna in range(7)}
    model = OverAirCrossCoupling(
        [120.0, -60, 0], dict.fromkeys(positions, 750.0), max_delay=1800.0, rng=np.random.default_rng(seed)
    )
    ones = np.ones((1, len(FREQUENCIES)))
    leak = np.transpose([model(FREQUENCIES / 1e9, (0, other), positions, ones, ones)[0] for other in range(1, 7)])
    window = np.hanning(len(FREQUENCIES))[:, None]
    assert np.linalg.norm(window * (found_in(leak) - leak)) ** 2 < 1e-3 * np.linalg.norm(window * leak) ** 2


def test_it_finds_none_in_noise():
    assert not found_in(np.zeros((len(FREQUENCIES), len(LENGTHS)))).any()
