"""The report of whichever suites a folder holds: README.md, its long tables in details.md, and claims.csv."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from corrcal.support.atomic import write_text
from corrcal_experiments.budget.display import ranking
from corrcal_experiments.folders import report_folder
from corrcal_experiments.runner import Tables, write_table
from corrcal_experiments.suites.claims import Score, score
from corrcal_experiments.suites.names import SUITES
from corrcal_experiments.suites.suite import Suite, finished_suites, load_suite, markdown, read_suite

_INTRODUCTION = """\
The paper is Pascua, Sievers & Liu, "Correlation Calibration" (arXiv:2602.06109).
Each of its claims is scored against a stated criterion.
A result is also scored on a control, which is the same trial with one thing broken, and should then disagree.
An input only restates a setting.
Unconverged solves stay in every statistic.
[The details](details.md) have the controls, the settings that the paper leaves open, the long tables and the run times.
`corrcal-experiments` generated both pages from the tables beside them."""
_UNEXPLAINED = "This is not expected: check the code and the run."


class Run(NamedTuple):
    """One finished suite."""

    name: str
    suite: Suite
    tables: Tables
    provenance: dict[str, Any]
    claims: pd.DataFrame  # a row of `Score` for each


class Report(NamedTuple):
    claims: pd.DataFrame
    verdicts: pd.DataFrame  # a row for each figure and table of the paper


def _read(name: str, output: Path) -> Run:
    suite = load_suite(name)
    tables, provenance = read_suite(name, output)
    scores = filter(None, (score(claim, tables, suite.open_settings) for claim in suite.claims(tables)))
    claims = pd.DataFrame(scores, columns=Score._fields).astype({"agrees": bool, "ours": float})
    return Run(name, suite, tables, provenance, claims)


def tally(claims: pd.DataFrame) -> str:
    """Return two sentences that count the results and the inputs that agree with the paper."""
    results, inputs = (claims[claims.kind == kind] for kind in ("result", "input"))
    tested = results.agrees & results.control_agrees.eq(False)
    return (
        f"{results.agrees.sum()} of {len(results)} results agree with the paper, and {tested.sum()} of those have a "
        f"control that does not. {inputs.agrees.sum()} of {len(inputs)} inputs agree."
    )


def _verdict(agrees: pd.Series) -> str:
    word = "Agrees" if agrees.all() else "Partly agrees" if agrees.any() else "Disagrees"
    return f"{word} ({agrees.sum()} of {len(agrees)})"


def _verdicts(runs: list[Run]) -> pd.DataFrame:
    rows = []
    for run in runs:
        for item, sentence in run.suite.findings(run.tables).items():
            claims = run.claims[run.claims.table == (item if item.startswith("Table") else "")]
            rows.append((item, _verdict(claims.agrees), sentence))
    return pd.DataFrame(rows, columns=["In the paper", "Verdict", "What we find"])


def _own_claims(claims: pd.DataFrame) -> list[str]:
    """Return a figure's claims and the causes of those that disagree. A table's cells are shown in the table."""
    listed = claims[claims.table == ""]
    shown = listed[["claim", "paper", "ours", "criterion"]].assign(
        agrees=listed.agrees.map({True: "yes", False: "**no**"})
    )
    causes = claims[~claims.agrees].replace({"why_not": {"": _UNEXPLAINED}}).groupby("why_not", sort=False)
    reasons = [f"- **{'; '.join(disagreeing.claim)}.** {cause}" for cause, disagreeing in causes]
    return [
        *([markdown(shown)] if len(shown) else []),
        *(["Where we disagree:", "\n".join(reasons)] if reasons else []),
    ]


def _section(run: Run) -> list[str]:
    parts = [
        f"## {run.suite.title}",
        f"![{run.suite.title}]({run.name}/{run.name}.png)",
        run.suite.describe(run.tables, run.provenance["parameters"]),
    ]
    failed = run.provenance["failed_tasks"]
    if failed:
        parts.append(f"**{len(failed)} tasks failed**; the provenance lists them.")
    return parts + _own_claims(run.claims)


def _budgets(output: Path) -> list[str]:
    """Return a section for each error budget that lies in a folder named budget-NAME."""
    parts = []
    for path in sorted(output.glob("budget-*/tolerances.csv")):
        name = path.parent.name
        base = json.loads(path.with_name("provenance.json").read_text(encoding="utf-8"))["base"]
        if "bandwidth_mhz" in base:  # it overrides a telescope's own channels
            base.pop("channel_width_mhz", None)
        parts += [
            f"## An error budget for {name.removeprefix('budget-').upper()}",
            f"![Each fault's bias against k]({name}/budget.png)",
            "Each fault is added alone to this scenario, and its tolerance is the level at which the worst shell's "
            f"bias equals the signal: {', '.join(f'`{key} = {value}`' for key, value in base.items())}.",
            markdown(ranking(pd.read_csv(path))),
        ]
    return parts


def _readme(runs: list[Run], report: Report) -> list[str]:
    parts = ["# CorrCal against the paper"]
    if len(report.verdicts):
        parts += [markdown(report.verdicts), tally(report.claims)]
    present = {run.name for run in runs}
    absent = [name for name in SUITES if name not in present]
    if absent:
        parts.append(f"Not in this folder: {', '.join(absent)}.")
    return [*parts, _INTRODUCTION, *(part for run in runs for part in _section(run))]


def _details(runs: list[Run], claims: pd.DataFrame) -> list[str]:
    results = claims[claims.kind == "result"]
    facts = ("scale", "seed", "n_solves", "n_unconverged", "task_seconds")
    parts = [
        "# Details of [the report](README.md)",
        "## Runs\n\n`task_seconds` is the time of all a suite's tasks together, however many workers ran them.",
        markdown(pd.DataFrame([{"suite": run.name} | {key: run.provenance[key] for key in facts} for run in runs])),
        "## Controls\n\nControls are tried from the subtlest to the grossest, and the first that disagrees is shown.",
        markdown(
            results[["claim", "paper", "ours", "criterion", "agrees", "control", "control_value", "control_agrees"]]
        ),
        "## What the statistics cannot tell\n\nThese results agree even with the following broken, so they are no "
        "evidence that it is right.",
        markdown(results.loc[results.blind_to != "", ["claim", "blind_to"]]),
        "## Settings that the paper leaves open\n\nThese are the values at which each verdict stays as it is. The "
        "other values have fewer trials, so a verdict near its limit can turn by chance.",
        markdown(results.loc[results.holds_over != "", ["claim", "agrees", "holds_over"]]),
    ]
    for name, suite, tables, provenance, _ in runs:
        files = ", ".join(f"[{label}]({name}/{label}.csv)" for label in tables)
        parts += [
            f"## {suite.title}",
            suite.details(tables, provenance["parameters"]),
            f"Tables: {files}. [PDF]({name}/{name}.pdf), [provenance]({name}/provenance.json).",
        ]
    return list(filter(None, parts))


def write_report(output: Path, overwrite: bool = False) -> Report:
    """Write the report of the suites in this folder, and return their claims and verdicts."""
    runs = [_read(name, output) for name in finished_suites(output)]
    scored = [run.claims for run in runs if len(run.claims)] or [runs[0].claims]
    report = Report(pd.concat(scored, ignore_index=True), _verdicts(runs))
    with report_folder(output, overwrite).writing(is_outdated=lambda name: False) as staging:
        write_table(report.claims.drop(columns=["why_not", "table"]), staging / "claims.csv", digits=6)
        write_text(staging / "README.md", "\n\n".join(_readme(runs, report) + _budgets(output)) + "\n")
        write_text(staging / "details.md", "\n\n".join(_details(runs, report.claims)) + "\n")
    return report
