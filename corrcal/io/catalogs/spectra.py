"""A table's spectra. Each becomes the power law that touches it in the data's band."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from corrcal.io.catalogs.fluxes import Fluxes
from corrcal.io.catalogs.positions import stated_column
from corrcal.io.columns import Column, Table
from corrcal.io.statements import Notes
from corrcal.model.sources import Catalog

# In order of preference. pandas calls its row numbers "index".
_INDEX = r"alpha|(spectral|spec|spect|sp)(index|indx|idx|ind|alpha|slope)|spix|spi|si", r"alpha(pl|fit|[\d.]+)|index"
_LIKE_AN_INDEX = r".*(alpha|sp\w*(ind|idx)|spix|slope|beta|curv).*|sp?i[\d.]*|gamma"
_ERRORS = r"(?i)^(e|err|d|sig|sigma|unc|n|f|l|u|q|chi2)_|err|unc|sigma|std|chi|flag|(_e|_from_\w+)$"
_CURVATURE = r"(spectral|spec)?curv(ature)?"
_STEEPEST = 9.0  # from here an index is a filler, such as -9.9 or -99
_OTHER_SIGN = r"(?i)(nu|ν|freq\w*|\bf)\)? ?(\^|\*\*) ?[({]? ?[-−] ?\\?(alpha|α|a\b)"
_RISING = 0.3  # a median index that no survey has, unless it defines S ∝ ν^-α
_LOBES_FREQUENCY = 200e6


def power_laws(
    directions: np.ndarray, fluxes: np.ndarray, frequencies: np.ndarray, index: np.ndarray, frequency: float
) -> Catalog:
    """Each source's usable flux (N_bands, N) nearest to `frequency`, with a fitted slope where none is given."""
    usable = (fluxes > 0) & (frequencies > 0)
    x, y = (np.log(np.where(usable, values, 1.0)) for values in (frequencies / frequency, fluxes))
    nearest = np.where(usable, np.abs(x), np.inf).argmin(axis=0), np.arange(len(directions))
    x = (x - x.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)) * usable
    spread = (x**2).sum(axis=0)
    fitted = np.where(spread > 1e-4, (x * y).sum(axis=0) / np.maximum(spread, 1e-4), np.nan)
    return Catalog(directions, fluxes[nearest], frequencies[nearest], np.where(np.isfinite(index), index, fitted))


def _is_index(column: Column) -> bool:
    values = column.numbers()
    counts_rows = column.name == "index" and (values[np.isfinite(values)] % 1 == 0).all()
    return not (counts_rows or "jy" in column.unit.lower()) and bool(
        (np.abs(values) < _STEEPEST).any() or np.char.startswith(column.values.astype(str), "[").any()
    )


def _terms(column: Column) -> np.ndarray:
    """(N_terms, N) from numbers, or from lists such as [-0.7,0.1]."""
    if column.values.dtype.kind in "iuf" or not np.char.startswith(column.values, "[").any():
        return column.numbers()[None]
    rows = [[float(term) for term in text.strip("[]").split(",") if term.strip()] for text in column.values]
    count = max(1, *map(len, rows))
    return np.transpose([row + [0.0] * (count - len(row)) for row in rows])


