"""The steady part of the gains."""

import numpy as np
import pytest

from corrcal.terms.smooth.autos import no_echoes
from corrcal.terms.smooth.grid import Grid
from corrcal.terms.smooth.modes import modes
from corrcal.terms.smooth.steady import Measurement, late_is_positive, odds_of_positive_delays


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(4))
def test_flags_of_single_antennas_have_no_say_in_the_sign_of_delay(sign, seed):
    rng, grid, n = np.random.default_rng(seed), Grid(np.arange(96), 0.4e6), 12
    cables = 1e-3 * np.exp(2j * np.pi * np.outer(rng.uniform(300e-9, 900e-9, n), grid.offsets))
    # The cables' own delays give phases of tens of radians, far above those of the reflections.
    logs = cables.real + 1j * sign * cables.imag + 2j * np.pi * np.outer(rng.normal(0, 100e-9, n), grid.offsets)
    logs[rng.random(logs.shape) < 0.1] = np.nan
    errors, variance = np.full((n + 3, len(grid.delays)), 1e-6), np.zeros((n + 3, 96))
    measured = Measurement(logs, errors, variance, modes(rng.normal(size=(n, 3)), np.ones(n, bool)))
    assert late_is_positive(odds_of_positive_delays(grid, measured, no_echoes(grid, n)._replace(cables=cables))) == (
        sign > 0
    )
