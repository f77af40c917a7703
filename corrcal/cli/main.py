"""The `corrcal` command. Heavy imports wait inside the commands, so that `--help` is quick."""

import shlex
import sys
import time
from dataclasses import Field, fields
from pathlib import Path
from typing import Annotated, Any

import typer

import corrcal
from corrcal.run.options import Options, flag
from corrcal.support.console import (
    SOME_FAILED,
    Flag,
    Overwrite,
    Scheduler,
    Traceback,
    Workers,
    messages,
    new_app,
    progress_bar,
    run,
    with_flags,
)

app = new_app("Find the antenna gains of a redundant radio array: visibilities in, gains out, with no starting guess.")
Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Visibility files: uvh5, uvfits, miriad, MS or CHORD's.", show_default=False
    ),
]
Gains = Annotated[Path, typer.Argument(metavar="GAINS", help="A calh5 or calfits file.", show_default=False)]


def _flag(item: Field) -> Flag:
    about = item.metadata
    option = typer.Option(
        flag(item.name), metavar=about["metavar"] or None, help=about["help"], rich_help_panel=about["panel"]
    )
    return Flag(item.name, about["kind"] | None, item.default, option)


_with_options = with_flags(map(_flag, fields(Options)))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"corrcal {corrcal.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
@_with_options
def calibrate(
    files: Files,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="GAINS", help="The .calh5 or .calfits file to write.", show_default=False
        ),
    ],
    overwrite: Overwrite = False,
    resume: Annotated[bool, typer.Option("--resume", help="Finish an interrupted run.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    traceback: Traceback = False,
    **options: Any,
) -> None:
    """Solve every time, channel and feed, and write the gains with their error bars."""
    began = time.perf_counter()
    with messages(traceback, interrupted="Finished chunks are kept: add --resume to carry on."):
        chosen = Options(**options)
        from corrcal.io.draco import draco_path
        from corrcal.io.quality import companion_path
        from corrcal.report.summary import summary
        from corrcal.run.files import calibrate_files
        from corrcal.support.workers import Execution

        command = shlex.join(["corrcal", *sys.argv[1:]])
        with progress_bar("Calibrating") as progress:
            execution = Execution(workers, scheduler, progress)
            quality = calibrate_files(files, output, chosen, command, execution, overwrite=overwrite, resume=resume)
        print(
            *summary(quality, time.perf_counter() - began),
            f"Gains: {output}; error bars and reasons: {companion_path(output)}",
            *(
                [f"For draco: {draco_path(output)}"]
                if "fringe_sign" in quality.run and draco_path(output).exists()
                else []
            ),
            sep="\n",
        )
        if quality.run["failures"]:
            print(f"{len(quality.run['failures'])} chunks failed: --resume tries them again")
            raise typer.Exit(SOME_FAILED)


@app.command("inspect")
@_with_options
def inspect_files(files: Files, traceback: Traceback = False, **options: Any) -> None:
    """Show the array, groups, degeneracies, noise, sources and memory, without solving."""
    with messages(traceback):
        chosen = Options(**options)
        from corrcal.report.inspection import describe

        print(*describe(files, chosen), sep="\n")


@app.command()
def apply(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The visibilities to calibrate.", show_default=False)],
    gains: Gains,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The .uvh5 file to write.", show_default=False)
    ],
    fringe_sign: Annotated[
        str, typer.Option(metavar="auto|standard|conjugate", help="That of CHORD's files, if the gains do not say.")
    ] = "auto",
    overwrite: Overwrite = False,
    traceback: Traceback = False,
) -> None:
    """Write calibrated visibilities. Cross-hands are flagged, since the phase between feeds is unknown."""
    with messages(traceback):
        from corrcal.run.apply import apply_to_file

        print(
            f"Wrote {output}, with {apply_to_file(file, gains, output, overwrite, fringe_sign):.1%} of samples flagged"
        )


@app.command()
def plot(
    gains: Gains,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .svg. Default: GAINS.png.")
    ] = None,
    time: Annotated[int, typer.Option(metavar="INDEX", help="The time whose gains are drawn.")] = 0,
    overwrite: Overwrite = False,
    traceback: Traceback = False,
) -> None:
    """Draw gains against frequency, a χ² waterfall, χ² on the array, and smooth gains in delay."""
    with messages(traceback):
        from corrcal.report.plots import plot_gains

        output = output or gains.with_suffix(".png")
        plot_gains(gains, output, time, overwrite)
        print(f"Wrote {output}")


def main() -> None:
    run(app)
