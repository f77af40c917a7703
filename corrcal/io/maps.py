"""HEALPix maps of the diffuse sky."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError, warn
from corrcal.io.catalogs.sky_models import open_sky_model
from corrcal.io.columns import hertz
from corrcal.io.frames import equatorial_frame, frame_named, to_icrs
from corrcal.io.offline import offline, reading
from corrcal.io.statements import Notes, parse_statement, stated_frequency
from corrcal.model.diffuse import TEMPERATURE_INDEX, DiffuseMap
from corrcal.model.units import jansky_per_kelvin

KEYS = "frame", "frequency", "unit", "index", "ordering", "column", "sources"
_MAX_NSIDE = 256  # finer maps are averaged down: they would add cost, and little that is known
_FAR = 0.3  # in ln ν: carried so far, an index that is out by 0.2 changes the brightness by 6%
_FREQUENCY_KEYWORDS = "FREQ", "FREQUENCY", "RESTFRQ", "RESTFREQ", "REFFREQ", "FREQ0"
_INDEX_KEYWORDS = "SPECIND", "SPINDEX", "SPECIDX", "SPIX", "BETA"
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


def _fields(names: list[str], answer: str | None, frequency: float) -> tuple[list[int], np.ndarray | None]:
    """The columns to read, and the frequencies that their names give."""
    if answer:
        if answer.lower() not in (known := [name.lower() for name in names]):
            raise InputError(f"it has no column '{answer}': choose among {', '.join(names)}")
        names, fields = [answer], [known.index(answer.lower())]
    else:
        fields = list(range(len(names)))
    named = np.array(
        [
            hertz(found[0]) if (found := re.search(r"(?i)[\d.]+ ?[kmg]hz", name.replace("_", " "))) else np.nan
            for name in names
        ]
    )
    if np.isfinite(named).all():
        return [fields[i] for i in _nearest_two(named, frequency)], named[_nearest_two(named, frequency)]
    intensity = [
        i for i, name in enumerate(names) if re.fullmatch(r"(?i)i|t|temp\w*|i_?stokes|stokes_?i|intensity|signal", name)
    ]
    if len(names) > 1 and len(intensity) != 1:
        raise InputError(f"it has the columns {', '.join(names[:12])}: choose one with --map-as column=NAME")
    return [fields[intensity[0] if intensity else 0]], None


def _from_fits(path: Path, stated: Mapping[str, str], frequency: float) -> _Planes:
    import healpy
    from astropy.io import fits

    with fits.open(path) as file:
        tables = [number for number, part in enumerate(file) if isinstance(part, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError("it is not a HEALPix table: reproject an image to HEALPix first")
        number = next((number for number in tables if "NSIDE" in file[number].header), tables[0])
        header, columns = file[0].header.copy(), file[number].columns
        header.update(file[number].header)
        is_partial = header.get("OBJECT") == "PARTIAL" or header.get("INDXSCHM") == "EXPLICIT"
        fields, frequencies = _fields(columns.names[is_partial:], stated.get("column"), frequency)
        unit, *other = (stated.get("unit") or columns[at + is_partial].unit or header.get("BUNIT", "") for at in fields)
        values = healpy.read_map(file[number], fields, dtype=float, nest=None, partial=is_partial)

    def keyword(*names: str) -> str:
        return next((name for name in names if str(header.get(name, "")).strip()), "")

    if "frequency" in stated:
        frequencies = np.array([stated_frequency(stated, "--map-as")])
    elif frequencies is None and (key := keyword(*_FREQUENCY_KEYWORDS)):
        in_comment = re.search(r"(?i)\b[kmg]?hz\b", f"{header.get('FREQUNIT', '')} {header.comments[key]}")
        frequencies = np.array([hertz(header[key], in_comment[0] if in_comment else "")])
        if not frequencies[0] > 0:
            raise InputError(
                f"{key} = {header[key]} has no unit and is too low: give it in Hz, or pass --map-as frequency=151MHz"
            )
    ordering = (stated.get("ordering") or str(header.get("ORDERING", ""))).strip().upper()
    words = stated.get("frame") or header.get(keyword("COORDSYS", "COORDTYP", "SKYCOORD") or "COORDSYS", "")
    lacking = {
        "its coordinates (COORDSYS)": (words, "frame=galactic"),
        "its frequency (FREQ)": (frequencies is not None, "frequency=151MHz"),
        "its unit (TUNIT1)": (str(unit).strip() not in ("", "unknown"), "unit=K"),
        "its pixel order (ORDERING)": (ordering in ("RING", "NEST", "NESTED"), "ordering=ring"),
    }
    if lacking := {what: one for what, one in lacking.items() if not one[0]}:
        example = ",".join(one[1] for one in lacking.values())
        raise InputError(
            f"it does not give {' or '.join(lacking)}: add that to its header, or state it, as in --map-as {example}"
        )
    assert frequencies is not None
    values, frame = np.atleast_2d(values), frame_named(words)
    blank = np.isin(values, [header[key] for key in ("BAD_DATA", "BLANK") if key in header] + _FILLERS)
    values = np.where(healpy.mask_bad(values) | blank, np.nan, values)
    if other and other[0] != unit:
        both = [_kelvin(_Planes(np.ones((1, 1)), frequencies, str(one).strip(), frame)) for one in (other[0], unit)]
        if both[0][1] != both[1][1]:
            raise InputError(f"its columns are in {unit} and in {other[0]}: choose one with --map-as column=NAME")
        values[1] *= both[0][0].flat[0] / both[1][0].flat[0]
    if ordering != "RING":
        values = np.array([healpy.reorder(plane, n2r=True) for plane in values])
    if frame == "icrs" and "frame" not in stated:
        frame = equatorial_frame(header) or frame
    index = float(header[key]) if (key := keyword(*_INDEX_KEYWORDS)) else None
    if index is not None and index > _RISING and "index" not in stated:
        raise InputError(
            f"{key} = {index:g} would have the sky brighten with frequency: pass --map-as index={-index:g} if it means "
            "T ~ nu^-beta"
        )
    return _Planes(values[: len(frequencies)], frequencies[:, None], str(unit).strip(), frame, index)


def _from_sky_model(sky: Any, frequency: float) -> _Planes:
    import healpy

    if getattr(sky, "component_type", None) != "healpix":
        raise InputError("the diffuse map must be a file or a HEALPix SkyModel; give point sources as the catalogue")
    pixels = healpy.nest2ring(sky.nside, sky.hpx_inds) if sky.hpx_order == "nested" else sky.hpx_inds

    def whole(values: Any) -> np.ndarray:
        filled = np.full((*np.shape(values)[:-1], 12 * sky.nside**2), np.nan)
        filled[..., pixels] = values
        return filled

    planes, frequencies = np.zeros(1, int), np.array([[frequency]])
    index: Any = 0.0 if sky.spectral_type == "flat" else None
    if sky.spectral_type == "spectral_index":
        frequencies, index = whole(sky.reference_frequency.to_value("Hz"))[None], whole(sky.spectral_index)
    elif sky.spectral_type != "flat":
        planes = _nearest_two(sky.freq_array.to_value("Hz"), frequency)
        frequencies = sky.freq_array.to_value("Hz")[planes, None]
    frame = sky.hpx_frame if sky.hpx_frame.name not in ("icrs", "galactic") else sky.hpx_frame.name
    return _Planes(whole(sky.stokes[0].value[planes]), frequencies, str(sky.stokes.unit), frame, index)


def _kelvin(planes: _Planes) -> tuple[np.ndarray, float]:
    """The temperatures, and what their spectral index adds to that of the file's values."""
    from astropy import units

    plain = re.sub(r"(?i)^([mu]?)(?:k|kelvin)[_ ]?(?:rj|cmb|b)?$", lambda match: f"{match[1].lower()}K", planes.unit)
    plain, per_pixel = re.subn(r"(?i) ?/ ?pix(el)?$", "/sr", re.sub(r"(?i)^jy", "Jy", plain).replace("/SR", "/sr"))
    parsed = units.Unit(plain, parse_strict="silent")
    if parsed.is_equivalent("K"):
        return planes.values * parsed.to("K"), 0.0
    if not parsed.is_equivalent("Jy/sr"):
        raise InputError(f"the diffuse map is in '{planes.unit}': only a temperature, Jy/sr or Jy/pixel can be used")
    per_steradian = planes.values.shape[1] / (4 * np.pi) if per_pixel else 1.0
    return planes.values * parsed.to("Jy/sr") * per_steradian / jansky_per_kelvin(planes.frequencies), -2.0


