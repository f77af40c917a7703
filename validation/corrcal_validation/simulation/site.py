"""Where and when the simulations observe. Coordinates go through astropy, independently of the calibrator."""

from functools import cache
from typing import Any

import numpy as np

from corrcal.io.offline import offline

TIME = 2459853.49685  # Julian date: LST 2h at HERA, at night, and inside astropy's bundled tables


@cache
def location() -> Any:
    from astropy.coordinates import EarthLocation

    return EarthLocation.from_geodetic(21.42830383, -30.72152612, 1051.69)


def _frame(time: float) -> Any:
    from astropy.coordinates import AltAz
    from astropy.time import Time

    return AltAz(obstime=Time(time, format="jd"), location=location())


def to_icrs(directions: np.ndarray, time: float = TIME) -> np.ndarray:
    """ICRS unit vectors of east-north-up ones."""
    from astropy.coordinates import SkyCoord

    east, north, up = directions.T
    with offline():
        seen = SkyCoord(np.arctan2(east, north), np.arcsin(up.clip(-1, 1)), unit="rad", frame=_frame(time))
        return np.array(seen.icrs.cartesian.xyz.value.T)


def to_local(icrs: np.ndarray, time: float = TIME) -> np.ndarray:
    """East-north-up unit vectors of ICRS ones."""
    from astropy.coordinates import SkyCoord

    with offline():
        north, east, up = SkyCoord(*angles(icrs), unit="rad").transform_to(_frame(time)).cartesian.xyz.value
    return np.stack([east, north, up], axis=1)


def angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes and latitudes in radians."""
    return np.arctan2(vectors[:, 1], vectors[:, 0]) % (2 * np.pi), np.arcsin(vectors[:, 2].clip(-1, 1))
