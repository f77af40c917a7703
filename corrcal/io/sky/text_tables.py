"""Text tables as people, spreadsheets and source finders save them.

pandas reads the cells. This module finds the header among the titles, and refuses numbers that have two readings.
"""

import csv
import io
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from corrcal.errors import InputError
from corrcal.io import limits
from corrcal.io.columns import Column, Table, name_and_unit

_DELIMITERS = ",;\t| "
_COMMENT = r"[ \t]*#(?!(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)[,;\t|]).*"  # a spreadsheet's error is a value
_NOT_A_ROW = rf"""{_COMMENT}|[ \t,;|:="`-]*|"?(?i:total|sum)"?[,;\t| ].*"""  # a comment, a rule or a spreadsheet's sum
_NUMBER = r"[+-]?[.,]?\d"  # starts so
_LONGEST_REMARK = 2000  # characters of a line that are searched for a unit, a frame or a frequency
_ENOUGH_ROWS = 10  # to show what a whole row looks like


def _cells(line: str, delimiter: str) -> list[str]:
    """Split one line. Between spaces, a unit in brackets stays with the name before it."""
    if delimiter == " ":
        line = re.sub(r" (?=[\[(])", "", " ".join(line.split()))
    cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _read_cells(body: str, delimiter: str, labels: list[str], as_text: bool) -> list[np.ndarray]:
    """Return each column's cells: as numbers if they are plain decimals, and otherwise as text.

    Whole numbers stay text, since -00 degrees and a name such as 007 would lose something. `body` has only the rows.
    """
    import pandas as pd

    limits.TABLE_COLUMNS.check(len(labels), "it")
    limits.TEXT_CELLS.check(body.count("\n") * len(labels), "it")
    if f"{delimiter}\n" in body or " \n" in body:
        body = re.sub(rf"(?m)(?<![{delimiter} ])[{delimiter} ]+$", "", body)
    spare = len(labels)  # the number of a column that must stay empty
    separator = r"\s+" if delimiter == " " else delimiter
    read = partial(pd.read_csv, sep=separator, names=range(spare + 1), index_col=False, skipinitialspace=True)
    too_many = (
        "a row has more values than the header has names: name every column, and quote any value with the delimiter"
    )
    try:
        table = read(io.StringIO(body), na_values=["", "nan", "NaN"], keep_default_na=False, low_memory=False)
    except pd.errors.ParserError as error:
        raise InputError(too_many if "fields" in str(error) else "a quotation mark is not closed") from None
    if table.pop(spare).notna().any():
        raise InputError(too_many)
    text = [place for place in table if as_text or table[place].dtype != float]
    if text:
        table[text] = read(io.StringIO(body), dtype=object, na_filter=False)[text]
    return [table[place].to_numpy() for place in range(spare)]


def _check_whole(body: str, delimiter: str) -> None:
    """Refuse a table that ends without a new line, in a row that is clearly shorter than the ones before."""
    *before, last = (_cells(line, delimiter) for line in body.rsplit("\n", 2 * _ENOUGH_ROWS)[1:] or [""])
    if len(before) >= _ENOUGH_ROWS and last:
        lacks_cells = len(last) < min(map(len, before))
        if lacks_cells or len(last[-1]) + 1 < min(len(row[-1]) for row in before):
            raise InputError(
                f"its last row, which ends in '{last[-1]}', seems to be cut short: fetch the file again. If that row "
                "is whole, end it with a new line"
            )


def _with_decimal_points(values: np.ndarray, label: str, delimiter: str, has_commas: bool) -> np.ndarray:
    """`has_commas` says that the table has decimal commas, so that a point may separate thousands."""
    text = "\n".join(values)
    separators = "".join(mark for mark in (" ." if has_commas else " ") if mark in text)
    doubtful = separators and re.search(
        rf"(?m)^[+-]?[1-9]\d{{0,2}}([{separators}])\d{{3}}(\1\d{{3}})*([.,]\d+)?$", text
    )
    with_commas = re.findall(r"(?m)^(?=.*,)[-+\d.,eE: ]+$", text) if "," in text else []
    are_grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)? *", value) for value in with_commas)
    if doubtful or (with_commas and ("." in text or (are_grouped and delimiter != ";"))):
        value = doubtful[0] if doubtful else with_commas[0]
        raise InputError(f"column '{label}' holds '{value}': write numbers without thousands separators")
    return np.array([value.replace(",", ".") for value in values], object) if with_commas else values


