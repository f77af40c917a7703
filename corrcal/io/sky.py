"""Reading the files that describe the sky."""

from typing import Any, NamedTuple

import numpy as np

from corrcal.io.angular_spectra import load_spectrum
from corrcal.io.catalogs import read_catalog
from corrcal.io.maps import read_map
from corrcal.io.observation import Observation
from corrcal.io.statements import Notes
from corrcal.model.diffuse import DEFAULT_SPECTRUM, AngularSpectrum, DiffuseMap
from corrcal.model.sources import EMPTY_CATALOG, Catalog


class SkyFiles(NamedTuple):
    """The options of these names. Each file may be a path, an object of its library, or None."""

    catalog: Any
    catalog_as: Any
    diffuse_map: Any
    map_as: Any
    diffuse_spectrum: Any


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
    elif files.diffuse_spectrum is not None:
        diffuse = load_spectrum(files.diffuse_spectrum, frequency)
    return catalog, diffuse, notes
