"""The coupling and crosstalk of one feed in one sub-band, and how they are undone.

After the gains are divided out, a channel's matrix of visibilities is (I + X) V (I + X)† + U + S.
V is the sky with the part of the receivers' noise that they radiate, U is the rest of that noise, and S is crosstalk.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from corrcal.array.units import wavenumber
from corrcal.array.windows import quantile
from corrcal.records.matching import SAME_FREQUENCY, nearest

_FILLING_ROUNDS = 3  # each leaves about |X| of the error before it


def tones(offsets: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Return exp(2πi ν τ), with the channels on the first axis."""
    return np.exp(2j * np.pi * np.multiply.outer(offsets, delays))


def peaks(offsets: np.ndarray, delays: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N) sums of the tones at (N, N_taps) delays. The taps are spaced alike in every row."""
    if not len(delays):
        return np.zeros((len(offsets), 0), complex)
    return np.asarray(tones(offsets, delays[:, 0]) * (tones(offsets, delays[0] - delays[0, 0]) @ shares.T))


def paths(frequencies: np.ndarray, distances: np.ndarray, sign: float) -> np.ndarray:
    """Return the (N_freq, N_ant, N_ant) delay and spreading between dishes, relative to that of the nearest two."""
    apart = np.where(distances > 0, distances, np.inf)
    return np.asarray(np.exp(1j * sign * np.multiply.outer(wavenumber(frequencies), distances)) * apart.min() / apart)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def filled_autos(autos: np.ndarray) -> np.ndarray:
    """Return (..., N_ant) autocorrelations in which a missing one is the others' median, or else zero."""
    return np.nan_to_num(np.where(np.isnan(autos), quantile(autos)[..., None], autos))


def _means(matrices: np.ndarray, known: np.ndarray, separations: np.ndarray) -> np.ndarray:
    """Return, for each element, the mean of the known ones that have its separation, or zero if there are none."""
    members = csr_array((np.ones(separations.size, np.float32), (np.arange(separations.size), separations.ravel())))
    totals, counts = (values.reshape(-1, separations.size) @ members for values in (matrices * known, known))
    return np.reshape((totals / np.maximum(counts, 1))[:, separations.ravel()], matrices.shape)


def unmixed(matrices: np.ndarray, left: np.ndarray, right: np.ndarray, separations: np.ndarray) -> np.ndarray:
    """Return left · matrices · right†, where NaN marks a missing sample.

    A dead or flagged antenna still scatters. So its samples take the values that make the result redundant.
    """
    known = ~np.isnan(matrices)
    matrices = np.where(known, matrices, 0)
    has_gaps = (~known & known.any(axis=(-2, -1), keepdims=True)).any()
    result = matrices
    for _ in range(_FILLING_ROUNDS + 1 if has_gaps else 1):
        if has_gaps:
            matrices = matrices + ~known * (_means(result, known, separations) - result)
        result = left @ matrices @ adjoint(right)
    return result


@dataclass(frozen=True, eq=False)
class CouplingModel:
    """The solution of one feed and sub-band through one span. Phases are measured from the middle of the sub-band."""

    polarization: int
    antenna_numbers: np.ndarray
    frequencies: np.ndarray  # (N_freq,) of the sub-band
    span: np.ndarray  # the Julian dates of its first and last time
    distances: np.ndarray  # (N_ant, N_ant) metres
    separations: np.ndarray  # (N_ant, N_ant) a label that pairs share if the same vector joins them
    sign: float  # of late delays in these data
    lags: np.ndarray  # (N_lags,) seconds after the direct path
    responses: np.ndarray  # (N_ant, N_ant, N_lags) whose sum over the lags, times the path, is X
    uncoupled: np.ndarray  # (N_freq, N_ant) the diagonal U, in the units of the calibrated data
    absorbed: np.ndarray  # (N_freq, N_ant) the logarithm of the factor by which it corrected the gains of --smooth
    crosstalk_pairs: np.ndarray  # (N, 2) indices of antennas
    crosstalk_delays: np.ndarray  # (N, N_taps) seconds
    crosstalk: np.ndarray  # (N, N_taps) shares of the geometric mean of the pair's autocorrelations
    figures: np.ndarray  # the rms |X| of the nearest dishes, its error, and the share that it explains in unseen times
    spectra: np.ndarray  # (2, N_freq) the shortest baselines' power in delay, before and after, over its peak

    def _offsets(self, frequencies: np.ndarray) -> np.ndarray:
        return np.asarray(frequencies - self.frequencies.mean())

    def channels(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the index of each frequency in the sub-band, or -1."""
        return nearest(self.frequencies, frequencies, SAME_FREQUENCY * frequencies)

    def coupling(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the (N_freq, N_ant, N_ant) X, the share of the second antenna's voltage that reaches the first."""
        shapes = tones(self._offsets(frequencies), self.sign * self.lags)
        return np.tensordot(shapes, self.responses, (1, 2)) * paths(frequencies, self.distances, self.sign)

    def inverse(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the (N_freq, N_ant, N_ant) (I + X)⁻¹."""
        return np.linalg.inv(np.eye(len(self.distances)) + self.coupling(frequencies))

    def without_additions(self, frequencies: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Return (N_freq, N_ant, N_ant) data less U + S. A channel without any autocorrelation becomes NaN."""
        autos = filled_autos(np.einsum("faa->fa", matrices).real)
        first, second = self.crosstalk_pairs.T
        shares = peaks(self._offsets(frequencies), self.crosstalk_delays, self.crosstalk)
        added = np.zeros((len(frequencies), *self.distances.shape), complex)
        np.add.at(added.T, (second, first), (shares * np.sqrt(autos[:, first] * autos[:, second])).T)
        uncoupled = self.uncoupled[self.channels(frequencies)]
        added += adjoint(added) + uncoupled[:, None] * np.eye(len(self.distances))
        return np.where(autos.sum(axis=1)[:, None, None] > 0, matrices - added, np.nan)
