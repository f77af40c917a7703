"""One feed's power beam, shared by all antennas."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from corrcal.array.units import wavenumber
from corrcal.sky.airy import airy_power

_NAMES = {-5: "xx", -6: "yy", -7: "xy", -8: "yx", -1: "rr", -2: "ll", 1: "pI"}


@dataclass(frozen=True, eq=False)
class Beam:
    """An Airy disc's diameter, a pyuvdata `AnalyticBeam` or a peak-normalised power `UVBeam`.

    The plain diameter spares workers the seconds that pyuvdata takes to import.
    """

    source: Any
    polarization: int = -5
    sign: int = 1  # of a cross-hand, which is −1 if one of the beam's feeds points the opposite way to the data's

    @property
    def diameter(self) -> float | None:
        return self.source if isinstance(self.source, float) else getattr(self.source, "diameter", None)

    def __str__(self) -> str:
        if isinstance(self.source, float):
            return f"Airy disc of {self.source:g} m"
        return type(self.source).__name__ + (f" of {self.diameter:g} m" if self.diameter else "")

    def power(self, directions: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return one feed's (N_freq, N) power towards (N, 3) east-north-up unit vectors, at frequencies in hertz."""
        return np.maximum(self.response(directions, frequencies).real, 0.0)

    def response(self, directions: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return the same for any product. That of a cross-hand is complex. It is zero below the horizon."""
        east, north, up = directions.T
        if not len(up):
            return np.zeros((len(frequencies), 0))
        if isinstance(self.source, float):
            return airy_power(self.source, wavenumber(frequencies), np.sqrt(east**2 + north**2)) * (up > 0)
        from pyuvdata import UVBeam

        where = {
            "az_array": np.arctan2(north, east) % (2 * np.pi),
            "za_array": np.arccos(np.clip(up, 0, 1)),
            "freq_array": np.asarray(frequencies, float),
        }
        if isinstance(self.source, UVBeam):
            # A cubic needs four frequencies.
            kind = "cubic" if self.source.Nfreqs > 3 else "linear"
            values = self.source.interp(
                **where,
                polarizations=[_NAMES[self.polarization]],
                freq_interp_kind=kind,
                return_basis_vector=False,
                check_azza_domain=False,
                run_check=False,
            )[0][0, 0]
        else:
            values = self.source.power_eval(**where)[0, list(self.source.polarization_array).index(self.polarization)]
        return np.asarray(self.sign * values * (up > 0))


@cache
def hemisphere(n_zenith: int = 160, n_azimuth: int = 16) -> tuple[np.ndarray, np.ndarray]:
    """Directions (N, 3) and solid angles for integrating over the sky, crowded where narrow beams are."""
    nodes, weights = np.polynomial.legendre.leggauss(n_zenith)
    t = (nodes + 1) / 2
    zenith_angle, azimuth = np.meshgrid(np.pi / 2 * t**2, (np.arange(n_azimuth) + 0.5) * 2 * np.pi / n_azimuth)
    area = np.sin(zenith_angle) * np.pi / 2 * t * weights * 2 * np.pi / n_azimuth
    sine = np.sin(zenith_angle)
    directions = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(zenith_angle)], axis=-1)
    return directions.reshape(-1, 3), area.ravel()
