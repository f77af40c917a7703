"""What a release stored opens whole. pin.py records each release."""

import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from pyuvdata import UVCal, UVData

from corrcal import read_quality
from corrcal.io.solutions.gains import read_uvcal
from helpers.commands import corrcal, experiments
from helpers.nights import contents, joined, mark_blocks, n_marked
from release.pin import CALIBRATE, CALIBRATE_FOUR, FOUR_PRODUCTS, NIGHT, NIGHT_OPTIONS

pytestmark = pytest.mark.usefixtures("quiet_libraries")

HERE = Path(__file__).parent
DONE_AGAIN = "unfinished work is done again"
SAME_MINIMUM = 1e-3  # the solver may reach it by another path; these gains' errors are some percent


@pytest.fixture(params=sorted(path.parent.name for path in HERE.glob("*/stored.zip")))
def release(request):
    return HERE / request.param


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    shutil.unpack_archive(release / "stored.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_opens_whole(name):
    quality = read_quality(name)
    with h5py.File(f"{name}.quality.h5") as file:
        for dataset in file.keys() - {"run"}:
            np.testing.assert_array_equal(getattr(quality, dataset), file[dataset][()])
        assert quality.run == json.loads(file["run"][()])


@pytest.mark.parametrize("name", ["gains.calh5", "gains.calfits"])
def test_gains_and_their_quality_open_whole(stored, name):
    assert_opens_whole(name)
    quality, uvcal = read_quality(name), UVCal.from_file(name)
    np.testing.assert_array_equal(uvcal.flag_array, quality.reason != 0)
    corrcal("plot", name)
    corrcal("apply", "data.uvh5", name, "--output", "calibrated.uvh5")
    raw, calibrated = (UVData.from_file(path).get_data(0, 1, "ee") for path in ("data.uvh5", "calibrated.uvh5"))
    gains = uvcal.gain_array[..., 0]
    np.testing.assert_allclose(calibrated, raw / (gains[0] * gains[1].conj()).T, 1e-6)
    assert "finished already" in corrcal(*CALIBRATE, "--output", name, "--resume").stderr


def test_a_killed_run_is_solved_again_and_says_so(stored):
    pieces = sorted((stored / "killed.calh5.partial").glob("time*.npz"))
    assert 0 < len(pieces) < 12
    mark_blocks(pieces[:1])
    assert DONE_AGAIN in corrcal(*CALIBRATE, "--output", "killed.calh5", "--resume").stderr
    assert n_marked("killed.calh5") == 0
    found, expected = read_uvcal("killed.calh5"), read_uvcal("gains.calh5")
    np.testing.assert_array_equal(found.flag_array, expected.flag_array)
    np.testing.assert_allclose(found.gain_array, expected.gain_array, rtol=SAME_MINIMUM)


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.slow
def test_a_sweep_reuses_its_trials_and_would_give_the_same_afresh(stored, again):
    before = {name: pd.read_csv(f"sweep/{name}.csv") for name in ("trials", "summary")}
    experiments("sweep", "sweep.toml", "--output", "sweep", "--workers", 1, *["--overwrite"] * again)
    assert json.loads(Path("sweep/provenance.json").read_text())["n_tasks_reused"] == (0 if again else 4)
    # The releases gave the range of two trials as a 95% interval, which it is not.
    before["summary"] = before["summary"].assign(low=np.nan, high=np.nan)
    for name, table in before.items():
        now = pd.read_csv(f"sweep/{name}.csv")[table.columns]
        if again:  # the path to the minimum depends on the processor's rounding
            now, table = (
                one[one.metric != "n_evaluations"] if name == "summary" else one.drop(columns="n_evaluations")
                for one in (now, table)
            )
        pd.testing.assert_frame_equal(now, table, rtol=1e-3 if again else 1e-12)


@pytest.mark.slow
def test_the_suites_results_are_drawn_and_scored_again(stored):
    before = pd.read_csv("suites/claims.csv").set_index("claim")
    experiments("draw", "all", "--output", "suites")
    assert len({path.parent for path in stored.glob("suites/*/*.png")}) == len(
        list(stored.glob("suites/*/provenance.json"))
    )
    after = pd.read_csv("suites/claims.csv").set_index("claim")
    pd.testing.assert_frame_equal(after.loc[before.index, ["ours", "agrees"]], before[["ours", "agrees"]])


def test_a_suite_carries_on_from_its_trials(stored):
    before = pd.read_csv("suites/appendix/limit.csv")
    n_stored = len(list(stored.glob("suites/appendix/trials/*.npz")))
    experiments("run", "appendix", "--output", "suites")
    assert json.loads(Path("suites/appendix/provenance.json").read_text())["n_tasks_reused"] == n_stored > 0
    pd.testing.assert_frame_equal(pd.read_csv("suites/appendix/limit.csv"), before)


@pytest.mark.parametrize("release", [HERE / "f9c24f4", HERE / "ee0190d"], ids=lambda path: path.name)
@pytest.mark.usefixtures("release")
class TestWhatOnlyLaterReleasesStored:
    @pytest.mark.parametrize(("name", "words"), [("night", []), ("smooth-night", ["--smooth"])])
    def test_a_finished_night_is_applied_and_resumed(self, stored, release, name, words):
        before = contents(stored / name, "*.calh5*")
        assert "Wrote 6 files" in corrcal("apply", *NIGHT, name, "--output", "again/").stdout
        result = corrcal("calibrate", *NIGHT, *NIGHT_OPTIONS, *words, "--output", f"{name}/", "--resume")
        if release.name == "f9c24f4":
            assert "so they are solved again" in result.stderr and len(contents(stored / name, "*.calh5")) == 6
            assert contents(stored / name, "*.earlier") == {f"{key}.earlier": value for key, value in before.items()}
        else:
            assert "6 were finished already" in result.stdout and contents(stored / name, "*.calh5*") == before

    def test_a_night_whose_last_input_changed_is_made_again_and_an_edited_file_is_kept(self, stored):
        before = joined(stored / "night")
        with h5py.File(NIGHT[-1], "r+") as file:
            file["Data/visdata"][...] *= 1.21
        with h5py.File("night/zen.2.calh5", "r+") as file:
            file["Data/flags"][0] = True
        assert "zen.2.calh5.changed" in corrcal("calibrate", *NIGHT, *NIGHT_OPTIONS, "-o", "night/", "--resume").stderr
        ratio = (joined(stored / "night")[0] / before[0]).mean(axis=(0, 1, 3), where=~before[1])
        np.testing.assert_allclose(ratio, [1, 1, 1, 1, 1, 1.1], rtol=1e-3)

    def test_a_killed_night_is_solved_again_and_says_so(self, stored):
        blocks = list(stored.glob("killed-night/night.partial/**/time*.npz"))
        mark_blocks(blocks)
        assert DONE_AGAIN in corrcal("calibrate", *NIGHT, *NIGHT_OPTIONS, "-o", "killed-night/", "--resume").stderr
        assert not any(n_marked(f"killed-night/zen.{number}.calh5") for number in (1, 2))
        gains, flags = joined(stored / "killed-night")
        expected_gains, expected_flags = joined(stored / "night")
        np.testing.assert_array_equal(flags, expected_flags)
        np.testing.assert_allclose(gains, expected_gains, rtol=SAME_MINIMUM)
        assert not (stored / "killed-night/night.partial").exists()

    def test_calibrated_data_are_kept_unless_their_gains_are_newer(self, stored, release):
        for name in NIGHT[:2]:
            os.utime(f"calibrated/{name}", (2e9, 2e9))
        os.utime("night/zen.1.calh5", (3e9, 3e9))
        words = "apply", *NIGHT[:2], "night", "--output", "calibrated/", "--resume"
        if release.name != "f9c24f4":  # later releases record their sources, and so are not misled by dates
            assert "Wrote 0 files" in corrcal(*words).stdout
            return
        assert "zen.1.uvh5 exists already" in corrcal(*words, status=3).stdout
        assert "Wrote 1 file to" in corrcal(*words, "--overwrite").stdout
        assert Path("calibrated/zen.0.uvh5").stat().st_mtime == 2e9

    def test_smooth_gains_and_those_for_draco_stay_finished(self, stored):
        assert read_quality("smooth.calh5").reflection_delay.shape[0] == 7
        assert "finished already" in corrcal(*CALIBRATE, "--smooth", "--output", "smooth.calh5", "--resume").stderr
        words = "calibrate", "chord.h5", "--beam", "airy:6", "--output", "chord.calh5", "--resume"
        assert "finished already" in corrcal(*words).stderr

    def test_a_bands_sweep_reuses_its_trials(self, stored):
        before = pd.read_csv("band-sweep/trials.csv")
        experiments("sweep", "band-sweep.toml", "--output", "band-sweep", "--workers", 1)
        assert json.loads(Path("band-sweep/provenance.json").read_text())["n_tasks_reused"] == 2
        pd.testing.assert_frame_equal(pd.read_csv("band-sweep/trials.csv")[before.columns], before)


@pytest.mark.parametrize("release", [HERE / "ee0190d"], ids=lambda path: path.name)
@pytest.mark.parametrize("name", FOUR_PRODUCTS)
def test_four_products_open_whole_and_calibrate_as_they_did(stored, release, name):
    assert_opens_whole(f"{name}.calh5")
    corrcal("plot", f"{name}.calh5")
    corrcal("apply", "four.uvh5", f"{name}.calh5", "--output", "again.uvh5")
    then, now = (UVData.from_file(path) for path in (f"{name}.uvh5", "again.uvh5"))
    assert not then.flag_array[..., 2:].all()
    np.testing.assert_array_equal(now.flag_array, then.flag_array)
    np.testing.assert_allclose(now.data_array[~now.flag_array], then.data_array[~now.flag_array], rtol=1e-5)
    assert "finished already" in corrcal(*CALIBRATE_FOUR, f"--{name}", "-o", f"{name}.calh5", "--resume").stderr
