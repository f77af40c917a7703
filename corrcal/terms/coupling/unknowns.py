"""The unknowns of the fit, and the sky that they make of the data."""

from typing import NamedTuple

import numpy as np

from corrcal.terms.coupling.model import unmixed

USUALLY_UNCOUPLED = 0.3  # of an autocorrelation: the receivers' noise that they do not radiate


class Unknowns(NamedTuple):
    """Rows of taps, or something for each of those three sets."""

    coupling: np.ndarray  # for each pair of antennas, above the diagonal
    gains: np.ndarray  # for each antenna
    uncoupled: np.ndarray  # for each antenna, and real


class Shapes(NamedTuple):
    """What the taps multiply."""

    paths: np.ndarray  # (N_freq, N_ant, N_ant)
    taps: Unknowns  # each (N_freq, N_taps)
    slow: np.ndarray  # (N_freq, N) orthonormal changes of the flux scale, which only the known sky can fix
    alive: np.ndarray  # (N_ant,) a unit vector, which is alike on the antennas that have data and zero on the others
    steady: np.ndarray  # (N_freq, N_ant) the autocorrelations' steady part
    autos: np.ndarray  # its smooth trend
    distances: np.ndarray
    separations: np.ndarray

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.distances), 1)

    def coupling(self, rows: np.ndarray) -> np.ndarray:
        matrices = np.zeros(self.paths.shape, np.complex64)
        first, second = self.pairs
        matrices[:, first, second] = self.taps.coupling @ rows.T
        return (matrices + matrices.swapaxes(1, 2)) * self.paths

    def at_the_same_scale(self, logs: np.ndarray) -> np.ndarray:
        """Return (N_freq, N_ant) log gains less the slow part of the live antennas' mean."""
        return np.asarray(logs - np.outer(self.slow @ (self.slow.T @ logs @ self.alive), self.alive))

    def gains(self, rows: np.ndarray) -> np.ndarray:
        return self.at_the_same_scale(self.taps.gains @ rows.T)

    def uncoupled(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self.taps.uncoupled @ rows.real.T * self.autos)

    def whole_uncoupled(self, unknowns: Unknowns) -> np.ndarray:
        """Return the (N_freq, N_ant) noise that does not couple. What does is smooth, so it has all the ripples."""
        ripples = self.steady * np.exp(-2 * self.gains(unknowns.gains).real) - (1 - USUALLY_UNCOUPLED) * self.autos
        return np.asarray(ripples + self.uncoupled(unknowns.uncoupled))

    def decoupled(self, matrices: np.ndarray, unknowns: Unknowns) -> np.ndarray:
        """Return the sky of (N_freq, N_times, N_ant, N_ant) data, in which NaN marks a flag."""
        identity = np.eye(len(self.distances))
        factors = np.exp(-self.gains(unknowns.gains))[:, None]
        corrected = matrices * (factors[..., None] * factors[..., None, :].conj()).astype(np.complex64)
        corrected -= (self.whole_uncoupled(unknowns)[:, None, None] * identity).astype(np.float32)
        inverse = np.linalg.inv(identity + self.coupling(unknowns.coupling))[:, None].astype(np.complex64)
        return unmixed(corrected, inverse, inverse, self.separations)
