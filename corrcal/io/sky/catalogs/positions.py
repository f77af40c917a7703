"""Where a table's sources are."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from corrcal.errors import InputError
from corrcal.io.columns import Column, Table, name_and_unit
from corrcal.io.sky.frames import equatorial_frame, frame_named, to_icrs
from corrcal.io.statements import Notes
from corrcal.records.findings import Finding, Severity

_TAIL = (
    r"(?:deg|str)?(?P<frame>(?:icrs|fk[45])?(?:[jb]?(?:19|20)\d\d(?:\.\d+)?)?)(?:deg|degcont|hmscont|dmscont|[hd]ms)?"
)
# Patterns for the longitude and the latitude, and the frame if they imply one; in order of preference.
_PAIRS = (
    (rf"(?:ra|rightascension){_TAIL}", rf"(?:dec?|decl|declination){_TAIL}", ""),
    (r"(?:alpha)(?P<frame>[jb]\d{4})", r"(?:delta)(?P<frame>[jb]\d{4})", ""),
    (
        r"glon|gall|lgal|lgalactic|galacticl(on(gitude)?)?",
        r"glat|galb|bgal|bgalactic|galactic(b|lat(itude)?)",
        "galactic",
    ),
    ("raj|rad(?P<frame>)", "decj|decd(?P<frame>)", ""),
    (r"elon|ecllon", r"elat|ecllat", "ecliptic"),
    ("l", "b", "galactic"),
)
_UCDS = r"(?i)pos[._]eq[._]ra(;meta.main|_main)?", r"(?i)pos[._]eq[._]dec(;meta.main|_main)?"
_PARTS = ("rah", "ram", "ras"), ("dec?d", "dec?m", "dec?s")  # of a position in the tables of journals
_SEXAGESIMAL = re.compile(
    r"([+-]?) ?(\d+)(?:[:hd° ]+|\.(?=\d+\.))(\d+(?:\.\d*(?=[m'′’]?$))??)(?:[:m'′’ .]+(\d+\.?\d*))?[ms\"'′″”]*"
)
_FRAME_IN_WORDS = r"(?i)\b(b1950|j2000|fk4|icrs)\b(?![-+])|equinox\W*([bj]?\d{4})|(?:ascension|\bra) \((1950|2000)"
_ELONGATED = 2.5  # a round field with its RA in hours spans 15 times more in declination; the whole sky, 5 times


def _plain(label: str) -> str:
    return re.sub(r"\W|_", "", label.lower())


def names_a_position(labels: list[str]) -> bool:
    """Return whether these labels include both coordinates of a position, so that their row is a table's header."""
    names = {form for label in labels for form in (name_and_unit(label)[0], _plain(label))}
    pairs = [*(pair[:2] for pair in _PAIRS), (_PARTS[0][0], _PARTS[1][0])]
    return any(all(any(re.fullmatch(pattern, name) for name in names) for pattern in pair) for pair in pairs)


def _joined(table: Table) -> tuple[Column, Column] | None:
    """Return RA and Dec, if the table has separate columns for their hours or degrees, minutes and seconds."""
    joined = []
    for name, patterns in zip(("ra", "dec"), _PARTS, strict=True):
        parts = [
            column for pattern in patterns for column in table.columns if re.fullmatch(pattern, _plain(column.label))
        ]
        if len(parts) < 2:
            return None
        whole, *sixtieths = (column.numbers() for column in parts)
        sign = name == "dec" and (table.labelled("DE-") or table.find("dec?sign"))
        is_south = np.signbit(whole) | np.strings.startswith((sign or parts[0]).words(), "-")
        fraction = sum(values / 60**power for power, values in enumerate(sixtieths, 1))
        angle = np.where(is_south, -1, 1) * (np.abs(whole) + fraction)
        label = " ".join(column.label for column in parts)
        joined.append(Column(label, name, "hourangle" if name == "ra" else "deg", angle))
    return joined[0], joined[1]


def _best(table: Table, pattern: str) -> Column | None:
    """Return the best column that matches: J2000 before other equinoxes, and decimals before sexagesimal text."""
    table.find(pattern)  # refuses two that disagree
    ranked = sorted(
        table.matching(pattern),
        key=lambda column: (not re.search("2000|icrs", column.name), not np.isfinite(column.numbers()).any()),
    )
    return next(iter(ranked), None)


def find_positions(table: Table) -> tuple[Column, Column] | None:
    """Return the columns of longitude and latitude, each with the frame that its name gives, or None."""
    joined = _joined(table)
    if joined:
        return joined
    for *patterns, frame in _PAIRS:
        longitude, latitude = (_best(table, pattern) for pattern in patterns)
        if longitude and latitude:
            named = [re.fullmatch(patterns[0], longitude.name), re.fullmatch(patterns[1], latitude.name)]
            frames = [frame or (match and match["frame"]) or "" for match in named]
            return replace(longitude, frame=frames[0] or longitude.frame), replace(latitude, frame=frames[1])
    tagged = [next((column for column in table.columns if re.fullmatch(ucd, column.ucd)), None) for ucd in _UCDS]
    return (tagged[0], tagged[1]) if tagged[0] and tagged[1] else None


def stated_column(table: Table, answer: str | None, recognised: Column | None) -> Column | None:
    """Return the column that the user's `answer` gives, or without one the column that was `recognised` by its name.

    The answer is COLUMN, COLUMN:UNIT, or :UNIT for the recognised column.
    """
    if not answer:
        return recognised
    label, _, unit = answer.partition(":")
    column = table.labelled(label) if label else recognised
    if not column:
        raise InputError(f"--catalog-as names the column '{label}', which is not among: {table.first_labels}")
    return replace(column, unit=unit or column.unit)


