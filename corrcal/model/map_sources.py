"""The catalogued sources in a diffuse map. A map of the whole sky's emission, such as the GSM, holds them already."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from corrcal.model.diffuse import DiffuseMap
from corrcal.model.sources import Catalog
from corrcal.model.units import jansky_per_kelvin

_RESOLUTION = np.radians(1.0)  # that of the 408 MHz survey, to which the GSM and most other maps are locked
_APERTURE = np.radians(1.5)  # holds nearly all of a source at that resolution; a ring around it gives the background
_MEASURED = 100  # brightest sources
_FEWEST = 5  # of them, for a median to mean anything


def held_share(diffuse: DiffuseMap, catalog: Catalog) -> tuple[float, float]:
    """Return the median share of a bright source's flux that the map shows at its place, and the error of that.

    Both are NaN if there are too few sources, or the pixels are too large.
    """
    flux = catalog.spectra(np.array([diffuse.frequency]))[0]
    brightest = np.argsort(-flux)[:_MEASURED]
    if len(brightest) < _FEWEST or np.sqrt(4 * np.pi / len(diffuse.pixels)) > _APERTURE:
        return np.nan, np.nan
    jansky = diffuse.flux(diffuse.frequency)
    shares = []
    tree = KDTree(diffuse.directions)
    for source in brightest:
        direction = catalog.directions[source]
        near = np.array(tree.query_ball_point(direction, 2 * _APERTURE))
        is_inside = diffuse.directions[near] @ direction > np.cos(_APERTURE)
        shares.append((jansky[near[is_inside]] - np.median(jansky[near[~is_inside]])).sum() / flux[source])
    low, middle, high = np.percentile(shares, [16, 50, 84])
    return float(middle), float(1.25 * (high - low) / 2 / np.sqrt(len(shares)))  # a median is 1.25 times as noisy


def without_sources(diffuse: DiffuseMap, catalog: Catalog) -> DiffuseMap:
    """Return the map less the catalogue, which is smoothed to the map's resolution."""
    import healpy

    to_map = np.linalg.lstsq(diffuse.directions, np.transpose(healpy.pix2vec(diffuse.nside, diffuse.pixels)))[0]
    pixels = healpy.vec2pix(diffuse.nside, *(catalog.directions @ to_map).T)
    jansky = np.bincount(pixels, catalog.spectra(np.array([diffuse.frequency]))[0], 12 * diffuse.nside**2)
    kelvin = jansky / healpy.nside2pixarea(diffuse.nside) / jansky_per_kelvin(diffuse.frequency)
    smoothed = healpy.smoothing(kelvin, fwhm=_RESOLUTION, iter=0)[diffuse.pixels]
    # No sky is darker than nothing, unless the map's mean has been taken out.
    floor = 0.0 if diffuse.temperature.min() >= 0 else -np.inf
    return replace(diffuse, temperature=np.maximum(diffuse.temperature - smoothed, floor))
