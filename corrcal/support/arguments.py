"""What both commands share in reading their arguments."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from typer.core import TyperCommand

from corrcal.errors import InputError, flag
from corrcal.support.console import messages
from corrcal.support.settings import Placeholder

Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N", min=1, max=4096, help="Local worker processes. Default: every core, if the job is worth it."
    ),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler's workers instead.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Traceback = Annotated[bool, typer.Option("--traceback", help="Show the traceback of an error.")]
Verbose = Annotated[bool, typer.Option("--verbose", help="Show each stage of the work, and its time.")]

_LISTS = "LIST", "KEY=VALUE,..."  # options with these placeholders take several values between commas


def _with_repeats_joined(words: list[str], options: dict[str, Any]) -> list[str]:
    """Join the values of a list that is given twice, and refuse two different values of any other option.

    `options` has those that take one value, under each of their spellings.
    """
    others: list[str] = []
    values: dict[str, list[str]] = {}
    remaining = list(words)
    while remaining and remaining[0] != "--":
        word = remaining.pop(0)
        spelling, equals_sign, value = word.partition("=")
        has_value = bool(equals_sign)
        if not word.startswith("--") and len(word) > 2:  # as in -ogains.calh5
            spelling = word[:2]
            value = word[2:]
            has_value = True
        if spelling in options and (has_value or remaining):
            values.setdefault(options[spelling].opts[0], []).append(value if has_value else remaining.pop(0))
        else:
            others.append(word)
    joined = []
    for name, given in values.items():
        distinct = list(dict.fromkeys(given))
        if len(distinct) > 1 and options[name].metavar not in _LISTS:
            raise InputError(f"{name} takes one value, but was given '{distinct[0]}' and '{distinct[1]}': choose one")
        joined += [name, ",".join(distinct)]
    return [*joined, *others, *remaining]


def _with_a_flag_for_each_file(words: list[str], names: set[str]) -> list[str]:
    """Repeat an option before each of the words that follow it, as the shell leaves them when it expands a pattern."""
    spread: list[str] = []
    option = None
    for word in words:
        if word.startswith("-"):
            option = word if word in names else None
        elif option and spread[-1] != option:
            spread.append(option)
        spread.append(word)
    return spread


class Command(TyperCommand):
    """A command that drops no value silently. Typer alone would keep only the last of a repeated option."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        for option in self.get_params(ctx):
            if getattr(option, "is_flag", False):
                option.metavar = " "  # typer would show <bool>, as if a switch took a value
        super().format_help(ctx, formatter)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options: list[Any] = [parameter for parameter in self.params if parameter.param_type_name == "option"]
        with_one_value = [option for option in options if not (option.is_flag or option.multiple)]
        args = _with_a_flag_for_each_file(args, {option.opts[0] for option in options if option.metavar == "FILE..."})
        with messages():
            args = _with_repeats_joined(args, {name: option for option in with_one_value for name in option.opts})
        return super().parse_args(ctx, args)


def new_app(description: str) -> typer.Typer:
    """Return an empty command line with the settings that all of our commands share."""
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def _plain_type(annotation: Any) -> Any:
    """Return the type that a flag's text is turned into. The model checks the rest."""
    choices = get_args(annotation)
    if not choices:
        return annotation
    return type(choices[0]) if get_origin(annotation) is Literal else _plain_type(choices[0])


def _choices(annotation: Any) -> str:
    if get_origin(annotation) is Literal:
        return "|".join(map(str, get_args(annotation)))
    return "".join(map(_choices, get_args(annotation)))


def _parameter(name: str, defaults: BaseModel, panel: str | None) -> inspect.Parameter:
    field = type(defaults).model_fields[name]
    default = getattr(defaults, name)
    placeholder = next((item for item in field.metadata if isinstance(item, Placeholder)), Placeholder(""))
    kind = list[str] if placeholder.may_repeat else _plain_type(field.annotation)
    has_opposite = kind is bool and default is None
    option = typer.Option(
        f"{flag(name)}/{flag(f'no_{name}')}" if has_opposite else flag(name),
        metavar=placeholder.text or _choices(field.annotation) or None,
        help=f"{(field.description or '').removesuffix('.')}.",
        rich_help_panel=panel,
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind | None, option]
    )


def with_flags(defaults: BaseModel) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return a decorator that gives a command a flag for each field of a model, which it receives as `**keywords`.

    Each flag is shown under the title of the base that declares it.
    """
    bases = [base for base in reversed(type(defaults).__mro__) if issubclass(base, BaseModel)]
    added = []
    for name in type(defaults).model_fields:
        home = next(base for base in bases if name in base.model_fields)
        added.append(_parameter(name, defaults, home.model_config.get("title")))

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        signature = inspect.signature(command)
        named = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
        command.__signature__ = signature.replace(parameters=named + added)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in named + added}
        return command

    return decorate
