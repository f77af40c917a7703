"""Reading and checking a sweep file."""

import difflib
import math
import tomllib
import typing
from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from corrcal.errors import InputError
from corrcal.io.limits import NESTING, TYPED_BYTES
from corrcal.io.offline import reading
from corrcal.io.texts import decode, read_bytes
from corrcal_experiments.sweeps.combinations import check_arrays, checked_end_to_end
from corrcal_experiments.sweeps.description import KEYS, KINDS, Sweep
from corrcal_experiments.sweeps.draws import Draw
from corrcal_validation import hera_extra
from corrcal_validation.simulation.scenario import BandScenario, Scenario

_Parsed = TypeVar("_Parsed")

FORMAT_VERSION = 2  # version 1 has neither [random] nor `kind`
MAX_SCENARIOS = 10_000
MAX_SOLVES = 10_000_000
# Beyond these, data can be simulated, but the paper's model of them fails.
_SOLVABLE = {
    "spacing": (0.1, 1000),
    "diffuse_peak": (1e-30, 1e6),
    "snr": (0.01, 1e6),
    "position_error": (0, 2),
}
# These say how trials are made or stored, so one trial cannot draw its own.
_NEVER_DRAWN = ("method", "trials", "trials_per_sky", "seed", "sky_seed", "signal_kept")
_SECTIONS = ("format_version", "kind", "base", "axes", "random")


def _nearest(word: Any, choices: Iterable[str]) -> str:
    return difflib.get_close_matches(str(word).lower(), list(choices), 1, 0)[0]


def _check_key(section: str, key: str) -> None:
    if key == "kind":
        raise InputError("a sweep has one 'kind', so that belongs in [base]")
    if key not in KEYS:
        raise InputError(f"unknown key '{key}' in [{section}]; the nearest valid key is '{_nearest(key, KEYS)}'")


def checked_value(section: str, key: str, value: Any) -> Any:
    """Return one value of a key as its record holds it, or refuse it with a hint."""
    _check_key(section, key)
    record = Scenario if key in Scenario.model_fields and key != "method" else BandScenario
    refusal = f"'{key}' in [{section}] cannot be {value!r}"
    try:
        checked = getattr(record(**{key: value}), key)
    except ValidationError as error:
        annotation = KEYS[key].annotation
        hint = ""
        if isinstance(value, list) and section == "base":
            hint = "; a list of values belongs in [axes]"
        elif typing.get_origin(annotation) is typing.Literal:
            hint = f"; the nearest valid value is '{_nearest(value, map(str, typing.get_args(annotation)))}'"
        hint += "; it is in MHz" if key.endswith("_mhz") else ""
        raise InputError(f"{refusal}: {error.errors()[0]['msg'].lower()}{hint}") from None
    if key in _SOLVABLE and (key, checked) != ("diffuse_peak", 0):
        low, high = _SOLVABLE[key]
        if not low <= checked <= high:
            raise InputError(f"{refusal}: it must be from {low:g} to {high:g}")
    return checked


def _checked_draw(key: str, given: Any) -> Draw:
    """Return how a key of [random] is drawn, with its values as its record holds them."""
    _check_key("random", key)
    if key in _NEVER_DRAWN:
        raise InputError(f"'{key}' cannot be drawn at random: put it in [base] or [axes]")
    example = f"as in {key} = {{ range = [LOW, HIGH], chance = 0.5 }} or {key} = {{ values = [A, B] }}"
    if not isinstance(given, Mapping):
        raise InputError(f"'{key}' in [random] must say whether it has a range or a list of values, {example}")
    try:
        draw = Draw(**given)
    except ValidationError as error:
        first = error.errors()[0]
        cause = ": ".join([*map(str, first["loc"][:1]), first["msg"].removeprefix("Value error, ").lower()])
        raise InputError(f"'{key}' in [random] is not valid: {cause}. Write it {example}") from None
    checked = [checked_value("random", key, value) for value in draw.extremes]
    if draw.range and typing.get_origin(KEYS[key].annotation) is typing.Literal:
        raise InputError(f"'{key}' in [random] takes only certain values, so list them: {key} = {{ values = [A, B] }}")
    return draw.model_copy(update={"values": checked} if draw.values else {"range": tuple(checked)})


