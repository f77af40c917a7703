"""Reading and checking a sweep file."""

import difflib
import math
import tomllib
import typing
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from corrcal.errors import InputError
from corrcal.io.offline import reading
from corrcal.io.tables import read_text
from corrcal_validation import hera_extra
from corrcal_validation.analysis import notch
from corrcal_validation.methods.built_in import BUILT_IN, CORRCAL_SETTINGS
from corrcal_validation.methods.named import Named, find_method
from corrcal_validation.metrics import statistics
from corrcal_validation.simulation.description import NEED_CROSS_HANDS, TELESCOPES
from corrcal_validation.simulation.limits import NEED_HERA_SIM, check_feeds, check_settings, file_settings
from corrcal_validation.simulation.scenario import BandScenario, Scenario
from corrcal_validation.simulation.world import array_of

FORMAT_VERSION = 1
MAX_SCENARIOS, MAX_SOLVES = 10_000, 10_000_000
# With these alone, a sweep solves one channel from near the truth. Any other key, or method, makes it go end to end.
CHANNEL_KEYS = (
    "layout", "spacing", "dish", "frequency_mhz", "field", "bright_within_deg", "diffuse_index", "diffuse_peak",
    "diffuse_nside", "snr", "position_error", "flux_error", "n_sources", "n_modes", "start_amplitude_error",
    "start_phase_error", "method", "min_baseline", "min_group_size", "trials", "trials_per_sky", "noise_draws",
    "starts", "seed", "sky_seed", "engine",
)  # fmt: skip
KEYS = BandScenario.model_fields | Scenario.model_fields
KEYS |= {key: BandScenario.model_fields[key] for key in ("method", "engine")}
_CHANNEL_METHODS = typing.get_args(Scenario.model_fields["method"].annotation)
_PATCH_KEYS = ("field", "bright_within_deg", "diffuse_index", "diffuse_peak", "diffuse_nside")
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
    folder: Path  # that files are relative to
    methods: dict[str, Named] = field(default_factory=dict)  # of a sweep that goes end to end

    def values(self, key: str) -> list[Any]:
        return self.axes.get(key, [self.base.get(key, KEYS[key].default)])

    def is_set(self, key: str) -> bool:
        return self.values(key) != [KEYS[key].default]

    @cached_property
    def end_to_end(self) -> bool:
        if TELESCOPES.keys() & self.values("layout"):
            return True
        return any(map(self.is_set, KEYS.keys() - CHANNEL_KEYS)) or not {*self.values("method")} <= {*_CHANNEL_METHODS}

    @property
    def keys(self) -> set[str]:
        """Those that have an effect."""
        return set(BandScenario.model_fields if self.end_to_end else CHANNEL_KEYS)

    def points(self) -> list[dict[str, Any]]:
        return [dict(zip(self.axes, values, strict=True)) for values in product(*self.axes.values())]

    def scenario(self, point: Mapping[str, Any], resolved: bool = True) -> Scenario | BandScenario:
        """With `resolved`, each file has its full path, so that any worker finds it."""
        settings = {key: value for key, value in {**self.base, **point}.items() if key in self.keys}
        scenario = BandScenario(**settings) if self.end_to_end else Scenario(**settings)
        files = file_settings(scenario) if resolved else {}
        return scenario.but(**{key: str((self.folder / name).resolve()) for key, name in files.items()})

    def along(self, *keys: str) -> list[Any]:
        """The scenarios that differ in these keys."""
        axes = {key: self.axes[key] for key in keys if key in self.axes}
        return [self.scenario(point) for point in replace(self, axes=axes).points()]


def _nearest(word: Any, choices: Iterable[str]) -> str:
    return difflib.get_close_matches(str(word).lower(), list(choices), 1, 0)[0]


def _check_key(section: str, key: str) -> None:
    if key not in KEYS:
        raise InputError(f"unknown key '{key}' in [{section}]; the nearest valid key is '{_nearest(key, KEYS)}'")


def _checked(section: str, key: str, value: Any) -> Any:
    _check_key(section, key)
    try:
        checked = getattr(
            (Scenario if key in Scenario.model_fields and key != "method" else BandScenario)(**{key: value}), key
        )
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
    if (
        key in _SOLVABLE
        and (key, checked) != ("diffuse_peak", 0)
        and not _SOLVABLE[key][0] <= checked <= _SOLVABLE[key][1]
    ):
        raise InputError(
            "'{}' in [{}] cannot be {!r}: it must be from {:g} to {:g}".format(key, section, value, *_SOLVABLE[key])
        )
    return checked


