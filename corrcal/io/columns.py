"""A table's columns, with what their labels and the file say about them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from corrcal.errors import InputError

_BRACKETED = re.compile(r"[\[(]([^\[(\])]*)[\])]")
_EQUINOX = r"[jb]?(19|20)\d\d(\.\d+)?|icrs|fk[45]"
_SUFFIX_UNIT = r"deg|degrees?|rad|radians|hours?|hrs?|h|[muk]?jy|k|[kmg]?hz|[cmk]?m|ft"
_CELL_UNIT = r"[muμk]?jy|jansky|[kmg]?hz|deg|degrees?|°|rad|radians"
_QUANTITY = re.compile(rf"([-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*({_CELL_UNIT})?", re.IGNORECASE)
_MAY_HAVE_THOUSANDS = re.compile(
    rf"[-+]?[1-9]\d?\d?(([,' ]\d\d\d)+([.,]\d*)?|(\.\d\d\d)+,\d*)\s*({_CELL_UNIT})", re.IGNORECASE
)
_SPELLINGS = {
    "degree": "deg", "degrees": "deg", "°": "deg", "deg": "deg", "radians": "rad", "radian": "rad",
    "hours": "hourangle", "hour": "hourangle", "hr": "hourangle", "hrs": "hourangle", "h": "hourangle",
    "jy": "Jy", "jansky": "Jy", "mjy": "mJy", "ujy": "uJy", "μjy": "uJy", "kjy": "kJy", "k": "K",
    "hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz", "metres": "m", "meters": "m",
}  # fmt: skip


def name_and_unit(label: str) -> tuple[str, str]:
    """Return the name that a column's label gives, and its unit, which may be empty.

    The name is in lower case, and has no punctuation but for a decimal point.
    """
    label = label.strip().lstrip("#").strip().replace("α", "alpha").replace("δ", "delta")
    unit = ""
    for inside in map(str.strip, _BRACKETED.findall(label)):
        if re.fullmatch(rf"{_EQUINOX}|[\d.]+ ?[kmg]hz", inside.lower()):
            label += f" {inside}"
        else:
            unit = inside
    label = re.sub(r"(?<=\d)[_p](?=\d)", ".", _BRACKETED.sub(" ", label).lower())  # FITS has S1_4 for S1.4
    words = re.findall(r"(?:[a-z0-9]|(?<=\d)\.(?=\d))+", label)
    # In "flux_151_MHz" the last word belongs to the name.
    in_name = len(words) < 2 or (words[-1].endswith("hz") and words[-2][-1].isdigit())
    if not (unit or in_name) and re.fullmatch(_SUFFIX_UNIT, words[-1]):
        unit = words.pop()
    return "".join(words), unit


def _astropy_spelling(unit: str) -> str:
    """Return a unit as astropy spells it. Case is ignored, except that MJy is never taken for mJy."""
    return unit if unit == "MJy" else _SPELLINGS.get(unit.lower(), unit)


def unit_factor(unit: str, wanted: str) -> float:
    """Return the factor that turns values in `unit`, as a file spells it, into the `wanted` unit."""
    from astropy import units

    return float(units.Unit(_astropy_spelling(unit)).to(wanted))


def hertz(value: Any, unit: str = "") -> float:
    """Return a frequency in Hz, from a number in `unit` or from text such as "151 MHz".

    It is NaN if the value is neither, or if it has no unit and is too small to be in Hz.
    """
    match = re.fullmatch(r"([\d.]+(?:e[+-]?\d+)?)\s*([kmg]?hz)?", str(value).strip().lower())
    if not match or match[1].count(".") > 1:
        return np.nan
    number = float(match[1])
    unit = match[2] or unit
    if unit:
        return number * unit_factor(unit, "Hz")
    return number if number >= 1e6 else np.nan


def _with_units_in_cells(cells: np.ndarray, unit: str, label: str) -> tuple[np.ndarray, str] | None:
    """Read a column with cells such as "52.1 Jy". Return its numbers and their one unit, or None if it is not such.

    A cell's own unit wins over the column's `unit`, which serves the cells that have none.
    """
    if not re.search(rf"(?im)\d[ \t]*({_CELL_UNIT})[ \t]*$", "\n".join(cells)):
        return None
    texts = [text.strip() for text in cells]
    for text in filter(_MAY_HAVE_THOUSANDS.fullmatch, texts):
        raise InputError(
            f"column '{label}' has '{text}', which may separate thousands: write it with a decimal point alone"
        )
    matches = [_QUANTITY.fullmatch(text) for text in texts]
    units = [match[2] or unit if match else "" for match in matches]
    if 2 * sum(map(bool, matches)) < sum(map(bool, texts)) or not any(match and match[2] for match in matches):
        return None
    stated = list(dict.fromkeys(filter(None, units)))
    try:
        common = _astropy_spelling(stated[0])
        factors = {stated_unit: unit_factor(stated_unit, common) for stated_unit in stated}
    except (ValueError, TypeError):
        raise InputError(
            f"column '{label}' mixes units of different kinds: {', '.join(stated)}. Give it one unit"
        ) from None
    if len(stated) > 1 and any(match and not cell_unit for match, cell_unit in zip(matches, units, strict=True)):
        raise InputError(
            f"column '{label}' is in {' and '.join(stated)}, but some of its cells give no unit: add it to them"
        )
    numbers = [float(match[1].replace(",", ".")) if match else np.nan for match in matches]
    return np.array(numbers) * [factors.get(cell_unit, 1.0) for cell_unit in units], common


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table. Units that are written in its cells are taken out of them."""

    label: str  # as the file has it
    name: str  # as `name_and_unit` gives it
    unit: str  # empty if the file gives none
    values: np.ndarray  # numbers, or Python strings with a decimal point
    description: str = ""
    ucd: str = ""  # the Virtual Observatory's word for its meaning
    frame: str = ""  # of a position, such as "fk4 B1950"

    def __post_init__(self) -> None:
        if self.values.dtype.kind != "O":
            return
        quantities = _with_units_in_cells(self.values, self.unit, self.label)
        if quantities:
            numbers, unit = quantities
            object.__setattr__(self, "values", numbers)
            object.__setattr__(self, "unit", unit)

    @cached_property
    def _numbers(self) -> np.ndarray:
        import pandas as pd

        try:
            return self.values.astype(float)
        except ValueError:
            return np.array(pd.to_numeric(self.values, errors="coerce"), float)

    def numbers(self) -> np.ndarray:
        """Return the values, with NaN for any that is not a number."""
        return self._numbers.copy()

    def words(self) -> np.ndarray:
        """Return the values as text, without spaces around them."""
        return np.strings.strip(self.values.astype(np.dtypes.StringDType()))

    def converted(self, unit: str) -> np.ndarray:
        """Return the numbers in `unit`, which is also assumed if the file names none."""
        try:
            return self.numbers() * unit_factor(self.unit or unit, unit)
        except (ValueError, TypeError):
            raise InputError(
                f"column '{self.label}' is in '{self.unit}', which cannot be converted to {unit}: correct its unit"
            ) from None


