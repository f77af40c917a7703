"""Reading and checking a sweep file."""

import difflib
import math
import tomllib
import typing
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from corrcal.errors import InputError
from corrcal.io.offline import reading
from corrcal.io.tables import read_text
from corrcal_validation import hera_extra
from corrcal_validation.metrics import statistics
from corrcal_validation.simulation.layouts import is_named
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.skies import resolution_for
from corrcal_validation.simulation.world import array_of

FORMAT_VERSION = 1
MAX_SCENARIOS, MAX_SOLVES = 10_000, 10_000_000
# A sweep solves one channel from near the truth, so the settings of a band and of its calibrator have no effect.
_NOT_KEYS = (
    "faintest_source", "feeds", "max_delay_ns", "reflection", "channels", "channel_width_mhz", "times", "interference",
    "catalog_depth", "beam_error",
)  # fmt: skip
KEYS = {name: field for name, field in Scenario.model_fields.items() if name not in _NOT_KEYS}
# Beyond these, data can be simulated, but the paper's model of them fails.
_SOLVABLE = {
    "spacing": (0.1, 1000),
    "dish": (0.1, 200),
    "frequency_mhz": (10, 20_000),
    "diffuse_peak": (1e-30, 1e6),
    "snr": (0.01, 1e6),
    "position_error": (0, 2),
}
_SECTIONS = ("format_version", "base", "axes")


@dataclass(frozen=True)
class Sweep:
    base: dict[str, Any]  # as the file gives them
    axes: dict[str, list[Any]]
    folder: Path  # that layout files are relative to

    def points(self) -> list[dict[str, Any]]:
        return [dict(zip(self.axes, values, strict=True)) for values in product(*self.axes.values())]

    def scenario(self, point: Mapping[str, Any], resolved: bool = True) -> Scenario:
        """With `resolved`, a layout file has its full path, so that any worker finds it."""
        scenario = Scenario(**{**self.base, **point})
        return (
            scenario.but(layout=str((self.folder / scenario.layout).resolve()))
            if resolved and not is_named(scenario.layout)
            else scenario
        )


def _nearest(word: Any, choices: Iterable[str]) -> str:
    return difflib.get_close_matches(str(word).lower(), list(choices), 1, 0)[0]


def _check_key(section: str, key: str) -> None:
    if key not in KEYS:
        raise InputError(f"unknown key '{key}' in [{section}]; the nearest valid key is '{_nearest(key, KEYS)}'")


def _checked(section: str, key: str, value: Any) -> Any:
    _check_key(section, key)
    try:
        checked = getattr(Scenario(**{key: value}), key)
    except ValidationError as error:
        annotation = KEYS[key].annotation
        hint = (
            f"; the nearest valid value is '{_nearest(value, map(str, typing.get_args(annotation)))}'"
            if typing.get_origin(annotation) is typing.Literal
            else ""
        )
        if isinstance(value, list) and section == "base":
            hint = "; a list of values belongs in [axes]"
        raise InputError(
            f"'{key}' in [{section}] cannot be {value!r}: {error.errors()[0]['msg'].lower()}{hint}"
        ) from None
    if key in _SOLVABLE and not _SOLVABLE[key][0] <= checked <= _SOLVABLE[key][1]:
        raise InputError(
            "'{}' in [{}] cannot be {!r}: it must be from {:g} to {:g}".format(key, section, value, *_SOLVABLE[key])
        )
    return checked


def _check_arrays(sweep: Sweep) -> None:
    """Refuse arrays that cannot be built, simulated or calibrated."""
    keys = ("layout", "spacing", "min_baseline", "min_group_size")
    top = max(sweep.axes.get("frequency_mhz", [sweep.scenario({}).frequency_mhz]))
    for point in Sweep(sweep.base, {key: sweep.axes[key] for key in keys if key in sweep.axes}, sweep.folder).points():
        scenario = sweep.scenario(point)
        try:
            groups = array_of(scenario)
            resolution_for(groups.lengths.max(), top * 1e6)
            if statistics.redundant_dof(groups) < 0 and 0 in sweep.axes.get("n_sources", [scenario.n_sources]):
                raise InputError("it has too little redundancy to calibrate with n_sources = 0")
        except InputError as error:
            raise InputError(f"'layout' {Path(scenario.layout).name}: {error}") from None


def parse_sweep(content: Mapping[str, Any], folder: Path) -> Sweep:
    for key in content.keys() - _SECTIONS:
        hint = (
            "it belongs in [base] or [axes]"
            if key in KEYS
            else f"the nearest valid one is '{_nearest(key, _SECTIONS)}'"
        )
        raise InputError(f"unknown section or key '{key}': {hint}")
    if content.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"'format_version' is {content['format_version']!r}, but must be the number {FORMAT_VERSION}")
    base, axes = content.get("base", {}), content.get("axes", {})
    if not isinstance(base, Mapping) or not isinstance(axes, Mapping):
        raise InputError("'base' and 'axes' must be sections: [base] and [axes]")
    if not base and not axes:
        raise InputError("it has neither a [base] nor an [axes] section with any key")
    for key, values in axes.items():
        _check_key("axes", key)
        if not isinstance(values, list | tuple) or not values:
            raise InputError(f"'{key}' in [axes] must be a list with at least one value")
    if (count := math.prod(map(len, axes.values()))) > MAX_SCENARIOS:
        raise InputError(f"the axes cross to {count:,} scenarios, and the limit is {MAX_SCENARIOS:,}: use fewer values")
    sweep = Sweep(
        {key: _checked("base", key, value) for key, value in base.items()},
        {key: [_checked("axes", key, value) for value in values] for key, values in axes.items()},
        folder,
    )
    for key, values in sweep.axes.items():
        if len(set(values)) < len(values):
            raise InputError(f"'{key}' in [axes] repeats a value")
    if (count := sum(sweep.scenario(point, resolved=False).n_solves for point in sweep.points())) > MAX_SOLVES:
        raise InputError(
            f"the sweep has {count:,} solves, and the limit is {MAX_SOLVES:,}: lower 'trials' or use fewer values"
        )
    if "hera_cal" in sweep.axes.get("method", [sweep.base.get("method")]):
        hera_extra.require("the method hera_cal")
    _check_arrays(sweep)
    return sweep


def read_sweep(path: str | Path) -> Sweep:
    with reading(path, "sweep file"):
        text = read_text(path)
    try:
        return parse_sweep(tomllib.loads(text), Path(path).parent)
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path with / or in single quotes." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
