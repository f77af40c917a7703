"""Tables as people and spreadsheets save them, and FITS and VOTable ones, behind one interface."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.offline import reading

_BRACKETED = re.compile(r"\s*[\[(]([^\])]*)[\])]\s*$")
_SUFFIX_UNIT = r"deg|degrees?|rad|radians|hours?|hr|h|[muk]?jy|k|[kmg]?hz|[cmk]?m|ft"
_SPELLINGS = {
    "degree": "deg", "degrees": "deg", "°": "deg", "radians": "rad", "hours": "hourangle", "hour": "hourangle",
    "hr": "hourangle", "h": "hourangle", "jy": "Jy", "mjy": "mJy", "ujy": "uJy", "kjy": "kJy", "k": "K",
    "hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz", "metres": "m", "meters": "m",
}  # fmt: skip


@dataclass(frozen=True)
class Column:
    label: str  # as the file has it
    unit: str  # empty if the file gives none
    values: np.ndarray  # numbers, or text with a decimal point

    def numbers(self) -> np.ndarray:
        """The values, with NaN for any that is not a number."""
        if self.values.dtype.kind in "iuf":
            return self.values.astype(float)
        import pandas as pd

        return np.array(pd.to_numeric(self.values, errors="coerce"), float)

    def converted(self, unit: str) -> np.ndarray:
        """The numbers in `unit`, which is also assumed if the file names none."""
        from astropy import units

        try:
            return self.numbers() * units.Unit(_SPELLINGS.get(self.unit.lower(), self.unit) or unit).to(unit)
        except (ValueError, TypeError):
            raise InputError(
                f"column '{self.label}' is in '{self.unit}', which cannot be converted to {unit}"
            ) from None


@dataclass(frozen=True)
class Table:
    columns: dict[str, Column]  # by lower-case name, without unit or punctuation
    header: dict[str, Any]

    def find(self, pattern: str) -> Column | None:
        return next((column for name, column in self.columns.items() if re.fullmatch(pattern, name)), None)

    def require(self, pattern: str, what: str) -> Column:
        if (column := self.find(pattern)) is None:
            labels = ", ".join(column.label for column in list(self.columns.values())[:12])
            raise InputError(f"found no column for {what} among: {labels}")
        return column


def read_text(path: str | Path) -> str:
    """A file's text in whichever Unicode encoding it marks, or else UTF-8 or Windows' code page."""
    raw = Path(path).read_bytes()
    marks = (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")
    encoding = next((name for mark, name in marks if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _name_and_unit(label: str) -> tuple[str, str]:
    label, unit = label.strip().lstrip("#").strip(), ""
    if match := _BRACKETED.search(label):
        inside = match[1].strip()
        if not re.fullmatch(r"j?2000(\.0)?|icrs", inside.lower()):
            unit = inside
        label = label[: match.start()]
    words = re.findall(r"[a-z0-9]+", label.lower())
    # In "flux_151_MHz" the last word belongs to the name.
    in_name = len(words) < 2 or (words[-1].endswith("hz") and words[-2].isdigit())
    if not (unit or in_name) and re.fullmatch(_SUFFIX_UNIT, words[-1]):
        unit = words.pop()
    return "".join(words), unit


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        return [re.sub(r"\s+(?=[\[(])", "", line).split() for line in lines]
    return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]


def _text_table(path: Path, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    lines = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-").replace("\u200b", "").split("\n")
    found = (
        (number, delimiter, labels)
        for number, line in enumerate(lines[:200])
        for delimiter in ",;\t| "
        for labels in _split([line.lstrip("# ")], delimiter)
        if is_header([_name_and_unit(label)[0] for label in labels])
    )
    number, delimiter, labels = next(found, (-1, "", []))
    if number < 0:
        raise InputError(f"{path} has no header row that names {expected}")
    body = [line for line in lines[number + 1 :] if line.strip(' \t,;|-"`') and not line.lstrip().startswith("#")]
    rows = [row for row in _split(body, delimiter) if row != labels and row[0].lower() not in ("total", "sum")]
    for row in rows:
        if any(row[len(labels) :]):
            raise InputError(f"{path}: the row '{delimiter.join(row)[:60]}' has more values than the header has names")
    cells = np.array([(row + [""] * len(labels))[: len(labels)] for row in rows], str).reshape(-1, len(labels))
    units = [""] * len(labels)
    if len(cells) and not any(re.match(r"[+-]?[.,]?\d", cell) for cell in cells[0]):  # a row of units
        units, cells = [cell.strip("[]()") for cell in cells[0]], cells[1:]
    if not len(cells):
        raise InputError(f"{path} has a header but no rows")

    columns: dict[str, Column] = {}
    has_commas = bool((np.char.find(cells, ",") >= 0).any()) and any(
        re.fullmatch(r"-?\d+,\d+", cell) for cell in cells.flat
    )
    for label, given, values in zip(labels, units, cells.T, strict=True):
        name, unit = _name_and_unit(label)
        if name in columns and name:
            raise InputError(f"{path} has two columns for the same thing: '{columns[name].label}' and '{label}'")
        columns[name] = Column(label, unit or given, _with_decimal_points(values, label, delimiter, has_commas))
    return Table(columns, {})


def _with_decimal_points(values: np.ndarray, label: str, delimiter: str, has_commas: bool) -> np.ndarray:
    """`has_commas` says that the table has decimal commas, so that a point may separate thousands."""
    for separator in " ." if has_commas else " ":
        for value in values[np.char.find(values, separator) >= 0]:
            if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+([.,]\d+)?", value):
                raise InputError(f"column '{label}' holds '{value}': write numbers without thousands separators")
    numeric = [value for value in values[np.char.find(values, ",") >= 0] if re.fullmatch(r"[-+\d.,eE: ]+", value)]
    if not numeric:
        return values
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", value) for value in numeric)
    if (np.char.find(values, ".") >= 0).any() or (grouped and delimiter != ";"):
        raise InputError(f"column '{label}' holds '{numeric[0]}': write numbers without thousands separators")
    return np.char.replace(values, ",", ".")


def read_table(path: str | Path, what: str, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    """`is_header` recognises a text file's header row from its column names, and `expected` describes them."""
    path = Path(path)
    with reading(path, what):
        with path.open("rb") as file:
            start = file.read(2048)
        is_fits = start.startswith((b"SIMPLE", b"\x1f\x8b"))
        if not (is_fits or b"<VOTABLE" in start or start.startswith(b"<?xml")):
            return _text_table(path, is_header, expected)
        from astropy.table import Table as AstropyTable

        options = {"format": "fits"} if is_fits else {"format": "votable", "use_names_over_ids": True}
        table = AstropyTable.read(path, **options)
        columns = {}
        for label in table.colnames:
            name, unit = _name_and_unit(label)
            values = table[label]
            plain = np.ma.filled(values.astype(float), np.nan) if values.dtype.kind in "iuf" else values.astype(str)
            columns[name] = Column(label, str(values.unit or unit), np.asarray(plain))
        return Table(columns, {key.upper(): value for key, value in table.meta.items()})
