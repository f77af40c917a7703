"""Source catalogues, from a table or a pyradiosky `SkyModel`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError, warn
from corrcal.io.columns import Table
from corrcal.io.offline import offline
from corrcal.io.sky.catalogs.fluxes import Fluxes, read_fluxes
from corrcal.io.sky.catalogs.positions import find_positions, names_a_position, read_positions
from corrcal.io.sky.catalogs.sky_models import from_sky_model, open_sky_model
from corrcal.io.sky.catalogs.spectra import lobes_spectra, power_laws, read_spectra
from corrcal.io.sky.tables import read_tables
from corrcal.io.statements import Notes, parse_statement
from corrcal.records.findings import Finding, Severity
from corrcal.sky.sources import DEFAULT_SPECTRAL_INDEX, Catalog

KEYS = "ra", "dec", "frame", "flux", "frequency", "index", "table"
_SAME_PLACE = 5e-6  # radians: an arcsecond
_SAME_SOURCE = 0.01  # radians, by which the rows of one name may be apart
_LOWEST_FREQUENCY = 1e6  # hertz: no survey is lower, so such a cell is cut short or has lost its unit
_FAR = 0.3  # in ln ν: carried so far, an index that is out by 0.2 changes a flux by 6%


def _choose_table(tables: list[Table], answer: str | None) -> Table:
    """Return the table that the user's `answer` names, or else the only one that lists sources."""
    names = [table.name or str(number) for number, table in enumerate(tables, 1)]
    if answer:
        for number, (name, table) in enumerate(zip(names, tables, strict=True), 1):
            if answer.lower() in (name.lower(), str(number)):
                return table
        raise InputError(f"it has no table '{answer}': choose among {', '.join(names)}")
    with_positions = [table for table in tables if len(table) and find_positions(table)]
    with_fluxes = [
        table
        for table in with_positions
        if any("jy" in column.unit.lower() or "fl" in column.name for column in table.columns)
    ]
    candidates = with_fluxes or with_positions
    if len(candidates) > 1:
        listed = ", ".join(f"{number} ({table.name})" for number, table in enumerate(tables, 1) if table in candidates)
        raise InputError(f"the tables {listed} all list sources: choose one with --catalog-as table=NUMBER")
    return (candidates or tables)[0]


def _joined_spectra(catalog: Catalog, source_of_row: np.ndarray, frequency: float) -> Catalog:
    """Return one power law near `frequency` for each source, from rows that each hold one of its frequencies."""
    order = np.lexsort((np.abs(np.log(catalog.frequency / frequency)), source_of_row))
    sources = source_of_row[order]
    bands = np.arange(len(order)) - np.searchsorted(sources, sources)  # 0 is a source's nearest to `frequency`
    fluxes = np.zeros((bands.max() + 1, sources.max() + 1))
    frequencies = np.zeros(fluxes.shape)
    fluxes[bands, sources] = catalog.flux[order]
    frequencies[bands, sources] = catalog.frequency[order]
    nearest = catalog[order[bands == 0]]
    return power_laws(nearest.directions, fluxes, frequencies, nearest.spectral_index, frequency)


def _merge_rows(catalog: Catalog, names: np.ndarray | None, frequency: float) -> tuple[Catalog, Notes]:
    """Count a source once if it is listed twice over, or at several frequencies.

    Other rows at one place are the parts of a source, and are all kept.
    """
    import pandas as pd

    cells = np.rint((catalog.directions + 1) / _SAME_PLACE).astype(np.int64)
    places = np.ravel_multi_index(tuple(cells.T), (round(2 / _SAME_PLACE) + 2,) * 3)
    contents = pd.DataFrame({"place": places, "flux": catalog.flux, "frequency": catalog.frequency})
    distinct = np.flatnonzero(~contents.duplicated())
    notes = Notes()
    if len(distinct) < len(catalog):
        notes.doubt(
            "repeated_rows",
            f"{len(catalog) - len(distinct)} rows of the catalogue repeat others, and count once: if they are the "
            "equal parts of a source, give one row with their summed flux",
        )
    catalog = catalog[distinct]
    if len(np.unique(catalog.frequency)) == 1:
        return catalog, notes
    for identities in [places] if names is None else [names, places]:
        _, first_rows, source_of_row = np.unique(identities[distinct], return_index=True, return_inverse=True)
        n_measurements = len(np.unique(np.column_stack([source_of_row, catalog.frequency]), axis=0))
        cosines = (catalog.directions * catalog.directions[first_rows[source_of_row]]).sum(axis=1)
        if len(first_rows) < len(catalog) == n_measurements and (cosines > np.cos(_SAME_SOURCE)).all():
            notes.understood.append(f"Rows: {len(catalog)} give {len(first_rows)} sources at several frequencies")
            return _joined_spectra(catalog, source_of_row, frequency), notes
    return catalog, notes


