"""HEALPix maps of the diffuse sky."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.array.units import jansky_per_kelvin
from corrcal.errors import InputError, warn
from corrcal.io.columns import hertz
from corrcal.io.limits import check_claims
from corrcal.io.offline import offline, reading
from corrcal.io.sky.catalogs.sky_models import open_sky_model
from corrcal.io.sky.frames import equatorial_frame, frame_named, to_icrs
from corrcal.io.statements import Notes, parse_statement, stated_frequency
from corrcal.sky.diffuse import TEMPERATURE_INDEX, DiffuseMap

KEYS = "frame", "frequency", "unit", "index", "ordering", "column", "sources"
_MAX_NSIDE = 256  # finer maps are averaged down: they would add cost, and little that is known
_FAR = 0.3  # in ln ν: carried so far, an index that is out by 0.2 changes the brightness by 6%
_FREQUENCY_KEYWORDS = "FREQ", "FREQUENCY", "RESTFRQ", "RESTFREQ", "REFFREQ", "FREQ0"
_INDEX_KEYWORDS = "SPECIND", "SPINDEX", "SPECIDX", "SPIX", "BETA"
_FRAME_KEYWORDS = "COORDSYS", "COORDTYP", "SKYCOORD"
_INTENSITY = r"(?i)i|t|temp\w*|i_?stokes|stokes_?i|intensity|signal"  # the names of a column of Stokes I
_RISING = 0.3  # no diffuse sky at these frequencies has an index above this, in temperature or in Jy
_FILLERS = [-32768, -32767, -9999]


class _Planes(NamedTuple):
    """A map as its file has it, in RING order, with NaN where it has no pixel."""

    values: np.ndarray  # (N_planes, N_pix): the one or two nearest the data's frequency, the nearest first
    frequencies: np.ndarray  # broadcasts to that
    unit: str
    frame: Any
    spectral_index: Any = None  # of the values: one number, or one for each pixel


def _nearest_two(frequencies: np.ndarray, frequency: float) -> np.ndarray:
    return np.argsort(np.abs(np.log(frequencies / frequency)))[:2]


def _frequency_in_name(name: str) -> float:
    match = re.search(r"(?i)[\d.]+ ?[kmg]hz", name.replace("_", " "))
    return hertz(match[0]) if match else np.nan


def _fields(names: list[str], answer: str | None, frequency: float) -> tuple[list[int], np.ndarray | None]:
    """Return the indices of the columns to read, and the frequencies in Hz that their names give, if any."""
    fields = list(range(len(names)))
    if answer:
        lower_case = [name.lower() for name in names]
        if answer.lower() not in lower_case:
            raise InputError(f"it has no column '{answer}': choose among {', '.join(names)}")
        names = [answer]
        fields = [lower_case.index(answer.lower())]
    frequencies = np.array([_frequency_in_name(name) for name in names])
    if np.isfinite(frequencies).all():
        nearest = _nearest_two(frequencies, frequency)
        return [fields[i] for i in nearest], frequencies[nearest]
    intensity = [i for i, name in enumerate(names) if re.fullmatch(_INTENSITY, name)]
    if len(names) > 1 and len(intensity) != 1:
        raise InputError(f"it has the columns {', '.join(names[:12])}: choose one with --map-as column=NAME")
    return [fields[intensity[0] if intensity else 0]], None


def _first_keyword(header: Any, names: tuple[str, ...]) -> str:
    """Return the first of these keywords that has a value in a FITS header, or an empty string."""
    return next((name for name in names if str(header.get(name, "")).strip()), "")


def _header_frequencies(header: Any) -> np.ndarray | None:
    """Return the (1,) frequency in Hz that a FITS header gives, or None."""
    key = _first_keyword(header, _FREQUENCY_KEYWORDS)
    if not key:
        return None
    unit = re.search(r"(?i)\b[kmg]?hz\b", f"{header.get('FREQUNIT', '')} {header.comments[key]}")
    frequency = hertz(header[key], unit[0] if unit else "")
    if not frequency > 0:
        raise InputError(
            f"{key} = {header[key]} has no unit and is too low: give it in Hz, or pass --map-as frequency=151MHz"
        )
    return np.array([frequency])


def _header_index(header: Any, stated: Mapping[str, str]) -> float | None:
    """Return the spectral index that a FITS header gives, or None."""
    key = _first_keyword(header, _INDEX_KEYWORDS)
    if not key:
        return None
    index = float(header[key])
    if index > _RISING and "index" not in stated:
        raise InputError(
            f"{key} = {index:g} would have the sky brighten with frequency: pass --map-as index={-index:g} if it means "
            "T ~ nu^-beta"
        )
    return index


def _unit_ratio(unit: str, other_unit: str, frequencies: np.ndarray, frame: Any) -> float:
    """Return the factor that turns a column in `other_unit` into `unit`. Both must be of one kind."""
    other_kelvin, other_shift = _kelvin(_Planes(np.ones((1, 1)), frequencies, str(other_unit).strip(), frame))
    kelvin, shift = _kelvin(_Planes(np.ones((1, 1)), frequencies, str(unit).strip(), frame))
    if shift != other_shift:
        raise InputError(f"its columns are in {unit} and in {other_unit}: choose one with --map-as column=NAME")
    return float(other_kelvin.flat[0] / kelvin.flat[0])


def _from_fits(path: Path, stated: Mapping[str, str], frequency: float) -> _Planes:
    """Read a HEALPix table. `stated` holds the answers of --map-as, which override its header."""
    import healpy
    from astropy.io import fits

    with fits.open(path) as file:
        tables = [number for number, part in enumerate(file) if isinstance(part, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError("it is not a HEALPix table: reproject an image to HEALPix first")
        number = next((number for number in tables if "NSIDE" in file[number].header), tables[0])
        columns = file[number].columns
        header = file[0].header.copy()
        header.update(file[number].header)
        is_partial = header.get("OBJECT") == "PARTIAL" or header.get("INDXSCHM") == "EXPLICIT"
        first = 1 if is_partial else 0  # a partial map's first column numbers its pixels
        fields, frequencies = _fields(columns.names[first:], stated.get("column"), frequency)
        units = [stated.get("unit") or columns[first + field].unit or header.get("BUNIT", "") for field in fields]
        values = healpy.read_map(file[number], fields, dtype=float, nest=None, partial=is_partial)

    if "frequency" in stated:
        frequencies = np.array([stated_frequency(stated, "--map-as")])
    elif frequencies is None:
        frequencies = _header_frequencies(header)
    unit = str(units[0]).strip()
    ordering = (stated.get("ordering") or str(header.get("ORDERING", ""))).strip().upper()
    frame_words = stated.get("frame") or header.get(_first_keyword(header, _FRAME_KEYWORDS) or "COORDSYS", "")
    needs = (
        ("its coordinates (COORDSYS)", bool(frame_words), "frame=galactic"),
        ("its frequency (FREQ)", frequencies is not None, "frequency=151MHz"),
        ("its unit (TUNIT1)", unit not in ("", "unknown"), "unit=K"),
        ("its pixel order (ORDERING)", ordering in ("RING", "NEST", "NESTED"), "ordering=ring"),
    )
    lacking = {what: example for what, is_given, example in needs if not is_given}
    if lacking:
        raise InputError(
            f"it does not give {' or '.join(lacking)}: add that to its header, or state it, as in "
            f"--map-as {','.join(lacking.values())}"
        )
    assert frequencies is not None
    frame = frame_named(frame_words)
    values = np.atleast_2d(values)
    blank = np.isin(values, [header[key] for key in ("BAD_DATA", "BLANK") if key in header] + _FILLERS)
    values = np.where(healpy.mask_bad(values) | blank, np.nan, values)
    if len(units) > 1 and units[1] != units[0]:
        values[1] *= _unit_ratio(units[0], units[1], frequencies, frame)
    if ordering != "RING":
        values = np.array([healpy.reorder(plane, n2r=True) for plane in values])
    if frame == "icrs" and "frame" not in stated:
        frame = equatorial_frame(header) or frame
    return _Planes(values[: len(frequencies)], frequencies[:, None], unit, frame, _header_index(header, stated))


def _from_sky_model(sky: Any, frequency: float) -> _Planes:
    import healpy

    if getattr(sky, "component_type", None) != "healpix":
        raise InputError("the diffuse map must be a file or a HEALPix SkyModel; give point sources as the catalogue")
    pixels = healpy.nest2ring(sky.nside, sky.hpx_inds) if sky.hpx_order == "nested" else sky.hpx_inds

    def whole(values: Any) -> np.ndarray:
        all_pixels = np.full((*np.shape(values)[:-1], 12 * sky.nside**2), np.nan)
        all_pixels[..., pixels] = values
        return all_pixels

    planes = np.zeros(1, int)
    frequencies = np.array([[frequency]])
    index: Any = 0.0 if sky.spectral_type == "flat" else None
    if sky.spectral_type == "spectral_index":
        frequencies = whole(sky.reference_frequency.to_value("Hz"))[None]
        index = whole(sky.spectral_index)
    elif sky.spectral_type != "flat":
        planes = _nearest_two(sky.freq_array.to_value("Hz"), frequency)
        frequencies = sky.freq_array.to_value("Hz")[planes, None]
    frame = sky.hpx_frame if sky.hpx_frame.name not in ("icrs", "galactic") else sky.hpx_frame.name
    return _Planes(whole(sky.stokes[0].value[planes]), frequencies, str(sky.stokes.unit), frame, index)


def _kelvin(planes: _Planes) -> tuple[np.ndarray, float]:
    """Return the temperatures in K, and the number that turns the spectral index of the file's values into theirs."""
    from astropy import units

    plain = re.sub(r"(?i)^([mu]?)(?:k|kelvin)[_ ]?(?:rj|cmb|b)?$", lambda match: f"{match[1].lower()}K", planes.unit)
    plain, per_pixel = re.subn(r"(?i) ?/ ?pix(el)?$", "/sr", re.sub(r"(?i)^jy", "Jy", plain).replace("/SR", "/sr"))
    parsed = units.Unit(plain, parse_strict="silent")
    if parsed.is_equivalent("K"):
        return planes.values * parsed.to("K"), 0.0
    if not parsed.is_equivalent("Jy/sr"):
        raise InputError(
            f"the diffuse map is in '{planes.unit}': only a temperature, Jy/sr or Jy/pixel can be used. Convert it, "
            "or if that unit is wrong, state the right one, as in --map-as unit=K"
        )
    per_steradian = planes.values.shape[1] / (4 * np.pi) if per_pixel else 1.0
    return planes.values * parsed.to("Jy/sr") * per_steradian / jansky_per_kelvin(planes.frequencies), -2.0


