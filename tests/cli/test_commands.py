import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from pyuvdata import UVCal, UVData
from pyuvdata.utils import uvcalibrate

import corrcal as package
from corrcal.io.offline import offline
from corrcal.io.quality import read_quality
from corrcal.io.solutions.gains import read_uvcal
from helpers.commands import corrcal, experiments, refusal, save
from helpers.observing import assert_same_gains, errors, simulate, simulated, tidy_result


@pytest.mark.parametrize("suffix", ["calh5", "calfits"])
def test_calibrate_writes_what_python_returns(inputs, tmp_path, suffix):
    output = tmp_path / f"gains.{suffix}"
    result = corrcal("calibrate", *inputs, "--output", output, "--beam", "airy:14")
    assert "Solved 64 of 64" in result.stdout and "χ²/DoF" in result.stdout
    assert result.stderr == ""
    assert sorted(path.name for path in tmp_path.iterdir()) == [output.name, f"{output.name}.quality.h5"]
    with offline():
        uvcal = UVCal.from_file(output)
    assert_same_gains(uvcal)
    np.testing.assert_allclose(uvcal.total_quality_array, read_quality(output).chi2, 1e-6)
    np.testing.assert_allclose(uvcal.quality_array, tidy_result()[1].antenna_chi2, 1e-2)
    assert all(words in uvcal.history for words in (package.__version__, "Command: corrcal", "airy:14"))


@pytest.mark.hera
def test_hera_cal_reads_calfits(inputs, tmp_path):
    from hera_cal.io import HERACal

    corrcal("calibrate", *inputs, "--output", tmp_path / "gains.calfits")
    with offline():
        gains, flags, *_ = HERACal(str(tmp_path / "gains.calfits")).read()
    np.testing.assert_allclose(gains[4, "Jnn"], tidy_result()[0].gain_array[4, :, :, 1].T, 1e-4)
    assert not flags[4, "Jnn"].any()


def test_apply_matches_uvcalibrate_and_flags_the_cross_hands(inputs, gains, tmp_path):
    with offline():
        parallel = simulated().uvdata
        crosses = parallel.copy()
        crosses.polarization_array = np.array([-7, -8])
        (parallel + crosses).write_uvh5(tmp_path / "four.uvh5")
        uvcalibrate(parallel, read_uvcal(gains))
    result = corrcal("apply", tmp_path / "four.uvh5", gains, "--output", tmp_path / "out.uvh5")
    assert "phase between feeds is unknown" in result.stderr
    with offline():
        found = UVData.from_file(tmp_path / "out.uvh5")
    np.testing.assert_allclose(found.data_array[..., :2], parallel.data_array, 1e-9)
    assert found.flag_array.mean(axis=(0, 1)).tolist() == [0, 0, 1, 1]
    assert found.vis_units == "Jy"


def test_apply_from_python_gives_what_the_command_writes_and_leaves_its_input(truth, inputs, gains, tmp_path):
    corrcal("apply", inputs[0], gains, "--output", tmp_path / "out.uvh5")
    calibrated = package.apply(truth.uvdata, read_uvcal(gains))
    with offline():
        written = UVData.from_file(tmp_path / "out.uvh5")
        assert truth.uvdata == simulated().uvdata
        calibrated.check()
    np.testing.assert_allclose(calibrated.data_array, written.data_array, 1e-12)
    assert (calibrated.vis_units, calibrated.pol_convention) == ("Jy", "sum")


def test_a_list_that_is_given_twice_is_joined(inputs, tmp_path):
    output = tmp_path / "gains.calh5"
    corrcal("calibrate", *inputs, "--exclude-antennas", 0, "--exclude-antennas=6", "--channels", 0, "-o", output)
    assert np.flatnonzero(read_uvcal(output).flag_array.any(axis=(1, 2, 3))).tolist() == [0, 6]


@pytest.mark.parametrize("suffix", ["calh5", "calfits"])
def test_names_beyond_ascii_are_calibrated_and_applied(inputs, tmp_path, suffix):
    data = shutil.copy(inputs[0], tmp_path)
    names = [f"récepteur {number}" for number in range(19)]
    with h5py.File(data, "r+") as file:
        del file["Header/antenna_names"], file["Header/telescope_name"]
        file["Header/antenna_names"] = np.array([name.encode() for name in names])
        file["Header/telescope_name"] = np.bytes_("Nançay".encode())
    corrcal("calibrate", data, *inputs[1:], "--output", tmp_path / f"gains.{suffix}")
    assert_same_gains(read_uvcal(tmp_path / f"gains.{suffix}"))
    corrcal("apply", data, tmp_path / f"gains.{suffix}", "--output", tmp_path / "out.uvh5")
    with offline():
        written = UVData.from_file(tmp_path / "out.uvh5")
    assert list(written.telescope.antenna_names) == names and not written.flag_array.any()


