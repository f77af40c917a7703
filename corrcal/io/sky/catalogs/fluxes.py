"""How bright a table's sources are, and at which frequencies."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.errors import InputError
from corrcal.io.columns import Column, Table, hertz
from corrcal.io.sky.catalogs.positions import stated_column
from corrcal.io.statements import Notes, stated_frequency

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
_GLEAM_WIDE = 200e6  # the frequency of GLEAM's columns that end in "wide"
_CENTIMETRES_A_SECOND = 100 * SPEED_OF_LIGHT
_GIGAHERTZ_BELOW, _MEGAHERTZ_FROM = 10, 30  # S1.4 and S150 are clear; S20 may be in GHz or in cm
_MANY, _BRIGHT_MEDIAN = 100, 50.0  # the sky has about 100 sources over 50 Jy


class Fluxes(NamedTuple):
    """The flux densities of a table's N rows in each of its bands, and the frequencies of those."""

    jansky: np.ndarray  # (N_bands, N)
    hertz: np.ndarray
    notes: Notes
    labels: tuple[str, ...] = ()  # of the columns that they came from


def _may_hold_fluxes(column: Column) -> bool:
    """Return whether a column has numbers. One named SI is a spectral index, and no flux, if most are negative."""
    values = column.numbers()
    return bool(np.isfinite(values).any()) and not (column.name == "si" and np.nanmedian(values) < 0)


def _flux_columns(table: Table) -> tuple[list[Column], bool]:
    """Return the columns of fluxes that name a frequency, with the best that does not; and whether they are peaks."""
    for patterns in (_TOTAL, (_PEAK,)):
        by_frequency: dict[float, Column] = {}
        unnamed = []
        for pattern in patterns:
            for column in filter(_may_hold_fluxes, table.matching(f"(?:{pattern}){_AT}")):
                frequency = _named_frequency(column)
                first_of_its_name = table.find(re.escape(column.name)) or column
                if frequency:
                    by_frequency.setdefault(frequency, first_of_its_name)
                else:
                    unnamed.append(first_of_its_name)
        if by_frequency or unnamed:
            unnamed.sort(key=lambda column: ("jy" not in column.unit.lower(), column.name == "si"))
            # Beside a column that is clearly a flux, a bare I or SI is something else.
            if by_frequency or any(re.search(r"(?i)^s_(?!code)|flux", column.label) for column in table.columns):
                unnamed = [column for column in unnamed if column.name not in ("i", "si") or column.unit]
            return [*by_frequency.values(), *unnamed[:1]], patterns != _TOTAL
    tagged = [
        column for column in table.columns if re.match(r"(?i)phot[._]flux", column.ucd) and "stat" not in column.ucd
    ]
    return (tagged if len(tagged) == 1 else []), False


def _named_frequency(column: Column) -> float | None:
    """Return the frequency in Hz that a column's name gives, or None. It is NaN if the name's number is unclear.

    A bare number is in MHz from 30, and in GHz if it is a decimal under 10.
    """
    match = re.fullmatch(f"[a-z]*?{_AT}", column.name)
    if not match or not (match["number"] or match["wide"]):
        return None
    if match["wide"]:
        return _GLEAM_WIDE
    number = float(match["number"])
    unit = match["unit"]
    if unit == "cm":
        return _CENTIMETRES_A_SECOND / number
    if unit or number >= 1e6:
        return hertz(number, unit or "")
    if number < _GIGAHERTZ_BELOW and "." in match["number"]:
        return 1e9 * number
    return 1e6 * number if number >= _MEGAHERTZ_FROM else np.nan


def _in_words(text: str) -> float | None:
    """Return the frequency in Hz that some prose mentions, if it mentions exactly one."""
    frequencies = {hertz(*match) for match in re.findall(_IN_WORDS, re.sub(_WIDTH, "", text))}
    return frequencies.pop() if len(frequencies) == 1 else None


def _table_frequency(table: Table) -> tuple[np.ndarray | float | None, str]:
    """Return the frequency in Hz that a column or a keyword gives for the whole table, and which of them gave it."""
    column = table.find(_FREQUENCY)
    if column:
        if not column.unit and np.nanmax(column.numbers(), initial=0) < 1e6:
            raise InputError(
                f"column '{column.label}' has no unit and is too small for hertz: name it 'freq [MHz]', or pass "
                f"--catalog-as frequency={column.label}:MHz"
            )
        return column.converted("Hz"), f"column '{column.label}'"
    for key in filter(table.header.__contains__, _KEYWORDS):
        value = hertz(table.header[key], table.header.get(f"{key}_UNIT", ""))
        if np.isnan(value):
            value = hertz(table.header[key], "MHz")
            if not value >= 1e6 * _MEGAHERTZ_FROM:
                raise InputError(
                    f"the keyword {key} = {table.header[key]} is no clear frequency: pass --catalog-as frequency=151MHz"
                )
        return value, f"the keyword {key}"
    return None, ""


