"""What a release offered still works, and what it stored opens whole. pin.py records each release."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from pyuvdata import UVCal, UVData

from corrcal import read_quality
from corrcal.io.gains import read_uvcal
from helpers.commands import corrcal, experiments
from release.pin import CALIBRATE, interface

pytestmark = pytest.mark.usefixtures("quiet_libraries")

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(path.parent.name for path in HERE.glob("*/interface.json")))
def release(request):
    return HERE / request.param


@pytest.fixture
def interfaces(release):
    return json.loads((release / "interface.json").read_text()), interface(HERE.parents[1])


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    shutil.unpack_archive(release / "stored.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_exported_names_take_the_same_arguments(interfaces):
    then, now = (one["names"] for one in interfaces)
    for name, before in then.items():
        old, new = before.get("arguments", []), now[name].get("arguments", [])
        by_place = [one for one in old if one[1].startswith("POSITIONAL")]
        assert new[: len(by_place)] == by_place, name
        assert all(one in new for one in old), name
        assert all("_empty" not in one[2] for one in new if one not in old), f"{name} needs a new argument"
        assert all(set(before.get(key, [])) <= set(now[name].get(key, [])) for key in ("bases", "attributes")), name


def test_commands_keep_their_flags_and_defaults(interfaces):
    then, now = (one["flags"] for one in interfaces)
    for command, flags in then.items():
        assert flags.items() <= now[command].items(), command
        assert "required" not in [value for flag, value in now[command].items() if flag not in flags], command


def test_make_keeps_its_targets(interfaces):
    assert set(interfaces[0]["targets"]) <= set(interfaces[1]["targets"])


@pytest.mark.parametrize("name", ["gains.calh5", "gains.calfits"])
def test_gains_and_their_quality_open_whole(stored, name):
    quality, uvcal = read_quality(name), UVCal.from_file(name)
    with h5py.File(f"{name}.quality.h5") as file:
        for dataset in file.keys() - {"run"}:
            np.testing.assert_array_equal(getattr(quality, dataset), file[dataset][()])
        assert quality.run == json.loads(file["run"][()])
    np.testing.assert_array_equal(uvcal.flag_array, quality.reason != 0)
    corrcal("plot", name)
    corrcal("apply", "data.uvh5", name, "--output", "calibrated.uvh5")
    raw, calibrated = (UVData.from_file(path).get_data(0, 1, "ee") for path in ("data.uvh5", "calibrated.uvh5"))
    gains = uvcal.gain_array[..., 0]
    np.testing.assert_allclose(calibrated, raw / (gains[0] * gains[1].conj()).T, 1e-6)
    assert "finished already" in corrcal(*CALIBRATE, "--output", name, "--resume").stderr


def test_a_killed_run_resumes_with_the_chunks_that_it_had(stored):
    pieces = sorted((stored / "killed.calh5.partial").glob("time*.npz"))
    assert 0 < len(pieces) < 12
    # A mark in a stored chunk shows that it was used, and not solved again.
    arrays = dict(np.load(pieces[0]))
    np.savez(pieces[0], **{**arrays, "n_evaluations": arrays["n_evaluations"] + 7000})
    corrcal(*CALIBRATE, "--output", "killed.calh5", "--resume")
    assert (read_quality("killed.calh5").n_evaluations >= 7000).sum() == 4
    found, expected = read_uvcal("killed.calh5"), read_uvcal("gains.calh5")
    np.testing.assert_array_equal(found.flag_array, expected.flag_array)
    np.testing.assert_allclose(found.gain_array, expected.gain_array, rtol=1e-4)


@pytest.mark.parametrize("again", [False, True])
def test_a_sweep_reuses_its_trials_and_would_give_the_same_afresh(stored, again):
    before = {name: pd.read_csv(f"sweep/{name}.csv") for name in ("trials", "summary")}
    experiments("sweep", "sweep.toml", "--output", "sweep", "--workers", 1, *["--overwrite"] * again)
    assert json.loads(Path("sweep/provenance.json").read_text())["n_tasks_reused"] == (0 if again else 4)
    for name, table in before.items():
        now = pd.read_csv(f"sweep/{name}.csv")[table.columns]
        if again:  # the path to the minimum depends on the processor's rounding
            now, table = (
                one[one.metric != "n_evaluations"] if name == "summary" else one.drop(columns="n_evaluations")
                for one in (now, table)
            )
        pd.testing.assert_frame_equal(now, table, rtol=1e-3 if again else 1e-12)


def test_the_suites_results_are_drawn_and_scored_again(stored):
    before = pd.read_csv("suites/claims.csv").set_index("claim")
    experiments("draw", "all", "--output", "suites")
    assert len(list(stored.glob("suites/*/*.png"))) == len(list(stored.glob("suites/*/provenance.json"))) == 9
    after = pd.read_csv("suites/claims.csv").set_index("claim")
    pd.testing.assert_frame_equal(after.loc[before.index, ["ours", "agrees"]], before[["ours", "agrees"]])


def test_a_suite_carries_on_from_its_trials(stored):
    before = pd.read_csv("suites/appendix/limit.csv")
    experiments("run", "appendix", "--output", "suites")
    assert json.loads(Path("suites/appendix/provenance.json").read_text())["n_tasks_reused"] == 1
    pd.testing.assert_frame_equal(pd.read_csv("suites/appendix/limit.csv"), before)
