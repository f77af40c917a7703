"""`results/paper` is what today's code gives: a few trials of each suite are run again, with its parameters."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from corrcal_experiments.suites import figure_2, figure_6, robustness
from corrcal_experiments.suites.claims import by_variant
from corrcal_experiments.suites.names import SUITES
from corrcal_experiments.suites.suite import Request, load_suite, markdown, read_suite

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet_libraries")]

POINTING = ["pointing_east_arcmin", "pointing_north_arcmin"]
RESULTS = Path(__file__).parents[3] / "results" / "paper"


class Committed:
    def __init__(self, name):
        self.suite, (self.tables, self.provenance) = load_suite(name), read_suite(name, RESULTS)
        self.parameters = self.provenance["parameters"]

    def task(self, key):
        return self.suite.tasks(self.parameters)[key]

    def again(self, task):
        return by_variant([self.suite.compute(task)])[""]

    def assert_holds(self, table, fresh, keys, columns, rtol=1e-3, atol=0.0):
        both = fresh.merge(self.tables[table], on=keys, suffixes=("", "_stored"), validate="one_to_one")
        assert len(both) == len(fresh) > 0
        for column in columns:
            np.testing.assert_allclose(both[column], both[f"{column}_stored"], rtol, atol, err_msg=column)


def first_trials(batch, count):
    return batch._replace(trials=batch.trials[:count])


@pytest.mark.parametrize("name", SUITES)
def test_it_was_run_whole_at_todays_scale(name):
    run = Committed(name)
    assert run.provenance["scale"] == "paper" and not run.provenance["failed_tasks"]
    for key, value in run.suite.scales["paper"].items():
        assert run.parameters[key] == json.loads(json.dumps(value))


def test_its_claims_are_todays():
    runs, stored = map(Committed, SUITES), pd.read_csv(RESULTS / "claims.csv")
    today = [(claim, claim.value(run.tables)) for run in runs for claim in run.suite.claims(run.tables)]
    assert [claim.claim for claim, _ in today] == stored.claim.tolist()
    assert [bool(claim.criterion.holds(value)) for claim, value in today] == stored.agrees.tolist()
    assert stored.query("kind == 'result' and agrees").control_agrees.eq(False).all()


def test_figure_1():
    run = Committed("figure-1")
    run.assert_holds("overlaps", run.again(run.task("kernels"))["overlaps"], ["pair"], ["correlation"], atol=1e-9)


def test_figure_2_timed_the_same_operations():
    run = Committed("figure-2")
    times = run.again((*run.parameters["grids"][0], 0, 0.0))["times"]
    run.assert_holds("times", times, ["n_antennas", "operation"], [])


def test_figure_3():
    run = Committed("figure-3")
    for name, table in run.again(run.task("sky")).items():
        np.testing.assert_allclose(table.to_numpy(float), run.tables[name].to_numpy(float), 1e-3, 1e-9)


@pytest.mark.parametrize("key", ["quiet-0", "bright-0"])
def test_figure_4(key):
    run, setting = Committed("figure-4"), ["field", "n_sources", "flux_error"]
    trials = run.again([first_trials(batch, 1) for batch in run.task(key)[::7]])["trials"].groupby(setting).head(1)
    run.assert_holds("first-trials", trials, setting, ["chi2_per_dof", "redundant_chi2_per_dof"])


@pytest.mark.hera
def test_figure_5():
    run = Committed("figure-5")
    trials = run.again({way: first_trials(batch, 2) for way, batch in run.task("average-0").items()})["trials"]
    run.assert_holds("first-trials", trials, ["way", "field", "trial"], ["amplitude_error", "phase_error"], 0.01)


def test_figure_6(data):
    run = Committed("figure-6")
    prepared = figure_6.prepare(Request())
    assert all(prepared[key] == run.parameters[key] for key in ("diffuse_map", "catalog"))
    trials = run.again(run.parameters | prepared | {"assumed_snr": [100.0]})["trials"]
    run.assert_holds("trials", trials, ["assumed_snr"], ["amplitude_error", "phase_error", "flux_scale"], 0.01)


def test_figure_7():
    run = Committed("figure-7")
    trials, keys = (
        run.again(run.task("A-10-corrcal"))["trials"],
        ["field", "n_sources", "method", "noise_draw", "start"],
    )
    run.assert_holds("trials", trials, keys, POINTING, atol=1e-3)


def test_appendix():
    run = Committed("appendix")
    limit = run.again(run.task("limit"))["limit"]
    np.testing.assert_allclose(limit.corrcal_chi2, run.tables["limit"].corrcal_chi2, 1e-5)


@pytest.mark.hera
def test_comparison():
    run = Committed("comparison")
    tasks = [run.task(f"0-all-together-deep-{method}") for method in ("corrcal_smooth", "sky_based")]
    sky = tasks[0].shared.make()
    found = pd.concat(run.again((task, sky))["trials"] for task in tasks)
    run.assert_holds("observations", found, ["sky", "case", "depth", "method"], ["leakage_near", "leakage_far"], 0.2)


def test_placements():
    run = Committed("placements")
    setting, ways = run.task("1-bright-0")
    trials = run.again((setting, {way: first_trials(batch, 2) for way, batch in ways.items()}))["trials"]
    run.assert_holds("first-trials", trials, ["setting", "way", "field", "trial"], ["phase_error"], 0.01)


@pytest.mark.hera
def test_recovery():
    run = Committed("recovery")
    task = run.task("corrcal_smooth")
    first_night = run.again((task._replace(scenario=task.scenario.but(nights=1)), task.shared.make()))["spherical"]
    both = first_night.assign(k=first_night.k.round(4)).merge(
        run.tables["spherical"].round({"k": 4}), on=["method", "notch", "nights", "k"]
    )
    assert len(both) == len(first_night) > 20
    assert ((both.measured_x - both.measured_y).abs() < 0.3 * both.error_y + 0.05 * both.measured_y.abs()).all()


@pytest.mark.hera
def test_robustness():
    run = Committed("robustness")
    task = run.task("0-corrcal_smooth")
    found = run.again((task, task.shared.make()))["trials"]
    run.assert_holds("nights", found, ["night", "method"], ["leakage_near", "leakage_far"], 0.2)


def test_the_readme_quotes_the_random_nights():
    table = markdown(robustness.headline(Committed("robustness").tables["programs"]))
    assert table in (RESULTS.parents[1] / "README.md").read_text()


def test_the_readme_quotes_figure_2():
    times = Committed("figure-2").tables["times"].query("n_antennas == 1000").set_index("operation").seconds
    assert f"take {1e3 * times[figure_2.FAST]:.1f} ms for 1,000" in (RESULTS.parents[1] / "README.md").read_text()