def _touching(
    flux: np.ndarray, ratio: np.ndarray, terms: np.ndarray, base: float, logarithmic: np.ndarray | bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Flux and index at `ratio` times the reference frequency, of a polynomial in log ν or in ν/ν₀ − 1."""
    powers = np.arange(1, len(terms) + 1)[:, None]
    x = np.where(logarithmic, np.log(ratio) / np.log(base), ratio - 1)
    value, slope = (terms * x**powers).sum(axis=0), (terms * powers * x ** (powers - 1)).sum(axis=0)
    with np.errstate(all="ignore"):
        there = np.where(logarithmic, flux * base**value, flux + value)
        return there, np.where(logarithmic, slope, slope * ratio / there)


def lobes_spectra(table: Table, frequency: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Flux and index at `frequency` of the rows that have one of LoBES's and hyperdrive's models, else NaN."""
    if not (kinds := table.find("modtype")) or not table.matching("normcompc?pl"):
        return None
    found = np.full((2, len(table)), np.nan)
    for kind in ("pl", "cpl"):
        if (norm := table.find(f"normcomp{kind}")) and (columns := table.matching(f"(alpha|curve){kind}")):
            terms = np.array([one.numbers() for one in sorted(columns, key=lambda one: one.name)])
            spectra = _touching(norm.converted("Jy"), np.full(len(table), frequency / _LOBES_FREQUENCY), terms, np.e)
            found = np.where(np.char.lower(kinds.values.astype(str)) == kind, spectra, found)
    return found[0], found[1]


def read_spectra(
    table: Table, stated: Mapping[str, str], directions: np.ndarray, fluxes: Fluxes, frequency: float
) -> tuple[Catalog, Notes]:
    answer, notes = stated.get("index", ""), Notes()
    table = replace(table, columns=[one for one in table.columns if one.label not in fluxes.labels])
    found = next((one for pattern in _INDEX if (one := table.find(pattern)) and _is_index(one)), None)
    column: Column | None
    if re.fullmatch(r"[-+]?\d*\.?\d+", answer):
        column = Column(answer, "", "", np.full(len(table), float(answer)))
    else:
        column = None if answer == "none" else stated_column(table, answer.removeprefix("-"), found)
    used, terms, base = [column], np.full((1, len(table)), np.nan), 10.0
    if column:
        negated = answer.startswith("-") if answer else re.search(_OTHER_SIGN, f"{column.description} {table.remarks}")
        terms = _terms(column) * (-1 if negated and column.name else 1)
        if negated and column.name:
            notes.understood.append(f"Sign: '{column.label}' is the alpha of S ~ nu^-alpha")
        terms[0, np.abs(terms[0]) >= _STEEPEST] = np.nan
        if len(terms) == 1 and (curvature := table.find(_CURVATURE)):  # Selavy's, in natural logarithms
            bend = np.where(np.abs(curvature.numbers()) < _STEEPEST, curvature.numbers(), 0)
            used, terms, base = [column, curvature], np.vstack([terms, bend]), np.e
        if not answer and np.isfinite(terms[0]).any() and len(table) > 2 and np.nanmedian(terms[0]) > _RISING:
            notes.warnings.append(
                f"column '{column.label}' gives spectra that rise with frequency: if it means S ~ nu^-alpha, pass "
                f"--catalog-as index=-{column.label}"
            )
    catalog = power_laws(directions, fluxes.jansky, fluxes.hertz, terms[0], frequency)
    logarithmic = np.char.lower(kind.values.astype(str)) != "false" if (kind := table.find("logarithmicsi")) else True
    if len(terms) > 1 or not np.all(logarithmic):
        known = np.isfinite(terms[0])
        flux, index = _touching(catalog.flux, frequency / catalog.frequency, terms, base, logarithmic)
        at = np.where(known, frequency, catalog.frequency)
        catalog = replace(catalog, flux=np.where(known, flux, catalog.flux), frequency=at, spectral_index=index)
    labels = " and ".join(f"'{one.label}'" for one in used if one)
    notes.understood.append(
        f"Spectral index: {labels or ('fitted to the fluxes' if len(fluxes.jansky) > 1 else 'none')}"
    )
    unused = [
        f"'{one.label}'"
        for one in table.matching(_LIKE_AN_INDEX)
        if one.label not in [each.label for each in used if each]
        and not re.search(_ERRORS, one.label)
        and _is_index(one)
    ]
    if unused and not answer and not table.find("modtype"):
        notes.warnings.append(
            f"column {', '.join(unused)} looks like a spectral index or its curvature, and is not used: "
            "--catalog-as index=COLUMN chooses the index"
        )
    return catalog, notes
