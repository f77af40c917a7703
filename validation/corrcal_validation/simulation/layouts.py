"""Antenna layouts: hexagons, grids, and CSV files."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from corrcal.errors import InputError
from corrcal.io.columns import Table
from corrcal.io.limits import ANTENNAS
from corrcal.io.sky.tables import read_table
from corrcal_validation.simulation import site
from corrcal_validation.simulation.description import HERA_SPACING

# Idealised grids: the numbers of columns and rows, and the metres between them. chord:512 lacks 16 of its last row.
_TELESCOPES = {"chord:64": (8, 8, 6.3, 8.5), "chord:512": (22, 24, 6.3, 8.5), "hirax:256": (16, 16, 6.5, 8.5)}
_HEIGHT = "up|u|z|height|alt|altitude|elevation"
_AXES = {
    "local": ("east|e|easting", "north|n|northing", _HEIGHT),
    "earth": tuple(f"(ecef|itrf){axis}|{axis}(ecef|itrf)" for axis in "xyz"),
    "geodetic": ("lon|long|longitude", "lat|latitude", _HEIGHT),
    "unnamed": ("x", "y", _HEIGHT),
}
_EARTH, _FAR = 6.3e6, 5e4  # metres: less than its radius, and more than any array's size
_STEEPEST = 0.08  # no site slopes so much, while the Earth's axes do anywhere short of the poles


@dataclass(frozen=True, eq=False)
class Layout:
    positions: np.ndarray  # (N_ant, 3) east, north, up in metres
    numbers: np.ndarray
    names: list[str]


def hexagon(n_antennas: int, spacing: float = HERA_SPACING) -> np.ndarray:
    """Return the (N_ant, 3) positions in metres of a filled hexagon of 7, 19, 37, ... antennas, row by row."""
    rings = max(round((np.sqrt(max(12 * n_antennas - 3, 0)) - 3) / 6), 1)
    nearest = 3 * rings * (rings + 1) + 1
    if n_antennas != nearest:
        raise InputError(f"a hexagon has 7, 19, 37, 61, ... antennas, not {n_antennas}; the nearest is hex:{nearest}")
    steps = range(-rings, rings + 1)
    return spacing * np.array([(i + j / 2, j * np.sqrt(3) / 2, 0) for j in steps for i in steps if abs(i + j) <= rings])


def grid(columns: int, rows: int, spacing: float = HERA_SPACING) -> np.ndarray:
    """Return the (N_ant, 3) positions in metres of a rectangular grid about the origin, row by row."""
    return spacing * np.array(
        [(i - (columns - 1) / 2, j - (rows - 1) / 2, 0) for j in range(rows) for i in range(columns)]
    )


def is_named(spec: str) -> bool:
    """Return whether a layout is built in, as opposed to a file."""
    return spec in _TELESCOPES or re.fullmatch(r"hera350|hex:?\d+|grid:?\d+x\d+", spec) is not None


def load_layout(spec: str, spacing: float = HERA_SPACING) -> Layout:
    """Return "hex:19", "grid:8x8", a telescope, or a CSV file of east, north and optionally up, number and name."""
    if not is_named(spec):
        if not Path(spec).is_file():
            raise InputError(
                f"the layout '{spec}' is neither a known name nor an existing file: give a CSV file, or a name such as "
                f"hex:19, grid:8x8, hera350, {', '.join(_TELESCOPES)}"
            )
        return _read(spec)
    if spec == "hera350":
        return _hera350()
    counts = [int(count) for count in re.findall(r"\d+", spec)]
    if not 4 <= np.prod(counts, dtype=float) <= ANTENNAS.most:
        raise InputError(f"the layout '{spec}' must have 4 to {ANTENNAS.most} antennas")
    if spec in _TELESCOPES:
        columns, rows, east, north = _TELESCOPES[spec]
        positions = grid(columns, rows, 1.0)[: counts[0]] * [east, north, 1]
    else:
        positions = hexagon(counts[0], spacing) if spec.startswith("hex") else grid(counts[0], counts[1], spacing)
    return Layout(positions, np.arange(len(positions)), [f"A{number}" for number in range(len(positions))])


def _hera350() -> Layout:
    """Return the surveyed positions that pyuvdata ships."""
    from pyuvdata import data

    path = Path(data.DATA_PATH, "hera_ant_pos.csv")
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    return Layout(_from_earth(np.transpose([table[axis] for axis in "xyz"])), table["number"], table["name"].tolist())


def _from_earth(places: np.ndarray) -> np.ndarray:
    """Return east, north and up, from places along the Earth's axes about its centre or about the simulated site."""
    from astropy.coordinates import EarthLocation
    from pyuvdata import utils

    if np.linalg.norm(places, axis=1).min() < _EARTH:
        return utils.ENU_from_ECEF(
            places + [axis.to_value("m") for axis in site.location().geocentric], center_loc=site.location()
        )
    return utils.ENU_from_ECEF(places, center_loc=EarthLocation.from_geocentric(*places.mean(axis=0), unit="m"))


def _positions(table: Table) -> np.ndarray:
    from astropy.coordinates import EarthLocation

    for kind, axes in _AXES.items():
        first = table.find(axes[0])
        second = table.find(axes[1]) if first else None
        if first and second:
            unit = "deg" if kind == "geodetic" else "m"
            third = table.find(axes[2])
            values = np.transpose(
                [first.converted(unit), second.converted(unit), third.converted("m") if third else np.zeros(len(table))]
            )
            break
    else:
        raise InputError("found no columns for east and north: name them east and north, lon and lat, or x, y and z")
    if not np.isfinite(values).all():
        return values
    if kind == "geodetic":
        return _from_earth(
            np.transpose([axis.to_value("m") for axis in EarthLocation.from_geodetic(*values.T).geocentric])
        )
    if kind == "earth" or (kind == "unnamed" and abs(values[0, 2]) > _FAR and np.linalg.norm(values[0]) > _EARTH):
        values = _from_earth(values)
    if kind in ("unnamed", "earth") and values[:, 2].std() > _STEEPEST * np.linalg.norm(values[:, :2].std(axis=0)):
        raise InputError(
            "its x, y and z do not lie level, so they may be along the Earth's axes: give those about the Earth's "
            "centre, or name the columns east, north and up, or ecef_x, ecef_y and ecef_z if they are about HERA's site"
        )
    return values - values.mean(axis=0) * (np.abs(values).max() > _FAR)  # a map grid's origin is far away


def _read(path: str) -> Layout:
    table = read_table(
        path, "layout", tuple("|".join(axes[i] for axes in _AXES.values()) for i in (0, 1)), "east and north", ANTENNAS
    )
    try:
        n = len(table)
        positions = _positions(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    number_column = table.find("number|antenna|ant|id")
    numbers = number_column.numbers() if number_column else np.arange(n)
    usable = np.isfinite(positions).all(axis=1) & (numbers >= 0) & (numbers % 1 == 0)
    if not usable.all():
        raise InputError(
            f"{path}: data row {np.flatnonzero(~usable)[0] + 1} lacks a position or a whole antenna number"
        )
    name_column = table.find("name")
    names = name_column.words().tolist() if name_column else [f"A{int(number)}" for number in numbers]
    for row, name in enumerate(names, 1):
        if not (name.isascii() and name.isprintable()):
            raise InputError(f"{path}: the name in data row {row} is not plain ASCII, which visibility files need")
    if n < 4 or len(set(numbers)) < n or len(set(names)) < n or len(np.unique(positions, axis=0)) < n:
        raise InputError(f"{path} must list at least four antennas, with distinct numbers, names and positions")
    return Layout(positions, numbers.astype(int), names)
