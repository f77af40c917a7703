"""A command replaces or deletes only what it can show to be its own, and leaves nothing mixed or stale unsaid."""

import logging
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from pyuvdata import UVData

from corrcal.io.solutions.gains import read_uvcal
from corrcal.support.locks import locked
from helpers.commands import corrcal, experiments, refusal
from helpers.nights import contents, joined, night

pytestmark = pytest.mark.usefixtures("quiet_libraries")


@pytest.fixture
def copies(files, tmp_path):
    return [Path(shutil.copy(path, tmp_path)) for path in files[:3]]


@pytest.fixture
def folder(copies, tmp_path):
    night(copies, tmp_path / "gains")
    return tmp_path / "gains"


@contextmanager
def after_the_stage(name, action):
    """Do something in the middle of a run with --verbose, when it first logs this stage."""
    pending = [action]

    class Listener(logging.Handler):
        def emit(self, record):
            if pending and record.getMessage().startswith(name):
                pending.pop()()

    logging.getLogger("corrcal").addHandler(listener := Listener())
    try:
        yield
    finally:
        logging.getLogger("corrcal").removeHandler(listener)
    assert not pending


def interrupt():
    raise KeyboardInterrupt


def double(path):
    with h5py.File(path, "r+") as file:
        file["Data/visdata"][...] *= 2


class TestChangedInputs:
    @pytest.mark.parametrize("stage", ["Reading", "Solving"])
    def test_one_that_is_rewritten_during_a_run_to_a_file(self, copies, tmp_path, stage):
        with after_the_stage(stage, lambda: double(copies[1])):
            result = corrcal("calibrate", *copies, "--output", tmp_path / "gains.calh5", "--verbose", status=1)
        assert "zen.1.uvh5 was rewritten during the run" in result.stderr and not list(tmp_path.glob("gains*"))

    @pytest.mark.parametrize("stage", ["Reading", "Solving", "Writing zen.1"])
    def test_one_that_is_rewritten_during_a_run_to_a_folder(self, copies, tmp_path, stage):
        with after_the_stage(stage, lambda: double(copies[1])):
            result = night(copies, tmp_path / "gains", "--verbose", status=3)
        assert "zen.1.uvh5: the input was rewritten during the run" in result.stdout
        night(copies, tmp_path / "gains", "--resume")
        night(copies, tmp_path / "fresh")
        np.testing.assert_equal(joined(tmp_path / "gains"), joined(tmp_path / "fresh"))

    def test_one_that_is_dropped_or_damaged_has_its_old_gains_named(self, copies, folder):
        before = (folder / "zen.2.calh5").read_bytes()
        assert "also holds zen.2.calh5 from an earlier run" in night(copies[:2], folder, "--resume").stderr
        copies[2].write_bytes(b"no")
        assert "also holds zen.2.calh5 from an earlier run" in night(copies, folder, "--resume", status=3).stderr
        assert (folder / "zen.2.calh5").read_bytes() == before

    def test_one_of_the_same_name_from_another_night_is_refused(self, files, copies, folder):
        before = contents(folder)
        shutil.copy(files[7], copies[0])
        assert "gains for other times" in refusal(corrcal, "calibrate", copies[0], "--output", folder, "--resume")
        assert contents(folder) == before


class TestChangedOutputs:
    def test_a_damaged_gain_file_in_a_folder_is_made_again(self, copies, folder):
        before = joined(folder)
        (folder / "zen.0.calh5").write_bytes(b"no")
        assert "2 were finished already" in night(copies, folder, "--resume").stdout
        np.testing.assert_equal(joined(folder), before)

    @pytest.mark.parametrize("name", ["gains.calh5", "gains.calfits"])
    def test_a_single_damaged_gain_file_is_made_again(self, copies, tmp_path, name):
        words = "calibrate", copies[0], "--output", tmp_path / name, "--resume"
        corrcal(*words)
        before = read_uvcal(tmp_path / name).gain_array
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:5000])
        assert "finished already" not in corrcal(*words).stderr
        np.testing.assert_array_equal(read_uvcal(tmp_path / name).gain_array, before)

    def test_a_damaged_companion_is_made_again(self, copies, folder):
        with h5py.File(folder / "zen.1.calh5.quality.h5", "r+") as file:
            file["amplitude_error"][...] = 0
        assert "2 were finished already" in night(copies, folder, "--resume").stdout

    def test_a_gain_file_that_someone_edited_is_kept_under_another_name(self, copies, folder):
        with h5py.File(folder / "zen.1.calh5", "r+") as file:
            file["Data/flags"][0] = True
        edited = (folder / "zen.1.calh5").read_bytes()
        assert "zen.1.calh5.changed" in night(copies, folder, "--resume").stderr
        assert (folder / "zen.1.calh5.changed").read_bytes() == edited and not joined(folder)[1].any()


