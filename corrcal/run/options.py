"""Every option of a calibration, declared once for the command line, Python and the docs."""

import difflib
import math
import numbers
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any

from corrcal.errors import InputError, flag

SKY, SELECTION, SOLVING, JOINT = "Sky and beam", "Selection", "Solving", "Across channels and times"
POLARIZATION = "Polarisation"
DEFAULT_TIME_SCALE = 1800.0
DEFAULT_MODEL_ERROR = 0.1
# These options may be repeated. From a folder, each takes the files with its suffixes.
SEVERAL_FILES = {"flags": (".h5", ".yaml", ".yml"), "model": (".uvh5", ".uvfits")}
_LARGEST_COUNT = 2**63 - 1  # that the compiled code can hold


def _option(panel: str, metavar: str, text: str, kind: type = str, default: Any = None, least: float = 0) -> Any:
    """`least` bounds a number from below: inclusively for a whole number, exclusively otherwise."""
    return field(
        default=default, metadata={"panel": panel, "metavar": metavar, "help": text, "kind": kind, "least": least}
    )


def _check(item: Field, value: Any) -> None:
    """Refuse a value that is not of the option's kind, or not in its range."""
    kind = item.metadata["kind"]
    least = item.metadata["least"]
    metavar = item.metadata["metavar"]
    if kind is bool and value not in (True, False):
        raise InputError(f"{item.name} must be True or False, not {value!r}")
    if kind is int and not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise InputError(f"{flag(item.name)} must be a whole number of at least {least}, not {value!r}")
    if kind is int and value > _LARGEST_COUNT:
        raise InputError(f"{flag(item.name)} must be at most {_LARGEST_COUNT}, not {value!r}")
    if kind is float and not (isinstance(value, numbers.Real) and float(value) > least):
        raise InputError(f"{flag(item.name)} must be a number above {abs(least):.0f}, not {value!r}")
    if "|" in metavar and value not in metavar.split("|"):
        raise InputError(f"{flag(item.name)} must be one of {metavar}, not {value!r}")