def _map(planes: _Planes, stated_index: float | None) -> tuple[DiffuseMap, bool]:
    """Return the map in K, and whether its spectral index is known.

    That is the stated index, or else the file's own, or else the slope between the two planes.
    """
    import healpy

    kelvin, shift = _kelvin(planes)
    if not np.isfinite(kelvin[0]).any():
        raise InputError("the diffuse map has no finite pixel: give another map, or choose a column with --map-as")
    index = np.full(planes.values.shape[1], np.nan)
    with np.errstate(all="ignore"):
        if stated_index is not None:
            index[:] = stated_index
        elif planes.spectral_index is not None:
            index[:] = planes.spectral_index + shift
        elif len(kelvin) > 1:
            index = np.log(kelvin[0] / kelvin[1]) / np.log(planes.frequencies[0] / planes.frequencies[1])
    has_index = bool(np.isfinite(index).any())
    index[~np.isfinite(index)] = np.median(index[np.isfinite(index)]) if has_index else TEMPERATURE_INDEX
    frequency = float(np.nanmedian(planes.frequencies[0]))
    temperature = kelvin[0] * (frequency / planes.frequencies[0]) ** index
    missing = ~np.isfinite(temperature)
    temperature[missing] = np.median(temperature[~missing])  # a hole's edge would add power on every scale
    if healpy.get_nside(temperature) > _MAX_NSIDE:
        temperature = healpy.ud_grade(temperature, _MAX_NSIDE)
        index = healpy.ud_grade(index, _MAX_NSIDE)
        missing = healpy.ud_grade(1.0 * missing, _MAX_NSIDE) > 0.5
    nside = healpy.get_nside(temperature)
    pixels = np.arange(len(temperature))
    axes = to_icrs(np.array([0.0, 90, 0]), np.array([0.0, 0, 90]), planes.frame)
    directions = np.transpose(healpy.pix2vec(nside, pixels)) @ axes
    simplest_index = float(index[0]) if np.ptp(index) < 1e-9 else index
    filled = missing if missing.any() else None
    return DiffuseMap(directions, temperature, frequency, nside, pixels, simplest_index, filled), has_index


