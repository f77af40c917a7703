"""A table's spectra. Each becomes the power law that touches it in the data's band."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from corrcal.io.columns import Column, Table
from corrcal.io.sky.catalogs.fluxes import Fluxes
from corrcal.io.sky.catalogs.positions import stated_column
from corrcal.io.statements import Notes
from corrcal.sky.sources import Catalog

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
    """Return sources whose power laws pass through their usable flux that is nearest to `frequency`.

    `fluxes` in Jy and their `frequencies` in Hz are (N_bands, N). Where the (N,) spectral `index` is NaN, a slope is
    fitted to the fluxes. It stays NaN for a source that has only one.
    """
    usable = (fluxes > 0) & (frequencies > 0)
    x, y = (np.log(np.where(usable, values, 1.0)) for values in (frequencies / frequency, fluxes))
    nearest = np.where(usable, np.abs(x), np.inf).argmin(axis=0), np.arange(len(directions))
    x = (x - x.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)) * usable
    spread = (x**2).sum(axis=0)
    fitted = np.where(spread > 1e-4, (x * y).sum(axis=0) / np.maximum(spread, 1e-4), np.nan)
    return Catalog(directions, fluxes[nearest], frequencies[nearest], np.where(np.isfinite(index), index, fitted))


def _is_index(column: Column) -> bool:
    """Return whether a column's values could be spectral indices, and are neither row numbers nor fluxes."""
    values = column.numbers()
    counts_rows = column.name == "index" and (values[np.isfinite(values)] % 1 == 0).all()
    if counts_rows or "jy" in column.unit.lower():
        return False
    return bool((np.abs(values) < _STEEPEST).any() or np.strings.startswith(column.words(), "[").any())


def _terms(column: Column) -> np.ndarray:
    """Return the (N_terms, N) coefficients of the spectra, from numbers or from lists such as [-0.7,0.1]."""
    if np.isfinite(column.numbers()).all() or not np.strings.startswith(column.words(), "[").any():
        return column.numbers()[None]
    rows = [[float(term) for term in text.strip("[]").split(",") if term.strip()] for text in column.words()]
    count = max(1, *map(len, rows))
    return np.transpose([row + [0.0] * (count - len(row)) for row in rows])


