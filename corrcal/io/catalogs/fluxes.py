"""How bright a table's sources are, and at which frequencies."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.io.catalogs.positions import stated_column
from corrcal.io.columns import Column, Table, hertz
from corrcal.io.statements import Notes, stated_frequency
from corrcal.model.units import SPEED_OF_LIGHT

_AT = r"(?:at|fit)?(?:(?P<number>\d+(?:\.\d+)?)(?P<unit>[kmg]?hz|cm)?|(?P<wide>wide))?(?P<jy>m?jy)?"
# Names of the flux density, in order of preference. A peak equals the total only for a point source.
_TOTAL = (
    r"(?:total|tot|int|integrated|totalint)fl(?:u?x)(?:density|source)?|flux(?:int|tot|total)|[sf](?:int|tot|total)",
    r"flux|fluxdensity|fluxdensityi|fluxi|iflux|stokesi",
    r"i|s|f(?=\d)|[sf][ti]",  # these may also be a magnitude or an index
)
_PEAK = r"peakflux|fluxpeak|[sf](?:peak|pk|p)"
_FREQUENCY = r"(ref|reference)?(freq(uency)?|nu)0?|freqref|nuref"
_KEYWORDS = "FREQ", "FREQUENCY", "FREQ0", "REFFREQ", "REF_FREQ", "REFERENCE_FREQUENCY", "RESTFRQ", "RESTFREQ"
_IN_WORDS = r"(?i)(?<![-\d.])(\d+\.?\d*(?:e[+-]?\d+)?) ?([kmg]?hz)\b"
_WIDTH = r"(?i)(width|resolution)\W*(of|is)?\W*[\d.]+ ?[kmg]?hz|[\d.]+ ?[kmg]?hz[ -]*(band ?width|wide|channel)"
_UNIT_IN_WORDS = r"(?i)(?<![\d.] )(?<![\w.])[muμ]?jy\b"  # but not a limit, such as "above 10 mJy"
_GLEAM_WIDE, _CENTIMETRES_A_SECOND = 200e6, 100 * SPEED_OF_LIGHT
_GIGAHERTZ_BELOW, _MEGAHERTZ_FROM = 10, 30  # S1.4 and S150 are clear; S20 may be in GHz or in cm
_MANY, _BRIGHT_MEDIAN = 100, 50.0  # the sky has about 100 sources over 50 Jy


class Fluxes(NamedTuple):
    jansky: np.ndarray  # (N_bands, N)
    hertz: np.ndarray
    notes: Notes
    labels: tuple[str, ...] = ()  # of the columns that they came from


def _flux_columns(table: Table) -> tuple[list[Column], bool]:
    """Those that name a frequency and the best that does not; and whether they are peaks."""
    for patterns in (_TOTAL, (_PEAK,)):
        named, unnamed = dict[float, Column](), []
        for pattern in patterns:
            for column in table.matching(f"(?:{pattern}){_AT}"):
                if not np.isfinite(values := column.numbers()).any() or (
                    column.name == "si" and np.nanmedian(values) < 0
                ):
                    continue
                if frequency := _named_frequency(column):
                    named.setdefault(frequency, table.find(re.escape(column.name)) or column)
                else:
                    unnamed.append(table.find(re.escape(column.name)) or column)
        if named or unnamed:
            unnamed.sort(key=lambda one: ("jy" not in one.unit.lower(), one.name == "si"))
            rivals = named or any(re.search(r"(?i)^s_(?!code)|flux", one.label) for one in table.columns)
            unnamed = [one for one in unnamed if not rivals or one.name not in ("i", "si") or one.unit]
            return [*named.values(), *unnamed[:1]], patterns != _TOTAL
    tagged = [one for one in table.columns if re.match(r"(?i)phot[._]flux", one.ucd) and "stat" not in one.ucd]
    return (tagged if len(tagged) == 1 else []), False


def _named_frequency(column: Column) -> float | None:
    """NaN if the name has a number whose meaning is unclear."""
    match = re.fullmatch(f"[a-z]*?{_AT}", column.name)
    if not match or not (match["number"] or match["wide"]):
        return None
    if match["wide"]:
        return _GLEAM_WIDE
    number, unit = float(match["number"]), match["unit"]
    if unit == "cm":
        return _CENTIMETRES_A_SECOND / number
    if unit or number >= 1e6:
        return hertz(number, unit or "")
    if number < _GIGAHERTZ_BELOW and "." in match["number"]:
        return 1e9 * number
    return 1e6 * number if number >= _MEGAHERTZ_FROM else np.nan


def _in_words(text: str) -> float | None:
    """The one frequency that some prose mentions."""
    found = {hertz(*match) for match in re.findall(_IN_WORDS, re.sub(_WIDTH, "", text))}
    return found.pop() if len(found) == 1 else None


def _table_frequency(table: Table) -> tuple[np.ndarray | float | None, str]:
    if column := table.find(_FREQUENCY):
        if not column.unit and np.nanmax(column.numbers(), initial=0) < 1e6:
            raise InputError(
                f"column '{column.label}' has no unit and is too small for hertz: name it 'freq [MHz]', or pass "
                f"--catalog-as frequency={column.label}:MHz"
            )
        return column.converted("Hz"), f"column '{column.label}'"
    for key in filter(table.header.__contains__, _KEYWORDS):
        value = hertz(table.header[key], table.header.get(f"{key}_UNIT", ""))
        if np.isnan(value) and not (value := hertz(table.header[key], "MHz")) >= 1e6 * _MEGAHERTZ_FROM:
            raise InputError(
                f"the keyword {key} = {table.header[key]} is no clear frequency: pass --catalog-as frequency=151MHz"
            )
        return value, f"the keyword {key}"
    return None, ""


def _frequency(table: Table, column: Column, answer: str | None) -> tuple[np.ndarray | float | None, str]:
    """Where a column's fluxes were measured, and what says so."""
    if answer and table.labelled(answer.partition(":")[0]) and (stated := stated_column(table, answer, None)):
        return stated.converted("Hz"), f"column '{stated.label}'"
    if answer:
        return stated_frequency({"frequency": answer}, "--catalog-as"), "--catalog-as"
    named, described = _named_frequency(column), _in_words(column.description)
    if not described and (wavelength := re.search(r"([\d.]*\d) ?cm\b", column.description)):
        described = _CENTIMETRES_A_SECOND / float(wavelength[1])
    if named and np.isnan(named) and not described:
        raise InputError(
            f"the number in column '{column.label}' is no clear frequency: give its unit, as in flux_151MHz, or pass "
            f"--catalog-as flux={column.label},frequency=151MHz"
        )
    # A bare number in the name, or "wide", is only a convention: what the file says in full comes first.
    if named and not np.isnan(named) and re.search("hz|cm", column.name):
        return named, "its name"
    if described:
        return described, "its description"
    if named and not ("wide" in column.name and table.find(_FREQUENCY)):
        return named, "its name"
    frequency, source = _table_frequency(table)
    return (frequency, source) if source else (_in_words(table.remarks), "the comments")


