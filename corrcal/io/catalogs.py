"""Source catalogues."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError, warn
from corrcal.io.offline import offline, reading
from corrcal.io.tables import Column, Table, read_table
from corrcal.model.sources import DEFAULT_SPECTRAL_INDEX, Catalog
from corrcal.model.units import unit_vectors

_FRAME = r"(j2000|2000|icrs|fk5)?(deg)?"
_RA, _DEC = rf"(ra|rightascension){_FRAME}", rf"(de|dec|decl|declination){_FRAME}"
_FLUX = r"(?:flux|fluxdensity|fluxdensityi|fluxi|stokesi|i|s|fint|intflux|totalflux)(?:at)?(?:(\d+)(mhz|ghz)?|(wide))?"
_INDEX = r"alpha|spectralindex|specindex|spindex|spix|si|index"
_FREQUENCY = r"(ref|reference)?freq(uency)?"
_GLEAM_WIDE = 200e6
_SEXAGESIMAL = re.compile(r"([+-]?)(\d+)[:hd° ]+(\d+)(?:[:m'′’ ]+(\d+\.?\d*))?[ms\"'′″”]*")


def load_catalog(source: Any, frequency: float) -> Catalog:
    """A catalogue from a file or a pyradiosky `SkyModel`, using the fluxes measured nearest to `frequency`.

    Rows without a position or a positive flux are dropped, and a warning counts them.
    """
    if isinstance(source, Catalog):
        return source
    name = "the catalogue"
    if not isinstance(source, str | Path):
        with offline():
            catalog = _from_sky_model(source, frequency)
    elif Path(source).suffix.lower() in (".skyh5", ".sav"):
        from pyradiosky import SkyModel

        with reading(source, "catalogue"):
            name, catalog = str(source), _from_sky_model(SkyModel.from_file(str(source)), frequency)
    else:
        name, table = str(source), read_table(source, "catalogue", _is_header, "RA and Dec")
        try:
            catalog = _from_table(table, frequency)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    usable = np.isfinite(catalog.directions).all(axis=1) & (catalog.flux > 0) & np.isfinite(catalog.flux)
    usable &= catalog.frequency > 0
    if not usable.any():
        raise InputError(f"{name} has no source with a position and a positive flux")
    if not usable.all():
        message = f"dropped {(~usable).sum()} of {len(usable)} rows of {name}, which lack a position or a positive flux"
        warn(message)
    catalog = catalog[usable]
    catalog.spectral_index[~np.isfinite(catalog.spectral_index)] = DEFAULT_SPECTRAL_INDEX
    return catalog


def _is_header(names: list[str]) -> bool:
    return all(any(re.fullmatch(pattern, name) for name in names) for pattern in (_RA, _DEC))


def _degrees(column: Column, sexagesimal_unit: float) -> np.ndarray:
    """Decimal angles in the column's unit, and sexagesimal ones in hours (15) or degrees (1)."""
    decimal = np.isfinite(column.numbers())
    degrees = column.converted("deg") if decimal.any() else column.numbers()
    for row in np.flatnonzero(~decimal):
        text = str(column.values[row]).strip()
        if match := _SEXAGESIMAL.fullmatch(text):
            whole, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
            unit = 1.0 if re.search("[d°]", text) else sexagesimal_unit
            if minutes < 60 and seconds <= 60:
                degrees[row] = (-1 if match[1] == "-" else 1) * (whole + minutes / 60 + seconds / 3600) * unit
    return degrees


def _positions(table: Table) -> np.ndarray:
    ra_column, dec_column = table.require(_RA, "right ascension"), table.require(_DEC, "declination")
    ra, dec = _degrees(ra_column, 15.0), _degrees(dec_column, 1.0)
    good = np.isfinite(ra + dec)
    if not ra_column.unit and np.isfinite(ra_column.numbers()).sum() >= 10 and good.any():
        radians = np.abs(ra[good]).max() <= 2 * np.pi and np.abs(dec[good]).max() <= np.pi / 2
        hours = ra[good].max() <= 24 and np.ptp(dec[good]) > 4 * np.ptp(ra[good])
        if radians or hours:
            raise InputError(
                f"column '{ra_column.label}' has no unit and may be in {'radians' if radians else 'hours'}: "
                "name the unit in the header, as in 'RA [deg]'"
            )
    if float(table.header.get("EQUINOX", 2000)) != 2000:
        raise InputError(f"positions are for the equinox {table.header['EQUINOX']}: convert them to J2000")
    return unit_vectors(
        np.radians(np.where(np.abs(ra) <= 360, ra, np.nan)), np.radians(np.where(np.abs(dec) <= 90, dec, np.nan))
    )


def _from_table(table: Table, frequency: float) -> Catalog:
    directions = _positions(table)
    table.require(_FLUX, "the flux density")
    stated = np.full(len(directions), float(table.header.get("FREQ", np.nan)))
    if column := table.find(_FREQUENCY):
        stated = column.converted("Hz")
        if not column.unit and np.nanmax(stated) < 1e6:
            raise InputError(f"column '{column.label}' has no unit and is too small for hertz: name it 'freq [MHz]'")
    elif np.nanmax(stated, initial=0) < 1e6:
        stated *= 1e6

    fluxes, frequencies = [], []
    for name, column in table.columns.items():
        if match := re.fullmatch(_FLUX, name):
            named = _GLEAM_WIDE if match[3] else float(match[1] or "nan") * (1e9 if match[2] == "ghz" else 1e6)
            fluxes.append(column.converted("Jy"))
            frequencies.append(stated if np.isnan(named) else np.full(len(directions), named))
            if not column.unit and len(directions) >= 100 and np.nanmedian(fluxes[-1]) > 50:
                raise InputError(
                    f"column '{column.label}' has no unit and may be in mJy: name it 'flux [mJy]' or 'flux [Jy]'"
                )
    if np.isnan(frequencies).all():
        message = f"the catalogue names no frequency, so its fluxes are taken to be at {frequency / 1e6:.1f} MHz"
        warn(message)
        frequencies = [np.full(len(directions), frequency)] * len(fluxes)
    index = column.numbers() if (column := table.find(_INDEX)) else np.full(len(directions), np.nan)
    return _power_laws(directions, np.array(fluxes), np.array(frequencies), index, frequency)


def _power_laws(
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


def _from_sky_model(sky: Any, frequency: float) -> Catalog:
    if getattr(sky, "component_type", None) != "point":
        raise InputError(
            "the catalogue must be a file or a SkyModel of point sources; give a HEALPix one as the diffuse map"
        )
    position = sky.skycoord.icrs
    fluxes = sky.stokes[0].to_value("Jy")
    index, frequencies = np.full(sky.Ncomponents, np.nan), np.full(fluxes.shape, frequency)
    if sky.spectral_type == "flat":
        index[:] = 0.0
    elif sky.spectral_type == "spectral_index":
        index, frequencies[:] = np.array(sky.spectral_index, float), sky.reference_frequency.to_value("Hz")
    else:
        frequencies[:] = sky.freq_array.to_value("Hz")[:, None]
    return _power_laws(unit_vectors(position.ra.rad, position.dec.rad), fluxes, frequencies, index, frequency)
