"""How much power diffuse emission puts on each baseline, from a spectrum or from a map."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from corrcal.array.units import SPEED_OF_LIGHT, jansky_per_kelvin, wavenumber

TEMPERATURE_INDEX = -2.55  # T ∝ ν^index
_ANGULAR_INDEX = -2.4  # C ∝ ℓ^index, by default and beyond a map's resolution


@dataclass(frozen=True, eq=False)
class AngularSpectrum:
    """C_ℓ in K² sr at `frequency`. It is a power law between entries, and beyond the last."""

    ell: np.ndarray
    power: np.ndarray
    frequency: float
    is_default: bool = False  # then its level is only a first guess

    def variance(self, lengths: np.ndarray, frequency: float, squared_beam_area: float) -> np.ndarray:
        """Return the variance in Jy² on baselines of these (N,) `lengths` in metres, at `frequency` in Hz.

        It is C(ℓ = 2π|u|) times `squared_beam_area`, which is the integral of the squared power beam in steradians.
        """
        log_ell = np.log(self.ell)
        log_power = np.log(self.power)
        wanted = np.log(wavenumber(frequency) * lengths)
        slope = min((log_power[-1] - log_power[-2]) / (log_ell[-1] - log_ell[-2]), 0.0)
        kelvin2 = np.exp(np.interp(wanted, log_ell, log_power) + slope * np.maximum(wanted - log_ell[-1], 0))
        scale = jansky_per_kelvin(frequency) * (frequency / self.frequency) ** TEMPERATURE_INDEX
        return kelvin2 * scale**2 * squared_beam_area


# 0.05 K² sr × (ℓ/100)^−2.4 at 150 MHz, which is the level away from the Galactic plane. GSM2008, seen through a 14 m
# beam from HERA's site at sidereal times of 0 to 6 h, has 0.4 to 1.6 times this on baselines of 15 to 60 m.
DEFAULT_SPECTRUM = AngularSpectrum(
    np.array([1.0, 100.0]), 0.05 * np.array([0.01, 1.0]) ** _ANGULAR_INDEX, 150e6, is_default=True
)


@dataclass(frozen=True, eq=False)
class DiffuseMap:
    """A HEALPix map, each of whose pixels acts as a point source."""

    directions: np.ndarray  # (N_pix, 3) ICRS as read, east-north-up once moved by `at`
    temperature: np.ndarray  # K at `frequency`
    frequency: float
    nside: int
    pixels: np.ndarray  # RING numbers
    index: np.ndarray | float = TEMPERATURE_INDEX  # of the temperature, for all pixels or for each
    filled: np.ndarray | None = None  # the pixels that the file lacks, which hold its median

    def at(self, directions: np.ndarray) -> "DiffuseMap":
        """Return the pixels above the horizon, given the (N_pix, 3) east-north-up directions of all."""
        up = directions[:, 2] > 0
        index = self.index[up] if isinstance(self.index, np.ndarray) else self.index
        filled = None if self.filled is None else self.filled[up]
        return DiffuseMap(
            directions[up], self.temperature[up], self.frequency, self.nside, self.pixels[up], index, filled
        )

    def flux(self, frequency: float) -> np.ndarray:
        """Return each pixel's flux density in Jy, at `frequency` in Hz."""
        scale = jansky_per_kelvin(frequency) * (frequency / self.frequency) ** self.index
        return self.temperature * (scale * np.pi / (3 * self.nside**2))

    def longest_baseline(self, frequency: float) -> float:
        """Return the length in metres of the longest baseline that the map can serve.

        On longer ones the pixel grid aliases, with hundreds of times the sky's power.
        """
        return 0.42 * self.nside * SPEED_OF_LIGHT / frequency

    def variance(self, lengths: np.ndarray, frequency: float, beam: np.ndarray) -> np.ndarray:
        """Return the variance in Jy² on baselines of these (N,) `lengths` in metres, given the (N_pix,) power `beam`.

        It is 4π times the angular spectrum of the map as the beam weights it. An all-sky spectrum would be that of the
        Galactic plane, wherever the telescope looks. Beyond the longest baseline it is extended as a power law.
        """
        import healpy

        weighted = np.zeros(12 * self.nside**2)
        weighted[self.pixels] = self.flux(frequency) * beam * len(weighted) / (4 * np.pi)
        last = int(wavenumber(frequency) * self.longest_baseline(frequency))
        spectrum = 4 * np.pi * healpy.anafast(weighted, lmax=last, iter=0)
        profile = np.log(np.maximum(uniform_filter1d(spectrum, 5, mode="nearest"), 1e-30))
        ell = wavenumber(frequency) * lengths
        return np.exp(np.interp(ell, np.arange(last + 1), profile)) * np.maximum(ell / last, 1.0) ** _ANGULAR_INDEX
