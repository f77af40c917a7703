import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import corrcal_experiments
from corrcal import InputError
from corrcal_experiments.sweeps import channel as sweeps
from corrcal_experiments.sweeps.file import parse_sweep, read_sweep
from corrcal_validation.simulation.layouts import hexagon
from helpers.cluster import cluster
from helpers.commands import experiments, refusal, start, wait_until

TEXT = """
[base]
layout = "hex:7"
trials = 6
trials_per_sky = 6

[axes]
snr = [10, 1000]
n_sources = [0, 5]
"""


def write(folder, text=TEXT, encoding="utf-8"):
    (folder / "sweep.toml").write_bytes(text.encode(encoding))
    return folder / "sweep.toml"


def sweep(folder, text, *more, status=0):
    experiments("sweep", write(folder, text), "--output", folder / "out", "--workers", 1, *more, status=status)
    return pd.read_csv(folder / "out/trials.csv"), json.loads((folder / "out/provenance.json").read_text())


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return sweep(folder, TEXT)[0], folder / "out"


def test_a_row_for_each_trial_a_summary_and_plots(done):
    trials, output = done
    assert len(trials.drop_duplicates(["snr", "n_sources", "trial"])) == len(trials) == 24
    summary = pd.read_csv(output / "summary.csv").query("metric == 'gain_error' and n_sources == 0").set_index("snr")
    assert ((summary.low < summary["median"]) & (summary["median"] < summary.high)).all()
    # The two noise levels share their draws, so the error scales almost exactly.
    assert summary["median"][10] / summary["median"][1000] == pytest.approx(100, rel=0.2)
    assert {path.name for path in output.glob("*.png")} == {"snr.png", "n_sources.png"}


def test_python_gives_the_same_table(done):
    found = corrcal_experiments.sweep(done[1].with_name("sweep.toml"), workers=1)
    pd.testing.assert_frame_equal(found.drop(columns="error"), done[0].drop(columns="error"))


def test_added_values_compute_only_the_new_trials(done, tmp_path):
    sweep(tmp_path, TEXT.replace("[10, 1000]", "[1000]"))
    trials, provenance = sweep(tmp_path, TEXT)
    assert provenance["n_tasks_reused"] == 2
    pd.testing.assert_frame_equal(trials, done[0])
    changed = write(tmp_path, TEXT.replace("[base]", "[base]\nseed = 4"))
    assert "seed was unset, now 4" in refusal(experiments, "sweep", changed, "--output", tmp_path / "out")


@pytest.mark.slow
def test_a_failing_trial_is_recorded_and_tried_again(done, tmp_path, monkeypatch):
    solve = sweeps.solve_batch
    with monkeypatch.context() as patch:
        patch.setattr(sweeps, "solve_batch", lambda batch: 1 / 0 if 2 in batch.trials else solve(batch))
        trials = sweep(tmp_path, TEXT, status=3)[0]
    assert trials.error.notna().tolist() == (done[0].trial == 2).tolist()
    assert (pd.read_csv(tmp_path / "out/summary.csv").n_failed == 1).all()
    pd.testing.assert_frame_equal(sweep(tmp_path, TEXT)[0], done[0])


@pytest.mark.slow
def test_a_killed_sweep_finishes_on_a_cluster(tmp_path):
    text = "[base]\nlayout = 'hex:7'\ntrials = 8\ntrials_per_sky = 1\n"
    (tmp_path / "unbroken").mkdir()
    words = "sweep", write(tmp_path, text), "--output", tmp_path / "out", "--workers", 1
    with start("corrcal-experiments", *words, stdout=subprocess.DEVNULL) as process:
        wait_until(lambda: any((tmp_path / "out/pieces").glob("[!.]*.npz")), process)
        process.kill()
    with cluster(tmp_path, n_workers=1) as (address, _):
        trials, provenance = sweep(tmp_path, text, "--scheduler", address)
    assert 0 < provenance["n_tasks_reused"] < 8
    pd.testing.assert_frame_equal(trials, sweep(tmp_path / "unbroken", text)[0])


def test_a_layout_file_lies_beside_the_sweep_file(tmp_path):
    (tmp_path / "mine.csv").write_text("east,north\n" + "".join(f"{15 * (i % 3)},{15 * (i // 3)}\n" for i in range(9)))
    assert sweep(tmp_path, "[base]\nlayout = 'mine.csv'\ntrials = 2\n")[0].gain_error.max() < 0.005


def test_a_dry_run_counts_and_writes_nothing(tmp_path):
    result = experiments("sweep", write(tmp_path), "--output", tmp_path / "out", "--dry-run")
    assert "24 trials in 4 scenarios; estimated time" in result.stdout
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    assert read_sweep(write(tmp_path, "# größer\r\n" + TEXT.replace("\n", "\r\n"), encoding)) == read_sweep(
        write(tmp_path)
    )