def _check_arrays(sweep: Sweep) -> None:
    """Refuse arrays that cannot be built, simulated or calibrated."""
    for scenario in sweep.along("layout", "spacing", "min_baseline", "min_group_size"):
        try:
            groups = array_of(scenario)
            if statistics.redundant_dof(groups) < 0 and 0 in sweep.axes.get("n_sources", [scenario.n_sources]):
                raise InputError("it has too little redundancy to calibrate with n_sources = 0")
        except InputError as error:
            raise InputError(f"'layout' {Path(scenario.layout).name}: {error}") from None


def _checked_end_to_end(sweep: Sweep) -> Sweep:
    """Refuse keys that would do nothing, and find the methods."""
    methods = sweep.values("method")
    near_truth = [f"'{key}'" for key in KEYS if key not in sweep.keys and sweep.is_set(key)]
    for what in near_truth + [
        f"the method '{one}'" for one in methods if one in _CHANNEL_METHODS and one not in BUILT_IN
    ]:
        raise InputError(f"{what} is for one channel solved from near the truth, and this sweep starts cold")
    if min(sweep.values("channels")) < 2 and any(one.startswith("hera_cal") and ":" not in one for one in methods):
        raise InputError("hera_cal's cold start needs at least two 'channels'")
    if any(sweep.values("notch")) and min(sweep.values("times")) < notch.FEWEST_TIMES:
        raise InputError(f"'notch' filters in time, so it needs at least {notch.FEWEST_TIMES} 'times'")
    if "signal_kept" in sweep.axes:
        raise InputError("'signal_kept' asks for a column, so it belongs in [base]")
    if sweep.is_set("bandwidth_mhz") and sweep.is_set("channel_width_mhz"):
        raise InputError("give 'bandwidth_mhz' or 'channel_width_mhz', not both")
    if sweep.is_set("sefd_jy") and (sweep.is_set("snr") or sweep.is_set("receiver_noise")):
        raise InputError("'sefd_jy' sets the noise, so 'snr' and 'receiver_noise' would do nothing")
    if sweep.is_set("solve_feed_leakage") and sweep.values("products") != [4]:
        raise InputError("'solve_feed_leakage' needs the cross-hands: set 'products' to 4")
    if "feeds" in sweep.base or "feeds" in sweep.axes:
        check_feeds(sweep.values("products")[0], min(sweep.values("feeds")))
    users = {
        **dict.fromkeys(_PATCH_KEYS, ("random" in sweep.values("sky"), 'the sky "random"')),
        **dict.fromkeys(
            (*CORRCAL_SETTINGS, "solve_feed_leakage"),
            (any(one.startswith("corrcal") and ":" not in one for one in methods), "CorrCal's methods"),
        ),
        **dict.fromkeys(
            ("smoothing_mhz", "reflection_terms"),
            (any(one.startswith("hera_cal_") for one in methods), "hera_cal's smoothed methods"),
        ),
    }
    users["signal_index"] = sweep.is_set("signal_power"), "a signal, which needs 'signal_power'"
    users["rotation_measure_rms"] = sweep.is_set("polarized_fraction"), "sources with a 'polarized_fraction'"
    for key, (is_used, user) in users.items():
        if sweep.is_set(key) and not is_used:
            raise InputError(f"'{key}' would do nothing, since it is for {user}")
    for keys in (
        ("layout", "spacing", "dead_antennas"),
        ("sky", "sky_map", "sky_catalog"),
        ("nights", "times", "cadence_s", "solar_hour", "lst_hours"),
        ("products", *NEED_CROSS_HANDS),
        ("beam", "products"),
        ("beam", "feeds", "signal_power", "frequency_mhz", "channels", "channel_width_mhz", "bandwidth_mhz"),
        *zip(NEED_HERA_SIM, strict=True),
    ):
        for scenario in sweep.along(*keys):
            check_settings(scenario)
    return replace(sweep, methods={name: find_method(name, sweep.folder) for name in methods})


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
    if sweep.end_to_end:
        return _checked_end_to_end(sweep)
    if 0 in sweep.values("diffuse_peak"):
        raise InputError("'diffuse_peak' cannot be 0 in one channel, where the paper's model needs diffuse power")
    if "hera_cal" in sweep.values("method"):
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
