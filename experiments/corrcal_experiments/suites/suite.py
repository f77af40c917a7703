"""The shape that all suites share: parameters → tasks → trials → summary tables → a figure and claims."""

import json
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from corrcal.errors import InputError, warn
from corrcal.support.figures import figure
from corrcal.support.locks import locked_folder
from corrcal.support.store import Store
from corrcal.support.workers import Execution
from corrcal_experiments import runner
from corrcal_experiments.folders import RELEASED_TABLES, suite_folder
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import Claim, by_variant, variant_values
from corrcal_experiments.suites.names import SUITES

REMARK = "remark"  # the gid of a figure's text that a plain one leaves out
Parameters = dict[str, Any]  # the scale's own, with "seed"; all that the result depends on, as JSON can hold it


class Request(NamedTuple):
    """What the user asked for, beyond the scale."""

    seed: int = 0
    diffuse_map: str | None = None
    catalog: str | None = None
    methods: tuple[str, ...] = ()


@dataclass(frozen=True)
class Suite:
    title: str
    scales: Mapping[str, Parameters]
    tasks: Callable[[Parameters], Mapping[str, Any]]
    compute: Callable[[Any], Tables]  # a table named "trials" has a row for each solve, and a column "converged"
    draw: Callable[[Any, Tables], None]
    size: tuple[float, float]  # of the figure, in inches
    describe: Callable[[Tables, Parameters], str]  # Markdown for the report
    takeaway: str  # what to see in the figure, in a line
    claims: Callable[[Tables], list[Claim]] = lambda tables: []
    # A sentence on each of the paper's figures and tables that it makes, for the table that opens the report.
    findings: Callable[[Tables], dict[str, str]] = lambda tables: {}
    details: Callable[[Tables, Parameters], str] = lambda tables, parameters: ""  # Markdown, for the long tables' page
    open_settings: Mapping[str, Any] = field(default_factory=dict)  # that the paper leaves open, with our values
    summarise: Callable[[Tables, Parameters], Tables] = lambda tables, parameters: tables
    # Gives parameters that depend on the machine. Those named in "private" are for the tasks, and not recorded.
    prepare: Callable[[Request], Parameters] = lambda request: {}
    timed: bool = False  # runs alone in this process, so that nothing disturbs its clocks
    # Parts of the figure that are also saved alone, by name, as PNG.
    panels: Callable[[Tables], Mapping[str, Callable[[Any, Tables], None]]] = lambda tables: {}
    store: str = "trials"  # a suite whose trials change their meaning takes a new folder, and leaves the old alone


def load_suite(name: str) -> Suite:
    """Import and return the suite of this name, such as "figure-1"."""
    suite: Suite = import_module(f"corrcal_experiments.suites.{name.replace('-', '_')}").SUITE
    return suite


def run_suite(
    name: str, scale: str, output: Path, request: Request, execution: Execution, overwrite: bool = False
) -> dict[str, Any]:
    """Write the suite's tables, figure and provenance under `output`, and return the provenance."""
    suite = load_suite(name)
    folder = output / name
    parameters = {**suite.scales[scale], "seed": request.seed, **suite.prepare(request)}
    recorded = {key: value for key, value in parameters.items() if key != "private"}
    with locked_folder(folder / suite.store):
        store = Store(
            folder / suite.store,
            {"scale": scale, **recorded},
            "pass --overwrite (with make, FRESH=1) to start again",
            overwrite,
        )
        execution = execution._replace(workers=1, scheduler=None, executor=None) if suite.timed else execution
        outcome = runner.run(suite.compute, suite.tasks(parameters), store, execution)
        if not by_variant(outcome.tables.values())[""]:
            failure = next(iter(outcome.failures.values()))
            error = InputError(f"every task of {name} failed, the first with: {failure.message}")
            error.add_note(failure.details)
            raise error
        if outcome.commits != {runner.commit()}:
            warn(
                f"{name} reuses trials from another commit, so its results may not be this code's. "
                "To solve them again, pass --overwrite (with make, FRESH=1)"
            )
        variants = by_variant(outcome.tables.values())
        raw = variants.pop("")
        tables = suite.summarise(raw, parameters)
        if variants:  # what a variant does not change stays as in the main run
            summaries = {variant: suite.summarise(raw | changed, parameters) for variant, changed in variants.items()}
            tables = {**tables, "variants": variant_values(suite.claims(tables), summaries)}
        settings = {
            "suite": name,
            "scale": scale,
            "seed": request.seed,
            "parameters": recorded,
            "tables": sorted(tables),
        }
        with suite_folder(folder, overwrite).writing(is_outdated=lambda file: file.endswith(".csv")) as staging:
            for label, table in tables.items():
                runner.write_table(table, staging / f"{label}.csv", digits=7)
            provenance = runner.write_provenance(staging, settings, outcome, raw.get("trials"))
        draw_suite(name, output, overwrite)
    return provenance


def read_suite(name: str, output: Path) -> tuple[Tables, dict[str, Any]]:
    """Return a finished suite's summary tables and provenance."""
    folder = output / name
    if not (folder / "provenance.json").exists():
        raise InputError(f"{folder} holds no results: first run `corrcal-experiments run {name} --output {output}`")
    provenance = json.loads((folder / "provenance.json").read_text(encoding="utf-8"))
    if provenance["format_version"] > runner.FORMAT_VERSION:
        raise InputError(f"{folder} has format version {provenance['format_version']}: upgrade CorrCal to read it")
    paths = [folder / f"{label}.csv" for label in provenance.get("tables", RELEASED_TABLES)]
    return {path.stem: pd.read_csv(path) for path in sorted(paths) if path.exists()}, provenance


def draw_suite(name: str, output: Path, overwrite: bool = False, plain: bool = False) -> None:
    """Draw from the saved tables alone. A `plain` figure has no title and no remarks, as a paper wants it."""
    suite = load_suite(name)
    tables, _ = read_suite(name, output)
    folder = suite_folder(output / name, overwrite)
    with folder.writing(is_outdated=lambda file: file.endswith((".png", ".pdf"))) as staging:
        with figure(staging / f"{name}.png", staging / f"{name}.pdf", size=suite.size) as canvas:
            suite.draw(canvas, tables)
            if plain:
                for remark in canvas.findobj(lambda artist: artist.get_gid() == REMARK):
                    remark.set_visible(False)
            else:
                canvas.suptitle(suite.title, weight="bold")
                canvas.supxlabel(textwrap.fill(suite.takeaway, int(15 * suite.size[0])), size=9, style="italic")
        for label, draw in suite.panels(tables).items():
            with figure(staging / f"{label}.png", size=(suite.size[0], 3.8)) as canvas:
                draw(canvas.subplots(), tables)


def finished_suites(output: Path) -> list[str]:
    """Return the names of the suites that have results in this folder."""
    return [name for name in SUITES if (output / name / "provenance.json").exists()]


def markdown(table: pd.DataFrame) -> str:
    """Return a table as Markdown, with missing values left blank."""

    def cell(value: object) -> str:
        if value is None or value != value:
            return ""
        return f"{value:.4g}" if isinstance(value, float) else str(value).replace("|", "\\|")

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)