def _map(planes: _Planes, stated_index: float | None) -> tuple[DiffuseMap, bool]:
    """The map, and whether its spectral index is known."""
    import healpy

    (kelvin, shift), index = _kelvin(planes), np.full(planes.values.shape[1], np.nan)
    if not np.isfinite(kelvin[0]).any():
        raise InputError("the diffuse map has no finite pixel")
    with np.errstate(all="ignore"):
        if stated_index is not None or planes.spectral_index is not None:
            index[:] = (
                planes.spectral_index + shift
                if stated_index is None and planes.spectral_index is not None
                else stated_index
            )
        elif len(kelvin) > 1:
            index = np.log(kelvin[0] / kelvin[1]) / np.log(planes.frequencies[0] / planes.frequencies[1])
    has_index, frequency = np.isfinite(index).any(), float(np.nanmedian(planes.frequencies[0]))
    index[~np.isfinite(index)] = np.median(index[np.isfinite(index)]) if has_index else TEMPERATURE_INDEX
    temperature = kelvin[0] * (frequency / planes.frequencies[0]) ** index
    missing = ~np.isfinite(temperature)
    temperature[missing] = np.median(temperature[~missing])  # a hole's edge would add power on every scale
    if healpy.get_nside(temperature) > _MAX_NSIDE:
        temperature, index, share = (healpy.ud_grade(one, _MAX_NSIDE) for one in (temperature, index, 1.0 * missing))
        missing = share > 0.5
    nside, pixels = healpy.get_nside(temperature), np.arange(len(temperature))
    axes = to_icrs(np.array([0.0, 90, 0]), np.array([0.0, 0, 90]), planes.frame)
    directions = np.transpose(healpy.pix2vec(nside, pixels)) @ axes
    one_index = float(index[0]) if np.ptp(index) < 1e-9 else index
    return DiffuseMap(
        directions, temperature, frequency, nside, pixels, one_index, missing if missing.any() else None
    ), bool(has_index)


