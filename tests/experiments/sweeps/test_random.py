"""Sweeps whose trials draw their own settings."""

import numpy as np
import pandas as pd
import pytest

from corrcal_experiments.sweeps.draws import Draw, drawn
from corrcal_experiments.sweeps.predictors import in_words, predictors
from helpers.commands import experiments, refusal

BASE = """
[base]
layout = "hex:7"
channels = 32
bandwidth_mhz = 16.0
faintest_source = 3.0
diffuse_peak = 0.0
"""
BLIND = """
from corrcal_validation.methods.sky_based import calibrate as sky_based


def calibrate(uvdata, catalog, beam):
    uvcal = sky_based(uvdata, catalog, beam)
    if uvdata.flag_array.any():
        raise RuntimeError("flags")
    uvcal.gain_array[:] = abs(uvcal.gain_array).mean()
    return uvcal
"""


def words(folder, text):
    (folder / "sweep.toml").write_text(BASE + text)
    return "sweep", folder / "sweep.toml", "--output", folder / "out", "--workers", 1


def draws_of(draws, n_trials=2000):
    return pd.DataFrame([drawn(draws, {}, 0, trial) for trial in range(n_trials)])


def test_draws_follow_their_ranges_lists_and_chances():
    table = draws_of(
        {
            "snr": Draw(range=(10.0, 1000.0), log=True),
            "echo": Draw(range=(0.01, 0.03), chance=0.25),
            "dead_antennas": Draw(range=(0, 2)),
            "layout": Draw(values=["hex:7", "hex:19"]),
        }
    )
    assert table.snr.between(10, 1000).all() and table.snr.median() == pytest.approx(100, rel=0.15)
    assert (table.echo.notna().mean(), table.echo.mean()) == pytest.approx((0.25, 0.02), rel=0.1)
    assert table.dead_antennas.value_counts(normalize=True).tolist() == pytest.approx([1 / 3] * 3, abs=0.04)
    assert (table.layout == "hex:7").mean() == pytest.approx(0.5, abs=0.04)
    assert abs(np.corrcoef(np.log(table.snr), table.echo.notna())[0, 1]) < 0.08


def test_a_new_key_changes_no_other_draw():
    draws = {"snr": Draw(range=(10.0, 1000.0))}
    assert draws_of({"echo": Draw(range=(0.0, 0.1)), **draws}, 20).snr.equals(draws_of(draws, 20).snr)


def test_the_cause_of_failures_is_named_and_chance_is_not():
    draws = {key: Draw(range=(0.0, 1.0)) for key in ("echo", "drift", "coupling", "crosstalk")}
    trials = draws_of(draws, 80)
    unlucky = np.random.default_rng(0).random(80) < 0.1
    for right, expected in ((~unlucky & (trials.drift < 0.75), "others: drift > 0.7"), (~unlucky, "No setting")):
        trials["right"] = right
        said = in_words(predictors(trials, list(draws)), trials.right)
        assert expected in said and ";" not in said


def test_the_trials_hold_their_draws_and_more_can_be_added(tmp_path):
    (tmp_path / "blind.py").write_text(BLIND)
    text = "method = 'blind.py:calibrate'\n[random]\nflag_fraction = { range = [0.1, 0.2], chance = 0.5 }\n"
    experiments(*words(tmp_path, f"trials = 4\n{text}"), status=3)
    first = pd.read_csv(tmp_path / "out/trials.csv")
    printed = experiments(*words(tmp_path, f"trials = 8\n{text}"), status=3).output
    trials = pd.read_csv(tmp_path / "out/trials.csv")
    assert trials.flag_fraction[:4].equals(first.flag_fraction) and 0 < trials.error.notna().sum() < 8
    assert (trials.error.notna() == trials.flag_fraction.between(0.1, 0.2)).all()
    assert "of 8 trials are right" in printed and (tmp_path / "out/predictors.csv").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ecko = { range = [0, 0.1] }", "nearest valid key is 'echo'"),
        ("echo = { range = [0.1, 0] }", "lower end"),
        ("echo = { range = [0, 0.1], log = true }", "above zero"),
        ("echo = { range = [0, 0.1], values = [0.1] }", "either range"),
        ("echo = { range = [0, 0.1], chance = 50 }", "chance"),
        ("echo = { range = [-1, 0.1] }", "cannot be -1"),
        ("echo = 0.1", "range"),
        ("layout = { range = [1, 2] }", "layout"),
        ("snr = { values = [10] }\n[axes]\nsnr = [1, 2]", "snr"),
    ],
)
def test_refused_before_any_work(tmp_path, text, message):
    assert message in refusal(experiments, *words(tmp_path, f"[random]\n{text}\n"))
    assert not (tmp_path / "out").exists()
