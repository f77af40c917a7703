"""The flags of `simulate`: settings of a `Simulation`, with defaults that make a small, realistic file."""

import typing
from typing import Any

import typer
from pydantic import ValidationError

from corrcal.errors import InputError, flag
from corrcal.support.arguments import Flag
from corrcal_validation.simulation.description import (
    ArraySettings,
    ChainSettings,
    KnowledgeSettings,
    ObservationSettings,
    Simulation,
    SkySettings,
)

_DEFAULT = Simulation(frequency_mhz=145.0, channels=32, snr=30.0, reflection=0.01, interference=0.02)
_PANELS: dict[Any, str] = {
    ArraySettings: "Array and beams",
    SkySettings: "Sky",
    ObservationSettings: "Band, time and site",
    ChainSettings: "Signal chain",
    KnowledgeSettings: "What a calibrator is told",
}


def _kind(annotation: Any) -> type:
    """Return a flag's plain type. The record checks the rest."""
    choices = typing.get_args(annotation)
    if not choices:
        return typing.cast(type, annotation)
    return type(choices[0]) if typing.get_origin(annotation) is typing.Literal else _kind(choices[0])


def _flag(setting: str) -> Flag:
    field = Simulation.model_fields[setting]
    default = getattr(_DEFAULT, setting)
    option = typer.Option(
        flag(setting),
        metavar="|".join(typing.get_args(field.annotation))
        if typing.get_origin(field.annotation) is typing.Literal
        else None,
        help=f"{field.description}.",
        rich_help_panel=next((title for part, title in _PANELS.items() if setting in part.model_fields), None),
    )
    return Flag(setting, _kind(field.annotation) | None, default, option)


FLAGS = [_flag(setting) for setting in Simulation.model_fields]


def simulation_of(settings: dict[str, Any]) -> Simulation:
    """Return the simulation that these flags describe, with the command's defaults for the others."""
    if settings.get("bandwidth_mhz") and "channel_width_mhz" in settings:
        raise InputError("give --bandwidth-mhz or --channel-width-mhz, not both")
    if settings.get("products") and settings.get("feeds") == 1:
        raise InputError("--products needs two feeds, which it implies: leave --feeds out")
    try:
        return _DEFAULT.but(**settings)
    except ValidationError as error:
        first = error.errors()[0]
        unit = "; it is in MHz" if str(first["loc"][0]).endswith("_mhz") else ""
        raise InputError(
            f"{flag(str(first['loc'][0]))} cannot be {first['input']!r}: {first['msg'].lower()}{unit}"
        ) from None
