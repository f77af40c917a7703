"""Sweeps of a band, with users' own methods."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import corrcal_experiments
from corrcal.terms.smooth import steady
from corrcal_validation.simulation import limits
from helpers.cluster import cluster
from helpers.commands import experiments, refusal

TEXT = """
[base]
layout = "hex:7"
channels = 32
bandwidth_mhz = 16.0
faintest_source = 3.0
diffuse_peak = 0.0
trials = 2
"""
MINE = """
import sys

from corrcal_validation.methods.sky_based import calibrate
from my.settings import SCALE


def scaled(uvdata, catalog, beam):
    uvcal = calibrate(uvdata, catalog, beam)
    uvcal.gain_array *= SCALE
    uvdata.data_array[:] = 0
    return uvcal


def raising(uvdata, catalog, beam):
    raise RuntimeError("no luck")


def leaving(uvdata, catalog, beam):
    sys.exit(1)


def short(uvdata, catalog, beam):
    uvcal = calibrate(uvdata, catalog, beam)
    uvcal.gain_array = uvcal.gain_array[:, :5]
    return uvcal
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "my").mkdir()
    (tmp_path / "my/settings.py").write_text("SCALE = 2.0\n")
    return tmp_path


def words(folder, text):
    (folder / "sweep.toml").write_text(TEXT + text)
    return "sweep", folder / "sweep.toml", "--output", folder / "out"


def sweep(folder, text, *more, status=0):
    experiments(*words(folder, text), *more or ("--workers", 1), status=status)
    return pd.read_csv(folder / "out/trials.csv"), json.loads((folder / "out/provenance.json").read_text())


def test_methods_share_a_sky_and_fail_alone(folder):
    names = ["corrcal", "mine.py:scaled", "corrcal_validation.methods.sky_based:calibrate"]
    broken = ["mine.py:raising", "mine.py:leaving", "mine:short"]
    trials, provenance = sweep(folder, f"signal_kept = true\n[axes]\nmethod = {names + broken}\n", status=3)
    assert provenance["n_skies_computed"] == 1 and provenance["n_failed"] == 6
    by_method = trials.groupby("method", sort=False).first()
    assert by_method.error.isna().tolist() == [True] * 3 + [False] * 3
    assert by_method.error[broken[0]] == "RuntimeError: no luck (in mine.py, line 16)"
    assert "(7, 5, 1, 1)" in by_method.error[broken[2]]
    assert by_method.flux_scale[names].tolist() == pytest.approx([1, 2, 1], abs=0.05)
    assert by_method.leakage_far[names[1]] == pytest.approx(by_method.leakage_far[names[2]])
    assert by_method.signal_kept[names].between(0.2, 0.95).all()  # seven antennas' gains absorb much of it
    assert len(list((folder / "out").glob("wedge-*.png"))) == 3
    assert set(pd.read_csv(folder / "out/power_spectra.csv").method) == set(names)


def test_a_method_that_fails_stays_in_the_spherical_spectrum(folder, monkeypatch):
    legends = []
    monkeypatch.setattr(
        Figure, "savefig", lambda canvas, path, **_: legends.extend(canvas.findobj(Text)) or Path(path).touch()
    )
    sweep(folder, "times = 2\n[axes]\nmethod = ['true_gains', 'mine.py:raising']\n", status=3)
    table = pd.read_csv(folder / "out/spherical.csv").groupby("method").first()
    assert table.n_failed.to_dict() == {"true_gains": 0, "mine.py:raising": 2}
    assert table.measured.isna().to_dict() == {"true_gains": False, "mine.py:raising": True}
    assert any("mine.py:raising" in text.get_text() and "failed" in text.get_text() for text in legends)


def test_a_joint_solve_that_does_not_converge_is_counted(folder, monkeypatch):
    monkeypatch.setattr(steady, "_MOST_ROUNDS", 1)
    output = experiments(*words(folder, "method = 'corrcal_smooth'\n"), "--workers", 1).output
    assert "2 unconverged" in output and not pd.read_csv(folder / "out/trials.csv").converged.any()


