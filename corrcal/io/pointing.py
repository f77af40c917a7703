"""Where the dishes point: as the user says, or as a file does."""

import numbers
import re
from typing import Any

import numpy as np

from corrcal.array.pointing import ZENITH, azimuth_and_elevation, is_tilted, towards
from corrcal.errors import InputError

POINTING_KEYWORDS = "POINT_AZ", "POINT_EL"  # degrees; pyuvdata has no place for that of unphased data
_KEYS = {"az": 0, "azimuth": 0, "el": 1, "elevation": 1, "alt": 1, "altitude": 1}


def _angles(value: Any) -> list[float]:
    if not isinstance(value, str):
        return [float(angle) for angle in ([value] if isinstance(value, numbers.Real) else value)]
    text = re.sub(r"\s*=\s*", "=", re.sub(r"°|deg(rees)?", "", value.lower().replace("−", "-")))
    items = [item.rpartition("=") for item in text.replace(",", " ").split()]
    if not any(key for key, _, _ in items):
        return [0.0] if text.strip() == "zenith" else [float(number) for _, _, number in items]
    named = {_KEYS[key]: float(number) for key, _, number in items}
    if len(named) != len(items):
        raise ValueError("an angle is named twice")
    return [named[0], named[1]]


def parse_pointing(value: Any) -> np.ndarray:
    """Return the east-north-up unit vector that --pointing gives, as text or as numbers in degrees.

    One angle is a tilt along the meridian, with south negative. Two are an azimuth and an elevation.
    """
    try:
        angles = _angles(value)
        azimuth, elevation = (180.0 * (angles[0] < 0), 90 - abs(angles[0])) if len(angles) == 1 else angles
        np.asarray_chkfinite(angles)
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"--pointing takes degrees: a tilt to the north, such as -27.3, or az=180,el=62.7; not '{value}'"
        ) from None
    if not 0 < elevation <= 90:
        raise InputError(f"--pointing {value} is not above the horizon: its elevation must be between 0 and 90 degrees")
    return towards(azimuth, elevation)


def stated_pointing(header: Any) -> np.ndarray:
    """Return the east-north-up unit vector along which a UVData says that its dishes look.

    That is in its keywords, or is its one phase centre if that is fixed to the ground. Otherwise it is the zenith.
    """
    if all(key in header.extra_keywords for key in POINTING_KEYWORDS):
        return towards(*(float(header.extra_keywords[key]) for key in POINTING_KEYWORDS))
    centres = [header.phase_center_catalog[number] for number in np.unique(header.phase_center_id_array)]
    if len(centres) == 1 and centres[0]["cat_type"] == "driftscan":
        return towards(*np.degrees([centres[0]["cat_lon"], centres[0]["cat_lat"]]))
    return ZENITH


def state_pointing(header: Any, pointing: np.ndarray) -> None:
    """Write an east-north-up unit vector into a UVData's keywords, in place. The zenith adds no new keywords."""
    for key, angle in zip(POINTING_KEYWORDS, azimuth_and_elevation(pointing), strict=True):
        if is_tilted(pointing) or key in header.extra_keywords:
            header.extra_keywords[key] = angle
