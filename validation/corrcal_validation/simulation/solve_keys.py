"""The options of `corrcal.calibrate`, as keys of a sweep."""

from typing import Any

from pydantic import BaseModel, Field, create_model

from corrcal.run.options import make_options, options_model
from corrcal.spectrum.settings import Settings as AnalysisSettings
from corrcal_validation.simulation.description import Settings, Simulation

_FILES = "catalog", "diffuse_map", "diffuse_spectrum", "model", "flags", "initial_gains"
# The option of each key. One whose name the simulation or the analysis has taken is a key with "solve_" before it.
OPTION_OF = {
    f"solve_{name}" if name in Simulation.model_fields | AnalysisSettings.model_fields else name: name
    for name in options_model().model_fields
}
FILE_KEYS = tuple(key for key, name in OPTION_OF.items() if name in _FILES)


def _field(name: str) -> tuple[Any, Any]:
    """Each key holds one plain value. Whether that fits is for the option to say."""
    option = options_model().model_fields[name]
    if option.default is False:
        return bool, Field(default=False, description=option.description)
    return bool | int | float | str | None, Field(default=None, description=option.description)


_FIELDS: dict[str, Any] = {key: _field(name) for key, name in OPTION_OF.items()}
SolveSettings: Any = create_model("SolveSettings", __base__=Settings, __module__=__name__, **_FIELDS)


def solve_options(scenario: BaseModel) -> dict[str, Any]:
    """Return the options that a scenario sets."""
    given = scenario.model_dump(include=set(OPTION_OF), exclude_defaults=True)
    return {OPTION_OF[key]: value for key, value in given.items()}


def check_solve_options(scenario: BaseModel) -> None:
    """Refuse values that `corrcal.calibrate` would."""
    make_options(**{"catalog": "the simulation's own"} | solve_options(scenario))
