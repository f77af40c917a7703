import numpy as np
import pytest
from scipy.special import j1

from corrcal.sky.airy import airy_power


@pytest.mark.parametrize("diameter", [6.0, 14.0, 500.0])
def test_it_is_the_bessel_function_within_the_table_and_beyond_it(diameter):
    sines = np.random.default_rng(0).uniform(size=20_000)
    wavenumbers = np.array([1.0, 3.1, 31.4])
    x = np.outer(wavenumbers, sines * diameter / 2)
    voltage = np.sqrt(airy_power(diameter, wavenumbers, sines))
    np.testing.assert_allclose(voltage, np.abs(2 * j1(x) / x), rtol=0, atol=1e-10)


def test_it_is_one_on_the_axis_and_keeps_a_nan():
    np.testing.assert_array_equal(airy_power(14.0, np.array([3.0]), np.array([0.0, np.nan])), [[1.0, np.nan]])
