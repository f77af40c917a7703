"""What is expected of the unknowns before the data are seen, and how that is learned from them.

Each unknown is a row of taps. Rows that have one label share a mean, and each has a part of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d
from scipy.sparse import csr_array

from corrcal.terms.coupling.model import adjoint

_INERTIA = 1.0  # rows that vote for the present variance, so that it stays where the data say nothing


def _positive(matrices: np.ndarray) -> np.ndarray:
    """Return Hermitian matrices with the eigenvalues reversed that a rough estimate left negative."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.abs(values)[..., None, :] @ adjoint(vectors))


def _times(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.asarray((matrices @ rows[..., None])[..., 0])


class Prior:
    """`shared` is the (N_taps, N_taps) covariance of a label's mean, and `own` is that of a row about it."""

    def __init__(self, labels: np.ndarray, shared: np.ndarray, own: np.ndarray) -> None:
        self.labels = labels
        self.shared = shared
        self.own = own
        self._members = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        self._own_precision = np.linalg.inv(own)
        self._to_means = shared @ np.linalg.inv(np.bincount(labels)[:, None, None] * shared + own)

    def summed(self, rows: np.ndarray) -> np.ndarray:
        """Return the sum of the rows that have each label."""
        return np.reshape(self._members @ rows.reshape(len(rows), -1), (-1, *rows.shape[1:]))

    def means(self, rows: np.ndarray) -> np.ndarray:
        """Return the likeliest mean of each label."""
        return _times(self._to_means, self.summed(rows))

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        """Return the inverse of its covariance times these rows."""
        return _times(self._own_precision, rows - self.means(rows)[self.labels])


class Curvature(NamedTuple):
    """How well the data fix each row, as (N_rows, N_taps, N_taps). A change that keeps them redundant shows less."""

    alone: np.ndarray
    together: np.ndarray  # when all the rows of its label change alike


def _learned(prior: np.ndarray, rows: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """Return the variances that fitted rows suggest: their power over their degrees of freedom (MacKay 1992)."""
    variance = prior.diagonal()
    power = (np.abs(rows) ** 2).sum(axis=0) / variance
    freedom = np.maximum(1 - np.einsum("rpp->rp", posterior).real / variance, 0).sum(axis=0)
    # Neighbouring taps overlap, so each would otherwise starve the next.
    found, expected = (convolve1d(one, [1.0, 2.0, 1.0], mode="nearest") + _INERTIA for one in (power, freedom))
    return np.diag(variance * found / expected)


class Posterior:
    """A rough covariance of the rows, which ignores whatever ties one label to another."""

    def __init__(self, prior: Prior, curvature: Curvature) -> None:
        self._prior = prior
        self.of_rows = np.linalg.inv(_positive(curvature.alone) + np.linalg.inv(prior.own))
        self._of_means = np.linalg.inv(_positive(prior.summed(curvature.together)) + np.linalg.inv(prior.shared))

    def times(self, rows: np.ndarray) -> np.ndarray:
        """Return this covariance times some rows."""
        return _times(self.of_rows, rows) + _times(self._of_means, self._prior.summed(rows))[self._prior.labels]

    def covariance(self) -> np.ndarray:
        """Return the (N_rows, N_taps, N_taps) covariance of each row."""
        return np.asarray(self.of_rows + self._of_means[self._prior.labels])

    def learned(self, rows: np.ndarray) -> Prior:
        """Return the prior that these fitted rows suggest."""
        prior = self._prior
        means = prior.means(rows)
        own = _learned(prior.own, rows - means[prior.labels], self.of_rows)
        return Prior(prior.labels, _learned(prior.shared, means, self._of_means), own)
