"""Reading and checking a sweep file."""

import difflib
import math
import tomllib
import typing
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, product
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from corrcal.errors import InputError
from corrcal.io.limits import NESTING, TYPED_BYTES
from corrcal.io.offline import reading
from corrcal.io.texts import decode, read_bytes
from corrcal.spectrum.fringe_rates import FEWEST_TIMES
from corrcal_experiments.sweeps.draws import Draw, drawn
from corrcal_validation import hera_extra
from corrcal_validation.methods.built_in import BUILT_IN
from corrcal_validation.methods.named import Named, find_method
from corrcal_validation.metrics import statistics
from corrcal_validation.plugins import Code
from corrcal_validation.simulation.description import NEED_CROSS_HANDS, TELESCOPES
from corrcal_validation.simulation.effects import PLUGIN_KEYS, plugins_of
from corrcal_validation.simulation.limits import (
    NEED_HERA_SIM,
    SHAPE_THE_COUPLING,
    check_feeds,
    check_settings,
    file_settings,
)
from corrcal_validation.simulation.scenario import BandScenario, Scenario
from corrcal_validation.simulation.solve_keys import OPTION_OF, check_solve_options
from corrcal_validation.simulation.world import array_of

FORMAT_VERSION = 2  # version 1 has neither [random] nor `kind`
MAX_SCENARIOS = 10_000
MAX_SOLVES = 10_000_000
KINDS = {"channel": "one channel, from near the true gains", "band": "a whole instrument, from a cold start"}
# The keys of the first kind, which is the paper's. Position errors are then drawn anew in each trial, and every method
# is told the antennas' heights.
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
    "diffuse_peak": (1e-30, 1e6),
    "snr": (0.01, 1e6),
    "position_error": (0, 2),
}
# These say how trials are made or stored, so one trial cannot draw its own.
_NEVER_DRAWN = ("method", "trials", "trials_per_sky", "seed", "sky_seed", "signal_kept")
_SECTIONS = ("format_version", "kind", "base", "axes", "random")


@dataclass(frozen=True)
class Sweep:
    """A checked sweep file."""

    base: dict[str, Any]  # as the file gives them
    axes: dict[str, list[Any]]
    folder: Path  # that files are relative to
    random: dict[str, Draw] = field(default_factory=dict)
    stated_kind: str | None = None
    methods: dict[str, Named] = field(default_factory=dict)  # of a sweep that goes end to end
    plugins: dict[str, Code] = field(default_factory=dict)  # the other functions that it names

    def values(self, key: str) -> list[Any]:
        """Return all the values that a key takes, which is only its default if the file leaves it out."""
        given = self.axes.get(key, [self.base.get(key, KEYS[key].default)])
        if key not in self.random:
            return given
        return [*self.random[key].extremes, *(given if self.random[key].chance < 1 else [])]

    def is_set(self, key: str) -> bool:
        """Return whether a key takes any value but its default."""
        return self.values(key) != [KEYS[key].default]

    @cached_property
    def needs_a_band(self) -> list[str]:
        """Whatever the file has that a sweep of one channel cannot have, in words."""
        causes = [f"'{key}'" for key in KEYS if key not in CHANNEL_KEYS and self.is_set(key)]
        causes += [f"the method '{name}'" for name in self.values("method") if name not in _CHANNEL_METHODS]
        causes += ["[random]"] if self.random else []
        return causes + [f"the layout '{name}'" for name in self.values("layout") if name in TELESCOPES]

    @property
    def kind(self) -> str:
        """One of `KINDS`. A file that does not say is of the paper's kind, if it can be."""
        return self.stated_kind or ("band" if self.needs_a_band else "channel")

    @property
    def end_to_end(self) -> bool:
        return self.kind == "band"

    def about_its_kind(self) -> str:
        """Say which kind of sweep this is, and why if the file does not."""
        cause = f"it has {self.needs_a_band[0]}" if self.needs_a_band else "it has only the paper's keys"
        why = "" if self.stated_kind else f" The file gives no 'kind', and {cause}."
        return f'Kind "{self.kind}": {KINDS[self.kind]}.{why}'

    @property
    def keys(self) -> set[str]:
        """The keys that have an effect in this kind of sweep."""
        return set(BandScenario.model_fields if self.end_to_end else CHANNEL_KEYS)

    def points(self) -> list[dict[str, Any]]:
        """Return every combination of the axes' values."""
        return [dict(zip(self.axes, values, strict=True)) for values in product(*self.axes.values())]

    def scenario(self, point: Mapping[str, Any], resolved: bool = True) -> Scenario | BandScenario:
        """Return the scenario at a point. With `resolved`, each file has its full path, so that any worker finds it."""
        settings = {key: value for key, value in {**self.base, **point}.items() if key in self.keys}
        scenario = BandScenario(**settings) if self.end_to_end else Scenario(**settings)
        files = file_settings(scenario) if resolved else {}
        return scenario.but(**{key: str((self.folder / name).resolve()) for key, name in files.items()})

    def in_trial(self, point: Mapping[str, Any], trial: int) -> dict[str, Any]:
        """Return a point with the settings that this trial draws. All points share those draws."""
        given = {**self.base, **point}
        return {**point, **drawn(self.random, given, given.get("seed", 0), trial)}

    def along(self, *keys: str) -> list[Any]:
        """Return the scenarios that differ in these keys, with every other axis at its base value."""
        axes = {key: self.axes[key] for key in keys if key in self.axes}
        return [self.scenario(point) for point in replace(self, axes=axes).points()]