@dataclass(frozen=True, eq=False)
class Table:
    """A table from a file of any format, with the keywords and the prose that came with it."""

    columns: list[Column]
    header: Mapping[str, Any] = field(default_factory=dict)  # by upper-case keyword
    remarks: str = ""  # titles and comments
    name: str = ""

    def __len__(self) -> int:
        return len(self.columns[0].values)

    @property
    def first_labels(self) -> str:
        """The first dozen labels, for a message."""
        return ", ".join(column.label for column in self.columns[:12])

    def matching(self, pattern: str) -> list[Column]:
        """Return the columns whose whole name matches a regular expression."""
        return [column for column in self.columns if re.fullmatch(pattern, column.name)]

    def labelled(self, label: str) -> Column | None:
        """Return the column that has this label in the file, in any case."""
        return next((column for column in self.columns if column.label.lower() == label.lower()), None)

    def find(self, pattern: str) -> Column | None:
        """Return the first column whose name matches. A second of the same name must hold the same values."""
        columns = self.matching(pattern)
        for other in columns[1:]:
            if other.name == columns[0].name and not _say_the_same(columns[0], other):
                raise InputError(
                    f"there are two columns for the same thing: '{columns[0].label}' and '{other.label}'. Their values "
                    "differ, so remove or rename one"
                )
        return next(iter(columns), None)

    def constant(self, pattern: str) -> str:
        """Return what a column of words, such as units, says in every row. It is empty if there is no such column."""
        column = self.find(pattern)
        if not column:
            return ""
        words = set(column.words()) - {"", "nan"}
        if len(words) > 1:
            raise InputError(f"column '{column.label}' differs between rows: convert them all to one of its values")
        return str(words.pop()) if words else ""

    def require(self, pattern: str, what: str) -> Column:
        """Return the column that `find` gives, or refuse the table if it has none. `what` is its usual name."""
        column = self.find(pattern)
        if column is None:
            raise InputError(f"found no column for {what} among: {self.first_labels}. Name that column {what}")
        return column


def _say_the_same(first: Column, other: Column) -> bool:
    """Return whether two columns of one name agree.

    Other units, sexagesimal text and VizieR's computed columns, which start with _, are taken to restate a column.
    """
    values = first.numbers()
    other_values = other.numbers()
    restated = first.unit != other.unit or first.label.startswith("_") != other.label.startswith("_")
    return restated or not np.isfinite(values + other_values).any() or np.allclose(values, other_values, equal_nan=True)
