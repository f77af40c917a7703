"""Reading and checking a budget file: a sweep's [base], and the [faults] with their expected levels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from corrcal.errors import InputError
from corrcal.spectrum.survey import why_not_analysed
from corrcal_experiments.sweeps.description import KEYS, Sweep
from corrcal_experiments.sweeps.file import checked_value, parse_sweep, read_toml
from corrcal_validation.simulation.description import ObservationSettings, Simulation
from corrcal_validation.simulation.limits import check_settings
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.site import frequencies_of

FORMAT_VERSION = 1
_SECTIONS = ("format_version", "kind", "base", "axes", "faults")
_USUAL_METHOD = "corrcal_smooth"  # a power spectrum needs smooth gains
# These would change the shells of k or the signal, and two runs could not be compared.
_NO_FAULTS = {*ObservationSettings.model_fields, "seed", "spacing", "feeds", "products", "signal_power", "signal_index"}
_LEVELS = ("effect_level", "sky_effect_level")  # which are 1 unless they are given


@dataclass(frozen=True)
class Budget:
    """What a budget file asks for: a scenario with no faults, and the faults to add to it."""

    sweep: Sweep  # whose base has none of the faults, and whose only axis is the method
    faults: dict[str, Any]  # each key's expected level

    @property
    def methods(self) -> list[str]:
        return self.sweep.axes["method"]

    def scenario(self, levels: Mapping[str, Any]) -> BandScenario:
        scenario = self.sweep.scenario(levels)
        assert isinstance(scenario, BandScenario)
        return scenario

    def without(self, fault: str) -> Any:
        """Return the level that a fault's key has in the run with none."""
        return getattr(self.scenario({}), fault)

    def allows(self, fault: str, level: Any) -> bool:
        """Return whether the fault can be simulated at this level."""
        try:
            check_settings(self.scenario({fault: level}))
        except (InputError, ValidationError):
            return False
        return True


def _checked_level(key: str, level: Any) -> Any:
    checked = checked_value("faults", key, level)
    if key not in Simulation.model_fields or key in _NO_FAULTS or not isinstance(checked, int | float):
        raise InputError(f"'{key}' is no fault of the instrument or the sky that has a level: move it to [base]")
    return checked


def _sections(content: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the base, the axes and the faults."""
    for key in content.keys() - _SECTIONS:
        hint = "it belongs in [base] or [faults]" if key in KEYS else "a budget has [base] and [faults]"
        raise InputError(f"unknown section or key '{key}': {hint}")
    if content.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"'format_version' is {content['format_version']!r}, but must be {FORMAT_VERSION}")
    sections = [content.get(name, {}) for name in ("base", "axes", "faults")]
    if not all(isinstance(section, Mapping) for section in sections):
        raise InputError("'base', 'axes' and 'faults' must be sections: [base], [axes] and [faults]")
    return list(map(dict, sections))


def parse_budget(content: Mapping[str, Any], folder: Path) -> Budget:
    """Check the sections of a budget file, and return the budget. Its paths are relative to `folder`."""
    base, axes, faults = _sections(content)
    if not faults:
        raise InputError("it has no [faults]: give each fault's key and its expected level, such as echo = 0.02")
    for key in axes.keys() - {"method"}:
        raise InputError(f"a budget's only axis is 'method': move '{key}' to [base] or [faults]")
    faults = {key: _checked_level(key, level) for key, level in faults.items()}
    methods = axes.get("method", base.pop("method", _USUAL_METHOD))
    base = {"trials": 1, **{key: 0.0 for key in _LEVELS if key in faults}, **base}
    axes = {"method": [methods] if isinstance(methods, str) else methods}
    together = parse_sweep({"kind": content.get("kind", "band"), "base": base | faults, "axes": axes}, folder)
    base = {key: checked_value("base", key, value) for key, value in base.items() if key != "kind"}
    budget = Budget(replace(together, base=base), faults)
    scenario = budget.scenario({})
    if cause := why_not_analysed(frequencies_of(scenario), scenario.times):
        raise InputError(f"a budget needs a power spectrum, and [base] gives none: {cause}")
    for key, level in faults.items():
        if level == budget.without(key):
            raise InputError(f"'{key}' in [faults] is {level}, as it is without the fault: give its expected level")
        try:
            parse_sweep({"kind": "band", "base": base | {key: level}, "axes": axes}, folder)
        except InputError as error:
            raise InputError(
                f"each fault is run alone, which '{key}' cannot be. {error}, or put it in [base]"
            ) from None
    return budget


def read_budget(path: str | Path) -> Budget:
    """Read and check a budget file. This imports any function of the user's that it names."""
    return read_toml(path, "budget file", parse_budget)