def _touching(
    flux: np.ndarray, ratio: np.ndarray, terms: np.ndarray, base: float, logarithmic: np.ndarray | bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flux and index at `ratio` times the reference frequency, for a polynomial in log ν or in ν/ν₀ − 1."""
    powers = np.arange(1, len(terms) + 1)[:, None]
    x = np.where(logarithmic, np.log(ratio) / np.log(base), ratio - 1)
    value = (terms * x**powers).sum(axis=0)
    slope = (terms * powers * x ** (powers - 1)).sum(axis=0)
    with np.errstate(all="ignore"):
        new_flux = np.where(logarithmic, flux * base**value, flux + value)
        return new_flux, np.where(logarithmic, slope, slope * ratio / new_flux)


def lobes_spectra(table: Table, frequency: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each row's flux in Jy and its index at `frequency`, from the spectral models of LoBES and hyperdrive.

    Both are NaN for a row that has no such model. The result is None if the table has no columns for them.
    """
    kinds = table.find("modtype")
    if not kinds or not table.matching("normcompc?pl"):
        return None
    flux_and_index = np.full((2, len(table)), np.nan)
    for kind in ("pl", "cpl"):  # a power law, and a curved one
        norm = table.find(f"normcomp{kind}")
        columns = table.matching(f"(alpha|curve){kind}")
        if norm and columns:
            terms = np.array([column.numbers() for column in sorted(columns, key=lambda column: column.name)])
            spectra = _touching(norm.converted("Jy"), np.full(len(table), frequency / _LOBES_FREQUENCY), terms, np.e)
            flux_and_index = np.where(np.strings.lower(kinds.words()) == kind, spectra, flux_and_index)
    return flux_and_index[0], flux_and_index[1]


def _index_column(table: Table, answer: str) -> Column | None:
    """Return the column of spectral indices that the user's `answer` gives, or else the one that its name shows."""
    recognised = next((column for column in map(table.find, _INDEX) if column and _is_index(column)), None)
    if re.fullmatch(r"[-+]?\d*\.?\d+", answer):
        return Column(answer, "", "", np.full(len(table), float(answer)))
    return None if answer == "none" else stated_column(table, answer.removeprefix("-"), recognised)


def _unused_indices(table: Table, used_labels: list[str]) -> list[str]:
    """Return the labels of the other columns that look like a spectral index or its curvature."""
    return [
        column.label
        for column in table.matching(_LIKE_AN_INDEX)
        if column.label not in used_labels and not re.search(_ERRORS, column.label) and _is_index(column)
    ]


def read_spectra(
    table: Table, stated: Mapping[str, str], directions: np.ndarray, fluxes: Fluxes, frequency: float
) -> tuple[Catalog, Notes]:
    """Return the table's sources as power laws near `frequency` in Hz, and notes on where their indices came from.

    `stated` holds the answers of --catalog-as, and `directions` the rows' (N, 3) ICRS unit vectors.
    """
    answer = stated.get("index", "")
    notes = Notes()
    table = replace(table, columns=[column for column in table.columns if column.label not in fluxes.labels])
    column = _index_column(table, answer)
    used_labels = []
    terms = np.full((1, len(table)), np.nan)
    base = 10.0
    if column:
        used_labels.append(column.label)
        terms = _terms(column)
        negated = answer.startswith("-") if answer else re.search(_OTHER_SIGN, f"{column.description} {table.remarks}")
        if negated and column.name:  # a stated number has no name, and keeps its sign
            terms = -terms
            notes.understood.append(f"Sign: '{column.label}' is the alpha of S ~ nu^-alpha")
        terms[0, np.abs(terms[0]) >= _STEEPEST] = np.nan
        curvature = table.find(_CURVATURE) if len(terms) == 1 else None
        if curvature:  # Selavy's, in natural logarithms
            used_labels.append(curvature.label)
            terms = np.vstack([terms, np.where(np.abs(curvature.numbers()) < _STEEPEST, curvature.numbers(), 0)])
            base = np.e
        if not answer and np.isfinite(terms[0]).any() and len(table) > 2 and np.nanmedian(terms[0]) > _RISING:
            notes.doubt(
                "rising_spectra",
                f"column '{column.label}' gives spectra that rise with frequency, and is used as it is: if it means "
                f"S ~ nu^-alpha, pass --catalog-as index=-{column.label}",
            )
    catalog = power_laws(directions, fluxes.jansky, fluxes.hertz, terms[0], frequency)
    kind = table.find("logarithmicsi")  # WSClean's
    logarithmic = np.strings.lower(kind.words()) != "false" if kind else True
    if len(terms) > 1 or not np.all(logarithmic):
        known = np.isfinite(terms[0])
        flux, index = _touching(catalog.flux, frequency / catalog.frequency, terms, base, logarithmic)
        frequencies = np.where(known, frequency, catalog.frequency)
        catalog = replace(
            catalog, flux=np.where(known, flux, catalog.flux), frequency=frequencies, spectral_index=index
        )
    origin = " and ".join(f"'{label}'" for label in used_labels)
    if not origin:
        origin = "fitted to the fluxes" if len(fluxes.jansky) > 1 else "none"
    notes.understood.append(f"Spectral index: {origin}")
    unused = ", ".join(f"'{label}'" for label in _unused_indices(table, used_labels))
    if unused and not answer and not table.find("modtype"):
        notes.doubt(
            "unused_index",
            f"column {unused} looks like a spectral index or its curvature, and is not used: "
            "--catalog-as index=COLUMN chooses the index",
        )
    return catalog, notes
