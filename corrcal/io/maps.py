"""Maps and angular power spectra of the diffuse sky."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.offline import offline, reading
from corrcal.io.tables import read_table
from corrcal.model.diffuse import AngularSpectrum, DiffuseMap
from corrcal.model.units import jansky_per_kelvin

_MAX_NSIDE = 256  # finer maps are averaged down: they would add cost, and little that is known
_FRAMES = {
    "G": "galactic",
    "C": "icrs",
    "Q": "icrs",
    "EQUATORIAL": "icrs",
    "GALACTIC": "galactic",
    "ICRS": "icrs",
    "CELESTIAL": "icrs",
    "FK5": "fk5",
}
_ELL, _POWER = "ell|l|multipole", "cell|cl|power"


def load_map(source: Any, frequency: float) -> DiffuseMap:
    """A HEALPix FITS or skyh5 file, or a `SkyModel`, of which the plane nearest to `frequency` is used."""
    if isinstance(source, DiffuseMap):
        return source
    if not isinstance(source, str | Path):
        with offline():
            return _from_sky_model(source, frequency)
    with reading(source, "diffuse map"):
        if Path(source).suffix.lower() != ".skyh5":
            return _from_fits(Path(source))
        from pyradiosky import SkyModel

        return _from_sky_model(SkyModel.from_file(str(source)), frequency)


def _from_fits(path: Path) -> DiffuseMap:
    import healpy
    from astropy import units
    from astropy.io import fits

    header = fits.getheader(path, 0).copy()
    header.update(fits.getheader(path, 1))

    def keyword(meaning: str, *names: str) -> str:
        value = next((str(header[name]).strip() for name in names if str(header.get(name, "")).strip()), "")
        if not value:
            raise InputError(f"{path} does not give {meaning}: add the keyword {names[0]} to its header")
        return value

    if keyword("its pixel order (RING or NESTED)", "ORDERING").upper() not in ("RING", "NESTED"):
        raise InputError(f"{path} has ORDERING = {header['ORDERING']}, which is neither RING nor NESTED")
    frame = keyword("its coordinates (G or C)", "COORDSYS").upper()
    if frame not in _FRAMES:
        raise InputError(f"{path} has COORDSYS = {frame}: only Galactic (G) and equatorial (C) maps are read")
    unit = keyword("its unit (K or Jy/sr)", "TUNIT1", "BUNIT")
    stated = units.Quantity(keyword("its frequency in Hz", "FREQ", "FREQUENCY", "RESTFRQ"))
    frequency = float(stated.value if stated.unit == "" else stated.to_value("Hz"))
    if frequency < 1e6:
        raise InputError(f"{path} has FREQ = {frequency:g}, which is too low: give it in Hz")
    values = healpy.read_map(path, dtype=float)
    return healpix_map(np.where(values == healpy.UNSEEN, np.nan, values), unit, frequency, _FRAMES[frame])


def _from_sky_model(sky: Any, frequency: float) -> DiffuseMap:
    import healpy

    if getattr(sky, "component_type", None) != "healpix":
        raise InputError("the diffuse map must be a file or a HEALPix SkyModel; give point sources as the catalogue")
    plane = 0
    if sky.freq_array is not None:
        plane = int(np.abs(sky.freq_array.to_value("Hz") - frequency).argmin())
        frequency = sky.freq_array[plane].to_value("Hz")
    elif sky.reference_frequency is not None:
        frequency = float(np.median(sky.reference_frequency.to_value("Hz")))
    pixels = healpy.nest2ring(sky.nside, sky.hpx_inds) if sky.hpx_order == "nested" else sky.hpx_inds
    values = np.zeros(12 * sky.nside**2)
    values[pixels] = sky.stokes[0, plane].value
    return healpix_map(values, str(sky.stokes.unit), frequency, sky.hpx_frame.name)


def healpix_map(values: np.ndarray, unit: str, frequency: float, frame: str) -> DiffuseMap:
    """A map from its values in RING order. `frame` is astropy's name for its coordinates."""
    import healpy
    from astropy import units
    from astropy.coordinates import SkyCoord

    plain = re.sub(r"(?i)_?(rj|cmb|b)$", "", re.sub(r"(?i)^kelvin$|^k$", "K", unit))
    parsed = units.Unit(plain, parse_strict="silent")
    if parsed.is_equivalent("K"):
        kelvin = values * parsed.to("K")
    elif parsed.is_equivalent("Jy/sr"):
        kelvin = values * parsed.to("Jy/sr") / jansky_per_kelvin(frequency)
    else:
        raise InputError(f"the diffuse map is in '{unit}': only a temperature or Jy/sr can be used")
    missing = ~np.isfinite(kelvin)
    if missing.all():
        raise InputError("the diffuse map has no finite pixel")
    kelvin[missing] = np.median(kelvin[~missing])  # a hole's edge would add power on every scale
    if healpy.get_nside(kelvin) > _MAX_NSIDE:
        kelvin = healpy.ud_grade(kelvin, _MAX_NSIDE)
    nside = healpy.get_nside(kelvin)
    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=frame).icrs.cartesian.xyz.value
    pixels = np.arange(len(kelvin))
    return DiffuseMap(np.transpose(healpy.pix2vec(nside, pixels)) @ axes.T, kelvin, frequency, nside, pixels)


def load_spectrum(path: Any, frequency: float) -> AngularSpectrum:
    """A table of `ell` and `C_ell` in K², at its own `frequency` column or else at `frequency`."""
    if isinstance(path, AngularSpectrum):
        return path

    def is_header(names: list[str]) -> bool:
        return all(any(re.fullmatch(pattern, name) for name in names) for pattern in (_ELL, _POWER))

    table = read_table(path, "diffuse spectrum", is_header, "ell and C_ell")
    ell, column = table.require(_ELL, "ell").numbers(), table.require(_POWER, "C_ell")
    power = column.converted("K2 sr" if "sr" in column.unit else "K2")
    if stated := table.find("freq(uency)?"):
        values = np.unique(stated.converted("Hz"))
        if len(values) > 1 or not values[0] >= 1e6:
            raise InputError(f"{path} must give one frequency, with its unit, as in 'frequency [MHz]'")
        frequency = values[0]
    unusable = (ell != 0) & ~((ell > 0) & (power > 0) & np.isfinite(ell + power))
    if unusable.any():
        raise InputError(f"{path}: data row {unusable.argmax() + 1} lacks a positive ell or a positive C_ell")
    ell, power = ell[ell != 0], power[ell != 0]
    if len(np.unique(ell)) < max(len(ell), 2):
        raise InputError(f"{path} needs at least two rows, each with its own ell")
    return AngularSpectrum(np.sort(ell), power[np.argsort(ell)], frequency)
