"""A sweep: its keys, and the scenarios that it crosses."""

import typing
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from corrcal_experiments.sweeps.draws import Draw, drawn
from corrcal_validation.methods.named import Named
from corrcal_validation.plugins import Code
from corrcal_validation.simulation.description import TELESCOPES
from corrcal_validation.simulation.limits import (
    file_settings,
)
from corrcal_validation.simulation.scenario import BandScenario, Scenario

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
CHANNEL_METHODS = typing.get_args(Scenario.model_fields["method"].annotation)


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
        causes += [f"the method '{name}'" for name in self.values("method") if name not in CHANNEL_METHODS]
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