def _source_list(names: str, body: str) -> Table:
    """Read a list of LOFAR, PyBDSF or WSClean, whose format line has the columns' names and their defaults."""
    labels, _, defaults = zip(*(item.partition("=") for item in re.split(r",(?![^\[]*\])", names)), strict=True)
    rows = re.sub(r"(?m)^[ \t]*(#.*|,.*)?\n", "", body + "\n")  # a row without a name defines a patch
    cells = _read_cells(re.sub(r"\[[^\[\]\n]*\]", r'"\g<0>"', rows), ",", list(labels), as_text=True)
    columns = []
    for label, default, values in zip(labels, defaults, cells, strict=True):
        name = name_and_unit(label)[0]
        unit = {"i": "Jy", "referencefrequency": "Hz"}.get(name, "")
        columns.append(Column(label.strip(), name, unit, np.where(values == "", default.strip(" '\""), values)))
    return Table(columns)


def _is_a_mere_mention(line: str, below: list[str]) -> bool:
    """A comment that mentions the columns is no header, if what follows it is another row of names."""
    following = next((text for text in below if text.strip() and not text.lstrip().startswith("#")), "0")
    is_names = not re.search(rf"(^|[\s,;|]){_NUMBER}", following) and re.search(r"(?i)\b(ra|east|ell)", following)
    return bool(line.lstrip().startswith("#") and is_names and not re.match(r"(?i)\W*rad\b", following))


def _find_header(lines: list[str], is_header: Callable[[list[str]], bool], expected: str) -> tuple[int, str, list[str]]:
    """Return the header's place among the lines, its delimiter and its labels."""
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            labels = _cells(line.lstrip("# "), delimiter)
            if len(labels) > 1 and is_header(labels) and not _is_a_mere_mention(line, lines[number + 1 :]):
                return number, delimiter, labels
    raise InputError(f"it has no header row that names {expected}, in its first {limits.HEADER_LINES.most:,} lines")


def _units_below(below: str, first_row: list[str], delimiter: str, count: int) -> tuple[list[str], bool]:
    """Return the units in a first row without numbers, or in a comment just `below` the header; and which it was."""
    if not any(re.match(_NUMBER, cell) for cell in first_row):
        return (first_row + [""] * count)[:count], True
    cells = _cells(below.lstrip("# "), delimiter) if delimiter != " " else below.lstrip("# ").split()
    has_units = below.startswith("#") and any(re.fullmatch(r"(?i)\W*(deg|m?jy)\W*", cell) for cell in cells)
    return cells if has_units and len(cells) == count else [""] * count, False


def parse(text: str, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    """Return the table in some text, which may have titles, comments and a row of units.

    Commas, semicolons, tabs, bars or spaces may separate the values. Decimal commas are read, and separators of
    thousands are refused. `is_header` recognises the header row from its labels, and `expected` describes them.
    """
    lines = text.split("\n", limits.HEADER_LINES.most + 1)
    top = [re.sub(" {2,}", " ", line) for line in lines[: limits.HEADER_LINES.most + 1]]
    for number, line in enumerate(top):
        match = re.fullmatch(r"(?i)#? ?format ?=(.*)|#? ?\((.*)\) ?= ?format", line.strip())
        if match and "," in line:
            return _source_list(match[1] or match[2], "\n".join(lines[number + 1 :]))
    number, delimiter, labels = _find_header(top, is_header, expected)
    body = "\n".join(lines[number + 1 :])
    _check_whole(body, delimiter)
    body = re.sub(rf"(?m)^(?:{_NOT_A_ROW}|{re.escape(lines[number])})\n", "", body + "\n")
    first_row, _, other_rows = body.partition("\n")
    units, are_a_row = _units_below(
        "".join(top[number + 1 :][:1]), _cells(first_row, delimiter), delimiter, len(labels)
    )
    body = other_rows if are_a_row else body
    if not body:
        raise InputError("it has a header but no rows")

    with_a_comma = r'"-?\d+,\d+"' if delimiter == "," else r"(?<![^\s;|\"])-?\d+,\d+(?![^\s;|\"])"
    has_commas = ('"' if delimiter == "," else ",") in body and bool(re.search(with_a_comma, body))
    cells = _read_cells(body, delimiter, labels, as_text=has_commas)
    remarks = "\n".join(line[:_LONGEST_REMARK] for line in top[:number])
    described = dict(re.findall(r"(?m)^#Column\t(\S+)\t\S+\t(.*)", remarks))  # VizieR's
    stated = re.findall(r"(?m)^[# \t]*([A-Za-z][\w ]*)[=:](.*)", remarks)
    keywords = {key.strip().upper().replace(" ", "_"): value.strip(" \t,;").strip("'\"") for key, value in stated}
    columns = []
    for label, given, values in zip(labels, units, cells, strict=True):
        name, unit = name_and_unit(label)
        values = _with_decimal_points(values, label, delimiter, has_commas) if values.dtype == object else values
        columns.append(Column(label, name, unit or given.strip("[]()- "), values, described.get(label, "")))
    return Table(columns, keywords, remarks)
