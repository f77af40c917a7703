"""Tables in any format, told apart by their content. astropy reads its own."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io import limits
from corrcal.io.columns import Column, Table, name_and_unit
from corrcal.io.offline import reading
from corrcal.io.sky import text_tables
from corrcal.io.texts import decode, read_bytes

_ASTROPY_TEXT = {
    "ascii.ecsv": r"\A# %ECSV",
    "ascii.cds": r"^Byte-by-byte Description",
    "ascii.ipac": r"^\|.*\n\|\s*(double|float|real|char|int|long|[dcirf])\s*\|",
}


def _columns(label: str, values: Any) -> Iterator[Column]:
    if hasattr(values, "icrs"):  # a SkyCoord, which knows its frame
        for name in ("ra", "dec"):
            yield Column(f"{label}.{name}", name, "deg", getattr(values.icrs, name).deg, frame="icrs")
    elif np.ndim(values) == 1 and hasattr(values, "dtype"):
        (name, unit) = name_and_unit(label)
        numeric = values.dtype.kind in "iuf"
        plain: Any = np.ma.masked_array(getattr(values, "value", values), getattr(values, "mask", False))
        plain = plain.astype(float).filled(np.nan) if numeric else plain.astype(str).filled("").astype(object)
        unit = str(getattr(values, "unit", None) or unit).strip("\"'")
        about = values.info.description or ""
        yield Column(label, name, unit, np.asarray(plain), about, (values.info.meta or {}).get("ucd") or "")


def _from_astropy(table: Any, header: dict[str, Any], name: str = "") -> Table:
    header = {str(key).upper(): value for key, value in {**header, **table.meta}.items()}
    for key, value in dict(header.get("KEYWORDS") or {}).items():  # IPAC's
        header[key.upper()] = value["value"] if isinstance(value, dict) else value
    columns = [column for label in table.colnames for column in _columns(label, table[label])]
    return Table(columns, header, "\n".join(map(str, header.get("COMMENTS", []))), name)


def _fits_tables(raw: bytes, limit: limits.Limit) -> Iterator[Table]:
    from astropy.io import fits
    from astropy.table import Table as AstropyTable

    with fits.open(BytesIO(raw)) as file:
        for part in file:
            if isinstance(part, fits.BinTableHDU | fits.TableHDU):
                limit.check(part.header["NAXIS2"], "it")
                cards = {**file[0].header, **part.header}
                for header in (file[0].header, part.header):  # a keyword's unit starts its comment, in brackets
                    for key, _, comment in header.cards:
                        if unit := re.search(r"(?i)\b[kmg]?hz\b", comment):
                            cards[f"{key}_UNIT"] = unit[0]
                table = _from_astropy(AstropyTable.read(part, character_as_bytes=False), cards, part.name)
                places = {label: place for place, label in enumerate(part.columns.names, 1)}
                about = [cards.get(f"TCOMM{places.get(column.label)}", column.description) for column in table.columns]
                yield replace(
                    table, columns=[replace(c, description=d) for c, d in zip(table.columns, about, strict=True)]
                )


def _vo_tables(raw: bytes) -> Iterator[Table]:
    from astropy.io import votable

    document = votable.parse(BytesIO(raw), verify="ignore")
    systems = {system.ID: f"{system.system or ''} {system.equinox or ''}" for system in document.iter_coosys()}
    sole = next(iter(systems.values())) if len(set(systems.values())) == 1 else ""
    shared = [*document.params, *(system for resource in document.resources for system in resource.params)]
    for element in document.iter_tables():
        header = {system.name: f"{system.value} {system.unit or ''}".strip() for system in [*shared, *element.params]}
        table = _from_astropy(element.to_table(use_names_over_ids=True), header, element.name or element.ID or "")
        frames = {system.name: systems.get(system.ref, "") for system in element.fields}
        columns = [replace(system, frame=frames.get(system.label, "")) for system in table.columns]
        yield replace(table, columns=columns, header={**table.header, **({"COOSYS": sole} if sole else {})})


def _tables(raw: bytes, is_header: Callable[[list[str]], bool], expected: str, limit: limits.Limit) -> list[Table]:
    from astropy.table import Table as AstropyTable

    if raw.startswith(b"SIMPLE"):
        return list(_fits_tables(raw, limit))
    if b"<VOTABLE" in raw[:4096] or raw.startswith(b"<?xml"):
        return list(_vo_tables(raw))
    if raw.startswith((b"PK\x03\x04", b"PAR1", b"\x89HDF")):
        raise InputError("this kind of file is not read: save the table as CSV or FITS")
    limit.check(raw.count(b"\n") - limits.HEADER_LINES.most, "it")
    text = decode(raw)
    for kind, mark in _ASTROPY_TEXT.items():
        if re.search(mark, text[:100_000], re.MULTILINE):
            return [_from_astropy(AstropyTable.read(text.split("\n"), format=kind), {})]
    return [text_tables.parse(text, is_header, expected)]


def read_tables(
    path: str | Path,
    what: str,
    is_header: Callable[[list[str]], bool],
    expected: str,
    limit: limits.Limit = limits.TABLE_ROWS,
) -> list[Table]:
    """Return all of a file's tables, and refuse one whose rows pass the `limit`.

    `is_header` recognises a text file's header row, and `expected` describes it.
    """
    with reading(path, what):
        try:
            raw = read_bytes(path, limits.TABLE_BYTES)
            tables = [table for table in _tables(raw, is_header, expected, limit) if table.columns]
            limit.check(max(map(len, tables), default=0), "it")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if not tables:
        raise InputError(f"{path} holds no table")
    return tables


def read_table(
    path: str | Path, what: str, patterns: tuple[str, ...], expected: str, limit: limits.Limit = limits.TABLE_ROWS
) -> Table:
    """Return a file's first table that has a column whose name matches each of `patterns`, or else its first of all.

    For messages, `what` names the kind of file and `expected` names those columns.
    """

    def is_header(labels: list[str]) -> bool:
        return all(any(re.fullmatch(pattern, name_and_unit(label)[0]) for label in labels) for pattern in patterns)

    tables = read_tables(path, what, is_header, expected, limit)
    return next((table for table in tables if all(map(table.matching, patterns))), tables[0])
