"""What the flags of `simulate` describe: a `Simulation` whose defaults make a small, realistic file."""

from typing import Any

from pydantic import ValidationError

from corrcal.errors import InputError
from corrcal.support.settings import as_input_error
from corrcal_validation.simulation.description import (
    Simulation,
)

DEFAULT = Simulation(frequency_mhz=145.0, channels=32, snr=30.0, reflection=0.01, interference=0.02)


def simulation_of(settings: dict[str, Any]) -> Simulation:
    """Return the simulation that these flags describe, with the command's defaults for the others."""
    if settings.get("bandwidth_mhz") and "channel_width_mhz" in settings:
        raise InputError("give --bandwidth-mhz or --channel-width-mhz, not both")
    if settings.get("products") and settings.get("feeds") == 1:
        raise InputError("--products needs two feeds, which it implies: leave --feeds out")
    try:
        return DEFAULT.but(**settings)
    except ValidationError as error:
        raise as_input_error(error) from None
