"""The `corrcal` command. Heavy imports wait inside the commands, so that `--help` is quick."""

import os
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

import corrcal
from corrcal.cli.calibrating import command_line, to_file, to_folder
from corrcal.errors import InputError
from corrcal.flags.wording import counted
from corrcal.run.job import Job
from corrcal.run.options import SkySettings, borrowing_model, checked, make_options
from corrcal.spectrum.settings import FileSettings
from corrcal.support.arguments import (
    Command,
    Overwrite,
    Scheduler,
    Traceback,
    Verbose,
    Workers,
    new_app,
    with_flags,
)
from corrcal.support.atomic import check_writable, make_folder
from corrcal.support.console import SOME_FAILED, messages, progress_bar, run, say
from corrcal.support.timing import stage
from corrcal.support.workers import Execution

app = new_app("Find the antenna gains of a redundant radio array: visibilities in, gains out, with no starting guess.")
Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Visibility files: uvh5, uvfits, miriad, MS or CHORD's.", show_default=False
    ),
]
Gains = Annotated[Path, typer.Argument(metavar="GAINS", help="A calh5 or calfits file.", show_default=False)]


_with_options = with_flags(make_options())


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"corrcal {corrcal.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _is_folder(output: str) -> bool:
    is_named_as_a_file = Path(output).suffix in (".calh5", ".calfits", ".uvh5")
    return output.endswith(("/", os.sep)) or (Path(output).is_dir() and not is_named_as_a_file)


@app.command(cls=Command)
@_with_options
def calibrate(
    files: Files,
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="GAINS|DIR/",
            help="The .calh5 or .calfits file to write, or a folder with a gain file for each input.",
            show_default=False,
        ),
    ],
    file_format: Annotated[
        str | None,
        typer.Option("--format", metavar="calh5|calfits", help="The format of a folder's gain files. Default: calh5."),
    ] = None,
    overwrite: Overwrite = False,
    resume: Annotated[bool, typer.Option("--resume", help="Finish an interrupted run.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    verbose: Verbose = False,
    traceback: Traceback = False,
    **options: Any,
) -> None:
    """Solve every time, channel and feed, and write the gains with their error bars."""
    with messages(traceback, "Finished blocks are kept: add --resume to carry on.", verbose):
        job = Job(files, make_options(**options), command_line(files), Execution(workers, scheduler), overwrite, resume)
        if file_format not in (None, "calh5", "calfits"):
            raise InputError(f"--format must be one of calh5|calfits, not {file_format!r}")
        if file_format and not _is_folder(output) and Path(output).suffix != f".{file_format}":
            raise InputError(
                f"--format {file_format} needs an output that ends in .{file_format}, or in / for a folder"
            )
        succeeded = to_folder(job, Path(output), file_format) if _is_folder(output) else to_file(job, Path(output))
        if not succeeded:
            raise typer.Exit(SOME_FAILED)


@app.command("inspect", cls=Command)
@_with_options
def inspect_files(files: Files, traceback: Traceback = False, **options: Any) -> None:
    """Show the array, groups, degeneracies, noise, sources and memory, without solving."""
    with messages(traceback):
        chosen = make_options(**options)
        from corrcal.report.inspection import describe

        say(*describe(files, chosen))


@app.command(cls=Command)
@with_flags(borrowing_model()())
def apply(
    files: Files,
    gains: Annotated[
        Path,
        typer.Argument(metavar="GAINS", help="A calh5 or calfits file, or a night's folder.", show_default=False),
    ],
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE|DIR/",
            help="The .uvh5 file to write, or a folder with one for each input.",
            show_default=False,
        ),
    ],
    fringe_sign: Annotated[
        str,
        typer.Option(
            metavar="auto|standard|conjugate",
            help="The sign of the fringes in CHORD's files, if the gains do not record it.",
        ),
    ] = "auto",
    average: Annotated[
        bool, typer.Option("--average", help="Write one noise-weighted baseline for each redundant group.")
    ] = False,
    overwrite: Overwrite = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep the outputs that are up to date, and write the others again.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    verbose: Verbose = False,
    traceback: Traceback = False,
    **other_nights: Any,
) -> None:
    """Write calibrated visibilities. Cross-hands are flagged where the gains lack the phase between the feeds."""
    how_to_resume = "Finished files are kept: add --resume to carry on." if _is_folder(output) else ""
    with messages(traceback, how_to_resume, verbose), stage("Applying the gains"):
        if len(files) > 1 and not _is_folder(output):
            raise InputError(f"each of the {len(files)} files gets its own output: name a folder, ending in /")
        from corrcal.run.apply import ApplyOptions, apply_to_file, apply_to_files, borrowing, gains_for
        from corrcal.run.correction import flags_in_words

        borrowed = {name: Path(gains).absolute() for name, gains in borrowing(other_nights).items()}
        options = ApplyOptions(overwrite, resume, fringe_sign, average, borrowed)
        when = " before averaging" if average else ""
        if not _is_folder(output):
            counts = apply_to_file(files[0], gains_for(files[0], gains), Path(output), options)
            say(f"{output} is up to date" if counts is None else f"Wrote {output}, with {flags_in_words(counts, when)}")
            return
        with progress_bar("Applying") as progress:
            execution = Execution(workers, scheduler, progress)
            written, troubles = apply_to_files(files, gains, Path(output), execution, options)
        flagged = flags_in_words(sum(written.values(), Counter()), when)
        say(f"Wrote {counted(len(written), 'file')} to {output}" + (f", with {flagged}" if written else ""))
        for name, cause in troubles.items():
            say(f"Skipped {name}: {cause}")
        if troubles:
            raise typer.Exit(SOME_FAILED if len(troubles) < len(files) else 1)


@app.command(cls=Command)
@with_flags(FileSettings())
def spectrum(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="CALIBRATED...", help="Calibrated visibilities, of any nights.", show_default=False),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR/", help="The folder for the results.", show_default=False)
    ],
    beam: Annotated[
        str | None, typer.Option("--beam", metavar="BEAM", help=SkySettings.model_fields["beam"].description)
    ] = None,
    overwrite: Overwrite = False,
    traceback: Traceback = False,
    **options: Any,
) -> None:
    """Make the 21 cm power spectrum of calibrated data, with its errors and null tests."""
    with messages(traceback):
        settings = checked(FileSettings, options)
        from corrcal.report import spectra
        from corrcal.run.power import power_of_files
        from corrcal.support.results import ResultsFolder

        folder = ResultsFolder(output, overwrite)
        # Ours are refused too, since they may be the only copy of a spectrum that took hours.
        for name in spectra.FILES:
            check_writable(make_folder(output) / name, overwrite)
        with progress_bar("Stacking") as progress:
            power = power_of_files(files, beam, settings, progress)
        spectra.write_spectra(power, folder, not settings.arbitrary_units)
        say(*spectra.summary(power, not settings.arbitrary_units), f"Tables and figures: {output}")


@app.command(cls=Command)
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
        say(f"Wrote {output}")


def main() -> None:
    """Run the `corrcal` command."""
    run(app)