@pytest.mark.slow
def test_editing_a_method_solves_its_trials_again_on_a_cluster(folder):
    text = 'method = "mine.py:scaled"\n'
    with cluster(folder, n_workers=1) as (address, _):
        runs = [sweep(folder, text, "--scheduler", address), sweep(folder, text, "--scheduler", address)]
        (folder / "my/settings.py").write_text("SCALE = 3.0\n")
        runs.append(sweep(folder, text, "--scheduler", address))
    assert [round(trials.flux_scale[0]) for trials, _ in runs] == [2, 2, 3]
    assert [(one["n_tasks_reused"], one["n_skies_computed"]) for _, one in runs] == [(0, 1), (2, 0), (0, 0)]
    pd.testing.assert_frame_equal(sweep(folder, text, "--overwrite", "--workers", 1)[0], runs[-1][0])


def test_nights_are_stacked_into_a_spherical_spectrum(folder):
    text = 'times = 2\nflag_fraction = 0.1\nsignal_power = 1e5\nmethod = "true_gains"\n[axes]\nnights = [1, 4]\n'
    trials, provenance = sweep(folder, text)
    assert len(trials) == 4 and provenance["n_skies_computed"] == 1
    table = pd.read_csv(folder / "out/spherical.csv")
    assert list(table)[:6] == ["nights", "method", "k", "measured", "error", "signal"]
    np.testing.assert_allclose(table.signal, table.k**3 * 1e5 / (2 * np.pi**2), 1e-4)
    assert ((table.measured - table.signal).abs() < 4 * np.hypot(table.error, table.sample_error)).all()
    one, four = (table.error[table.nights == nights].to_numpy() for nights in (1, 4))
    assert 0.15 < np.median(four / one) < 0.35 and (folder / "out/spherical.png").exists()
    assert pd.read_csv(folder / "out/summary.csv").low.isna().all()  # two trials have no 95% interval


def test_only_as_many_workers_run_as_fit_in_memory(folder, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e9)
    assert "memory for 1 of the 2 workers" in experiments(*words(folder, 'method = "sky_based"'), "--workers", 2).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beam_widht_scatter = 0.1", "nearest valid key is 'beam_width_scatter'"),
        ("coupling = -1", "'coupling' in [base] cannot be -1"),
        ("sky = 'reel'", "nearest valid value is 'real'"),
        ("method = 'hera_cal_smoth'", "nearest valid value is 'hera_cal_smooth'"),
        ("method = 'yours.py:f'", "yours.py does not exist"),
        ("method = 'mine.py:absent'", "has no attribute 'absent'"),
        ("method = 'mine.py:SCALE'", "not a function"),
        ("method = 'no.such:f'", "no module 'no'"),
        ("method = 'ideal_positions'", "'ideal_positions' is for one channel"),
        ("[axes]\nchannels = [1]\nmethod = ['hera_cal_skycal']", "at least two 'channels'"),
        ("notch = true", "at least 4 'times'"),
        ("signal_index = -2.0", "'signal_index' would do nothing"),
        ("nights = 2\nsolar_hour = 12.0", "a sky without the Sun"),
        ("starts = 3", "'starts' is for one channel"),
        ("smoothing_mhz = 5", "'smoothing_mhz' would do nothing"),
        ("channel_width_mhz = 1", "not both"),
        ("beam = 'airy:14'", "'dish' sets the diameter"),
        ("[axes]\ndead_antennas = [0, 4]", "'dead_antennas' must leave"),
        ("[axes]\ntimes = [1, 1000000]", "GB of memory"),
    ],
    ids=lambda value: value[:24],
)
def test_refused_before_any_work(folder, text, message):
    assert message in refusal(experiments, *words(folder, text))
    assert not (folder / "out").exists()


def test_a_real_mask_lies_beside_its_sweep_file(tmp_path):
    np.savez(tmp_path / "mask.npz", flags=np.arange(16) == 5, freq_hz=150e6 + 0.25e6 * np.arange(16))
    base = 'layout = "hex:7"\nchannels = 16\ndiffuse_peak = 0.0\ntrials = 1\nflag_file = "mask.npz"'
    (tmp_path / "sweep.toml").write_text(f"[base]\n{base}\n")
    (row,) = corrcal_experiments.sweep(tmp_path / "sweep.toml", workers=1).itertuples()
    assert (row.flagged, row.sound_flagged) == (1 / 16, 0)