@pytest.mark.hera
def test_the_examples_are_valid():
    paths = list((Path(__file__).parents[3] / "experiments/sweeps").glob("*.toml"))
    assert len(paths) > 5 and all(read_sweep(path).axes for path in paths)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[axes]\npostion_error = [0.1]", "nearest valid key is 'position_error'"),
        ("[axis]\nsnr = [1]", "nearest valid one is 'axes'"),
        ("[base]\nsnr = 'high'", "'snr' in [base] cannot be 'high'"),
        ("[base]\nsnr = [1, 2]", "belongs in [axes]"),
        ("[base]\ntrials = true", "'trials' in [base] cannot be True"),
        ("[axes]\nsnr = [10, -1]", "'snr' in [axes] cannot be -1"),
        ("[axes]\nsnr = 10", "must be a list"),
        ("[base]\nfield = 'quite'", "nearest valid value is 'quiet'"),
        ("[base]\nlayout = 'hex:20'", "nearest is hex:19"),
        ("[base]\nmin_baseline = 900", "no baselines are left"),
        ("[base]\nsnr = ", "not valid TOML"),
        ("format_version = 3\n[base]\nsnr = 1", "must be 1 or 2"),
        (
            "[axes]\n" + "".join(f"{key} = {list(range(1, 99))}\n" for key in ("snr", "seed", "dish", "spacing")),
            "limit",
        ),
    ],
    ids=lambda value: value[:30],
)
def test_refused_before_any_work(tmp_path, text, message):
    assert message in refusal(experiments, "sweep", write(tmp_path, text), "--output", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_ideal_positions_does_not_see_a_surveys_errors(tmp_path):
    east, north = (hexagon(19)[:, :2] + np.random.default_rng(0).normal(0, 0.05, (19, 2))).T
    pd.DataFrame({"east": east, "north": north}).to_csv(tmp_path / "survey.csv", index=False)
    text = '[base]\nlayout = "survey.csv"\ntrials = 4\nsnr = 3000\nn_modes = 3\n'
    text += '[axes]\nmethod = ["corrcal", "ideal_positions"]'
    errors = sweep(tmp_path, text)[0].groupby("method").amplitude_error.median()
    assert errors["ideal_positions"] > 10 * errors["corrcal"]


@pytest.mark.hera
def test_hera_cal_is_given_no_pointing_or_scale(tmp_path):
    trials = sweep(tmp_path, '[base]\nlayout = "hex:7"\ntrials = 2\n[axes]\nmethod = ["corrcal", "hera_cal"]')[0]
    known = trials.set_index("method")[["gain_error", "pointing_error_arcmin", "flux_scale"]].notna()
    assert known.loc["corrcal"].all(axis=None) and known.loc["hera_cal"].any().tolist() == [True, False, False]


SMALL = '[base]\nlayout = "hex:7"\ntrials = 1\n[axes]\n'


def test_only_its_own_files_are_replaced_and_its_old_plots_go(tmp_path):
    sweep(tmp_path, SMALL + "snr = [10, 100]")
    output = tmp_path / "out"
    for name in ("summary.csv", "wedge-mine.png"):
        (output / name).write_text("mine")
    assert "summary.csv would be replaced" in refusal(experiments, "sweep", tmp_path / "sweep.toml", "-o", output)
    assert (output / "summary.csv").read_text() == "mine"
    sweep(tmp_path, SMALL + "n_sources = [0, 5]", "--overwrite")
    assert {path.name for path in output.glob("*.png")} == {"n_sources.png", "wedge-mine.png"}


def test_a_value_is_neither_a_formula_nor_mathematics(tmp_path):
    names = ["=1+1.csv", "$a_b_c$.csv"]
    rows = "".join(f"{east},{north}\n" for east, north, _ in hexagon(7))
    for name in names:
        (tmp_path / name).write_text("east,north\n" + rows)
    trials, _ = sweep(tmp_path, f"[base]\ntrials = 1\n[axes]\nlayout = {names}\nsnr = [10, 100]")
    assert set(trials.layout) == {"'=1+1.csv", "$a_b_c$.csv"} and (tmp_path / "out/layout.png").exists()


@pytest.mark.parametrize(
    ("content", "kind", "words"),
    [
        ({"base": {"snr": 5}}, "channel", "gives no 'kind', and it has only the paper's keys"),
        ({"base": {"channels": 2}}, "band", "gives no 'kind', and it has 'channels'"),
        ({"base": {"kind": "band", "snr": 5}}, "band", "from a cold start."),
        ({"kind": "channel", "base": {"snr": 5}}, "channel", "near the true gains."),
    ],
)
def test_a_sweep_says_its_kind(content, kind, words):
    sweep = parse_sweep(content, Path())
    assert sweep.kind == kind and words in sweep.about_its_kind()
    assert type(sweep.scenario({})).__name__ == {"band": "BandScenario", "channel": "Scenario"}[kind]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"base": {"kind": "channel", "channels": 2}}, "'channels' needs kind = \"band\""),
        ({"base": {"kind": "band", "starts": 2}}, "starts cold because of its 'kind'"),
        ({"base": {"kind": ["band"]}}, "must be 'channel' or 'band'"),
        ({"axes": {"kind": ["band", "channel"]}}, "one 'kind'"),
    ],
)
def test_a_kind_that_the_keys_contradict_is_refused(content, words):
    with pytest.raises(InputError, match=words):
        parse_sweep(content, Path())
