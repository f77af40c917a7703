"""A table's columns, with what their labels and the file say about them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from corrcal.errors import InputError

_BRACKETED = re.compile(r"\s*[\[(]([^\])]*)[\])]\s*")
_EQUINOX = r"[jb]?(19|20)\d\d(\.\d+)?|icrs|fk[45]"
_SUFFIX_UNIT = r"deg|degrees?|rad|radians|hours?|hrs?|h|[muk]?jy|k|[kmg]?hz|[cmk]?m|ft"
_CELL_UNIT = r"[muμk]?jy|jansky|[kmg]?hz|deg|degrees?|°|rad|radians"
_QUANTITY = re.compile(rf"([-+]?(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?)\s*({_CELL_UNIT})?", re.IGNORECASE)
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
    """The name in lower case, without unit or punctuation but for a decimal point; and the unit, if it has one."""
    label, unit = label.strip().lstrip("#").strip().replace("α", "alpha").replace("δ", "delta"), ""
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


def unit_factor(unit: str, wanted: str) -> float:
    from astropy import units

    return float(units.Unit(unit if unit == "MJy" else _SPELLINGS.get(unit.lower(), unit)).to(wanted))


def hertz(value: Any, unit: str = "") -> float:
    """A frequency from a number or from text such as "151 MHz"; NaN if it is neither, or if its unit is unclear."""
    match = re.fullmatch(r"([\d.]+(?:e[+-]?\d+)?)\s*([kmg]?hz)?", str(value).strip().lower())
    if not match or match[1].count(".") > 1:
        return np.nan
    number, unit = float(match[1]), match[2] or unit
    return number * unit_factor(unit, "Hz") if unit else number if number >= 1e6 else np.nan


def _with_units_in_cells(cells: np.ndarray, unit: str, label: str) -> tuple[np.ndarray, str] | None:
    """Read a column with cells such as "52.1 Jy". Return its numbers and their one unit, or None if it is not such.

    A cell's own unit wins over the column's `unit`, which serves the cells that have none.
    """
    texts = [text.strip() for text in cells.astype(str)]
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
        common = stated[0] if stated[0] == "MJy" else _SPELLINGS.get(stated[0].lower(), stated[0])
        factors = {one: unit_factor(one, common) for one in stated}
    except (ValueError, TypeError):
        raise InputError(f"column '{label}' mixes units of different kinds: {', '.join(stated)}") from None
    if len(stated) > 1 and any(match and not own for match, own in zip(matches, units, strict=True)):
        raise InputError(f"column '{label}' is in {' and '.join(stated)}, but some of its cells give no unit")
    numbers = [float(match[1].replace(",", ".")) if match else np.nan for match in matches]
    return np.array(numbers) * [factors.get(own, 1.0) for own in units], common


@dataclass(frozen=True, eq=False)
class Column:
    label: str  # as the file has it
    name: str
    unit: str  # empty if the file gives none
    values: np.ndarray  # numbers, or text with a decimal point
    description: str = ""
    ucd: str = ""  # the Virtual Observatory's word for its meaning
    frame: str = ""  # of a position, such as "fk4 B1950"

    def __post_init__(self) -> None:
        if self.values.dtype.kind in "OSU" and (found := _with_units_in_cells(self.values, self.unit, self.label)):
            object.__setattr__(self, "values", found[0])
            object.__setattr__(self, "unit", found[1])

    def numbers(self) -> np.ndarray:
        """The values, with NaN for any that is not a number."""
        if self.values.dtype.kind in "iuf":
            return self.values.astype(float)
        import pandas as pd

        return np.array(pd.to_numeric(self.values, errors="coerce"), float)

    def converted(self, unit: str) -> np.ndarray:
        """The numbers in `unit`, which is also assumed if the file names none."""
        try:
            return self.numbers() * unit_factor(self.unit or unit, unit)
        except (ValueError, TypeError):
            raise InputError(
                f"column '{self.label}' is in '{self.unit}', which cannot be converted to {unit}"
            ) from None


@dataclass(frozen=True, eq=False)
class Table:
    columns: list[Column]
    header: Mapping[str, Any] = field(default_factory=dict)  # by upper-case keyword
    remarks: str = ""  # titles and comments
    name: str = ""

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def matching(self, pattern: str) -> list[Column]:
        return [column for column in self.columns if re.fullmatch(pattern, column.name)]

    def labelled(self, label: str) -> Column | None:
        return next((column for column in self.columns if column.label.lower() == label.lower()), None)

    def find(self, pattern: str) -> Column | None:
        """The first column whose name matches. A second of that name must say the same."""
        found = self.matching(pattern)
        for other in found[1:]:
            if other.name == found[0].name and not _say_the_same(found[0], other):
                raise InputError(f"there are two columns for the same thing: '{found[0].label}' and '{other.label}'")
        return next(iter(found), None)

    def constant(self, pattern: str) -> str:
        """What a column of labels, such as units, says in every row; empty if there is none."""
        if not (column := self.find(pattern)):
            return ""
        if len(said := set(np.char.strip(column.values.astype(str))) - {"", "nan"}) > 1:
            raise InputError(f"column '{column.label}' differs between rows: convert them all to one of its values")
        return str(said.pop()) if said else ""

    def require(self, pattern: str, what: str, remedy: str = "") -> Column:
        if (column := self.find(pattern)) is None:
            labels = ", ".join(column.label for column in self.columns[:12])
            raise InputError(f"found no column for {what} among: {labels}{remedy and '. '}{remedy}")
        return column


def _say_the_same(first: Column, other: Column) -> bool:
    """Other units, sexagesimal text and VizieR's computed columns, which start with _, restate a column."""
    one, two = first.numbers(), other.numbers()
    restated = first.unit != other.unit or first.label.startswith("_") != other.label.startswith("_")
    return restated or not np.isfinite(one + two).any() or np.allclose(one, two, equal_nan=True)
