"""Catalogues in pyradiosky's formats, which it reads itself."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.catalogs.spectra import power_laws
from corrcal.io.offline import reading
from corrcal.io.statements import Notes
from corrcal.io.tables import read_text
from corrcal.model.sources import Catalog
from corrcal.model.units import jansky_per_kelvin, unit_vectors

_MARKS = {b"\x89HDF": "skyh5", b"SR\x00": "fhd"}


def open_sky_model(path: str | Path, what: str) -> Any | None:
    """The file's `SkyModel`, if its content is pyradiosky's."""
    with reading(path, what):
        with Path(path).open("rb") as file:
            start = file.read(4)
        kind = next((kind for mark, kind in _MARKS.items() if start.startswith(mark)), None)
        text = "" if kind or start.startswith(b"SIMP") else read_text(path)
        header = text.partition("\n")[0]
        # pyradiosky ignores the units in a header, so other ones are left to the reader of tables.
        own_units = set(re.findall(r"\[(.*?)\]", header.lower())) <= {"deg", "jy", "hz"}
        if not (kind or (re.match(r"(?i)source_id\s", header) and own_units)):
            return None
        from pyradiosky import SkyModel

        if kind:
            return SkyModel.from_file(str(path), filetype=kind)
        with tempfile.TemporaryDirectory() as folder:
            (plain := Path(folder, "sources.txt")).write_text(text, encoding="utf-8")
            try:
                return SkyModel.from_file(str(plain), filetype="text")
            except (ValueError, TypeError, IndexError, AssertionError):  # only its first column is like pyradiosky's
                return None


def from_sky_model(sky: Any, frequency: float) -> tuple[Catalog, Notes]:
    if getattr(sky, "component_type", None) != "point":
        raise InputError(
            "the catalogue must be a file or a SkyModel of point sources; give a HEALPix one as the diffuse map"
        )
    in_kelvin, position = sky.stokes.unit.is_equivalent("K sr"), sky.skycoord.icrs
    fluxes = sky.stokes[0].to_value("K sr" if in_kelvin else "Jy")
    index, frequencies = np.full(sky.Ncomponents, np.nan), np.full(fluxes.shape, frequency)
    if sky.spectral_type == "flat":
        index[:] = 0.0
    elif sky.spectral_type == "spectral_index":
        index, frequencies[:] = np.array(sky.spectral_index, float), sky.reference_frequency.to_value("Hz")
    else:
        frequencies[:] = sky.freq_array.to_value("Hz")[:, None]
    if in_kelvin:
        fluxes, index = fluxes * jansky_per_kelvin(frequencies), index + 2
    line = (
        f"pyradiosky's model: frame {sky.skycoord.frame.name}, in {sky.stokes.unit}, with '{sky.spectral_type}' spectra"
    )
    return power_laws(unit_vectors(position.ra.rad, position.dec.rad), fluxes, frequencies, index, frequency), Notes(
        [line]
    )