def _frequency(table: Table, column: Column, answer: str | None) -> tuple[np.ndarray | float | None, str]:
    """Return the frequency in Hz at which a column's fluxes were measured, and what says so."""
    if answer and table.labelled(answer.partition(":")[0]):
        stated = stated_column(table, answer, None)
        assert stated is not None
        return stated.converted("Hz"), f"column '{stated.label}'"
    if answer:
        return stated_frequency({"frequency": answer}, "--catalog-as"), "--catalog-as"
    named = _named_frequency(column)
    described = _in_words(column.description)
    wavelength = re.search(r"([\d.]*\d) ?cm\b", column.description)
    if wavelength and not described:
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
    """Return the unit of a column that has none of its own, from the first place in the file that names any."""
    if in_name := re.search(r"m?jy$", column.name):
        return in_name[0]
    about_flux = " ".join(part for part in re.split(r"[\n;]|\. ", table.remarks) if "flux" in part.lower())
    for text in column.description, table.constant("(flux)?units?"), str(table.header.get("BUNIT", "")), about_flux:
        units = {unit.lower() for unit in re.findall(_UNIT_IN_WORDS, text)}
        if len(units) > 1:
            raise InputError(
                f"the file names several units for column '{column.label}': pass --catalog-as flux=:mJy or flux=:Jy"
            )
        if units:
            return units.pop().replace("jy", "Jy")
    return ""


def _jansky(table: Table, column: Column) -> tuple[np.ndarray, str]:
    """Return a column's fluxes in Jy, and the unit in which they were read. Jy is assumed only if the sky allows it."""
    unit = re.sub(r"(?i)\s*(/\s*beam|\.?\s*beam-1)$", "", column.unit) or _unit_elsewhere(table, column)
    flux = replace(column, unit=unit).converted("Jy")
    # The whole sky has about 45 sources over 100 Jy at 150 MHz, and the number falls as S^-1.3.
    ranked = np.sort(flux[flux > 0])[::-1]
    too_many = np.arange(1, len(ranked) + 1) > np.where(ranked < 1e5, 4 + 150 * (ranked / 100) ** -1.3, 0)
    mostly_bright = len(ranked) >= _MANY and np.median(ranked) > _BRIGHT_MEDIAN
    if not unit and (too_many[ranked > _BRIGHT_MEDIAN].any() or mostly_bright):
        raise InputError(
            f"column '{column.label}' has no unit and may be in mJy: name it 'flux [mJy]' or 'flux [Jy]', or pass "
            "--catalog-as flux=:mJy or flux=:Jy"
        )
    return flux, unit or "Jy, assumed"


def read_fluxes(table: Table, stated: Mapping[str, str], frequency: float) -> Fluxes:
    """Return a table's flux densities. `stated` holds the answers of --catalog-as.

    If nothing gives their frequency, they are taken to be at `frequency` in Hz, with a warning.
    """
    answer = stated.get("flux", "")
    notes = Notes()
    user_names_the_column = answer and not answer.startswith(":")
    recognised, are_peaks = ([None], False) if user_names_the_column else _flux_columns(table)
    chosen = [stated_column(table, answer, column) for column in recognised]
    columns = [column for column in chosen if column]
    if not columns:
        raise InputError(
            f"found no column for the flux density among: {table.first_labels}. Pass --catalog-as flux=COLUMN"
        )
    if len(columns) > 1 and "frequency" in stated:
        raise InputError(
            "several columns hold fluxes, so a stated frequency needs one: add flux=COLUMN to --catalog-as"
        )
    if are_peaks:
        notes.doubt(
            "peak_fluxes",
            f"the catalogue has only peak fluxes ('{columns[0].label}'), which are used, but are too low for extended "
            "sources: if it has total fluxes too, name them with --catalog-as flux=COLUMN",
        )
    bands = [(column, *_frequency(table, column, stated.get("frequency"))) for column in columns]
    bands = [band for band in bands if band[1] is not None]
    if not bands:
        bands = [(columns[0], frequency, "a guess")]
        notes.doubt(
            "no_catalog_frequency",
            f"the catalogue names no frequency, so its fluxes are taken to be at {frequency / 1e6:.1f} MHz: "
            "--catalog-as frequency=151MHz states it",
        )
    fluxes = np.empty((len(bands), len(table)))
    frequencies = np.empty(fluxes.shape)
    for row, (column, measured_at, source) in enumerate(bands):
        fluxes[row], unit = _jansky(table, column)
        frequencies[row] = measured_at
        notes.understood.append(
            f"Flux: '{column.label}' ({unit}) at {np.nanmedian(frequencies[row]) / 1e6:g} MHz, from {source}"
        )
    return Fluxes(fluxes, frequencies, notes, tuple(column.label for column in columns))
