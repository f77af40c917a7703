"""Finding a fault gives the same gains as being told of it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import corrcal
from corrcal_validation import band_metrics, simulate
from helpers.observing import rows_of
from helpers.spoiling import Spoiler

pytestmark = [pytest.mark.usefixtures("quiet_libraries"), pytest.mark.parametrize("smooth", [False, True])]


@cache
def night():
    sky = {"faintest_source": 2.0, "diffuse_peak": 0.0, "flux_error": 0.1}
    return simulate(layout="hex:19", channels=64, bandwidth_mhz=24.0, times=2, snr=300.0, echo=0.02, seed=4, **sky)


def assert_as_if_told(uvdata, where, smooth):
    """`where` indexes the spoiled samples. The gains must agree to a fraction of their noise, and leak no more."""
    truth, told = replace(night(), uvdata=uvdata), uvdata.copy()
    told.flag_array[where] = True
    (found, _), (expected, quality) = (
        corrcal.calibrate(data, truth.beam, truth.catalog, flux_error=0.1, smooth=smooth, return_quality=True)
        for data in (uvdata, told)
    )
    np.testing.assert_array_equal(found.flag_array, expected.flag_array)
    solved = ~expected.flag_array
    apart = np.abs(np.log(found.gain_array / expected.gain_array))[solved]
    assert solved.mean() > 0.85 and np.sqrt(np.mean(apart**2)) < 0.3 * np.median(quality.amplitude_error[solved])
    leaked, least = (band_metrics(uvcal, truth)["leakage_far"] for uvcal in (found, expected))
    assert leaked < 1.5 * least


@pytest.mark.parametrize("strength", [1, 100])
def test_interference(strength, smooth):
    channels = [9, 30, 31, 32, 50]
    uvdata = Spoiler(night()).transmitter(strength, channels).uvdata()
    assert_as_if_told(uvdata, np.s_[:, channels], smooth)


def test_dead_antennas(smooth):
    uvdata = Spoiler(night()).dead(3).dead(9).uvdata()
    assert_as_if_told(uvdata, rows_of(uvdata, 3) | rows_of(uvdata, 9), smooth)


def test_outliers(smooth):
    uvdata = night().uvdata.copy()
    is_cross = (uvdata.ant_1_array != uvdata.ant_2_array)[:, None, None]
    where = is_cross & (np.random.default_rng(0).random(uvdata.data_array.shape) < 2e-3)
    uvdata.data_array[where] += 3 * np.median(np.abs(uvdata.data_array))
    assert_as_if_told(uvdata, where, smooth)
