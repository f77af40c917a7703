"""Deep data of a whole sky, from healthy dishes that are not quite alike or not quite in their places."""

from functools import cache

import numpy as np
import pytest

import corrcal
from corrcal_validation import band_metrics, simulate

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet_libraries")]


@cache
def observed(**settings):
    band = {"layout": "hex:19", "frequency_mhz": 130.0, "bandwidth_mhz": 24.0, "channels": 48, "snr": 2000.0}
    return simulate(sky="whole", catalog_depth=1.0, seed=11, **band | settings)


def metrics(truth, **options):
    return band_metrics(corrcal.calibrate(truth.uvdata, truth.beam, truth.catalog, flux_error=0.1, **options), truth)


def test_surveyed_positions_cut_the_errors_and_leave_the_flux_scale_alone():
    truth = observed(position_error=0.02)
    default, one_mode = metrics(truth), metrics(truth, n_modes=1, antenna_threshold=np.inf)
    assert default["amplitude_error"] < one_mode["amplitude_error"] / 4
    assert default["flux_scale"] == pytest.approx(one_mode["flux_scale"], abs=0.01)
    assert default["flux_scale"] == pytest.approx(1, abs=0.1) and default["flagged"] < 0.005
    assert default["leakage_near"] < 5 * one_mode["leakage_near"]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    "fault",
    [{"position_error": 0.02}, {"unsurveyed_position_error": 0.01}, {"beam_width_scatter": 0.03}, {"coupling": 0.5}],
    ids=lambda fault: next(iter(fault)),
)
def test_healthy_dishes_stay_unflagged(fault, smooth):
    found = metrics(observed(**fault), smooth=smooth)
    assert found["flagged"] < 0.005 and found["flux_scale"] == pytest.approx(1, abs=0.1)


def test_a_low_band_where_diffuse_emission_outshines_the_catalogue_is_no_mismatch():
    truth = observed(layout="grid:5x5", frequency_mhz=50.0, bandwidth_mhz=100.0, snr=170.0)
    uvcal = corrcal.calibrate(truth.uvdata, truth.beam, truth.catalog, flux_error=0.1)
    assert uvcal.flag_array[:, uvcal.freq_array < 65e6].mean() < 0.1