def healpix_map(values: np.ndarray, unit: str, frequency: float, frame: str) -> DiffuseMap:
    """A map from its values in RING order."""
    return _map(_Planes(values[None], np.array([[frequency]]), unit, frame), None)[0]


def read_map(source: Any, frequency: float, statement: Any = None) -> tuple[DiffuseMap, Notes]:
    """A HEALPix FITS or skyh5 file, or a `SkyModel`, for data at `frequency`. `statement` is --map-as."""
    if isinstance(source, DiffuseMap):
        return source, Notes()
    stated = parse_statement(statement, "--map-as", KEYS)
    if not re.fullmatch(r"[-+]?\d*\.?\d+", stated.get("index", "0")):
        raise InputError(f"--map-as needs a number for the index, such as -2.55, not '{stated['index']}'")
    sky = open_sky_model(source, "diffuse map") if isinstance(source, str | Path) else source
    if sky is not None and stated.keys() - {"index", "sources"}:
        raise InputError("a SkyModel says what it holds, so --map-as can state only its index and sources")
    with offline() if sky is not None else reading(source, "diffuse map"):
        try:
            planes = _from_fits(Path(source), stated, frequency) if sky is None else _from_sky_model(sky, frequency)
        except InputError as error:
            raise InputError(f"{source}: {error}" if sky is None else str(error)) from None
        found, has_index = _map(planes, float(stated["index"]) if "index" in stated else None)
    index = f"temperature index {np.median(found.index):.2f}{'' if has_index else ', assumed'}"
    frame = getattr(planes.frame, "name", planes.frame)
    notes = Notes([f"nside {found.nside}, frame {frame}, in {planes.unit} at {found.frequency / 1e6:g} MHz, {index}"])
    if not has_index and abs(np.log(found.frequency / frequency)) > _FAR:
        notes.warnings.append(
            f"the map gives no spectral index, so {TEMPERATURE_INDEX} carries it from {found.frequency / 1e6:g} to "
            f"{frequency / 1e6:.0f} MHz, and the flux scale may be off: --map-as index=NUMBER states another"
        )
    return found, notes


def load_map(source: Any, frequency: float) -> DiffuseMap:
    """The same, with its warnings issued."""
    found, notes = read_map(source, frequency)
    warn(*notes.warnings)
    return found
