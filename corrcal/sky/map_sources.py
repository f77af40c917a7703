"""The catalogued sources in a diffuse map. A map of the whole sky's emission, such as the GSM, holds them already.

Adding GLEAM to the GSM without taking them out would raise the calibrated flux 1.5 times.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from corrcal.array.units import jansky_per_kelvin
from corrcal.sky.diffuse import DiffuseMap
from corrcal.sky.sources import Catalog

_RESOLUTION = np.radians(1.0)  # that of the 408 MHz survey, to which the GSM and most other maps are locked
_PATCH = np.radians(2.5)  # the radius around a source, within which the rest of the map is taken as a quadratic
_FEWEST_PIXELS = 15  # in a patch, which needs nside 64
_MEASURED = 100  # brightest sources
_OWN_SCATTER = 0.3  # of one source's share, since its flux in the catalogue and in the map's survey differ


def held_share(diffuse: DiffuseMap, catalog: Catalog) -> tuple[float, float]:
    """Return the share of the bright sources' flux that the map shows at their places, and the error of that.

    Both are NaN if the pixels are too large to tell a source from its surroundings.
    """
    brightest = np.argsort(-catalog.spectra(np.array([diffuse.frequency]))[0])[:_MEASURED]
    sources = _as_a_map(catalog, diffuse)
    fits = []
    for near in KDTree(diffuse.directions).query_ball_point(catalog.directions[brightest], _PATCH):
        if len(near) < _FEWEST_PIXELS:
            continue
        offsets = diffuse.directions[near] - diffuse.directions[near].mean(axis=0)
        x, y, _ = np.linalg.svd(offsets, full_matrices=False)[0].T
        background = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y])
        both = np.column_stack([diffuse.temperature[near], sources[near]])
        measured, expected = (both - background @ np.linalg.lstsq(background, both)[0]).T
        share = measured @ expected / (expected @ expected)
        fits.append((share, np.var(measured - share * expected) / (expected @ expected) + _OWN_SCATTER**2))
    if not fits:
        return np.nan, np.nan
    shares, variances = np.transpose(fits)
    return float(np.average(shares, weights=1 / variances)), float((1 / variances).sum() ** -0.5)


def _as_a_map(catalog: Catalog, diffuse: DiffuseMap) -> np.ndarray:
    """Return the sources' temperature in the map's pixels, at its frequency and resolution."""
    import healpy

    to_map = np.linalg.lstsq(diffuse.directions, np.transpose(healpy.pix2vec(diffuse.nside, diffuse.pixels)))[0]
    pixels = healpy.vec2pix(diffuse.nside, *(catalog.directions @ to_map).T)
    jansky = np.bincount(pixels, catalog.spectra(np.array([diffuse.frequency]))[0], 12 * diffuse.nside**2)
    kelvin = jansky / healpy.nside2pixarea(diffuse.nside) / jansky_per_kelvin(diffuse.frequency)
    return np.asarray(healpy.smoothing(kelvin, fwhm=_RESOLUTION, iter=0)[diffuse.pixels])


def without_sources(diffuse: DiffuseMap, catalog: Catalog) -> DiffuseMap:
    """Return the map less the catalogue."""
    # No sky is darker than nothing, unless the map's mean has been taken out.
    floor = 0.0 if diffuse.temperature.min() >= 0 else -np.inf
    return replace(diffuse, temperature=np.maximum(diffuse.temperature - _as_a_map(catalog, diffuse), floor))
