"""Where things on the sky appear from the telescope."""

import erfa
import numpy as np

from corrcal.array.pointing import ZENITH, dish_frame

_TT_MINUS_UTC = 69.0 / 86400  # days; a minute's error here moves a source by a ten-thousandth of an arcsecond
_UT1_RANGE = 2 * np.pi * 2 / 86400  # two seconds of time, in radians


class Horizon:
    """The dishes' frame at one place and time, with precession, nutation and aberration. Untilted, it is east-north-up.

    It needs no Earth-orientation tables, and so no network. Without them the sidereal time is uncertain
    by 14″; a file's own `lst` is used instead where it agrees to within that kind of error.
    """

    def __init__(
        self, time: float, longitude: float, latitude: float, lst: float | None = None, pointing: np.ndarray = ZENITH
    ) -> None:
        """`time` is a UTC Julian date; angles are in radians."""
        self.time = time
        self._astrometry, origins = erfa.apci13(time, _TT_MINUS_UTC)
        self.lst = float((erfa.era00(time, 0.0) - origins + longitude) % (2 * np.pi))
        if lst is not None and abs(np.angle(np.exp(1j * (lst - self.lst)))) < _UT1_RANGE:
            self.lst = float(lst)
        tilt = dish_frame(pointing)
        self.zenith = tilt[:, 2]
        self.pole = tilt @ [0.0, np.cos(latitude), np.sin(latitude)]
        angle = self.lst + origins
        east = np.array([-np.sin(angle), np.cos(angle), 0.0])
        up = np.array([np.cos(latitude) * np.cos(angle), np.cos(latitude) * np.sin(angle), np.sin(latitude)])
        self._rotation = tilt @ np.array([east, np.cross(up, east), up]) @ self._astrometry["bpn"]

    def directions(self, icrs: np.ndarray) -> np.ndarray:
        """Return the unit vectors in this frame of (N, 3) ICRS unit vectors."""
        a = self._astrometry
        return erfa.ab(icrs, a["v"], a["em"], a["bm1"]) @ self._rotation.T

    def visible(self, icrs: np.ndarray) -> np.ndarray:
        """Return the same as `directions`, with all that the ground hides put directly behind the dish."""
        directions = self.directions(icrs)
        directions[directions @ self.zenith <= 0] = -ZENITH
        return directions

    @property
    def sun(self) -> np.ndarray:
        """The unit vector towards the Sun, in this frame."""
        return self.directions(-self._astrometry["eh"])

    def sun_altitude(self) -> float:
        """Return the Sun's angle above the true horizon, in radians."""
        return float(np.arcsin(self.sun @ self.zenith))
