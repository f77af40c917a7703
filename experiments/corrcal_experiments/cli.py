"""The `corrcal-experiments` command. Heavy imports wait inside the commands, so that `--help` is quick."""

import difflib
import textwrap
from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from corrcal.errors import InputError
from corrcal.support.arguments import Command, Overwrite, Scheduler, Traceback, Workers, new_app, with_flags
from corrcal.support.console import SOME_FAILED, messages, progress_bar, say
from corrcal.support.console import run as run_app
from corrcal.support.locks import locked_folder
from corrcal_experiments.simulate import DEFAULT, simulation_of
from corrcal_experiments.suites.names import REPRODUCED, SUITES, TABLES, TAKE_METHODS

app = new_app("Reproduce the CorrCal paper, sweep parameters, budget errors, simulate observations and measure speed.")
Name = Annotated[str, typer.Argument(metavar="NAME", help=f"all, {', '.join([*SUITES, *TABLES])}.", show_default=False)]
Folder = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder of results.", show_default=False)
]
Fresh = Annotated[bool, typer.Option("--overwrite", help="Solve every trial again, and replace any file in the way.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**40, help="Fixes every random draw.")]
_KEPT = "Finished trials are kept: the same command carries on."


class Scale(StrEnum):
    quick = "quick"
    paper = "paper"


def _suites(name: str) -> list[str]:
    known = ["all", *SUITES, *TABLES]
    if name not in known:
        raise InputError(
            f"there is no suite '{name}'; the nearest is '{difflib.get_close_matches(name, known, 1, 0)[0]}'"
        )
    return list(SUITES) if name == "all" else TABLES.get(name, [name])


def _report(output: Path, overwrite: bool) -> None:
    from corrcal_experiments.report import tally, write_report

    claims, verdicts = write_report(output, overwrite)
    say(f"Figures and tables: {output / 'README.md'}")
    if len(verdicts):
        say(f"{tally(claims)}\n\n{_as_text(verdicts)}")


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def _outcome(name: str, record: dict[str, Any]) -> str:
    """Return the lines that say how a suite's run went, from its provenance."""
    solves = f", {record['n_solves']:,} solves, {record['n_unconverged']:,} unconverged" if record["n_solves"] else ""
    failed = "".join(f"\n  task {key} failed: {cause}" for key, cause in record["failed_tasks"].items())
    if failed:
        failed += "\n  The results leave those tasks out. Run the same command to try them again."
    return f"{name}: {record['run_time_seconds']:.0f} s{solves}{failed}"


def _as_text(table: Any) -> str:
    """Return a table of three columns for a terminal, with the last one wrapped."""
    lines = []
    for item, verdict, sentence in [table.columns, *table.itertuples(index=False)]:
        start = f"{item:<14}{verdict:<27}"
        lines.append(textwrap.fill(sentence, 118, initial_indent=start, subsequent_indent=" " * len(start)))
    return "\n".join(lines)


@app.command(cls=Command)
def run(
    name: Name,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="The folder of results. Default: results/SCALE."),
    ] = None,
    scale: Annotated[Scale, typer.Option(help="A quick look, or the paper's numbers of trials.")] = Scale.quick,
    seed: Seed = 0,
    diffuse_map: Annotated[str | None, typer.Option(metavar="FILE", help="HEALPix map for Figure 6.")] = None,
    catalog: Annotated[str | None, typer.Option(metavar="FILE", help="Source catalogue for Figure 6.")] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py:NAME", help="Your calibrator, for comparison, recovery or robustness."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Fresh = False,
    traceback: Traceback = False,
) -> None:
    """Run a suite, or all but robustness, and write tables, figures and a report."""
    with messages(traceback, _KEPT):
        names = list(REPRODUCED) if name == "all" else _suites(name)
        output = output or Path("results", scale.value)
        n_failed = 0
        if method and name not in TAKE_METHODS:
            raise InputError(f"`run {name}` takes no --method, which is for {', '.join(TAKE_METHODS)}")
        from corrcal.support.workers import Execution, open_executor
        from corrcal_experiments.folders import report_folder
        from corrcal_experiments.suites.suite import Request, run_suite

        report_folder(output, overwrite).check_free(["README.md", "details.md", "claims.csv"])
        request = Request(seed, diffuse_map, catalog, tuple(method or ()))
        with open_executor(None, workers, scheduler) if len(names) > 1 else nullcontext() as executor:
            for suite in names:
                with progress_bar(suite) as progress:
                    execution = Execution(workers, scheduler, progress, executor)
                    record = run_suite(suite, scale.value, output, request, execution, overwrite)
                n_failed += len(record["failed_tasks"])
                say(_outcome(suite, record))
        _report(output, overwrite)
        if n_failed:
            raise typer.Exit(SOME_FAILED)


@app.command(cls=Command)
def draw(
    name: Name,
    output: Folder,
    plain: Annotated[bool, typer.Option("--plain", help="Leave out titles and remarks, for use in a paper.")] = False,
    overwrite: Overwrite = False,
    traceback: Traceback = False,
) -> None:
    """Draw figures and write the report again from saved tables, without solving."""
    with messages(traceback):
        from corrcal_experiments.suites.suite import draw_suite, finished_suites

        wanted = _suites(name)
        for suite in [suite for suite in wanted if suite in finished_suites(output)] or wanted:
            draw_suite(suite, output, overwrite, plain)
        _report(output, overwrite)


