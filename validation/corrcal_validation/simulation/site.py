"""Where and when the simulations observe. Coordinates go through astropy, independently of the calibrator."""

from functools import cache
from typing import Any

import numpy as np

from corrcal.io.offline import offline
from corrcal_validation.simulation.description import HERA_LATITUDE, HERA_LONGITUDE, ObservationSettings

TIME = 2459853.49685  # Julian date: LST 2h at HERA, at night, and inside astropy's bundled tables
SIDEREAL_DAY = 0.99726957  # days
_NIGHTS_FORWARD = 50


@cache
def location(longitude: float = HERA_LONGITUDE, latitude: float = HERA_LATITUDE) -> Any:
    """Return a site as an astropy EarthLocation, from degrees. The default is HERA's."""
    from astropy.coordinates import EarthLocation

    return EarthLocation.from_geodetic(longitude, latitude, 1051.69)


def location_of(settings: ObservationSettings) -> Any:
    return location(settings.longitude_deg, settings.latitude_deg)


def times_of(settings: ObservationSettings, night: int = 0) -> np.ndarray:
    """Return one night's Julian dates. Night 0 is on the date on which it starts near its `solar_hour`.

    The next nights follow it by whole sidereal days. Those past the first fifty go back from it instead, which keeps
    the Sun below the horizon for twice as many.
    """
    from astropy.time import Time

    day = TIME + round((settings.lst_hours - settings.solar_hour - 2) % 24 / 24 * 365.25)
    with offline():
        lst = Time(day, format="jd", location=location_of(settings)).sidereal_time("apparent").hour
    first = day + ((settings.lst_hours - lst + 12) % 24 - 12) / 24 * SIDEREAL_DAY
    days = night if night < _NIGHTS_FORWARD else _NIGHTS_FORWARD - 1 - night
    return np.asarray(first + days * SIDEREAL_DAY + np.arange(settings.times) * settings.cadence_s / 86400)


def frequencies_of(settings: ObservationSettings) -> np.ndarray:
    """Return the (N_freq,) centres of the channels in hertz."""
    return 1e6 * settings.frequency_mhz + settings.channel_width * np.arange(settings.channels)


def _frame(time: float | np.ndarray, place: Any) -> Any:
    from astropy.coordinates import AltAz
    from astropy.time import Time

    return AltAz(obstime=Time(time, format="jd"), location=location() if place is None else place)


def to_icrs(directions: np.ndarray, time: float = TIME, place: Any = None) -> np.ndarray:
    """Return (N, 3) east-north-up unit vectors in ICRS, at a Julian date. The default place is HERA's."""
    from astropy.coordinates import SkyCoord

    east, north, up = directions.T
    with offline():
        seen = SkyCoord(np.arctan2(east, north), np.arcsin(up.clip(-1, 1)), unit="rad", frame=_frame(time, place))
        return np.array(seen.icrs.cartesian.xyz.value.T)


def to_local(icrs: np.ndarray, time: float = TIME, place: Any = None) -> np.ndarray:
    """Return (N, 3) ICRS unit vectors as east, north and up, at a Julian date. The default place is HERA's."""
    from astropy.coordinates import SkyCoord

    with offline():
        north, east, up = SkyCoord(*angles(icrs), unit="rad").transform_to(_frame(time, place)).cartesian.xyz.value
    return np.stack([east, north, up], axis=1)


def celestial_pole(time: float = TIME, place: Any = None) -> np.ndarray:
    """Return the east-north-up unit vector of the ICRS's north pole."""
    return np.asarray(to_local(np.array([[0.0, 0.0, 1.0]]), time, place)[0])


def angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and latitudes in radians of (N, 3) unit vectors."""
    return np.arctan2(vectors[:, 1], vectors[:, 0]) % (2 * np.pi), np.arcsin(vectors[:, 2].clip(-1, 1))


def tilted(directions: np.ndarray, degrees: float) -> np.ndarray:
    """Return east-north-up vectors turned about the east, so that the zenith moves `degrees` to the north."""
    cosine = np.cos(np.radians(degrees))
    sine = np.sin(np.radians(degrees))
    return directions @ np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]]) if degrees else directions


def sun(time: float | np.ndarray, place: Any) -> np.ndarray:
    """Return the Sun's unit vector at one or more Julian dates. The first axis is east, north and up."""
    from astropy.coordinates import get_sun

    with offline():
        frame = _frame(time, place)
        north, east, up = get_sun(frame.obstime).transform_to(frame).cartesian.xyz.value
    return np.array([east, north, up]) / np.linalg.norm([east, north, up], axis=0)
