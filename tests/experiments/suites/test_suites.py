"""Running suites: their files, their report, and independence of workers and interruptions."""

import json
import shutil
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

from corrcal_experiments.suites import figure_5_trials
from corrcal_experiments.suites.names import SUITES
from corrcal_validation import hera_extra
from helpers.commands import experiments, refusal

pytestmark = pytest.mark.slow

TINY = {
    "figure-2": {"grids": [(3, 3), (10, 10), (11, 11)], "seconds": 0.0},
    "figure-4": {"skies": 1, "trials": 1, "noise_draws": 3, "n_sources": [1, 10], "flux_errors": [0.0, 0.2]},
    "figure-5": {"simulations": 2},
    "placements": {"simulations": 2, "trials": 2},
    "recovery": {
        "observation": {"layout": "hex:7", "channels": 48, "bandwidth_mhz": 24.0, "times": 4},
        "nights": [1, 2],
    },
    "robustness": {"nights": 2, "observation": {"channels": 32, "bandwidth_mhz": 16.0, "times": 1}},
    "figure-6": {"assumed_snr": [100.0, 3500.0]},
    "figure-7": {"starts": 2, "noise_draws": {"corrcal": 2, "conjugate_gradient": 1}},
    "comparison": {
        "clean_cases": ["ideal array", "unequal beams"],
        "observation": {
            "layout": "hex:7",
            "channels": 32,
            "bandwidth_mhz": 16.0,
            "times": 1,
            "sky": "random",
            "diffuse_nside": 32,
        },
    },
}


@pytest.fixture(scope="module", autouse=True)
def bare_machine(tmp_path_factory):
    """Tiny scales, with neither sky files nor the hera extra."""
    with pytest.MonkeyPatch.context() as patch:
        cache = tmp_path_factory.mktemp("cache")
        (cache / "astropy").mkdir()
        patch.setenv("XDG_CACHE_HOME", str(cache))
        patch.delenv("CORRCAL_DATA", raising=False)
        patch.setattr(hera_extra, "is_installed", lambda: False)
        for name, changes in TINY.items():
            module = import_module(f"corrcal_experiments.suites.{name.replace('-', '_')}")
            patch.setattr(
                module, "SUITE", replace(module.SUITE, scales={"quick": module.SUITE.scales["quick"] | changes})
            )
        patch.setattr(figure_5_trials, "BASE", figure_5_trials.BASE.but(layout="grid:4x4", spacing=14.6, dish=14.0))
        yield


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    experiments("run", "all", "--output", folder, "--workers", 1)
    experiments("run", "robustness", "--output", folder, "--workers", 1)
    return folder


