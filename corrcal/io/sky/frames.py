"""Celestial frames, from the words that files use for them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from corrcal.array.units import unit_vectors
from corrcal.errors import InputError

_FIRST_JULIAN = 1984  # FITS takes an earlier equinox as Besselian, in FK4
_KNOWN = r"|c|q|eq\w*|celestial|icrs|(eq_?)?fk[45]"


def frame_named(words: str) -> str:
    """One of "icrs", "galactic", "ecliptic", or "fk4" or "fk5" with an equinox, from text such as "eq_FK4 B1950"."""
    text = words.strip().lower()
    if re.match(r"g$|gal", text):
        return "galactic"
    if re.match(r"e$|ecl", text):
        return "ecliptic"
    year = re.search(r"([jb]?)((?:18|19|20|21)\d\d(?:\.\d+)?)", text)
    system = re.sub(r"[jb]?\d{4}(\.\d+)?|[\s:]", "", text)
    if not re.fullmatch(_KNOWN, system):
        raise InputError(f"the frame '{words.strip()}' is not known: use icrs, J2000, B1950, galactic or ecliptic")
    equinox = float(year[2]) if year else 1950.0 if "fk4" in system else 2000.0
    letter = year[1] if year else ""
    if "fk4" in system or letter == "b" or (equinox < _FIRST_JULIAN and letter != "j" and "fk5" not in system):
        return f"fk4 B{equinox:g}"
    return "icrs" if equinox == 2000 or system == "icrs" else f"fk5 J{equinox:g}"  # J2000 is within 0.03″ of ICRS


def equatorial_frame(header: Mapping[str, Any]) -> str:
    """What a header says of its right ascensions and declinations; empty if nothing."""
    system = next((header[key] for key in ("RADESYS", "RADECSYS", "COOSYS", "FRAME") if header.get(key)), "")
    equinox = header.get("EQUINOX") or (header.get("EPOCH") if "1950" in str(header.get("EPOCH")) else "")
    words = " ".join(dict.fromkeys(f"{system} {equinox}".replace(":", " ").split()))
    return frame_named(words) if words and not re.match(r"(?i)gal|ecl", words) else ""


def to_icrs(longitude: np.ndarray, latitude: np.ndarray, frame: Any) -> np.ndarray:
    """Unit vectors from degrees in a frame that `frame_named` gave, or one of astropy's; NaN stays NaN."""
    from astropy.coordinates import SkyCoord

    vectors = unit_vectors(np.radians(longitude), np.radians(latitude))
    if isinstance(frame, str):
        if frame == "icrs":
            return vectors
        name, *equinox = frame.replace("ecliptic", "barycentricmeanecliptic").split()
        frame = SkyCoord(0, 0, unit="deg", frame=name, **dict(zip(["equinox"], equinox, strict=False))).frame
    good = np.isfinite(longitude + latitude)
    vectors[good] = SkyCoord(longitude[good], latitude[good], unit="deg", frame=frame).icrs.cartesian.xyz.value.T
    return vectors