class TestOtherPeoplesFiles:
    @pytest.mark.parametrize("name", ["zen.0.calh5", "zen.0.calh5.quality.h5", "zen.0.calh5.draco.h5", "night.html"])
    def test_one_in_the_way_of_a_folder(self, copies, tmp_path, name):
        (tmp_path / name).write_text("mine")
        assert name in refusal(corrcal, "calibrate", *copies, "--output", tmp_path, "--resume")
        assert (tmp_path / name).read_text() == "mine"

    def test_one_in_the_way_of_a_companion(self, copies, tmp_path):
        (tmp_path / "gains.calh5.quality.h5").write_text("mine")
        assert "exists already" in refusal(corrcal, "calibrate", copies[0], "--output", tmp_path / "gains.calh5")

    def test_those_beside_our_own_survive_even_overwrite(self, copies, folder):
        (folder / "night.partial").mkdir()
        theirs = [
            folder / name for name in (".writing-0a1b2c3d-zen.0.uvh5", "zen.0.calh5.earlier", "night.partial/notes")
        ]
        for path in theirs:
            path.write_text("mine")
        night(copies, folder, "--overwrite")
        assert [path.read_text() for path in theirs] == ["mine"] * 3
        assert len(list(folder.glob("*.earlier*"))) == 1


class TestOverwrite:
    def test_the_originals_outlive_two_interruptions_and_go_once_they_are_replaced(self, copies, folder):
        originals = set(contents(folder, "*.calh5*").values())
        for antenna in (0, 1):
            with after_the_stage("Writing", interrupt):
                night(copies, folder, "--overwrite", "--reference-antenna", antenna, "--verbose", status=130)
        assert originals <= set(contents(folder).values())
        night(copies, folder, "--resume", "--reference-antenna", 1)
        assert len(list(folder.iterdir())) == 7

    def test_gains_that_were_not_replaced_do_not_pass_for_new_ones(self, copies, folder):
        copies[1].write_bytes(b"no")
        assert "zen.1.calh5.earlier" in night(copies, folder, "--overwrite", "--reference-antenna", 0, status=3).stderr
        kept = [path.name for path in sorted(folder.glob("*.calh5*")) if "quality" not in path.name]
        assert kept == ["zen.0.calh5", "zen.1.calh5.earlier", "zen.2.calh5"]

    def test_it_resumes_beside_the_gains_that_it_was_allowed_to_leave(self, copies, folder):
        with after_the_stage("Writing", interrupt):
            night(copies[:2], folder, "--overwrite", "--n-sources", 3, "--verbose", status=130)
        assert "with other settings" in night(copies[:2], folder, "--resume", "--n-sources", 3).stderr

    def test_only_it_mixes_settings_in_a_folder(self, files, folder):
        words = "calibrate", files[3], "--output", folder, "--n-sources", 3
        for more in ([], ["--resume"]):
            assert "--n-sources was unset, now 3" in refusal(corrcal, *words, *more)
        assert "with other settings" in corrcal(*words, "--overwrite").stderr


class TestApply:
    def test_resume_renews_only_what_has_new_gains_or_data(self, files, copies, folder, tmp_path):
        words = "apply", *copies, folder, "--output", f"{tmp_path}/calibrated/", "--resume"
        corrcal(*words)
        assert "Wrote 0 files" in corrcal(*words).stdout
        before = contents(tmp_path / "calibrated")
        double(copies[0])
        night(copies[2:], folder, "--overwrite", "--catalog", files[0].with_name("sky.csv"), "--flux-error", 0.1)
        result = corrcal(*words)
        after = contents(tmp_path / "calibrated")
        assert [name for name in sorted(after) if after[name] != before[name]] == ["zen.0.uvh5", "zen.2.uvh5"]
        assert "2 of the 3 gain files are not in Jy" in result.stderr and "other options" in result.stderr

    @pytest.mark.parametrize("editor", ["pyuvdata", "h5py"])
    def test_resume_does_not_replace_data_that_were_worked_on_since(self, copies, folder, tmp_path, editor):
        output = tmp_path / "calibrated.uvh5"
        words = "apply", copies[0], folder, "--output", output, "--resume"
        corrcal(*words)
        assert "is up to date" in corrcal(*words).stdout
        if editor == "pyuvdata":
            UVData.from_file(output).write_uvh5(output, clobber=True)
        else:
            with h5py.File(output, "r+") as file:
                file["Data/flags"][:, 3] = True
        edited = output.read_bytes()
        double(copies[0])
        # A file system's clock is coarse, so the two changes may bear the same time.
        os.utime(copies[0], ns=(output.stat().st_atime_ns, output.stat().st_mtime_ns))
        assert "pass --overwrite" in refusal(corrcal, *words) and output.read_bytes() == edited

    def test_resume_does_not_replace_another_night_of_the_same_name(self, copies, folder, tmp_path):
        output = tmp_path / "calibrated.uvh5"
        corrcal("apply", copies[0], folder, "--output", output)
        assert "holds other times" in refusal(corrcal, "apply", copies[2], folder, "--output", output, "--resume")


@pytest.mark.parametrize("command", ["calibrate", "apply", "plot", "simulate"])
def test_every_command_respects_another_runs_lock(inputs, gains, tmp_path, command):
    program, words, name = {
        "calibrate": (corrcal, inputs, "out.calh5"),
        "apply": (corrcal, [inputs[0], gains], "out.uvh5"),
        "plot": (corrcal, [gains], "out.png"),
        "simulate": (experiments, [], "out.uvh5"),
    }[command]
    with locked(tmp_path / name):
        assert "another run" in refusal(program, command, *words, "--output", tmp_path / name, "--overwrite")
    assert not list(tmp_path.iterdir())
