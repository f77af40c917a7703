"""Source catalogues, from a table or a pyradiosky `SkyModel`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError, warn
from corrcal.io.catalogs.fluxes import Fluxes, read_fluxes
from corrcal.io.catalogs.positions import find_positions, names_a_position, read_positions
from corrcal.io.catalogs.sky_models import from_sky_model, open_sky_model
from corrcal.io.catalogs.spectra import lobes_spectra, power_laws, read_spectra
from corrcal.io.columns import Table
from corrcal.io.offline import offline
from corrcal.io.statements import Notes, parse_statement
from corrcal.io.tables import read_tables
from corrcal.model.sources import DEFAULT_SPECTRAL_INDEX, Catalog

KEYS = "ra", "dec", "frame", "flux", "frequency", "index", "table"
_SAME_PLACE = 5e-6  # radians: an arcsecond
_FAR = 0.3  # in ln ν: carried so far, an index that is out by 0.2 changes a flux by 6%


def _choose_table(tables: list[Table], answer: str | None) -> Table:
    names = [table.name or str(number) for number, table in enumerate(tables, 1)]
    if answer:
        for number, (name, table) in enumerate(zip(names, tables, strict=True), 1):
            if answer.lower() in (name.lower(), str(number)):
                return table
        raise InputError(f"it has no table '{answer}': choose among {', '.join(names)}")
    placed = [table for table in tables if len(table) and find_positions(table)]
    bright = [table for table in placed if any("jy" in one.unit.lower() or "fl" in one.name for one in table.columns)]
    if len(candidates := bright or placed) > 1:
        listed = ", ".join(f"{number} ({table.name})" for number, table in enumerate(tables, 1) if table in candidates)
        raise InputError(f"the tables {listed} all list sources: choose one with --catalog-as table=NUMBER")
    return (candidates or tables)[0]


def _merge_rows(catalog: Catalog, names: np.ndarray | None, frequency: float) -> tuple[Catalog, Notes]:
    """A source listed at several frequencies, or twice over, counts once. Other rows at one place are its parts."""
    places = np.unique(np.rint(catalog.directions / _SAME_PLACE), axis=0, return_inverse=True)[1].ravel()
    unique = np.sort(
        np.unique(np.column_stack([places, catalog.flux, catalog.frequency]), axis=0, return_index=True)[1]
    )
    notes = Notes(warnings=[f"{len(catalog) - len(unique)} rows of the catalogue repeat others, and count once"])
    notes, catalog = notes if len(unique) < len(catalog) else Notes(), catalog[unique]
    if len(np.unique(catalog.frequency)) == 1:
        return catalog, notes
    for keys in [*([] if names is None else [names[unique]]), places[unique]]:
        _, first, source = np.unique(keys, return_index=True, return_inverse=True)
        n_pairs = len(np.unique(np.column_stack([source, catalog.frequency]), axis=0))
        together = ((catalog.directions * catalog.directions[first[source]]).sum(axis=1) > np.cos(0.01)).all()
        if len(first) < len(catalog) == n_pairs and together:
            order = np.lexsort((np.abs(np.log(catalog.frequency / frequency)), source))
            band = np.arange(len(order)) - np.searchsorted(source[order], source[order])
            fluxes, frequencies = np.zeros((2, band.max() + 1, len(first)))
            fluxes[band, source[order]], frequencies[band, source[order]] = (
                catalog.flux[order],
                catalog.frequency[order],
            )
            nearest = catalog[order[band == 0]]
            notes.understood.append(f"Rows: {len(catalog)} give {len(first)} sources at several frequencies")
            return power_laws(nearest.directions, fluxes, frequencies, nearest.spectral_index, frequency), notes
    return catalog, notes


def _from_table(
    table: Table, stated: Mapping[str, str], frequency: float, zenith: np.ndarray | None
) -> tuple[Catalog, list[Notes]]:
    directions, placed = read_positions(table, stated, zenith)
    if "flux" in stated or not (models := lobes_spectra(table, frequency)):
        fluxes = read_fluxes(table, stated, frequency)
        catalog, shaped = read_spectra(table, stated, directions, fluxes, frequency)
        return catalog, [placed, fluxes.notes, shaped]
    modelled, at = np.isfinite(models[0]), np.full((1, len(table)), frequency)
    listed = Fluxes(models[0][None], at, Notes()) if modelled.all() else read_fluxes(table, stated, frequency)
    rest = power_laws(directions, listed.jansky, listed.hertz, np.full(len(table), np.nan), frequency)
    columns = zip((models[0], at[0], models[1]), (rest.flux, rest.frequency, rest.spectral_index), strict=True)
    notes = Notes([f"Flux and spectrum: the models of 'MOD_TYPE' at 200 MHz, for {modelled.sum()} rows"])
    return Catalog(directions, *(np.where(modelled, *pair) for pair in columns)), [placed, notes, listed.notes]


def _with_default_index(catalog: Catalog, frequency: float) -> tuple[Catalog, Notes]:
    lacking = ~np.isfinite(catalog.spectral_index)
    catalog = replace(catalog, spectral_index=np.where(lacking, DEFAULT_SPECTRAL_INDEX, catalog.spectral_index))
    notes = Notes(
        [f"{lacking.sum()} of {len(catalog)} sources have no index, and take {DEFAULT_SPECTRAL_INDEX}"]
        * int(lacking.any())
    )
    if (lacking & (np.abs(np.log(catalog.frequency / frequency)) > _FAR)).mean() > 0.5:
        notes.warnings.append(
            f"the catalogue has no spectral indices, so {DEFAULT_SPECTRAL_INDEX} carries its fluxes from "
            f"{np.median(catalog.frequency) / 1e6:g} to {frequency / 1e6:.0f} MHz, and the flux scale may be off: "
            "--catalog-as index=NUMBER states another"
        )
    return catalog, notes


def read_catalog(
    source: Any, frequency: float, statement: Any = None, zenith: np.ndarray | None = None
) -> tuple[Catalog, Notes]:
    """The sources as power laws near `frequency`. `statement` is --catalog-as, and `zenith` an ICRS unit vector."""
    if isinstance(source, Catalog):
        return source, Notes()
    stated, is_file, names = parse_statement(statement, "--catalog-as", KEYS), isinstance(source, str | Path), None
    name, sky = (
        (str(source), None if stated else open_sky_model(source, "catalogue")) if is_file else ("the catalogue", source)
    )
    if sky is not None and stated:
        raise InputError("--catalog-as is for tables: a SkyModel says what it holds")
    if sky is not None:
        with offline():
            catalog, found = from_sky_model(sky, frequency)
        notes = [found]
    else:
        labels = {stated[key].partition(":")[0].lower() for key in ("ra", "dec") if key in stated} - {""}

        def is_header(row: list[str]) -> bool:
            return labels <= set(map(str.lower, row)) if labels else names_a_position(row)

        tables = read_tables(
            source, "catalogue", is_header, "RA and Dec (--catalog-as ra=COLUMN,dec=COLUMN names others)"
        )
        try:
            with offline():
                table = _choose_table(tables, stated.get("table"))
                catalog, notes = _from_table(table, stated, frequency, zenith)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        notes.insert(
            0, Notes([f"Table: {tables.index(table) + 1} of {len(tables)}, '{table.name}'"] * (len(tables) > 1))
        )
        names = next((column.values for column in table.matching("name|source|sourcename|sourceid|id")), None)

    usable = np.isfinite(catalog.directions).all(axis=1) & (catalog.flux > 0) & np.isfinite(catalog.flux)
    usable &= catalog.frequency > 0
    if not usable.any():
        raise InputError(f"{name} has no source with a position and a positive flux")
    if not usable.all():
        dropped = f"dropped {(~usable).sum()} of {len(usable)} rows of {name}, which lack a position or a positive flux"
        notes.append(Notes(warnings=[dropped]))
    catalog, merged = catalog[usable], Notes()
    if sky is None:
        catalog, merged = _merge_rows(catalog, None if names is None else names[usable], frequency)
    catalog, completed = _with_default_index(catalog, frequency)
    notes += [merged, completed]
    return catalog, Notes(
        *([line for one in notes for line in getattr(one, part)] for part in ("understood", "warnings"))
    )


def load_catalog(source: Any, frequency: float) -> Catalog:
    """The same, with its warnings issued."""
    catalog, notes = read_catalog(source, frequency)
    warn(*notes.warnings)
    return catalog
