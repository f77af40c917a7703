import numpy as np
import pytest

from corrcal.array.noise import antenna_noise, interleaved_differences, radiometer_variance
from corrcal_validation.simulation.instrument import draw_noise


def test_radiometer_equation_by_hand():
    variance = radiometer_variance(
        np.array([[2.0, 8.0, np.nan]]), np.array([0, 0]), np.array([1, 2]), np.array([[4.0, 4]])
    )
    assert variance.tolist() == [[4.0, np.inf]]


@pytest.mark.parametrize(("n_times", "n_channels"), [(2, 32), (1, 32), (2, 1)])
def test_differences_recover_each_antennas_noise_under_a_bright_sky(n_times, n_channels):
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(60, 1)
    level, weight = rng.uniform(1, 4, 60), rng.choice([0.0, 0.5, 1, 4], (n_times, n_channels, len(first)))
    sky = 100 * np.exp(2j * np.pi * np.outer(np.arange(n_channels), rng.uniform(-0.05, 0.05, len(first))))
    vis = sky + draw_noise(rng, weight.shape) * np.sqrt(level[first] * level[second] / np.maximum(weight, 1e-30))
    ratio = antenna_noise(interleaved_differences(vis, weight), first, second, 60) / level
    assert ratio.mean() == pytest.approx(1, abs=0.05)
    assert ratio.std() < 0.25  # a single channel has about 30 differences for each antenna
