"""Weighted least squares across a band in which any sample may be missing, and learning a spectrum from such samples.

A row r with the covariance C costs r†Qr, where the precision Q is the inverse of C on the channels that the row has.
So a missing sample has no weight, and needs no value.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from corrcal.array.windows import quantile
from corrcal.terms.smooth.grid import Grid, even

_MOST_ROWS = 128  # from which a spectrum is learned, to about a tenth
_ROUNDING = 1e-14  # of a covariance's trace is added to its diagonal, so that it stays positive definite


def zeroed(values: np.ndarray) -> np.ndarray:
    """Return the values with zero for NaN. numpy's `nan_to_num` would keep the other part of a complex number."""
    return np.where(np.isnan(values), 0, values)


def inverse(covariance: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """Return the precision of the `known` channels, with zeros in the rows and columns of the others."""
    if known is not None and not known.all():
        precision = np.zeros_like(covariance)
        if known.any():
            precision[np.ix_(known, known)] = inverse(covariance[np.ix_(known, known)])
        return precision
    factorise, invert = get_lapack_funcs(("potrf", "potri"), (covariance,))
    diagonal = covariance.diagonal().real
    padded = np.array(covariance, order="F")
    np.fill_diagonal(padded, diagonal + _ROUNDING * len(diagonal) * np.median(diagonal))
    factor, failed = factorise(padded, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a covariance across the band is not positive definite")
    lower = invert(factor, lower=True, overwrite_c=True)[0]
    precision = np.conjugate(lower.T)
    precision += lower
    np.fill_diagonal(precision, lower.diagonal())
    return np.asarray(precision)


def with_diagonal(covariance: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """Return the covariance with each channel's own variance added."""
    total = covariance.copy()
    np.fill_diagonal(total, total.diagonal() + variance)
    return total


def times_hermitian(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply each row by a Hermitian matrix. numpy would first turn a real one into a complex one."""
    if np.iscomplexobj(rows) and not np.iscomplexobj(matrix):
        parts = np.array([rows.real, rows.imag]).reshape(-1, len(matrix)) @ matrix
        products = np.empty(rows.shape, complex)
        products.real, products.imag = parts.reshape(2, *rows.shape)
        return products
    return np.asarray(rows @ matrix.T)


_Block = tuple[tuple[np.ndarray, ...], np.ndarray]  # an index of some rows' channels, and a matrix on those channels


def _inverse_blocks(matrix: np.ndarray, marks: np.ndarray) -> list[_Block]:
    """Invert the matrix on the channels that each row marks, once for all the rows that mark the same ones."""
    rows_by_pattern: dict[bytes, list[int]] = {}
    for row, of_row in enumerate(marks):
        rows_by_pattern.setdefault(of_row.tobytes(), []).append(row)
    blocks = []
    for rows in rows_by_pattern.values():
        channels = np.flatnonzero(marks[rows[0]])
        blocks.append((np.ix_(np.array(rows), channels), inverse(matrix[np.ix_(channels, channels)]).T))
    return blocks


def _times_blocks(rows: np.ndarray, blocks: list[_Block]) -> np.ndarray:
    products = np.zeros_like(rows)
    for where, block in blocks:
        products[where] = rows[where] @ block
    return products


class Covariance(NamedTuple):
    """A covariance across the band, with its inverse on the channels that any row has."""

    matrix: np.ndarray
    precision: np.ndarray

    @classmethod
    def on(cls, matrix: np.ndarray, channels: np.ndarray) -> "Covariance":
        """Invert the matrix on the channels that are marked."""
        return cls(matrix, inverse(matrix, channels))


class Weights:
    """The precisions of rows that share a covariance, but may lack different channels. `known` is (N_rows, N_freq).

    Leaving channels out of a precision subtracts its Schur complement. For a row that lacks most channels that
    difference would lose all its digits, so such a row gets an inverse of its own, which is also the smaller one.
    """

    def __init__(self, covariance: Covariance, known: np.ndarray, dtype: type = np.float64) -> None:
        """The products with a real covariance's inverse have the precision `dtype`."""
        precision = covariance.precision
        self.precision = precision if np.iscomplexobj(precision) else precision.astype(dtype, copy=False)
        self.known = known
        gaps = ~known & (precision.diagonal() != 0) & known.any(axis=1, keepdims=True)
        is_sparse = gaps.sum(axis=1) > known.sum(axis=1)
        self._with_gaps = np.flatnonzero(gaps.any(axis=1) & ~is_sparse)
        self._sparse = np.flatnonzero(is_sparse)
        self._of_gaps = _inverse_blocks(precision, gaps[self._with_gaps])
        self._of_sparse = _inverse_blocks(covariance.matrix, known[self._sparse])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return Qr for each row."""
        weighted = times_hermitian(np.where(self.known, rows, 0), self.precision)
        if self._of_gaps:
            weighted[self._with_gaps] -= times_hermitian(
                _times_blocks(weighted[self._with_gaps], self._of_gaps), self.precision
            )
        if self._of_sparse:
            weighted[self._sparse] = _times_blocks(rows[self._sparse].astype(weighted.dtype), self._of_sparse)
        weighted *= self.known
        return weighted

    def power(self, grid: Grid, weighted: np.ndarray) -> np.ndarray:
        """Return each row's power at each delay over what its covariance leads one to expect, from its Qr."""
        share = self.known.sum(axis=1, keepdims=True) / max(np.count_nonzero(self.precision.diagonal()), 1)
        return np.abs(grid.transform(weighted)) ** 2 / (grid.sensitivity(self.precision) * np.maximum(share, 1e-9))


def typical_power(ratios: np.ndarray) -> np.ndarray:
    """Return the mean of (N_rows, N_delays) powers, without the few that a reflection or a fault makes large."""
    limit = 6 * quantile(ratios.T)  # noise passes this once in 60 times
    return np.asarray(np.minimum(ratios, limit).mean(axis=0))


def learned_spectrum(grid: Grid, rows: np.ndarray, known: np.ndarray, variance: np.ndarray, steps: int) -> np.ndarray:
    """Return the even spectrum that makes these rows most likely, beside each channel's own `variance`.

    It starts from their periodogram. Each step multiplies it by the ratio of the power that the weighted rows show to
    the power that they should show. That ratio is 1 at the likelihood's maximum, whatever gaps the rows have.
    """
    rows, known = (values[:: 1 + len(rows) // _MOST_ROWS] for values in (rows, known))
    power = even(grid.smoothed(grid.periodogram(np.where(known, rows, 0)).mean(axis=0))) + 1e-6
    for _ in range(steps):
        covariance = with_diagonal(grid.covariance(power, real=True), variance)
        weights = Weights(Covariance.on(covariance, known.max(axis=0)), known)
        power = power * even(grid.smoothed(weights.power(grid, weights(rows)).mean(axis=0))) + 1e-6
    return power