def healpix_map(values: np.ndarray, unit: str, frequency: float, frame: str) -> DiffuseMap:
    """Return a map from its (N_pix,) `values` in RING order, which are in `unit` at `frequency` in Hz.

    `frame` is one that `to_icrs` knows, such as "galactic". The temperature takes the usual spectral index.
    """
    return _map(_Planes(values[None], np.array([[frequency]]), unit, frame), None)[0]


def read_map(source: Any, frequency: float, statement: Any = None) -> tuple[DiffuseMap, Notes]:
    """Return a diffuse map for data at `frequency` in Hz, and notes on how it was understood.

    `source` is a HEALPix FITS or skyh5 file, a `SkyModel` or a `DiffuseMap`. `statement` is the value of --map-as.
    Missing pixels take the map's median, and a map that is finer than nside 256 is averaged down.
    """
    if isinstance(source, DiffuseMap):
        return source, Notes()
    stated = parse_statement(statement, "--map-as", KEYS)
    if not re.fullmatch(r"[-+]?\d*\.?\d+", stated.get("index", "0")):
        raise InputError(f"--map-as needs a number for the index, such as -2.55, not '{stated['index']}'")
    sky = open_sky_model(source, "diffuse map") if isinstance(source, str | Path) else source
    if sky is not None and stated.keys() - {"index", "sources"}:
        raise InputError("a SkyModel says what it holds, so --map-as can state only its index and sources")
    with offline() if sky is not None else reading(source, "diffuse map"):
        if sky is None:
            check_claims(source)
        try:
            planes = _from_fits(Path(source), stated, frequency) if sky is None else _from_sky_model(sky, frequency)
        except InputError as error:
            raise InputError(f"{source}: {error}" if sky is None else str(error)) from None
        diffuse, has_index = _map(planes, float(stated["index"]) if "index" in stated else None)
    index = f"temperature index {np.median(diffuse.index):.2f}{'' if has_index else ', assumed'}"
    frame = getattr(planes.frame, "name", planes.frame)
    notes = Notes(
        [f"nside {diffuse.nside}, frame {frame}, in {planes.unit} at {diffuse.frequency / 1e6:g} MHz, {index}"]
    )
    if not has_index and abs(np.log(diffuse.frequency / frequency)) > _FAR:
        notes.doubt(
            "no_map_index",
            f"the map gives no spectral index, so {TEMPERATURE_INDEX} carries it from {diffuse.frequency / 1e6:g} to "
            f"{frequency / 1e6:.0f} MHz, and the flux scale may be off: --map-as index=NUMBER states another",
        )
    return diffuse, notes


def load_map(source: Any, frequency: float) -> DiffuseMap:
    """Return the map that `read_map` gives for `frequency` in Hz, and issue its warnings."""
    diffuse, notes = read_map(source, frequency)
    warn(*notes.findings)
    return diffuse
