"""Catalogued point sources, and the power of those too faint to be catalogued."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from corrcal.sky.beam import Beam

DEFAULT_SPECTRAL_INDEX = -0.8
COUNTS_FREQUENCY = 154e6
_COUNTS = (3.52, 0.307, -0.388, -0.0404, 0.0351, 0.00600)


@dataclass(frozen=True, eq=False)
class Catalog:
    """Sources with power-law spectra of Stokes I."""

    directions: np.ndarray  # (N, 3) unit vectors: ICRS as read, east-north-up once moved by `at`
    flux: np.ndarray  # Jy at `frequency`
    frequency: np.ndarray
    spectral_index: np.ndarray

    def __len__(self) -> int:
        return len(self.flux)

    def __getitem__(self, rows: np.ndarray | slice) -> "Catalog":
        return Catalog(self.directions[rows], self.flux[rows], self.frequency[rows], self.spectral_index[rows])

    def at(self, directions: np.ndarray) -> "Catalog":
        """Return the sources above the horizon, given the (N, 3) east-north-up directions of all."""
        return Catalog(directions, self.flux, self.frequency, self.spectral_index)[directions[:, 2] > 0]

    def spectra(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the (N_freq, N) flux densities in Jy, at frequencies in Hz."""
        return self.flux * np.exp(self.spectral_index * (np.log(frequencies)[:, None] - np.log(self.frequency)))

    def apparent(self, beam: Beam, frequencies: np.ndarray) -> np.ndarray:
        """Return the (N_freq, N) flux densities times the power beam. The directions must be in the dishes' frame."""
        return self.spectra(frequencies) * beam.power(self.directions, frequencies)


EMPTY_CATALOG = Catalog(np.zeros((0, 3)), np.zeros(0), np.zeros(0), np.zeros(0))


def source_counts(flux: np.ndarray) -> np.ndarray:
    """Return dN/dS per Jy and steradian at 154 MHz, from the fit of Franzen et al. (2019). It fails above 100 Jy."""
    return 10 ** np.polynomial.polynomial.polyval(np.log10(flux), _COUNTS) * flux**-2.5


@cache
def _cumulative_counts() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    edges = np.geomspace(1e-3, 100, 501)
    flux = np.sqrt(edges[1:] * edges[:-1])
    number = source_counts(flux) * np.diff(edges)
    return flux, np.cumsum(number[::-1])[::-1], np.cumsum(number * flux**2)


def uncatalogued_power(limit: float, beam_area: float, frequencies: np.ndarray) -> np.ndarray:
    """Return the (N_freq,) flat angular power, in Jy²/sr, of the sources fainter than `limit` Jy at 154 MHz.

    Sources so bright that a typical field of `beam_area` steradians holds none are never counted.
    """
    flux, brighter, power = _cumulative_counts()
    typical = np.interp(-1 / beam_area, -brighter, flux)
    level = np.interp(min(limit, typical), flux, power, left=0.0)
    return level * (frequencies / COUNTS_FREQUENCY) ** (2 * DEFAULT_SPECTRAL_INDEX)
