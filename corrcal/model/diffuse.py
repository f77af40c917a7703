"""How much power diffuse emission puts on each baseline, from a spectrum or from a map."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from corrcal.model.units import SPEED_OF_LIGHT, jansky_per_kelvin, wavenumber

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
        """Jy² on baselines of the given lengths: C(ℓ = 2π|u|) Ω_pp."""
        x, y, wanted = np.log(self.ell), np.log(self.power), np.log(wavenumber(frequency) * lengths)
        slope = min((y[-1] - y[-2]) / (x[-1] - x[-2]), 0.0)
        kelvin2 = np.exp(np.interp(wanted, x, y) + slope * np.maximum(wanted - x[-1], 0))
        scale = jansky_per_kelvin(frequency) * (frequency / self.frequency) ** TEMPERATURE_INDEX
        return kelvin2 * scale**2 * squared_beam_area


# The level is that of GSM2008 away from the Galactic plane: docs/method.md has the measurement.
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
        up = directions[:, 2] > 0
        index = self.index[up] if isinstance(self.index, np.ndarray) else self.index
        filled = None if self.filled is None else self.filled[up]
        return DiffuseMap(
            directions[up], self.temperature[up], self.frequency, self.nside, self.pixels[up], index, filled
        )

    def flux(self, frequency: float) -> np.ndarray:
        """Jy in each pixel."""
        scale = jansky_per_kelvin(frequency) * (frequency / self.frequency) ** self.index
        return self.temperature * (scale * np.pi / (3 * self.nside**2))

    def longest_baseline(self, frequency: float) -> float:
        """In metres. On longer ones the pixel grid aliases, with hundreds of times the sky's power."""
        return 0.42 * self.nside * SPEED_OF_LIGHT / frequency

    def variance(self, lengths: np.ndarray, frequency: float, beam: np.ndarray) -> np.ndarray:
        """Jy² on baselines of the given lengths: 4π times the spectrum of the map as weighted by `beam`.

        An all-sky spectrum would be that of the Galactic plane, wherever the telescope looks.
        """
        import healpy

        weighted = np.zeros(12 * self.nside**2)
        weighted[self.pixels] = self.flux(frequency) * beam * len(weighted) / (4 * np.pi)
        last = int(wavenumber(frequency) * self.longest_baseline(frequency))
        spectrum = 4 * np.pi * healpy.anafast(weighted, lmax=last, iter=0)
        profile = np.log(np.maximum(uniform_filter1d(spectrum, 5, mode="nearest"), 1e-30))
        ell = wavenumber(frequency) * lengths
        return np.exp(np.interp(ell, np.arange(last + 1), profile)) * np.maximum(ell / last, 1.0) ** _ANGULAR_INDEX
