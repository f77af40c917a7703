"""The docs' examples run as printed, and their tables and links match the product."""

import json
import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from pyuvdata import UVData

import corrcal
from corrcal.model.quality import Quality, Reason
from corrcal.run.options import Options, flag
from corrcal_experiments.sweeps.file import KEYS, read_sweep
from corrcal_validation import Simulation
from helpers import commands
from helpers.commands import BIN

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Blocks after a comment that starts with "not run" install things, or need a cluster."""
    pattern = r"(?:Save this as `([^`]*)`[^\n]*\n\n)?(<!-- not run[^\n]*\n)?```(\w+)\n(.*?)```"
    return [(name, *block) for name, skipped, *block in re.findall(pattern, page.read_text(), re.DOTALL) if not skipped]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def run_examples(path, tmp_path):
    environment = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    for name, language, code in examples(path):
        if name:
            (tmp_path / name).write_text(code)
            if language == "toml":
                read_sweep(tmp_path / name)
            continue
        command = {"sh": ["bash", "-euc"], "python": [sys.executable, "-c"]}[language]
        result = subprocess.run([*command, code], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr


@pytest.mark.hera
@pytest.mark.parametrize(
    "path", [one for one in PAGES if examples(one) and one.stem != "hera-cal"], ids=lambda one: one.name
)
@pytest.mark.slow
def test_examples_run(path, tmp_path):
    run_examples(path, tmp_path)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text())
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.mark.hera
@pytest.mark.usefixtures("quiet_libraries")
@pytest.mark.slow
def test_hera_cal_applies_our_gains_as_we_do(tmp_path):
    import hera_cal

    run_examples(ROOT / "docs/hera-cal.md", tmp_path)
    data = Path(hera_cal.__file__).parent / "data/zen.2458098.43124.downsample.uvh5"
    commands.corrcal("apply", data, tmp_path / "gains.calfits", "--output", tmp_path / "ours.uvh5")
    ours, theirs = (UVData.from_file(tmp_path / name) for name in ("ours.uvh5", "calibrated.uvh5"))
    kept = ~ours.flag_array
    assert kept[..., :2].mean() > 0.8
    np.testing.assert_array_equal(theirs.flag_array[..., :2], ours.flag_array[..., :2])
    np.testing.assert_allclose(theirs.data_array[kept], ours.data_array[kept], 1e-5)


def test_options():
    for item in fields(Options):
        default = "" if item.default in (None, False) else f" Default: {item.default}."
        assert re.search(
            rf"`{flag(item.name)}( .*)?` \| {re.escape(item.metadata['help'] + default)} \|", page("options")
        )


def test_sweep_keys():
    for name, field in (KEYS | Simulation.model_fields).items():
        default = "" if field.default is None else f"`{json.dumps(field.default)}`"
        assert f"| `{name}` | {default} | {field.description}" in page("sweeps") + page("simulation")


def test_outputs_and_exported_names():
    assert [item.name for item in fields(Quality) if f"`{item.name}`" not in page("outputs")] == []
    assert all(f"| {reason.value} | {reason.label} |" in page("outputs") for reason in Reason)
    assert all(name in page("python") and getattr(corrcal, name) for name in corrcal.__all__)
