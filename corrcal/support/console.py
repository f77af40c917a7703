"""What both commands share in talking to the user: messages, progress bars and exit statuses."""

import gc
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

from corrcal.errors import CalibrationWarning, InputError
from corrcal.support.executors import collect_seldom
from corrcal.support.workers import Progress

SOME_FAILED = 3  # the exit status when the output was written, but part of the work failed
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(*lines: str, error: bool = False) -> None:
    """Print lines with their control characters spelled out, so that a file's name cannot command the terminal."""
    for line in lines:
        harmless = _CONTROL_CHARACTERS.sub(lambda match: f"\\x{ord(match[0]):02x}", line)
        print(harmless, file=sys.stderr if error else sys.stdout, flush=True)  # keeps both streams in order in one log


class _LogPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), error=True)


@contextmanager
def _showing_the_log(verbose: bool) -> Iterator[None]:
    log = logging.getLogger("corrcal")
    printer = _LogPrinter()
    level = log.level
    log.addHandler(printer)
    log.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)


def _in_one_line(error: Exception, how_to_resume: str) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, InputError):
        return text
    if isinstance(error, OSError):
        return f"{text}. {how_to_resume}".strip()
    return f"{type(error).__name__}: {text} (--traceback shows where)"


@contextmanager
def messages(traceback: bool = False, how_to_resume: str = "", verbose: bool = False) -> Iterator[None]:
    """Show our warnings and any error as single lines, and exit with a status that tells which happened."""

    def show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if traceback or issubclass(category, CalibrationWarning):
            say(f"warning: {message}", error=True)

    with warnings.catch_warnings(), _showing_the_log(verbose):
        warnings.showwarning = show_warning
        warnings.simplefilter("default", CalibrationWarning)
        try:
            yield
        except KeyboardInterrupt:
            say(f"interrupted. {how_to_resume}".strip(), error=True)
            raise typer.Exit(130) from None
        except (typer.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if traceback:
                raise
            say(f"error: {_in_one_line(error, how_to_resume)}", error=True)
            raise typer.Exit(1) from None


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Show a bar on standard error, if that is a terminal. Call the result with the work done and the total."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console
    from rich.markup import escape

    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def run(app: typer.Typer) -> None:
    """Run a command from the shell, and exit with its status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a χ² must not stop a run whose log is ASCII
    collect_seldom()
    try:
        app()
    finally:
        gc.freeze()  # spares the exit a last search for garbage
