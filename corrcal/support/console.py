"""What both commands share: messages, progress bars, exit statuses and the options for workers."""

import gc
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, NamedTuple

import typer

from corrcal.errors import CalibrationWarning, InputError
from corrcal.support.workers import collect_seldom

Workers = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Local worker processes. Default: every core, if the job is worth it."),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler's workers instead.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Traceback = Annotated[bool, typer.Option("--traceback", help="Show the traceback of an error.")]

SOME_FAILED = 3  # exit status when the output was written, but part of the work failed


def new_app(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


class Flag(NamedTuple):
    keyword: str
    kind: Any
    default: Any
    option: Any  # typer's


def with_flags(flags: Iterable[Flag]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command that takes `**keywords` a flag for each."""
    added = [
        inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option])
        for keyword, kind, default, option in flags
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        signature = inspect.signature(command)
        parameters = [one for one in signature.parameters.values() if one.kind is not one.VAR_KEYWORD] + added
        command.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {one.name: one.annotation for one in parameters}
        return command

    return decorate


@contextmanager
def messages(traceback: bool, interrupted: str = "") -> Iterator[None]:
    """Show our warnings and any error as single lines, and exit with a status that tells."""

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if traceback or issubclass(category, CalibrationWarning):
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("default", CalibrationWarning)
        try:
            yield
        except KeyboardInterrupt:
            print(f"interrupted. {interrupted}".strip(), file=sys.stderr)
            raise typer.Exit(130) from None
        except (typer.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if traceback:
                raise
            text = " ".join(str(error).split())
            if isinstance(error, OSError):
                text = f"{text}. {interrupted}".strip()
            elif not isinstance(error, InputError):
                text = f"{type(error).__name__}: {text} (--traceback shows where)"
            print(f"error: {text}", file=sys.stderr)
            raise typer.Exit(1) from None


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, if that is a terminal. Call the result with the work done and the total."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def run(app: typer.Typer) -> None:
    for stream in (sys.stdout, sys.stderr):  # χ² must not stop a run whose log is ASCII
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    collect_seldom()
    try:
        app()
    finally:
        gc.freeze()  # spares the exit a last search
