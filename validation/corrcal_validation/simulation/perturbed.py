"""One channel's visibilities as a series in the antennas' errors.

Nothing here uses the calibrator's fringes or beams, so a slip in those cannot cancel.
"""

from itertools import count
from math import factorial

import numpy as np
from scipy.special import j1

from corrcal.array.groups import Groups
from corrcal.array.units import wavenumber

_SOURCES_AT_ONCE = 1 << 22  # over the number of groups


def airy_power(directions: np.ndarray, diameter: float, frequency: float) -> np.ndarray:
    x = np.maximum(wavenumber(frequency) * diameter / 2 * np.hypot(directions[:, 0], directions[:, 1]), 1e-12)
    return (2 * j1(x) / x) ** 2 * (directions[:, 2] > 0)


def _blocks(n_sources: int, n_rows: int) -> list[slice]:
    step = max(_SOURCES_AT_ONCE // n_rows, 1)
    return [slice(first, first + step) for first in range(0, n_sources, step)]


class PerturbedArray:
    """Visibilities of one sky for many small horizontal shifts of the antennas.

    A Taylor series about each group's mean baseline takes one pass over the sky, where matvis would take
    one for every set of positions. Its order is set so that the remainder is under `accuracy` of the flux.
    """

    def __init__(
        self,
        groups: Groups,
        directions: np.ndarray,
        flux: np.ndarray,
        diameter: float,
        frequency: float,
        reach: float,
        accuracy: float = 1e-10,
    ) -> None:
        """`reach` is the most, in metres, by which a baseline will be shifted."""
        self._groups = groups
        self._wavenumber = wavenumber(frequency)
        self._reach = reach + np.abs(groups.offsets[:, :2]).max()
        apparent = 0.5 * flux * airy_power(directions, diameter, frequency)
        phase = self._wavenumber * self._reach * np.hypot(directions[:, 0], directions[:, 1])
        if phase.max() > 15 or np.abs(groups.offsets[:, 2]).max() > 1e-9:
            raise ValueError("the shifts are too large, or the array too uneven, for a series")
        self._order = next(
            n for n in count() if apparent @ phase ** (n + 1) / factorial(n + 1) < accuracy * apparent.sum()
        )
        self._moments = sum(
            np.exp(1j * (self._wavenumber * groups.vectors @ directions[block].T))
            @ (self._powers(directions[block]) * apparent[block]).T
            for block in _blocks(len(flux), len(groups.sizes) + (self._order + 1) ** 2)
        ) * np.array([1j ** (i + j) / (factorial(i) * factorial(j)) for i, j in self._terms()])

    def _terms(self) -> list[tuple[int, int]]:
        return [(i, j) for i in range(self._order + 1) for j in range(self._order + 1 - i)]

    def _powers(self, points: np.ndarray) -> np.ndarray:
        east, north = (np.vander(points[:, axis], self._order + 1, increasing=True).T.copy() for axis in (0, 1))
        return np.array([east[i] * north[j] for i, j in self._terms()])

    def visibilities(self, positions: np.ndarray) -> np.ndarray:
        """(N_bl,) in the groups' order."""
        groups = self._groups
        shifts = positions[groups.ant2] - positions[groups.ant1] - groups.vectors[groups.index]
        if np.linalg.norm(shifts, axis=1).max() > self._reach * (1 + 1e-9):
            raise ValueError("the antennas moved further than the series was built for")
        return np.einsum("tk,kt->k", self._powers(self._wavenumber * shifts), self._moments[groups.index])