def _from_table(
    table: Table, stated: Mapping[str, str], frequency: float, zenith: np.ndarray | None
) -> tuple[Catalog, list[Notes]]:
    """Return a source for each row. A row that has one of LoBES's spectral models uses it in place of its fluxes."""
    directions, position_notes = read_positions(table, stated, zenith)
    models = None if "flux" in stated else lobes_spectra(table, frequency)
    if models is None:
        fluxes = read_fluxes(table, stated, frequency)
        catalog, spectrum_notes = read_spectra(table, stated, directions, fluxes, frequency)
        return catalog, [position_notes, fluxes.notes, spectrum_notes]
    model_flux, model_index = models
    has_model = np.isfinite(model_flux)
    if has_model.all():
        fluxes = Fluxes(model_flux[None], np.full((1, len(table)), frequency), Notes())
    else:
        fluxes = read_fluxes(table, stated, frequency)
    fitted = power_laws(directions, fluxes.jansky, fluxes.hertz, np.full(len(table), np.nan), frequency)
    catalog = Catalog(
        directions,
        np.where(has_model, model_flux, fitted.flux),
        np.where(has_model, frequency, fitted.frequency),
        np.where(has_model, model_index, fitted.spectral_index),
    )
    model_notes = Notes([f"Flux and spectrum: the models of 'MOD_TYPE' at 200 MHz, for {has_model.sum()} rows"])
    return catalog, [position_notes, model_notes, fluxes.notes]


def _from_file_of_tables(
    path: str | Path, stated: Mapping[str, str], frequency: float, zenith: np.ndarray | None
) -> tuple[Catalog, np.ndarray | None, list[Notes]]:
    """Return a source for each row of the file's table of sources, their names if it has any, and the notes."""
    labels = {stated[key].partition(":")[0].lower() for key in ("ra", "dec") if key in stated} - {""}

    def is_header(row: list[str]) -> bool:
        return labels <= set(map(str.lower, row)) if labels else names_a_position(row)

    tables = read_tables(path, "catalogue", is_header, "RA and Dec (--catalog-as ra=COLUMN,dec=COLUMN names others)")
    try:
        with offline():
            table = _choose_table(tables, stated.get("table"))
            catalog, notes = _from_table(table, stated, frequency, zenith)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if len(tables) > 1:
        notes.insert(0, Notes([f"Table: {tables.index(table) + 1} of {len(tables)}, '{table.name}'"]))
    names = next((column.words() for column in table.matching("name|source|sourcename|sourceid|id")), None)
    return catalog, names, notes


def _with_default_index(catalog: Catalog, frequency: float) -> tuple[Catalog, Notes]:
    """Give the usual spectral index to the sources that have none."""
    lacking = ~np.isfinite(catalog.spectral_index)
    catalog = replace(catalog, spectral_index=np.where(lacking, DEFAULT_SPECTRAL_INDEX, catalog.spectral_index))
    notes = Notes()
    if lacking.any():
        notes.understood.append(
            f"{lacking.sum()} of {len(catalog)} sources have no index, and take {DEFAULT_SPECTRAL_INDEX}"
        )
    if (lacking & (np.abs(np.log(catalog.frequency / frequency)) > _FAR)).mean() > 0.5:
        notes.doubt(
            "no_spectral_index",
            f"the catalogue has no spectral indices, so {DEFAULT_SPECTRAL_INDEX} carries its fluxes from "
            f"{np.median(catalog.frequency) / 1e6:g} to {frequency / 1e6:.0f} MHz, and the flux scale may be off: "
            "--catalog-as index=NUMBER states another",
        )
    return catalog, notes


def read_catalog(
    source: Any, frequency: float, statement: Any = None, zenith: np.ndarray | None = None
) -> tuple[Catalog, Notes]:
    """Return a catalogue's sources as power laws near `frequency` in Hz, and notes on how it was understood.

    `source` is a path, a pyradiosky `SkyModel` or a `Catalog`, and `statement` is the value of --catalog-as.
    `zenith` is the ICRS unit vector of the observed field, which helps to tell the unit of positions that give none.
    Rows without a position or a positive flux are dropped, and counted in a warning.
    """
    if isinstance(source, Catalog):
        return source, Notes()
    stated = parse_statement(statement, "--catalog-as", KEYS)
    if isinstance(source, str | Path):
        name = str(source)
        sky = None if stated else open_sky_model(source, "catalogue")
    else:
        name = "the catalogue"
        sky = source
    names = None
    if sky is None:
        catalog, names, notes = _from_file_of_tables(source, stated, frequency, zenith)
    elif stated:
        raise InputError("--catalog-as is for tables: a SkyModel says what it holds, so leave the option out")
    else:
        with offline():
            catalog, model_notes = from_sky_model(sky, frequency)
        notes = [model_notes]

    usable = np.isfinite(catalog.directions).all(axis=1) & (catalog.flux > 0) & np.isfinite(catalog.flux)
    usable &= catalog.frequency > _LOWEST_FREQUENCY
    if not usable.any():
        raise InputError(
            f"{name} has no source with a position and a positive flux: check its values, or name the right columns "
            "with --catalog-as"
        )
    if not usable.all():
        dropped = (
            f"dropped {(~usable).sum()} of {len(usable)} rows of {name}, which lack a position, a positive flux or a "
            "frequency: if that is unexpected, `corrcal inspect` shows which columns were read"
        )
        notes.append(Notes(findings=[Finding("unusable_rows", Severity.DOUBTFUL_INPUT, dropped)]))
    catalog = catalog[usable]
    if sky is None:
        catalog, merging_notes = _merge_rows(catalog, None if names is None else names[usable], frequency)
        notes.append(merging_notes)
    catalog, index_notes = _with_default_index(catalog, frequency)
    notes.append(index_notes)
    understood = [line for note in notes for line in note.understood]
    findings = [finding for note in notes for finding in note.findings]
    return catalog, Notes(understood, findings)


def load_catalog(source: Any, frequency: float) -> Catalog:
    """Return the sources that `read_catalog` gives for `frequency` in Hz, and issue its warnings."""
    catalog, notes = read_catalog(source, frequency)
    warn(*notes.findings)
    return catalog
