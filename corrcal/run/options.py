"""The options of a calibration: those of every run, joined with those of each term."""

import difflib
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import SkipValidation, ValidationError, create_model, model_validator

from corrcal.errors import InputError, flag
from corrcal.support.settings import LARGEST_COUNT, Panel, as_input_error, option
from corrcal.terms import borrowing_options, of_every_term

_Model = TypeVar("_Model", bound=Panel)

DEFAULT_MODEL_ERROR = 0.1
# These options may be repeated. From a folder, each takes the files with its suffixes.
SEVERAL_FILES = {"flags": (".h5", ".yaml", ".yml"), "model": (".uvh5", ".uvfits")}
_LARGEST_FLUX_ERROR = 5.0  # a larger one is surely a percentage

# These are checked where they are read against the data, since the message can then say what the data hold.
Source = SkipValidation[str | Path | object | None]  # a file, or from Python its pyuvdata or pyradiosky object
Items = SkipValidation[str | int | slice | Iterable[Any] | None]
Statements = SkipValidation[str | Mapping[str, Any] | None]
Direction = SkipValidation[str | float | Iterable[float] | None]


class SkySettings(Panel, title="Sky and beam"):
    beam: Source = option(
        "airy:METRES, gaussian:METRES or a beam file. Default: airy:12 for HERA, or else the file's dish size.", "BEAM"
    )
    catalog: Source = option("Source catalogue. Without one, the phase slopes across the array stay free.", "FILE")
    catalog_as: Statements = option(
        "What the catalogue does not say itself, such as ra=:hours,flux=S:mJy,frequency=151MHz.", "KEY=VALUE,..."
    )
    diffuse_map: Source = option("HEALPix map that sets the diffuse power.", "FILE")
    map_as: Statements = option("The same for the map, such as frame=galactic,frequency=151MHz.", "KEY=VALUE,...")
    diffuse_spectrum: Source = option(
        "Table of ell and C_ell in K², in place of a map or the default spectrum.", "FILE"
    )
    flux_error: float | None = option(
        "Use the catalogue and map as expected visibilities, trusted to this fraction. Default with --model: 0.1.",
        "FRACTION",
        gt=0,
    )
    n_sources: int = option(
        "Brightest apparent sources that get their own term in the covariance.", "N", 20, ge=0, le=LARGEST_COUNT
    )
    n_modes: int | None = option(
        "Most modes in a group; 1 takes groups as exactly redundant. Default: all that show.",
        "N",
        ge=1,
        le=LARGEST_COUNT,
    )
    pol_convention: Literal["sum", "avg"] | None = option(
        "Whether a calibrated feed holds I/2 (sum) or I (avg). It also describes a model that does not say. "
        "Default: the file's, or sum."
    )
    heights: Literal["auto", "keep", "absorb"] = option(
        "Keep the phases of antennas' uneven heights in the calibrated data, or absorb them into the gains. Auto "
        "absorbs them for HERA alone, as hera_cal does.",
        default="auto",
    )
    pointing: Direction = option(
        "Where the dishes point: a tilt to the north, such as -27.3, or az=180,el=62.7. Default: the file's, or up.",
        "DEGREES",
    )
    fringe_sign: Literal["auto", "standard", "conjugate"] = option(
        "Whether CHORD's files have pyuvdata's sign or its conjugate. Auto asks the catalogue, or takes the conjugate.",
        default="auto",
    )
    model: Source = option(
        "Model visibilities at the same sidereal times: a simulation, or other nights' calibrated data.",
        "FILE...",
        may_repeat=True,
    )

    @model_validator(mode="after")
    def _describes_one_sky(self) -> Self:
        if self.diffuse_map is not None and self.diffuse_spectrum is not None:
            raise InputError("give --diffuse-map or --diffuse-spectrum, not both")
        for statement, subject in (("catalog_as", "catalog"), ("map_as", "diffuse_map")):
            if getattr(self, statement) and getattr(self, subject) is None:
                raise InputError(f"{flag(statement)} describes a file: give {flag(subject)}")
        if self.flux_error is not None and all(one is None for one in (self.catalog, self.diffuse_map, self.model)):
            raise InputError("--flux-error needs fluxes to trust: give --catalog or --model")
        if self.flux_error is not None and self.flux_error > _LARGEST_FLUX_ERROR:
            raise InputError(f"--flux-error is a fraction, such as 0.1 for 10%, not {self.flux_error:g}")
        return self


