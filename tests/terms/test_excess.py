"""A high χ² is given its cause."""

import pytest

import corrcal
from corrcal_validation import Simulation, simulate
from helpers import commands

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet_libraries")]
BASE = Simulation(
    layout="hex:19",
    channels=80,
    bandwidth_mhz=25.0,
    times=2,
    snr=200.0,
    flag_fraction=0.08,
    faintest_source=0.5,
    seed=5,
)


def cause(truth, **options):
    quality = corrcal.calibrate(truth.uvdata, truth.beam, return_quality=True, **options)[1]
    return " ".join(text for text in quality.run["warnings"] if "its excess" in text)


@pytest.mark.hera
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"beam_width_scatter": 0.02, "beam_pointing_scatter_deg": 0.2}, "within the horizon, which suggests unequal"),
        ({"unsurveyed_position_error": 0.04}, "errors in the positions: --dishes"),
        ({"coupling": 0.6}, "mutual coupling: --coupling"),
        ({"coupling": 0.3, "coupling_ringing_ns": 25.0, "coupling_scatter": 0.3}, "mutual coupling: --coupling"),
        ({"crosstalk": 1e-3}, "long delays, which suggests crosstalk"),
    ],
)
def test_each_fault_is_named(fault, words):
    said = cause(simulate(BASE, **fault))
    assert words in said and said.count("suggests") == 1


def test_the_noise_a_few_antennas_and_a_narrow_band():
    truth = simulate(BASE)
    uvdata = truth.uvdata
    assert not cause(truth)
    uvdata.nsample_array *= 1.7
    assert "--noise differences. All the antennas" in cause(truth)
    assert "no cause that these data can show" in cause(truth, channels="0:8")
    is_touched = ((uvdata.ant_1_array == 4) ^ (uvdata.ant_2_array == 4))[:, None, None]
    uvdata.data_array *= 1 + 0.03 * is_touched * (-1) ** (uvdata.ant_1_array + uvdata.ant_2_array)[:, None, None]
    assert "greatest in antenna 4," in cause(truth, antenna_threshold=float("inf"))


def test_a_wide_band_without_smooth_is_told_of_it(tmp_path):
    simulate(BASE, layout="hex:7", times=1).uvdata.write_uvh5(tmp_path / "data.uvh5", fix_autos=True)
    words = "calibrate", tmp_path / "data.uvh5", "--output", tmp_path / "gains.calh5", "--overwrite"
    told = [
        "add --smooth" in commands.corrcal(*words, *more).stdout for more in ([], ["--smooth"], ["--channels", "0:8"])
    ]
    assert told == [True, False, False]
