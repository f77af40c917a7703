"""Feeds and inputs that are plugged into each other's places."""

import warnings

import numpy as np
import pytest

from corrcal import CalibrationWarning
from corrcal.records.reasons import Reason
from helpers.observing import assert_recovered, calibrated, rows_of, simulate

pytestmark = pytest.mark.usefixtures("quiet_libraries")
LEAKAGE = 0.1  # of the parallel hands appears in the cross-hands


def four_products(crossed=None):
    """An antenna whose feeds are exchanged has xx in yx, and so on."""
    truth = simulate(n_times=2, polarizations=(-5, -6, -7, -8))
    uvdata = truth.uvdata
    gains = truth.gains[:, :, 0, :2]
    first, second = gains[uvdata.ant_1_array], gains[uvdata.ant_2_array].conj()
    sky = uvdata.data_array[..., 2:] / (
        truth.gains[uvdata.ant_1_array, :, 0, 2:] * truth.gains[uvdata.ant_2_array, :, 0, 2:].conj()
    )
    uvdata.data_array[..., 2:] = LEAKAGE * sky * first * second[..., ::-1]
    for end, order in ((uvdata.ant_1_array, [3, 2, 1, 0]), (uvdata.ant_2_array, [2, 3, 0, 1])):
        rows = (end == crossed) & rows_of(uvdata, crossed)
        uvdata.data_array[rows] = uvdata.data_array[rows][..., order]
    return truth


def warnings_of(truth, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        uvcal, quality = calibrated(truth, **options)
    return uvcal, quality, " ".join(quality.run["warnings"])


def test_a_cross_wired_antenna_is_found_from_its_cross_hands():
    assert not calibrated(four_products())[1].reason.any()
    _, quality, said = warnings_of(four_products(7))
    assert (quality.reason[7] == Reason.CROSS_WIRED).all() and np.count_nonzero(quality.reason) == quality.reason[
        7
    ].size
    assert "antenna 7, so its two feeds are exchanged" in said
    assert Reason.CROSS_WIRED not in warnings_of(four_products(7), keep="cross-wired")[1].reason


def test_strong_cross_hands_everywhere_blame_no_antenna():
    truth = four_products()
    truth.uvdata.data_array[..., 2:] *= 3 / LEAKAGE
    assert not calibrated(truth)[1].reason.any()


def test_without_cross_hands_its_gain_is_called_absurd(truth):
    assert "far too small" not in warnings_of(truth)[2]
    truth.uvdata.data_array[rows_of(truth.uvdata, 7)] *= 0.2
    assert "the gains of antenna 7 are far too small" in warnings_of(truth)[2]


@pytest.mark.parametrize("pair", [(2, 13), (0, 1), (9, 18)])
def test_exchanged_inputs_are_named(truth, pair):
    numbers = np.arange(19)
    numbers[list(pair)] = pair[::-1]
    uvdata = truth.uvdata
    uvdata.ant_1_array, uvdata.ant_2_array = numbers[uvdata.ant_1_array], numbers[uvdata.ant_2_array]
    uvdata.baseline_array = uvdata.antnums_to_baseline(uvdata.ant_1_array, uvdata.ant_2_array)
    uvcal, _, said = warnings_of(truth)
    assert f"the inputs of antennas {pair[0]} and {pair[1]} are probably exchanged" in said
    assert uvcal.flag_array[list(pair)].all()
    assert_recovered(uvcal, truth, np.setdiff1d(numbers, pair), gain_error=0.03)


def test_two_faulty_antennas_are_not_called_exchanged(truth):
    rng = np.random.default_rng(0)
    for antenna in (2, 13):
        rows = rows_of(truth.uvdata, antenna)
        truth.uvdata.data_array[rows] *= np.exp(1j * rng.normal(size=(rows.sum(), 1, 1)))
    uvcal, _, said = warnings_of(truth)
    assert uvcal.flag_array[[2, 13]].all() and "probably exchanged" not in said


@pytest.mark.hera
def test_the_real_phase_two_array():
    from hera_qm.data import DATA_PATH

    import corrcal

    path = f"{DATA_PATH}/zen.2459122.49827.sum.downselected.uvh5"
    with pytest.warns(CalibrationWarning, match="antennas 51 and 87, so"):
        quality = corrcal.calibrate(path, "airy:12", channels="140:190", return_quality=True)[1]
    assert quality.antenna_numbers[(quality.reason == Reason.CROSS_WIRED).any(axis=(1, 2, 3))].tolist() == [51, 87]