class SelectionSettings(Panel, title="Selection"):
    times: Items = option("Time indices, such as 0:10,15 (the end of a range is left out).", "LIST")
    channels: Items = option("Channel indices, such as 100:200 or ::4.", "LIST")
    polarizations: Items = option("Feeds to solve, such as xx or ee,nn. Default: all parallel hands.", "LIST")
    min_baseline: float | None = option("Leave out shorter baselines.", "METRES", ge=0)
    max_baseline: float | None = option("Leave out longer baselines.", "METRES", gt=0)
    min_group_size: int = option("Leave out redundant groups with fewer baselines.", "N", 1, ge=1, le=LARGEST_COUNT)
    exclude_antennas: Items = option(
        "Antennas to leave out, by number or name; or single feeds, such as 3e, 3x or 3Jee.", "LIST"
    )
    flags: Source = option(
        "UVFlag file or HERA's YAML list, whose flags are added to the data's. "
        "Repeat it, or give a folder or a quoted pattern.",
        "FILE",
        may_repeat=True,
    )


class SolvingSettings(Panel, title="Solving"):
    initial_gains: Source = option("Gains to start from and to stay near. Default: a cold start.", "FILE")
    reference_antenna: Items = option(
        "Number or name of the antenna with zero phase. Default: the most often solved, nearest the centre.", "ANTENNA"
    )
    noise: Literal["auto", "autos", "differences"] = option(
        "Where the noise variance comes from. Auto takes CHORD's weights.", default="auto"
    )
    redundancy_tolerance: float | None = option(
        "Baselines this close share a group. Default: from the array's scatter, 0.1 to 1 m.", "METRES", gt=0
    )
    chunk_channels: int | None = option(
        "Channels in one block, which is solved at once. Default: 16 to 256, by the array's size.",
        "N",
        ge=1,
        le=LARGEST_COUNT,
    )
    keep: Items = option("Reasons for which nothing is to be flagged, such as dead,interference.", "LIST")


class Options(SolvingSettings, SelectionSettings, SkySettings):
    """The options that every run has. `options_model` adds those of the terms."""

    def chosen(self) -> dict[str, Any]:
        """Return the options that differ from their defaults, in a form that JSON can hold."""
        fields = type(self).model_fields
        return {name: value for name in fields if (value := _plain(getattr(self, name))) != fields[name].default}


@cache
def _joined(*of_terms: type[Panel]) -> type[Options]:
    model: Any = create_model("AllOptions", __base__=(*reversed(of_terms), Options))
    return model


def options_model() -> type[Options]:
    """Return the model of all the options. Pydantic lists the fields of its last base first."""
    return _joined(*of_every_term("Settings"))


@cache
def borrowing_model() -> type[Panel]:
    """Return the model of `apply`'s options that name another night's gains."""
    helps = zip(borrowing_options(), (kind.from_another_night for kind in of_every_term("Settings")), strict=True)
    fields: dict[str, Any] = {name: (Source, option(text, "GAINS")) for name, text in helps if text}
    return create_model("Borrowing", __base__=Panel, **fields)


def borrowed_gains(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of these options that are given."""
    return {name: gains for name, gains in checked(borrowing_model(), keywords) if gains is not None}


def checked(model: type[_Model], keywords: Mapping[str, Any]) -> _Model:
    """Return some options as their model holds them. None stands for an option's default."""
    for name in keywords.keys() - model.model_fields:
        nearest = difflib.get_close_matches(name, model.model_fields, 1, 0)[0]
        raise TypeError(f"there is no option '{name}'; the nearest is '{nearest}'")
    try:
        return model(**{name: value for name, value in keywords.items() if value is not None})
    except ValidationError as error:
        raise as_input_error(error) from None


def make_options(**keywords: Any) -> Options:
    """Return the checked options of a calibration."""
    for name in SEVERAL_FILES:  # one file is recorded alike, whether or not it comes in a list
        files = keywords.get(name)
        if isinstance(files, list | tuple) and len(files) < 2:
            keywords[name] = files[0] if files else None
    return checked(options_model(), keywords)


def settings_of(options: Options, kind: type[Panel]) -> Panel:
    """Return one term's own settings, which are all that it and the workers get."""
    return kind.model_construct(**{name: getattr(options, name) for name in kind.model_fields})


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path | range | slice) else f"<{type(value).__name__}>"
