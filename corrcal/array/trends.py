"""The one fit of a smooth trend across a band."""

import numpy as np


def legendre(places: np.ndarray, count: int) -> np.ndarray:
    """Return the first Legendre polynomials as (count, N_freq) rows, or as many as there are `places` in −1 to 1."""
    return np.polynomial.legendre.legvander(places, min(count, len(places)) - 1).T


def trend(
    basis: np.ndarray, values: np.ndarray, root_weight: np.ndarray | float = 1.0, rtol: float = 1e-13
) -> np.ndarray:
    """Return the weighted fit of (K, N_freq) shapes to each row of (..., N_freq) values, in which NaN marks a gap.

    A combination of shapes is left out if the data fix it under `rtol` times as well as the best.
    """
    known = ~np.isnan(values)
    roots = np.where(known, root_weight, 0)
    terms = np.linalg.pinv(basis.T * roots[..., None], rtol=rtol) @ (np.where(known, values, 0) * roots)[..., None]
    return np.asarray(terms[..., 0] @ basis)