class TestRefusals:
    @pytest.mark.parametrize(
        ("words", "message"),
        [
            (["--beam", "airy:14", "--beam=airy:12"], "--beam takes one value"),
            (["--catalog-as", "frequency=1MHz", "--catalog-as", "frequency=2MHz"], "gives frequency as both"),
            (["-oother.calh5"], "--output takes one value"),
            (["--max-evaluations", "9" * 20], "--max-evaluations cannot be"),
            (["--beam", "airy:1e99"], "diameter is in metres"),
        ],
    )
    def test_values_that_cannot_be_meant(self, inputs, tmp_path, words, message):
        assert message in refusal(corrcal, "calibrate", *inputs, "--output", tmp_path / "gains.calh5", *words)

    def test_a_name_cannot_command_the_terminal(self, tmp_path):
        message = refusal(corrcal, "inspect", tmp_path / "junk\x1b[2J.uvh5")
        assert "junk\\x1b[2J.uvh5" in message

    def test_an_existing_output_stays(self, inputs, tmp_path):
        output = tmp_path / "gains.calh5"
        output.write_text("precious")
        for extra in ([], ["--resume"]):
            assert "--overwrite" in refusal(corrcal, "calibrate", *inputs, "--output", output, *extra)
            assert output.read_text() == "precious"
        corrcal("calibrate", *inputs, "--output", output, "--overwrite")
        assert_same_gains(read_uvcal(output))

    @pytest.mark.parametrize(("name", "message"), [("absent/gains.calh5", "does not exist"), ("gains.txt", ".calh5")])
    def test_a_bad_output(self, inputs, tmp_path, name, message):
        assert message in refusal(corrcal, "calibrate", *inputs, "--output", tmp_path / name)
        assert not any(tmp_path.iterdir())

    def test_a_truncated_file(self, inputs, tmp_path):
        (tmp_path / "cut.uvh5").write_bytes(inputs[0].read_bytes()[:50_000])
        words = "calibrate", tmp_path / "cut.uvh5", "--output", tmp_path / "gains.calh5"
        assert "cut.uvh5, which may be damaged" in refusal(corrcal, *words)
        with pytest.raises(package.InputError):
            corrcal(*words, "--traceback")

    def test_what_calfits_cannot_hold(self, inputs, tmp_path):
        message = refusal(corrcal, "calibrate", *inputs, "--output", tmp_path / "g.calfits", "--channels", "0,1,5")
        assert "unevenly spaced channels" in message and ".calh5" in message

    def test_gains_of_another_band(self, gains, tmp_path):
        other = save(simulate(frequencies=np.array([120e6])), tmp_path)[0]
        assert "no frequencies in common" in refusal(corrcal, "apply", other, gains, "--output", tmp_path / "out.uvh5")


@pytest.mark.hera
def test_an_observation_from_hera_sim_calibrates_to_its_truth(tmp_path):
    rows = "".join(f"dish{i},{14.6 * (i % 4)},{14.6 * (i // 4)},{50 - 3 * i}\n" for i in range(16))
    (tmp_path / "layout.csv").write_text("name,east,north,number\n" + rows)
    words = "--layout", tmp_path / "layout.csv", "--channels", 8, "--field", "bright", "--interference", 0.15
    experiments("simulate", "--output", tmp_path / "sim.uvh5", *words)
    corrcal("calibrate", tmp_path / "sim.uvh5", "--catalog", tmp_path / "sim.catalog.csv", "-o", tmp_path / "g.calh5")
    uvcal = read_uvcal(tmp_path / "g.calh5")
    assert uvcal.flag_array.mean() < 0.4
    assert np.median(errors(uvcal, read_uvcal(tmp_path / "sim.truth.calh5").gain_array)[0]) < 0.025
    assert np.nanmedian(read_quality(tmp_path / "g.calh5").chi2) == pytest.approx(1, abs=0.2)


def in_a_new_interpreter(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True).stdout


def test_imports_and_help_are_light():
    code = "import sys, corrcal, corrcal.cli.main, corrcal_experiments.cli; print(*sys.modules)"
    assert not {"numpy", "numba", "astropy", "pyuvdata"} & set(in_a_new_interpreter(code).split())


def test_it_opens_no_socket_and_leaves_astropys_settings_alone(inputs, tmp_path):
    code = """
import sys, corrcal
from astropy.utils import data, iers
from corrcal.io.solutions.gains import write_uvcal
from pathlib import Path

def forbid(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        print(event)
        raise OSError("offline")

sys.addaudithook(forbid)
write_uvcal(corrcal.calibrate(sys.argv[1], channels=0), Path(sys.argv[2]))
corrcal.calibrate(sys.argv[1], channels=0, initial_gains=sys.argv[2])
print(data.conf.allow_internet, iers.conf.auto_download, iers.conf.auto_max_age)
"""
    assert in_a_new_interpreter(code, inputs[0], tmp_path / "gains.calfits") == "True True 30.0\n"