def _degrees(column: Column, is_ra: bool) -> tuple[np.ndarray, str]:
    """Return a column's angles in degrees, with NaN where a row has none, and a few words on how they were read."""
    decimal = np.isfinite(column.numbers())
    as_text = re.fullmatch(r"[hd]+:?m+:?s+[.s]*", column.unit.lower())
    degrees = column.converted("deg") if decimal.any() and not as_text else np.full(len(decimal), np.nan)
    how = column.unit or "degrees, assumed"
    in_hours = is_ra and not column.unit.lower().startswith(("d:", "dm", "dd"))
    for row in np.flatnonzero(~decimal):
        text = str(column.values[row]).strip()
        if match := _SEXAGESIMAL.fullmatch(text):
            whole, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
            hours = in_hours and not re.search("[d°]", text)
            if hours and whole >= 24:
                raise InputError(
                    f"column '{column.label}' holds {text}, which is not in hours: pass --catalog-as ra=:dms"
                )
            if minutes < 60 and seconds <= 60:
                sign = -1 if match[1] == "-" else 1
                degrees[row] = sign * (whole + minutes / 60 + seconds / 3600) * (15 if hours else 1)
                how = "sexagesimal hours" if hours else "sexagesimal degrees"
        elif match := re.fullmatch(r"([-+\d.eE]+) ?(deg|°|rad)", text):
            degrees[row] = float(match[1]) * (np.degrees(1) if match[2] == "rad" else 1)
    return degrees, how


def _doubt_degrees(ra: np.ndarray, dec: np.ndarray, label: str, zenith: np.ndarray | None) -> list[Finding]:
    """Check angles that have no unit, and return any warning.

    Those that could be hours or radians are refused, unless degrees put them nearest to the observed field.
    """
    readings = {"hours": (15 * ra, dec)} if np.abs(ra).max() <= 24 else {}
    if np.abs(ra).max() <= 2 * np.pi and np.abs(dec).max() <= np.pi / 2:
        readings = {"radians": (np.degrees(ra), np.degrees(dec)), **readings}
    if not readings:
        return []
    doubt = f"column '{label}' has no unit and may be in {' or '.join(readings)}"
    remedy = (
        "name the unit in the header, as in 'RA [deg]', or pass --catalog-as ra=:deg, ra=:hours or ra=:rad,dec=:rad"
    )
    if zenith is not None and np.ptp(dec) <= _ELONGATED * np.ptp(ra):
        nearness = [np.median(to_icrs(*angles, "icrs") @ zenith) for angles in [(ra, dec), *readings.values()]]
        if np.argmax(nearness) == 0 and nearness[0] > np.cos(np.radians(30)):
            message = f"{doubt}, but was read in degrees, which puts its sources in the field: {remedy}"
            return [Finding("assumed_degrees", Severity.DOUBTFUL_INPUT, message)]
    raise InputError(f"{doubt}: {remedy}")


def _in_words(column: Column, remarks: str) -> str:
    """Return the frame that a description or else the comments name, but not one that the positions came from."""
    for text in column.description, remarks:
        text = re.sub(r"(?i)from (equinox )?[bj]?\d{4}", "", text)
        frames = {frame_named("".join(words)) for words in re.findall(_FRAME_IN_WORDS, text)}
        if len(frames) > 1:
            raise InputError(
                f"it speaks of both {' and '.join(sorted(frames))}: pass --catalog-as frame=J2000 or B1950"
            )
        if frames:
            return frames.pop()
    return ""


def read_positions(table: Table, stated: Mapping[str, str], zenith: np.ndarray | None) -> tuple[np.ndarray, Notes]:
    """Return the rows' (N, 3) ICRS unit vectors, with NaN where a row has none, and notes on how they were read.

    `stated` holds the answers of --catalog-as, and `zenith` is the ICRS unit vector of the observed field.
    """
    recognised = find_positions(table) or (None, None)
    first = stated_column(table, stated.get("ra"), recognised[0])
    second = stated_column(table, stated.get("dec"), recognised[1])
    if not (first and second):
        raise InputError(
            f"found no columns for the position among: {table.first_labels}. Pass --catalog-as ra=COLUMN,dec=COLUMN"
        )
    longitude, first_unit = _degrees(first, is_ra=first.frame not in ("galactic", "ecliptic"))
    latitude, second_unit = _degrees(second, is_ra=False)
    longitude[np.abs(longitude) > 360] = np.nan
    latitude[np.abs(latitude) > 90] = np.nan
    words = stated.get("frame") or first.frame or second.frame or table.constant("equinox|frame|radesys|coordsys")
    frame = frame_named(words) if words else equatorial_frame(table.header) or _in_words(first, table.remarks)
    usable = np.isfinite(longitude + latitude)
    findings = []
    if first_unit.endswith("assumed") and usable.any():
        findings = _doubt_degrees(longitude[usable], latitude[usable], first.label, zenith)
    if "rad" in first.unit and second_unit.endswith("assumed") and np.nanmax(np.abs(latitude)) <= np.pi / 2:
        raise InputError(
            f"column '{second.label}' has no unit and may be in radians: pass --catalog-as dec=:rad or dec=:deg"
        )
    line = (
        f"Position: '{first.label}' ({first_unit}) and '{second.label}' ({second_unit}), in {frame or 'J2000, assumed'}"
    )
    return to_icrs(longitude, latitude, frame or "icrs"), Notes([line], findings)
