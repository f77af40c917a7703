"""The docs' examples run as printed, and their tables and links match the product."""

import doctest
import inspect
import json
import re
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyuvdata import UVData

import corrcal
import corrcal_experiments
import corrcal_validation
from corrcal.errors import flag
from corrcal.records.reasons import Reason
from corrcal.run.options import options_model
from corrcal.spectrum.settings import FileSettings
from corrcal.terms.views import stored_layouts, stored_lists
from corrcal_experiments.sweeps.description import CHANNEL_KEYS, KEYS
from corrcal_validation import Simulation
from corrcal_validation.simulation.solve_keys import OPTION_OF
from helpers import commands
from helpers.examples import examples, run_examples, tutorial_figures

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [
    getattr(package, name) for package in (corrcal, corrcal_validation, corrcal_experiments) for name in package.__all__
]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


@pytest.mark.hera
@pytest.mark.parametrize(
    "path",
    [path for path in PAGES if examples(path.read_text()) and path.stem not in ("hera-cal", "tutorial")],
    ids=lambda path: path.name,
)
@pytest.mark.slow
def test_examples_run(path, tmp_path):
    run_examples(path.read_text(), tmp_path)


@pytest.mark.hera
@pytest.mark.slow
def test_the_tutorial_shows_what_its_commands_print_and_its_lessons_hold(tmp_path):
    text = page("tutorial")
    printed = run_examples(text, tmp_path)
    assert len(printed) > 5 and len(tutorial_figures(text, tmp_path)) > 3
    for example, output in printed:
        # Times, and the last digits of results, differ between machines.
        shown, real = (re.sub(r"[\d.,]+", "", words).split() for words in (text[example.output], output))
        assert SequenceMatcher(None, shown, real, autojunk=False).ratio() > 0.95, f"run make tutorial:\n{output}"
    lowest = pd.read_csv(tmp_path / "signal/spherical.csv").sort_values("k").groupby("method").first()
    excess = (lowest.measured - lowest.signal) / np.hypot(lowest.error, lowest.sample_error)
    assert excess[["true_gains", "corrcal_smooth"]].abs().max() < 3
    assert lowest.measured["corrcal"] > 100 * lowest.signal["corrcal"]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
@pytest.mark.usefixtures("quiet_libraries")
@pytest.mark.slow
def test_each_public_name_has_an_example_that_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(public, globs={}):
        runner.run(test)
    assert runner.tries > 0 and runner.failures == 0
    if inspect.isfunction(public):
        named = [name for name in inspect.signature(public).parameters if re.search(rf"\b{name}\b", public.__doc__)]
        assert named == list(inspect.signature(public).parameters)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text())
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.mark.hera
@pytest.mark.usefixtures("quiet_libraries")
@pytest.mark.slow
def test_hera_cal_applies_our_gains_as_we_do(tmp_path):
    import hera_cal

    run_examples(page("hera-cal"), tmp_path)
    data = Path(hera_cal.__file__).parent / "data/zen.2458098.43124.downsample.uvh5"
    commands.corrcal("apply", data, tmp_path / "gains.calfits", "--output", tmp_path / "ours.uvh5")
    ours, theirs = (UVData.from_file(tmp_path / name) for name in ("ours.uvh5", "calibrated.uvh5"))
    kept = ~ours.flag_array
    assert kept[..., :2].mean() > 0.8
    np.testing.assert_array_equal(theirs.flag_array[..., :2], ours.flag_array[..., :2])
    np.testing.assert_allclose(theirs.data_array[kept], ours.data_array[kept], 1e-5)


@pytest.mark.parametrize(("model", "name_of_page"), [(options_model(), "options"), (FileSettings, "spectrum")])
def test_options(model, name_of_page):
    for name, field in model.model_fields.items():
        default = "" if field.default in (None, False) else f" Default: {field.default}."
        assert re.search(rf"`{flag(name)}( .*)?` \| {re.escape(field.description + default)} \|", page(name_of_page))


def test_sweep_keys():
    for name, field in (KEYS | Simulation.model_fields).items():
        if name in OPTION_OF.keys() - CHANNEL_KEYS:
            continue
        default = "" if field.default is None else f"`{json.dumps(field.default)}`"
        assert f"| `{name}` | {default} | {field.description}" in page("sweeps") + page("simulation")


def test_outputs_and_exported_names():
    assert [name for name in [*stored_layouts(), *stored_lists()] if f"`{name}`" not in page("outputs")] == []
    assert all(f"| {reason.value} | {reason.label} |" in page("outputs") for reason in Reason)
    assert [public.__name__ for public in PUBLIC if f"{public.__name__}`" not in page("python")] == []