def _unit_elsewhere(table: Table, column: Column) -> str:
    """The unit of a column without one, from the first place that names any."""
    if in_name := re.search(r"m?jy$", column.name):
        return in_name[0]
    about_flux = " ".join(part for part in re.split(r"[\n;]|\. ", table.remarks) if "flux" in part.lower())
    for text in column.description, table.constant("(flux)?units?"), str(table.header.get("BUNIT", "")), about_flux:
        if len(units := {unit.lower() for unit in re.findall(_UNIT_IN_WORDS, text)}) > 1:
            raise InputError(
                f"the file names several units for column '{column.label}': pass --catalog-as flux=:mJy or flux=:Jy"
            )
        if units:
            return units.pop().replace("jy", "Jy")
    return ""


def _jansky(table: Table, column: Column) -> tuple[np.ndarray, str]:
    unit = re.sub(r"(?i)\s*(/\s*beam|\.?\s*beam-1)$", "", column.unit) or _unit_elsewhere(table, column)
    flux = replace(column, unit=unit).converted("Jy")
    # The whole sky has about 45 sources over 100 Jy at 150 MHz, and the number falls as S^-1.3.
    ranked = np.sort(flux[flux > 0])[::-1]
    too_many = np.arange(1, len(ranked) + 1) > np.where(ranked < 1e5, 4 + 150 * (ranked / 100) ** -1.3, 0)
    if not unit and (
        too_many[ranked > _BRIGHT_MEDIAN].any() or (len(ranked) >= _MANY and np.median(ranked) > _BRIGHT_MEDIAN)
    ):
        raise InputError(
            f"column '{column.label}' has no unit and may be in mJy: name it 'flux [mJy]' or 'flux [Jy]', or pass "
            "--catalog-as flux=:mJy or flux=:Jy"
        )
    return flux, unit or "Jy, assumed"


def read_fluxes(table: Table, stated: Mapping[str, str], frequency: float) -> Fluxes:
    """Fluxes whose frequency nothing gives are taken to be at `frequency`, with a warning."""
    answer, notes = stated.get("flux", ""), Notes()
    found, peaks = _flux_columns(table) if answer.startswith(":") or not answer else ([None], False)
    columns = [one for column in found if (one := stated_column(table, answer, column))]
    if not columns:
        table.require("(?!)", "the flux density", "Pass --catalog-as flux=COLUMN")
    if len(columns) > 1 and "frequency" in stated:
        raise InputError(
            "several columns hold fluxes, so a stated frequency needs one: add flux=COLUMN to --catalog-as"
        )
    if peaks:
        notes.warnings.append(
            f"the catalogue has only peak fluxes ('{columns[0].label}'), too low for extended sources"
        )
    bands = [(column, *_frequency(table, column, stated.get("frequency"))) for column in columns]
    if not (bands := [band for band in bands if band[1] is not None]):
        bands = [(columns[0], frequency, "a guess")]
        notes.warnings.append(
            f"the catalogue names no frequency, so its fluxes are taken to be at {frequency / 1e6:.1f} MHz: "
            "--catalog-as frequency=151MHz states it"
        )
    fluxes, frequencies = np.empty((2, len(bands), len(table)))
    for row, (column, at, source) in enumerate(bands):
        (fluxes[row], unit), frequencies[row] = _jansky(table, column), at
        notes.understood.append(
            f"Flux: '{column.label}' ({unit}) at {np.nanmedian(frequencies[row]) / 1e6:g} MHz, from {source}"
        )
    return Fluxes(fluxes, frequencies, notes, tuple(column.label for column in columns))
