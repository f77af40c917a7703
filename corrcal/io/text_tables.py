"""Text tables as people, spreadsheets and source finders save them, which no library's reader takes."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable

import numpy as np

from corrcal.errors import InputError
from corrcal.io.columns import Column, Table, name_and_unit

_HEADER_WITHIN = 1000  # lines; VizieR describes each of GLEAM's 300 columns above it


def decode(raw: bytes) -> str:
    """Text in whichever Unicode encoding it marks, or else UTF-8 or Windows' code page."""
    marks = (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")
    encoding = next((name for mark, name in marks if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = [" ".join(re.sub(r"\s+(?=[\[(])", "", line).split()) for line in lines]
        delimiter = " "
    return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]


def _keywords(remarks: list[str]) -> dict[str, str]:
    matches = (re.fullmatch(r"[#\s]*([A-Za-z][\w ]*?)\s*[=:]\s*(.*?)[\s,;]*", line) for line in remarks)
    return {match[1].upper().replace(" ", "_"): match[2].strip("'\"") for match in matches if match}


def _format_line(line: str) -> str | None:
    """The names and defaults with which LOFAR's, PyBDSF's and WSClean's source lists begin."""
    match = re.fullmatch(r"(?i)#?\s*format\s*=(.*,.*)|#?\s*\((.*)\)\s*=\s*format", line.strip())
    return match and (match[1] or match[2])


def _source_list(names: str, lines: list[str]) -> Table:
    def cells(line: str) -> list[str]:
        return [cell.strip() for cell in re.split(r",(?![^\[]*\])", line)]

    rows = [cells(line) for line in lines if line.strip() and not line.lstrip().startswith("#")]
    rows = [row for row in rows if row[0]]  # a row without a name defines a patch
    columns = []
    for place, (label, _, default) in enumerate(item.partition("=") for item in cells(names)):
        values = np.array([(row[place] if place < len(row) else "") or default.strip(" '\"") for row in rows], str)
        name = name_and_unit(label)[0]
        columns.append(Column(label.strip(), name, {"i": "Jy", "referencefrequency": "Hz"}.get(name, ""), values))
    return Table(columns)


def parse(text: str, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    """Return the table in some text, which may have titles, comments and a row of units.

    Commas, semicolons, tabs, bars or spaces may separate the values. Decimal commas are read, and separators of
    thousands are refused. `is_header` recognises the header row from its labels, and `expected` describes them.
    """
    lines = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "").split("\n")
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        if names := _format_line(line):
            return _source_list(names, lines[number + 1 :])
    headers = (
        (number, delimiter, labels)
        for number, line in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in ",;\t| "
        for labels in _split([line.lstrip("# ")], delimiter)
        if is_header(labels) and _has_rows(lines[number + 1 :], line)
    )
    number, delimiter, labels = next(headers, (-1, "", []))
    if number < 0:
        raise InputError(f"it has no header row that names {expected}")
    body = [line for line in lines[number + 1 :] if line.strip(' \t,;|-:="`') and not line.lstrip().startswith("#")]
    rows = [row for row in _split(body, delimiter) if row != labels and row[0].lower() not in ("total", "sum")]
    for row in rows:
        if any(row[len(labels) :]):
            raise InputError(
                f"the row '{delimiter.join(row)[:60]}' has more values than the header has names: "
                "name every column, and quote any value that holds the delimiter"
            )
    cells = np.array([(row + [""] * len(labels))[: len(labels)] for row in rows], str).reshape(-1, len(labels))
    units = _commented_units(lines[number + 1 : number + 2], delimiter, len(labels))
    if len(cells) and not any(re.match(r"[+-]?[.,]?\d", cell) for cell in cells[0]):  # a row of units
        units = list(cells[0])
        cells = cells[1:]
    if not len(cells):
        raise InputError("it has a header but no rows")

    has_commas = bool((np.char.find(cells, ",") >= 0).any()) and any(
        re.fullmatch(r"-?\d+,\d+", cell) for cell in cells.flat
    )
    remarks = "\n".join(lines[:number])
    described = dict(re.findall(r"^#Column\t(\S+)\t\S+\t(.*)", remarks, re.MULTILINE))  # VizieR's
    columns = []
    for label, given, values in zip(labels, units, cells.T, strict=True):
        (name, unit) = name_and_unit(label)
        values = _with_decimal_points(values, label, delimiter, has_commas)
        columns.append(Column(label, name, unit or given.strip("[]()-"), values, described.get(label, "")))
    return Table(columns, _keywords(lines[:number]), remarks)


def _has_rows(below: list[str], line: str) -> bool:
    """A comment that mentions the columns is no header, if what follows it is another row of names."""
    following = next((text for text in below if text.strip() and not text.lstrip().startswith("#")), "0")
    is_names = not re.search(r"(^|[\s,;|])[+-]?[.,]?\d", following) and re.search(r"(?i)\b(ra|east|ell)", following)
    return not (line.lstrip().startswith("#") and is_names and not re.search(r"(?i)^\W*rad\b", following))


def _commented_units(lines: list[str], delimiter: str, count: int) -> list[str]:
    """Units in a comment just below the header, as Selavy writes them."""
    for line in lines:
        (cells,) = _split([line.lstrip("# ")], delimiter) if delimiter != " " else [line.lstrip("# ").split()]
        if (
            line.startswith("#")
            and len(cells) == count
            and any(re.fullmatch(r"(?i)\W*(deg|m?jy)\W*", c) for c in cells)
        ):
            return cells
    return [""] * count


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