@pytest.mark.parametrize("name", SUITES)
def test_each_suite_writes_tables_figures_and_provenance(results, name):
    assert (results / name / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert all(len(pd.read_csv(path)) for path in (results / name).glob("*.csv"))
    provenance = json.loads((results / name / "provenance.json").read_text())
    assert provenance.keys() >= {"parameters", "seed", "versions", "commit", "run_time_seconds", "n_unconverged"}
    assert not provenance["failed_tasks"]
    assert f"({name}/{name}.png)" in (results / "README.md").read_text()


def test_the_report_explains_each_disagreement_and_what_was_missing(results):
    claims, report = pd.read_csv(results / "claims.csv"), (results / "README.md").read_text()
    columns = "claim paper ours criterion agrees kind control control_value control_agrees blind_to holds_over"
    assert list(claims.columns) == columns.split()
    assert (claims.control.notna() == (claims.kind == "result")).all() and (claims.kind == "input").any()
    assert len(claims) >= 12 and claims.agrees.dtype == bool and not claims.agrees.all()
    reasons = "".join(line for line in report.splitlines() if line.startswith("- **"))
    assert all(claim in reasons for claim in claims.claim[~claims.agrees])
    verdicts = [line.split(" | ")[0].removeprefix("| ") for line in report.split("\n\n")[1].splitlines()[2:]]
    assert sorted(verdicts) == ["Appendix", *(f"Figure {n}" for n in range(1, 8)), "Table 1", "Table 2", "Table 3"]
    assert "synthetic stand-in, not the real sky" in report and "hera_cal was not run" in report


def test_each_result_that_agrees_has_a_control_that_does_not_when_it_is_run(results):
    """Every control has just been run, on few trials. The claims about hera_cal share theirs with other claims."""
    fresh = pd.read_csv(results / "claims.csv").query("kind == 'result'")
    committed = pd.read_csv(Path(__file__).parents[3] / "results/paper/claims.csv")
    # A few claims name the size of the array or the sky, which differ here.
    is_renamed = ~fresh.claim.isin(committed.claim)
    tested = fresh[fresh.claim.isin(committed.claim[committed.agrees]) | is_renamed]
    tested = tested[~tested.claim.str.contains("^Seconds|likelihood's time")]  # tests time nothing
    assert len(tested) >= 40
    assert tested.claim[tested.control_agrees.ne(False)].tolist() == []


def test_nothing_that_is_not_ours_is_replaced(results, tmp_path):
    shutil.copytree(results / "appendix", tmp_path / "appendix")
    (tmp_path / "README.md").write_text("mine")
    (tmp_path / "appendix/notes.csv").write_text("mine")
    assert "README.md would be replaced" in refusal(experiments, "run", "appendix", "--output", tmp_path)
    (tmp_path / "README.md").unlink()
    experiments("run", "appendix", "--output", tmp_path)
    assert (tmp_path / "appendix/notes.csv").read_text() == "mine"
    assert "notes" not in (tmp_path / "README.md").read_text()


def test_figures_are_drawn_again_from_the_tables_alone(results, tmp_path):
    shutil.copytree(results / "figure-4", tmp_path / "figure-4", ignore=shutil.ignore_patterns("trials", "*.png"))
    experiments("draw", "all", "--output", tmp_path)
    assert (tmp_path / "figure-4/figure-4.png").read_bytes() == (results / "figure-4/figure-4.png").read_bytes()


def test_a_plain_figure_has_no_title_and_no_remarks(results, tmp_path, monkeypatch):
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    shutil.copytree(results / "figure-4", tmp_path / "figure-4", ignore=shutil.ignore_patterns("trials"))
    texts = []

    def record(canvas, path, **options):
        texts.append(" ".join(text.get_text() for text in canvas.findobj(Text) if text.get_visible()))
        Path(path).write_bytes(b"")

    monkeypatch.setattr(Figure, "savefig", record)
    experiments("draw", "figure-4", "--output", tmp_path)
    printed = experiments("draw", "figure-4", "--output", tmp_path, "--plain").stdout
    assert all(words in texts[0] and words not in texts[-1] for words in ("Figure 4", "solves", "see the controls"))
    assert "p-value" in texts[-1] and "Table 2" in printed


def test_a_run_carries_on_with_other_workers_and_gives_the_same(results, tmp_path):
    pieces = tmp_path / "figure-4" / "trials"
    shutil.copytree(results / "figure-4" / "trials", pieces, ignore=shutil.ignore_patterns("average*", "study-bright*"))
    assert "seed was 0, now 1" in refusal(experiments, "run", "table-1", "--output", tmp_path, "--seed", 1)
    experiments("run", "table-1", "--output", tmp_path, "--workers", 2)
    assert json.loads((pieces.parent / "provenance.json").read_text())["n_tasks_reused"] == 4
    assert (pieces.parent / "settings.csv").read_text() == (results / "figure-4/settings.csv").read_text()


def test_a_users_method_takes_its_place_in_the_comparison(results, tmp_path, monkeypatch):
    shutil.copytree(results / "comparison", tmp_path / "comparison")
    (tmp_path / "mine.py").write_text("from corrcal_validation.methods.sky_based import calibrate")
    monkeypatch.chdir(tmp_path)
    experiments("run", "comparison", "--output", tmp_path, "--workers", 1, "--method", "mine.py:calibrate")
    paired = pd.read_csv(tmp_path / "comparison/paired.csv").query("method == 'mine.py:calibrate'")
    assert len(paired) == 28 and paired.ratio.tolist() == pytest.approx([1] * 28)  # it is the only peer here
    assert json.loads((tmp_path / "comparison/provenance.json").read_text())["n_tasks_reused"] == 16


def test_refusals(tmp_path):
    assert "nearest is 'figure-4'" in refusal(experiments, "run", "figure4")
    assert "`hera` extra" in refusal(experiments, "simulate", "--output", tmp_path / "sim.uvh5")
