"""Every method takes the same arguments, and returns gains that pyuvdata applies."""

import numpy as np
import pytest
from pyuvdata.utils import uvcalibrate

from corrcal_validation.methods import hera, ours, sky_based
from helpers.observing import simulated


@pytest.mark.parametrize(
    "method",
    [ours.with_options(flux_error=0.02), sky_based.calibrate, pytest.param(hera.calibrate, marks=pytest.mark.hera)],
)
def test_a_method_recovers_the_sky_and_leaves_the_data_alone(method, truth, quiet_libraries):
    uvcal = method(truth.uvdata, truth.catalog, "airy:14")
    assert truth.uvdata == simulated().uvdata
    assert not uvcal.flag_array.any()
    calibrated, (first, second) = uvcalibrate(truth.uvdata, uvcal, inplace=False), np.triu_indices(19, 1)
    found = calibrated.data_array[calibrated.ant_1_array != calibrated.ant_2_array].reshape(2, 171, 16, 2)
    expected = truth.true_vis[:, :, first, second].transpose(0, 2, 1)[..., None]
    assert np.abs(found - expected).mean() < 0.05 * np.abs(expected).mean()  # the noise alone gives 0.03
