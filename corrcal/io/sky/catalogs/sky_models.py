"""Catalogues in pyradiosky's formats, which it reads itself."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.array.units import jansky_per_kelvin, unit_vectors
from corrcal.errors import InputError
from corrcal.io.limits import TABLE_BYTES, check_claims
from corrcal.io.offline import reading
from corrcal.io.sky.catalogs.spectra import power_laws
from corrcal.io.statements import Notes
from corrcal.io.texts import decode, first_bytes, read_bytes
from corrcal.sky.sources import Catalog

_LONGEST_HEADER = 20_000  # bytes
_MARKS = {b"\x89HDF": "skyh5", b"SR\x00": "fhd"}


def open_sky_model(path: str | Path, what: str) -> Any | None:
    """Return a file's `SkyModel`, or None if its content is not pyradiosky's. `what` names the file in a message."""
    with reading(path, what):
        start = first_bytes(path, _LONGEST_HEADER)
        kind = next((kind for mark, kind in _MARKS.items() if start.startswith(mark)), None)
        header = "".join(re.findall("[ -~\t\n]", start.decode("latin-1"))).partition("\n")[0]  # in any encoding
        # pyradiosky ignores the units in a header, so other ones are left to the reader of tables.
        has_usual_units = set(re.findall(r"\[(.*?)\]", header.lower())) <= {"deg", "jy", "hz"}
        if not (kind or (re.match(r"(?i)source_id\s", header) and has_usual_units)):
            return None
        from pyradiosky import SkyModel

        if kind:
            check_claims(path)
            return SkyModel.from_file(str(path), filetype=kind)
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, "sources.txt")
            plain.write_text(decode(read_bytes(path, TABLE_BYTES)), encoding="utf-8")
            try:
                return SkyModel.from_file(str(plain), filetype="text")
            except (ValueError, TypeError, IndexError, AssertionError):  # only its first column is like pyradiosky's
                return None


def from_sky_model(sky: Any, frequency: float) -> tuple[Catalog, Notes]:
    """Return a `SkyModel`'s point sources as power laws near `frequency` in Hz, and a note on what it held."""
    if getattr(sky, "component_type", None) != "point":
        raise InputError(
            "the catalogue must be a file or a SkyModel of point sources; give a HEALPix one as the diffuse map"
        )
    in_kelvin = sky.stokes.unit.is_equivalent("K sr")
    fluxes = sky.stokes[0].to_value("K sr" if in_kelvin else "Jy")
    index = np.full(sky.Ncomponents, np.nan)
    frequencies = np.full(fluxes.shape, frequency)
    if sky.spectral_type == "flat":
        index[:] = 0.0
    elif sky.spectral_type == "spectral_index":
        index = np.array(sky.spectral_index, float)
        frequencies[:] = sky.reference_frequency.to_value("Hz")
    else:
        frequencies[:] = sky.freq_array.to_value("Hz")[:, None]
    if in_kelvin:
        fluxes = fluxes * jansky_per_kelvin(frequencies)
        index = index + 2
    line = (
        f"pyradiosky's model: frame {sky.skycoord.frame.name}, in {sky.stokes.unit}, with '{sky.spectral_type}' spectra"
    )
    position = sky.skycoord.icrs
    directions = unit_vectors(position.ra.rad, position.dec.rad)
    return power_laws(directions, fluxes, frequencies, index, frequency), Notes([line])
