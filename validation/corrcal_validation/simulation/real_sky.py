"""GSM2008 and GLEAM from wherever the user has them, or a synthetic stand-in. Only `download` uses the network."""

import os
from pathlib import Path

import numpy as np

from corrcal.errors import InputError
from corrcal.io.offline import offline
from corrcal.io.sky.catalogs import load_catalog
from corrcal.io.sky.maps import healpix_map, load_map
from corrcal.sky.diffuse import DiffuseMap
from corrcal.sky.sources import DEFAULT_SPECTRAL_INDEX, Catalog
from corrcal_validation.simulation.skies import draw_fluxes, gaussian_map

FREQUENCY = 151e6
NSIDE = 128
GLEAM_URL = "https://vizier.cds.unistra.fr/viz-bin/votable?-source=VIII/100/gleamegc&-out.max=unlimited&-out=RAJ2000,DEJ2000,Fint151,alpha"
CACHED = "cached download"

_FULL_GLEAM = 250_000  # rows; the published catalogue has about 300,000


def _in_data_folder(pattern: str) -> str | None:
    folder = os.environ.get("CORRCAL_DATA")
    paths = sorted(Path(folder, "sky").glob(pattern)) if folder else []
    return str(paths[0].resolve()) if paths else None


def locate(diffuse_map: str | None = None, catalog: str | None = None) -> tuple[str | None, str | None]:
    """Return where the diffuse map and the catalogue are.

    Each is the named file, or else one in $CORRCAL_DATA/sky, or else `CACHED` if it was downloaded, or else None.
    """
    from astropy.utils.data import is_url_in_cache
    from pygdsm.component_data import GSM_DATA_URL

    for named in (diffuse_map, catalog):
        if named and not Path(named).exists():
            raise InputError(f"the map or catalogue {named} does not exist: check its path")
    map_urls = [GSM_DATA_URL] if isinstance(GSM_DATA_URL, str) else GSM_DATA_URL  # pygdsm 1.6 has only one
    with offline():
        has_map = any(map(is_url_in_cache, map_urls))
        has_catalog = is_url_in_cache(GLEAM_URL)
    return (
        diffuse_map or _in_data_folder("gsm2008*.fits") or (CACHED if has_map else None),
        catalog or _in_data_folder("gleam_151MHz*.fits") or (CACHED if has_catalog else None),
    )


def download() -> None:
    """Put GSM2008 and GLEAM in astropy's download cache. This is tested only against local files."""
    from astropy.utils.data import download_file
    from pygdsm import GlobalSkyModel

    try:
        GlobalSkyModel()
        download_file(GLEAM_URL, cache=True, timeout=600)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"the download failed ({error}): name local files with --diffuse-map and --catalog instead"
        ) from error


def diffuse_sky(source: str | None, rng: np.random.Generator) -> tuple[DiffuseMap, str]:
    """Return a map in ICRS and a description of it, from a `source` that `locate` gave. None gives a stand-in."""
    import healpy

    if source is None:
        # A log-normal field under a bright band: skewed and anisotropic, as the Galaxy is.
        field = gaussian_map(rng, (1.0 + np.arange(2 * NSIDE)) ** -2.6, NSIDE)
        height = healpy.pix2vec(NSIDE, np.arange(len(field)))[2]
        values = 200 * np.exp(0.6 * (field - field.mean()) / field.std()) * (1 + 10 * np.exp(-np.abs(height) / 0.08))
        return healpix_map(values, "K", FREQUENCY, "galactic"), "a synthetic log-normal stand-in for the GSM"
    if source != CACHED:
        return load_map(source, FREQUENCY), f"the map {Path(source).name}"
    from pygdsm import GlobalSkyModel

    with offline():
        values = healpy.ud_grade(GlobalSkyModel().generate(FREQUENCY / 1e6), NSIDE)
        return healpix_map(values, "K", FREQUENCY, "galactic"), "GSM2008 from pygdsm"


def source_sky(source: str | None, rng: np.random.Generator) -> tuple[Catalog, str]:
    """Return a catalogue in ICRS and a description of it, from a `source` that `locate` gave. None gives a stand-in."""
    if source is None:
        flux = draw_fluxes(rng, 0.5, 100, 4 * np.pi)
        directions = rng.normal(size=(len(flux), 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        catalog = Catalog(directions, flux, np.full(len(flux), FREQUENCY), np.full(len(flux), DEFAULT_SPECTRAL_INDEX))
        return catalog, "a synthetic stand-in for GLEAM"
    name = "GLEAM from VizieR" if source == CACHED else f"the catalogue {Path(source).name}"
    if source == CACHED:
        from astropy.utils.data import download_file

        with offline():
            source = download_file(GLEAM_URL, cache=True)
    catalog = load_catalog(source, FREQUENCY)
    extract = "" if len(catalog) > _FULL_GLEAM else ", which is an extract and not the whole of GLEAM"
    return catalog, f"{name} ({len(catalog):,} sources{extract})"
