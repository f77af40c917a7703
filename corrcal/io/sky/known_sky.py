"""Reading the files that describe the sky."""

from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.io.sky.angular_spectra import load_spectrum
from corrcal.io.sky.catalogs import read_catalog
from corrcal.io.sky.maps import KEYS, read_map
from corrcal.io.statements import Notes, parse_statement
from corrcal.io.visibilities.observation import Observation
from corrcal.sky.diffuse import DEFAULT_SPECTRUM, AngularSpectrum, DiffuseMap
from corrcal.sky.map_sources import held_share, without_sources
from corrcal.sky.sources import EMPTY_CATALOG, Catalog

_HELD = 0.4  # of the sources' flux: the GSM shows 0.7, and a map without them 0
_SIGMAS = 2.0


class SkyFiles(NamedTuple):
    """The options of these names. Each file may be a path, an object of its library, or None."""

    catalog: Any
    catalog_as: Any
    diffuse_map: Any
    map_as: Any
    diffuse_spectrum: Any


def _with_each_source_once(diffuse: DiffuseMap, catalog: Catalog, statement: Any, notes: Notes) -> DiffuseMap:
    """Take the catalogue out of the map, unless the user says or the map shows that it is out already."""
    stated = parse_statement(statement, "--map-as", KEYS).get("sources", "").lower()
    if stated not in ("", "included", "removed"):
        raise InputError(f"--map-as takes sources=included or sources=removed, not '{stated}'")
    if not len(catalog):
        return diffuse
    share, error = held_share(diffuse, catalog)
    seen = ""
    if abs(share - _HELD) > _SIGMAS * error:
        seen = "included" if share > _HELD else "removed"
    measured = f"the map shows {share:.0%} of the bright sources' flux"
    if stated and seen and stated != seen:
        notes.doubt(
            "map_sources_disputed",
            f"--map-as says sources={stated}, but {measured}. The option is followed, so the flux scale may be wrong: "
            "leave it out to go by that measurement",
        )
    verdict = stated or ("removed" if share < _HELD else "included")
    cause = "as stated" if stated else f"since {measured}" if np.isfinite(share) else "assumed"
    notes.understood.append(f"sources {verdict}, {cause}")
    return without_sources(diffuse, catalog) if verdict == "included" else diffuse


def read_sky(
    files: SkyFiles, observation: Observation, time: int
) -> tuple[Catalog, DiffuseMap | AngularSpectrum, dict[str, Notes]]:
    """Return the sources, the diffuse sky, and how each file was understood. `time` says where the dishes point."""
    frequency = float(np.median(observation.frequencies))
    catalog = EMPTY_CATALOG
    diffuse: DiffuseMap | AngularSpectrum = DEFAULT_SPECTRUM
    notes = {}
    if files.catalog is not None:
        centre = observation.horizon(time).directions(np.eye(3))[:, 2]
        catalog, notes["Catalogue"] = read_catalog(files.catalog, frequency, files.catalog_as, centre)
    if files.diffuse_map is not None:
        diffuse, notes["Map"] = read_map(files.diffuse_map, frequency, files.map_as)
        diffuse = _with_each_source_once(diffuse, catalog, files.map_as, notes["Map"])
    elif files.diffuse_spectrum is not None:
        diffuse = load_spectrum(files.diffuse_spectrum, frequency)
    return catalog, diffuse, notes
