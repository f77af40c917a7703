"""Error budgets, and the search for a tolerance."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from corrcal_experiments.budget.file import read_budget
from corrcal_experiments.budget.tolerances import Search
from helpers import commands

pytestmark = pytest.mark.usefixtures("quiet_libraries")
BASE = """
[base]
layout = "hex:7"
channels = 48
bandwidth_mhz = 30.0
times = 2
diffuse_peak = 0.0
faintest_source = 3.0
snr = 5.0
method = "true_gains"
effect = "mine.py:ripple"
"""
# The ripple's amplitude is the square of the level, so its bias is the fourth power.
MINE = """
import numpy as np


def ripple(uvdata, level, rng):
    return uvdata.data_array * (1 + level**2 * np.cos(2 * np.pi * 600e-9 * uvdata.freq_array)[:, None])
"""


def searched(ratio, expected, most=np.inf):
    search = Search(type(expected)(0), expected, lambda level: level <= most)
    level = expected
    while level is not None:
        search.ratios[level] = ratio(level)
        level = search.next_level()
    return search.result()


@pytest.mark.parametrize("power", [1, 2, 4])
@pytest.mark.parametrize("tolerance", [3e-4, 0.02, 5.0])
def test_the_search_follows_any_power(power, tolerance):
    assert searched(lambda level: (level / tolerance) ** power, 0.1) == (pytest.approx(tolerance, rel=0.05), "")


def test_the_search_says_what_it_cannot_find():
    assert "under the signal up to 0.5" in searched(lambda level: level**2, 0.1, most=0.5)[1]
    assert "exceeds the signal even at" in searched(lambda level: 5.0, 0.1)[1]
    tolerance, remark = searched(lambda level: level if level < 0.3 else np.inf, 0.1)
    assert 0.24 < tolerance < 0.3 and "calibration fails" in remark
    assert searched(lambda level: level / 3.5, 1)[0] == 3


@pytest.mark.slow
def test_a_budget_finds_a_bias_far_under_the_noise_and_resumes(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    file = tmp_path / "budget.toml"
    file.write_text(f"{BASE}[faults]\neffect_level = 0.01\nflux_error = 0.1\n")
    words = "budget", file, "--output", tmp_path / "out", "--workers", 1
    assert "none in range" in commands.experiments(*words).stdout
    budget, tolerances = (pd.read_csv(tmp_path / f"out/{name}.csv") for name in ("budget", "tolerances"))
    assert list(budget) == ["fault", "level", "method", "k", "bias", "signal"]
    alone, together = (budget[budget.fault == fault] for fault in ("effect_level", "all"))
    np.testing.assert_allclose(alone.bias, together.bias)
    np.testing.assert_allclose(alone.signal, 25 * (alone.k / 0.2) ** 3, rtol=1e-4)
    assert not budget[budget.fault == "flux_error"].bias.any()
    worst = (alone.bias / alone.signal).max()
    assert tolerances.fault.tolist() == ["effect_level", "flux_error"] and np.isnan(tolerances.tolerance[1])
    assert tolerances.tolerance[0] == pytest.approx(0.01 * worst**-0.25, rel=0.1)
    n_solved = len(list((tmp_path / "out/pieces").glob("budget-*")))
    commands.experiments(*words)
    assert json.loads((tmp_path / "out/provenance.json").read_text())["n_tasks_reused"] == n_solved


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ("", "no [faults]"),
        ("ecko = 0.1", "nearest valid key is 'echo'"),
        ("channels = 64", "no fault"),
        ("echo = 0.0", "as it is without the fault"),
        ("echo = 5.0", "cannot be 5.0"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, faults, cause):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "budget.toml").write_text(f"{BASE}[faults]\n{faults}\n")
    assert cause in commands.refusal(commands.experiments, "budget", tmp_path / "budget.toml", "-o", tmp_path / "out")


@pytest.mark.hera
@pytest.mark.parametrize("name", ["hera", "chord"])
def test_the_shipped_budgets_are_those_of_the_report(name):
    root = Path(__file__).parents[2]
    budget = read_budget(root / f"experiments/budgets/{name}.toml")
    stored = json.loads((root / f"results/paper/budget-{name}/provenance.json").read_text())
    assert stored["faults"] == budget.faults and list(stored["methods"]) == budget.methods
    assert stored["base"] == budget.sweep.scenario({}, resolved=False).model_dump(exclude_defaults=True)