@app.command(cls=Command)
def sweep(
    file: Annotated[
        Path, typer.Argument(metavar="FILE.toml", help=r"A \[base] scenario, and \[axes] to cross.", show_default=False)
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="The folder of results. Default: results/sweeps/FILE."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the file, count the trials and estimate the time.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Fresh = False,
    traceback: Traceback = False,
) -> None:
    """Simulate and calibrate every combination of a file's axes."""
    with messages(traceback, _KEPT):
        from corrcal.support.workers import Execution
        from corrcal_experiments.sweeps.file import read_sweep
        from corrcal_experiments.sweeps.run import estimate, run_sweep

        plan = read_sweep(file)
        say(plan.about_its_kind())
        output = output or Path("results", "sweeps", file.stem)
        if dry_run:
            n_scenarios, n_trials, seconds = estimate(plan, workers)
            say(
                f"{_counted(n_trials, 'trial')} in {_counted(n_scenarios, 'scenario')}; estimated time: "
                + (f"{seconds:.0f} s" if seconds < 200 else f"{seconds / 60:.0f} min")
            )
            return
        with progress_bar(file.stem) as progress:
            trials, record = run_sweep(plan, output, Execution(workers, scheduler, progress), overwrite)
        say(
            f"{_counted(len(trials), 'solve')} in {record['run_time_seconds']:.0f} s: "
            f"{record['n_unconverged'] - record['n_failed']} unconverged, {record['n_failed']} failed."
        )
        for line in record.get("verdicts", ()):
            say(line)
        if record["n_tasks_reused"]:
            say("Trials that an earlier run finished were reused. Pass --overwrite to solve them again.")
        say(f"See trials.csv, summary.csv and the plots in {output}")
        if record["n_failed"]:
            raise typer.Exit(SOME_FAILED)


@app.command(cls=Command)
def budget(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE.toml", help=r"A \[base] scenario, and the levels of \[faults].", show_default=False
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="The folder of results. Default: results/budgets/FILE."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Fresh = False,
    traceback: Traceback = False,
) -> None:
    """Find what each fault adds to the power spectrum, and the level at which that equals the signal."""
    with messages(traceback, _KEPT):
        from corrcal.support.workers import Execution
        from corrcal_experiments.budget.display import ranking
        from corrcal_experiments.budget.file import read_budget
        from corrcal_experiments.budget.run import run_budget

        plan = read_budget(file)
        output = output or Path("results", "budgets", file.stem)
        with progress_bar(file.stem) as progress:
            tolerances, record = run_budget(plan, output, Execution(workers, scheduler, progress), overwrite)
        say(ranking(tolerances).to_string(index=False), f"See budget.csv, tolerances.csv and budget.png in {output}")
        if record["n_failed"]:
            raise typer.Exit(SOME_FAILED)


@app.command(cls=Command)
@with_flags(DEFAULT)
def simulate(
    context: typer.Context,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.uvh5",
            help="Or FILE.h5, for CHORD's format. The true gains and visibilities and the catalogue go beside it.",
            show_default=False,
        ),
    ],
    overwrite: Overwrite = False,
    traceback: Traceback = False,
    **settings: Any,
) -> None:
    """Write an observation of a realistic instrument, and its truth."""
    with messages(traceback):
        sources = {key: context.get_parameter_source(key) for key in settings}
        simulation = simulation_of(
            {key: settings[key] for key, source in sources.items() if source and source.name != "DEFAULT"}
        )
        from corrcal_validation.simulation.antenna_beams import assumed_beam
        from corrcal_validation.simulation.files import write_simulation

        say("Wrote " + ", ".join(map(str, write_simulation(simulation, output, overwrite))))
        say(f"Calibrate it with --beam {assumed_beam(simulation)}")


@app.command(cls=Command)
def check(
    method: Annotated[str, typer.Argument(metavar="METHOD", help="mine.py:function, or a built-in name.")],
    traceback: Traceback = False,
) -> None:
    """Check a calibrator's conventions and flags on small simulations. This runs its code."""
    with messages(traceback):
        from corrcal_validation.methods.named import find_method
        from corrcal_validation.metrics.checks import CHECKS, check_method

        with find_method(method).loaded() as function:
            failures = check_method(function)
        say(
            "\n".join(f"FAILED  {name}: {failures[name]}" if name in failures else f"passed  {name}" for name in CHECKS)
        )
        if failures:
            raise typer.Exit(SOME_FAILED)


@app.command(cls=Command)
def benchmark(
    output: Folder = Path("results/benchmark"),
    only: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Parts such as core,calibrate. Default: all but large-peer."),
    ] = None,
    overwrite: Overwrite = False,
    traceback: Traceback = False,
) -> None:
    """Measure speed and memory, each beside its baseline. Keep the machine otherwise idle."""
    with messages(traceback):
        from corrcal_experiments.benchmarks.report import run_benchmarks

        with locked_folder(output), progress_bar("Benchmarks") as progress:
            say(run_benchmarks(output, only.split(",") if only else None, progress, overwrite))
        say(f"Table and plot: {output}")


@app.command(cls=Command)
def data(traceback: Traceback = False) -> None:
    """Download GSM2008 and GLEAM, for Figure 6 and the real sky. Nothing else uses the network."""
    with messages(traceback):
        from corrcal_validation.simulation.real_sky import download

        download()
        say("GSM2008 and GLEAM are in astropy's download cache")


def main() -> None:
    run_app(app)