def _stated_kind(content: Mapping[str, Any], base: Mapping[str, Any]) -> str | None:
    """Return the kind that a file states, at its top or in [base]."""
    stated = [section["kind"] for section in (content, base) if "kind" in section]
    for kind in stated:
        if kind not in list(KINDS):
            raise InputError(f"'kind' cannot be {kind!r}: it must be {' or '.join(map(repr, KINDS))}")
    if len(set(stated)) > 1:
        raise InputError("'kind' is given twice, with different values: keep one")
    return stated[0] if stated else None


def parse_sweep(content: Mapping[str, Any], folder: Path) -> Sweep:
    """Check the sections of a sweep file, and return the sweep. Its paths are relative to `folder`."""
    for key in content.keys() - _SECTIONS:
        if key == "faults":
            raise InputError("[faults] makes it a budget: run it with `corrcal-experiments budget`")
        hint = (
            "it belongs in [base] or [axes]"
            if key in KEYS
            else f"the nearest valid one is '{_nearest(key, _SECTIONS)}'"
        )
        raise InputError(f"unknown section or key '{key}': {hint}")
    if content.get("format_version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"'format_version' is {content['format_version']!r}, but must be 1 or {FORMAT_VERSION}")
    base = content.get("base", {})
    axes = content.get("axes", {})
    random = content.get("random", {})
    if not all(isinstance(section, Mapping) for section in (base, axes, random)):
        raise InputError("'base', 'axes' and 'random' must be sections: [base], [axes] and [random]")
    for key in random.keys() & axes.keys():
        raise InputError(f"'{key}' is in both [axes] and [random]: keep one of them")
    if not (base or axes or random):
        raise InputError("it has neither a [base] nor an [axes] section with any key: add one, such as trials = 5")
    for key, values in axes.items():
        _check_key("axes", key)
        if not isinstance(values, list | tuple) or not values:
            raise InputError(f"'{key}' in [axes] must be a list with at least one value")
    count = math.prod(map(len, axes.values()))
    if count > MAX_SCENARIOS:
        raise InputError(f"the axes cross to {count:,} scenarios, and the limit is {MAX_SCENARIOS:,}: use fewer values")
    sweep = Sweep(
        {key: checked_value("base", key, value) for key, value in base.items() if key != "kind"},
        {key: [checked_value("axes", key, value) for value in values] for key, values in axes.items()},
        folder,
        {key: _checked_draw(key, given) for key, given in random.items()},
        _stated_kind(content, base),
    )
    if sweep.kind == "channel" and sweep.needs_a_band:
        raise InputError(f'{sweep.needs_a_band[0]} needs kind = "band": change the kind, or leave that out')
    for key, values in sweep.axes.items():
        if len(set(values)) < len(values):
            raise InputError(f"'{key}' in [axes] repeats a value: give each only once")
    count = sum(sweep.scenario(point, resolved=False).n_solves for point in sweep.points())
    most = MAX_SCENARIOS if sweep.random else MAX_SOLVES  # each trial that draws its settings is a scenario
    if count > most:
        raise InputError(
            f"the sweep has {count:,} solves, and the limit is {most:,}: lower 'trials' or use fewer values"
        )
    if sweep.end_to_end:
        return checked_end_to_end(sweep)
    if 0 in sweep.values("diffuse_peak"):
        raise InputError(
            "'diffuse_peak' cannot be 0 in one channel, where the paper's model needs diffuse power: "
            'raise it, or set kind = "band"'
        )
    if "hera_cal" in sweep.values("method"):
        hera_extra.require("the method hera_cal")
    check_arrays(sweep)
    return sweep


def read_toml(path: str | Path, what: str, parse: Callable[[Mapping[str, Any], Path], _Parsed]) -> _Parsed:
    """Return what `parse` makes of a TOML file's content and its folder. An error names the file."""
    try:
        with reading(path, what):
            text = decode(read_bytes(path, TYPED_BYTES))
        NESTING.check(max(accumulate((mark in "[{") - (mark in "]}") for mark in text), default=0), "it")
        return parse(tomllib.loads(text), Path(path).parent)
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path with / or in single quotes." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_sweep(path: str | Path) -> Sweep:
    """Read and check a sweep file. This imports any function of the user's that it names."""
    return read_toml(path, "sweep file", parse_sweep)
