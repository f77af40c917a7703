"""Antenna layouts: hexagons, grids, and CSV files."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from corrcal.errors import InputError
from corrcal.io.tables import read_table
from corrcal_validation.simulation import site
from corrcal_validation.simulation.description import HERA_SPACING

_MAX_ANTENNAS = 4096
_AXES = "east|e|x|easting", "north|n|y|northing", "up|u|z|height"


@dataclass(frozen=True, eq=False)
class Layout:
    positions: np.ndarray  # (N_ant, 3) east, north, up in metres
    numbers: np.ndarray
    names: list[str]


def hexagon(n_antennas: int, spacing: float = HERA_SPACING) -> np.ndarray:
    """Positions of a filled hexagon of 7, 19, 37, ... antennas, row by row."""
    rings = max(round((np.sqrt(max(12 * n_antennas - 3, 0)) - 3) / 6), 1)
    if n_antennas != (nearest := 3 * rings * (rings + 1) + 1):
        raise InputError(f"a hexagon has 7, 19, 37, 61, ... antennas, not {n_antennas}; the nearest is hex:{nearest}")
    steps = range(-rings, rings + 1)
    return spacing * np.array([(i + j / 2, j * np.sqrt(3) / 2, 0) for j in steps for i in steps if abs(i + j) <= rings])


def grid(columns: int, rows: int, spacing: float = HERA_SPACING) -> np.ndarray:
    return spacing * np.array(
        [(i - (columns - 1) / 2, j - (rows - 1) / 2, 0) for j in range(rows) for i in range(columns)]
    )


def is_named(spec: str) -> bool:
    return re.fullmatch(r"hera350|hex:?\d+|grid:?\d+x\d+", spec) is not None


def load_layout(spec: str, spacing: float = HERA_SPACING) -> Layout:
    """`spec` is "hex:19", "grid:8x8", "hera350", or a CSV of east, north and optionally up, number and name."""
    if not is_named(spec):
        if not Path(spec).is_file():
            raise InputError(f"the layout '{spec}' is not like hex:19, grid:8x8 or hera350, and is not a file")
        return _read(spec)
    if spec == "hera350":
        return _hera350()
    counts = [int(count) for count in re.findall(r"\d+", spec)]
    if not 4 <= np.prod(counts, dtype=float) <= _MAX_ANTENNAS:
        raise InputError(f"the layout '{spec}' must have 4 to {_MAX_ANTENNAS} antennas")
    positions = hexagon(counts[0], spacing) if spec.startswith("hex") else grid(counts[0], counts[1], spacing)
    return Layout(positions, np.arange(len(positions)), [f"A{number}" for number in range(len(positions))])


def _hera350() -> Layout:
    """The surveyed positions that pyuvdata ships."""
    from pyuvdata import data, utils

    table, location = (
        np.genfromtxt(
            Path(data.DATA_PATH, "hera_ant_pos.csv"), delimiter=",", names=True, dtype=None, encoding="utf-8"
        ),
        site.location(),
    )
    centre = np.array([axis.to_value("m") for axis in location.geocentric])
    positions = utils.ENU_from_ECEF(np.transpose([table[axis] for axis in "xyz"]) + centre, center_loc=location)
    return Layout(positions, table["number"], table["name"].tolist())


def _read(path: str) -> Layout:
    def is_header(names: list[str]) -> bool:
        return all(any(re.fullmatch(axis, name) for name in names) for axis in _AXES[:2])

    table = read_table(path, "layout", is_header, "east and north")
    n = len(table.require(_AXES[0], "east").values)
    positions = np.transpose([column.converted("m") if (column := table.find(axis)) else np.zeros(n) for axis in _AXES])
    numbers = column.numbers() if (column := table.find("number|antenna|ant|id")) else np.arange(n)
    usable = np.isfinite(positions).all(axis=1) & (numbers >= 0) & (numbers % 1 == 0)
    if not usable.all():
        raise InputError(
            f"{path}: data row {np.flatnonzero(~usable)[0] + 1} lacks a position or a whole antenna number"
        )
    names = (
        [str(name) for name in column.values]
        if (column := table.find("name"))
        else [f"A{int(number)}" for number in numbers]
    )
    for row, name in enumerate(names, 1):
        if not (name.isascii() and name.isprintable()):
            raise InputError(f"{path}: the name in data row {row} is not plain ASCII, which visibility files need")
    if n < 4 or len(set(numbers)) < n or len(set(names)) < n or len(np.unique(positions, axis=0)) < n:
        raise InputError(f"{path} must list at least four antennas, with distinct numbers, names and positions")
    return Layout(positions, numbers.astype(int), names)