def _nearest(word: Any, choices: Iterable[str]) -> str:
    return difflib.get_close_matches(str(word).lower(), list(choices), 1, 0)[0]


def _check_key(section: str, key: str) -> None:
    if key == "kind":
        raise InputError("a sweep has one 'kind', so that belongs in [base]")
    if key not in KEYS:
        raise InputError(f"unknown key '{key}' in [{section}]; the nearest valid key is '{_nearest(key, KEYS)}'")


def _checked(section: str, key: str, value: Any) -> Any:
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
    checked = [_checked("random", key, value) for value in draw.extremes]
    if draw.range and typing.get_origin(KEYS[key].annotation) is typing.Literal:
        raise InputError(f"'{key}' in [random] takes only certain values, so list them: {key} = {{ values = [A, B] }}")
    return draw.model_copy(update={"values": checked} if draw.values else {"range": tuple(checked)})


def _drawn_scenarios(sweep: Sweep) -> Iterator[Any]:
    """Return the scenario of every trial, in a sweep whose trials draw their settings."""
    trials = [(point, trial) for point in sweep.points() for trial in range(sweep.scenario(point).trials)]
    return (sweep.scenario(sweep.in_trial(point, trial)) for point, trial in trials)


def _check_arrays(sweep: Sweep) -> None:
    """Refuse arrays that cannot be built, simulated or calibrated."""
    for scenario in sweep.along("layout", "spacing", "min_baseline", "min_group_size"):
        try:
            groups = array_of(scenario)
            if statistics.redundant_dof(groups) < 0 and 0 in sweep.axes.get("n_sources", [scenario.n_sources]):
                raise InputError("it has too little redundancy to calibrate with n_sources = 0: raise 'n_sources'")
        except InputError as error:
            raise InputError(f"'layout' {Path(scenario.layout).name}: {error}") from None


def _check_cold_start(sweep: Sweep) -> None:
    """Refuse the keys and methods that only a sweep of one channel has, and say what made this one start cold."""
    methods = sweep.values("method")
    misplaced = [f"'{key}'" for key in KEYS if key not in sweep.keys and sweep.is_set(key)]
    misplaced += [f"the method '{name}'" for name in methods if name in _CHANNEL_METHODS and name not in BUILT_IN]
    if not misplaced:
        return
    causes = ["its 'kind'"] if sweep.stated_kind else sweep.needs_a_band
    raise InputError(
        f"{misplaced[0]} is for one channel solved from near the truth, and this sweep starts cold because of "
        f"{', '.join(causes)}: use one or the other"
    )


def _check_combinations(sweep: Sweep) -> None:
    """Refuse keys that contradict each other."""
    has_hera_cal = any(name.startswith("hera_cal") and ":" not in name for name in sweep.values("method"))
    if min(sweep.values("channels")) < 2 and has_hera_cal:
        raise InputError("hera_cal's cold start fits delays, so it needs at least two 'channels'")
    for key in ("notch", "fringe_rate_filter"):
        if any(sweep.values(key)) and min(sweep.values("times")) < FEWEST_TIMES:
            raise InputError(f"'{key}' filters in time, so it needs at least {FEWEST_TIMES} 'times'")
    if "signal_kept" in sweep.axes:
        raise InputError("'signal_kept' asks for a column, so it belongs in [base]")
    if sweep.is_set("bandwidth_mhz") and sweep.is_set("channel_width_mhz"):
        raise InputError("give 'bandwidth_mhz' or 'channel_width_mhz', not both")
    if sweep.is_set("sefd_jy") and (sweep.is_set("snr") or sweep.is_set("receiver_noise")):
        raise InputError("'sefd_jy' sets the noise, so 'snr' and 'receiver_noise' would do nothing: leave them out")
    if sweep.is_set("solve_feed_leakage") and sweep.values("products") != [4]:
        raise InputError("'solve_feed_leakage' needs the cross-hands: set 'products' to 4")
    if "feeds" in sweep.base or "feeds" in sweep.axes:
        check_feeds(sweep.values("products")[0], min(sweep.values("feeds")))