@dataclass(frozen=True, eq=False)
class Options:
    """From Python, a file may be given as its pyuvdata or pyradiosky object, and a list as a sequence."""

    beam: Any = _option(
        SKY,
        "BEAM",
        "airy:METRES, gaussian:METRES or a beam file. Default: airy:12 for HERA, or else the file's dish size.",
    )
    catalog: Any = _option(SKY, "FILE", "Source catalogue. Without one, the phase slopes across the array stay free.")
    catalog_as: Any = _option(
        SKY, "KEY=VALUE,...", "What the catalogue does not say itself, such as ra=:hours,flux=S:mJy,frequency=151MHz."
    )
    diffuse_map: Any = _option(SKY, "FILE", "HEALPix map that sets the diffuse power.")
    map_as: Any = _option(SKY, "KEY=VALUE,...", "The same for the map, such as frame=galactic,frequency=151MHz.")
    diffuse_spectrum: Any = _option(
        SKY, "FILE", "Table of ell and C_ell in K², in place of a map or the default spectrum."
    )
    flux_error: float | None = _option(
        SKY,
        "FRACTION",
        "Use the catalogue and map as expected visibilities, trusted to this fraction. Default with --model: 0.1.",
        float,
    )
    n_sources: int = _option(SKY, "N", "Brightest apparent sources that get their own term in the covariance.", int, 20)
    n_modes: int | None = _option(
        SKY, "N", "Most modes in a group; 1 takes groups as exactly redundant. Default: all that show.", int, least=1
    )
    pol_convention: str | None = _option(
        SKY,
        "sum|avg",
        "Whether a calibrated feed holds I/2 (sum) or I (avg). It also describes a model that does not say. "
        "Default: the file's, or sum.",
    )
    heights: str = _option(
        SKY,
        "auto|keep|absorb",
        "Keep the phases of antennas' uneven heights in the calibrated data, or absorb them into the gains. Auto "
        "absorbs them for HERA alone, as hera_cal does.",
        default="auto",
    )
    pointing: Any = _option(
        SKY,
        "DEGREES",
        "Where the dishes point: a tilt to the north, such as -27.3, or az=180,el=62.7. Default: the file's, or up.",
    )
    fringe_sign: str = _option(
        SKY,
        "auto|standard|conjugate",
        "Whether CHORD's files have pyuvdata's sign or its conjugate. Auto asks the catalogue, or takes the conjugate.",
        default="auto",
    )
    times: Any = _option(SELECTION, "LIST", "Time indices, such as 0:10,15 (the end of a range is left out).")
    channels: Any = _option(SELECTION, "LIST", "Channel indices, such as 100:200 or ::4.")
    polarizations: Any = _option(SELECTION, "LIST", "Feeds to solve, such as xx or ee,nn. Default: all parallel hands.")
    min_baseline: float | None = _option(SELECTION, "METRES", "Leave out shorter baselines.", float, least=-1e-9)
    max_baseline: float | None = _option(SELECTION, "METRES", "Leave out longer baselines.", float)
    min_group_size: int = _option(SELECTION, "N", "Leave out redundant groups with fewer baselines.", int, 1, least=1)
    exclude_antennas: Any = _option(
        SELECTION, "LIST", "Antennas to leave out, by number or name; or single feeds, such as 3e, 3x or 3Jee."
    )
    flags: Any = _option(
        SELECTION,
        "FILE",
        "UVFlag file or HERA's YAML list, whose flags are added to the data's. "
        "Repeat it, or give a folder or a quoted pattern.",
    )
    initial_gains: Any = _option(SOLVING, "FILE", "Gains to start from and to stay near. Default: a cold start.")
    reference_antenna: Any = _option(
        SOLVING,
        "ANTENNA",
        "Number or name of the antenna with zero phase. Default: the most often solved, nearest the centre.",
    )
    noise: str = _option(
        SOLVING,
        "auto|autos|differences",
        "Where the noise variance comes from. Auto takes CHORD's weights.",
        default="auto",
    )
    redundancy_tolerance: float | None = _option(
        SOLVING, "METRES", "Baselines this close share a group. Default: from the array's scatter, 0.1 to 1 m.", float
    )
    antenna_threshold: float = _option(
        SOLVING,
        "RATIO",
        "Drop an antenna whose χ² is this many times the median antenna's, and beyond the array's own differences; "
        "inf keeps all.",
        float,
        2.5,
        least=1,
    )
    max_evaluations: int = _option(
        SOLVING, "N", "Flag a solve as unconverged after this many evaluations.", int, 2000, least=1
    )
    chunk_channels: int | None = _option(
        SOLVING,
        "N",
        "Channels in one block, which is solved at once. Default: 16 to 256, by the array's size.",
        int,
        least=1,
    )
    smooth: bool = _option(
        JOINT, "", "Solve jointly across the band and the times, as a power spectrum needs.", bool, False
    )
    time_scale: float = _option(
        JOINT,
        "SECONDS",
        "With --smooth, the time over which amplitudes and delays may drift. One solve covers four times that.",
        float,
        DEFAULT_TIME_SCALE,
    )
    ignore_autos: bool = _option(
        JOINT, "", "With --smooth, take no structure from the autocorrelations. They still give the noise.", bool, False
    )
    fill_flagged: bool = _option(
        JOINT,
        "",
        "With --smooth, flagged channels inside the band hold the model's gain. They stay flagged.",
        bool,
        False,
    )
    solution_interval: float | None = _option(
        JOINT, "SECONDS", "Give one gain to the integrations of each interval, and pool their data.", float
    )
    model: Any = _option(
        SKY, "FILE...", "Model visibilities at the same sidereal times: a simulation, or other nights' calibrated data."
    )
    keep: Any = _option(SOLVING, "LIST", "Reasons for which nothing is to be flagged, such as dead,interference.")
    cross_hands: bool | None = _option(
        POLARIZATION,
        "",
        "Solve the phase between the feeds, which calibrates xy and yx. Default: if there are four linear products.",
        bool,
    )
    feed_leakage: bool = _option(
        POLARIZATION, "", "Also solve each feed's leakage into the other. This needs the cross-hands.", bool, False
    )

    def __post_init__(self) -> None:
        for name in SEVERAL_FILES:  # one file is recorded alike, whether or not it comes in a list
            files = getattr(self, name)
            if isinstance(files, list | tuple) and len(files) < 2:
                object.__setattr__(self, name, files[0] if files else None)
        for item in fields(self):
            if getattr(self, item.name) is None:
                object.__setattr__(self, item.name, item.default)
            else:
                _check(item, getattr(self, item.name))
        for name in ("time_scale", "ignore_autos", "fill_flagged"):
            if name in self.chosen() and not self.smooth:
                raise InputError(f"{flag(name)} is a setting of the joint solve: add --smooth")
        if self.feed_leakage and self.cross_hands is False:
            raise InputError("--feed-leakage needs the cross-hands: leave out --no-cross-hands")
        if self.diffuse_map is not None and self.diffuse_spectrum is not None:
            raise InputError("give --diffuse-map or --diffuse-spectrum, not both")
        for statement, subject in (("catalog_as", "catalog"), ("map_as", "diffuse_map")):
            if getattr(self, statement) and getattr(self, subject) is None:
                raise InputError(f"{flag(statement)} describes a file: give {flag(subject)}")
        if self.flux_error is not None and all(one is None for one in (self.catalog, self.diffuse_map, self.model)):
            raise InputError("--flux-error needs fluxes to trust: give --catalog or --model")
        if self.flux_error is not None and (self.flux_error > 5 or math.isinf(self.flux_error)):
            raise InputError(f"--flux-error is a fraction, such as 0.1 for 10%, not {self.flux_error:g}")

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Options":
        known = [item.name for item in fields(cls)]
        for name in keywords:
            if name not in known:
                nearest = difflib.get_close_matches(name, known, 1, 0)[0]
                raise TypeError(f"there is no option '{name}'; the nearest is '{nearest}'")
        return cls(**keywords)

    def chosen(self) -> dict[str, Any]:
        """Return the options that differ from their defaults, in a form that JSON can hold."""
        values = ((item, _plain(getattr(self, item.name))) for item in fields(self))
        return {item.name: value for item, value in values if value != item.default}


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
