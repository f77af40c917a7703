"""The flags of `simulate`: settings of a `Simulation`, with defaults that make a small, realistic file."""

from typing import Any

import typer
from pydantic import ValidationError

from corrcal.errors import InputError
from corrcal.support.console import Flag
from corrcal_validation.simulation.description import Simulation

_DEFAULT = Simulation(
    frequency_mhz=145.0, channels=32, diffuse_peak=150.0, snr=30.0, reflection=0.01, interference=0.02
)
_SETTINGS = (
    "layout", "spacing", "dish", "position_error", "frequency_mhz", "channel_width_mhz", "channels", "times", "feeds",
    "field", "diffuse_peak", "snr", "max_delay_ns", "reflection", "interference", "seed",
)  # fmt: skip
_UNITS = {"mhz": "MHz", "ns": "NS"}


def _name(setting: str) -> tuple[str, str | None]:
    """A flag has its unit as the name of its value."""
    stem, _, last = setting.rpartition("_")
    return "--" + (stem if last in _UNITS else setting).replace("_", "-"), _UNITS.get(last)


def _flag(setting: str) -> Flag:
    field, default, (name, unit) = Simulation.model_fields[setting], getattr(_DEFAULT, setting), _name(setting)
    low, high = (next((getattr(one, end) for one in field.metadata if hasattr(one, end)), None) for end in ("ge", "le"))
    option = typer.Option(name, metavar=unit, min=low, max=high, help=f"{field.description}.")
    return Flag(setting, type(default), default, option)


FLAGS = [_flag(setting) for setting in _SETTINGS]


def simulation_of(settings: dict[str, Any]) -> Simulation:
    try:
        return _DEFAULT.but(**settings)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{_name(str(first['loc'][0]))[0]} cannot be {first['input']!r}: {first['msg'].lower()}"
        ) from None