def _check_keys_have_effect(sweep: Sweep) -> None:
    """Refuse a key that is set although nothing in the sweep reads it."""
    methods = sweep.values("method")
    has_corrcal = any(name.startswith("corrcal") and ":" not in name for name in methods)
    has_smoothing = any(name.startswith("hera_cal_") for name in methods)
    for keys, is_used, purpose in (
        (_PATCH_KEYS, "random" in sweep.values("sky"), 'the sky "random"'),
        (SHAPE_THE_COUPLING, sweep.is_set("coupling"), "the 'coupling'"),
        (("effect_level",), sweep.is_set("effect"), "an 'effect'"),
        (("sky_effect_level",), sweep.is_set("sky_effect"), "a 'sky_effect'"),
        (OPTION_OF, has_corrcal, "CorrCal's methods"),
        (("smoothing_mhz", "reflection_terms", "edge_flags_mhz"), has_smoothing, "hera_cal's smoothed methods"),
        (("signal_index",), sweep.is_set("signal_power"), "a signal, which needs 'signal_power'"),
        (("rotation_measure_rms",), sweep.is_set("polarized_fraction"), "sources with a 'polarized_fraction'"),
    ):
        for key in keys:
            if sweep.is_set(key) and not is_used:
                raise InputError(f"'{key}' would do nothing, since it is for {purpose}: leave it out")


def _crossed_scenarios(sweep: Sweep) -> Iterator[Any]:
    """Checking every scenario would be slow, so only the keys that bear on each other are crossed."""
    for keys in (
        ("layout", "spacing", "dead_antennas"),
        ("sky", "sky_map", "sky_catalog"),
        ("nights", "times", "cadence_s", "solar_hour", "lst_hours"),
        ("products", *NEED_CROSS_HANDS),
        ("beam", "products"),
        ("beam", "feeds", "signal_power", "frequency_mhz", "channels", "channel_width_mhz", "bandwidth_mhz"),
        ("signal_file", "signal_power", "signal_index"),
        ("coupling_response", "frequency_mhz", "channels", "channel_width_mhz", "bandwidth_mhz"),
        *((key,) for key in (*NEED_HERA_SIM, *OPTION_OF) if sweep.is_set(key)),
    ):
        yield from sweep.along(*keys)


def _checked_end_to_end(sweep: Sweep) -> Sweep:
    """Check a sweep that goes end to end, and return it with its methods found."""
    _check_cold_start(sweep)
    _check_combinations(sweep)
    _check_keys_have_effect(sweep)
    for scenario in _drawn_scenarios(sweep) if sweep.random else _crossed_scenarios(sweep):
        check_settings(scenario)
        check_solve_options(scenario)
    plugins: dict[str, Code] = {}
    for key in PLUGIN_KEYS:
        for name in sweep.values(key):
            plugins |= plugins_of(BandScenario(**{key: name}), sweep.folder)
    methods = {name: find_method(name, sweep.folder) for name in sweep.values("method")}
    return replace(sweep, methods=methods, plugins=plugins)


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
        {key: _checked("base", key, value) for key, value in base.items() if key != "kind"},
        {key: [_checked("axes", key, value) for value in values] for key, values in axes.items()},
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
        return _checked_end_to_end(sweep)
    if 0 in sweep.values("diffuse_peak"):
        raise InputError(
            "'diffuse_peak' cannot be 0 in one channel, where the paper's model needs diffuse power: "
            'raise it, or set kind = "band"'
        )
    if "hera_cal" in sweep.values("method"):
        hera_extra.require("the method hera_cal")
    _check_arrays(sweep)
    return sweep


def read_sweep(path: str | Path) -> Sweep:
    """Read and check a sweep file. This imports any method of the user's that it names."""
    try:
        with reading(path, "sweep file"):
            text = decode(read_bytes(path, TYPED_BYTES))
        NESTING.check(max(accumulate((mark in "[{") - (mark in "]}") for mark in text), default=0), "it")
        return parse_sweep(tomllib.loads(text), Path(path).parent)
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path with / or in single quotes." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
