"""Finding the phase slopes across the array by matching group averages with the known sky.

The zero-mean likelihood cannot do this: it has many minima, and cannot tell a source from its negative.
On a lattice the slopes are two angles θ, and a group at lattice step n turns by exp(i n·θ), so one Fourier
transform tries them all.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from corrcal.array.delays import DelayFitter, ramps

_REACH = 10  # lattice steps searched on a grid; longer baselines only refine the peak
_WINDOW = 8e6  # Hz over which neighbouring channels vote
_VOTE = 25.0  # the most log-likelihood that their vote can outweigh


def _surfaces(products: np.ndarray, steps: np.ndarray, size: int) -> np.ndarray:
    """Return Re Σ products · exp(i n·θ) on a grid of the two angles θ, with the shape (N_freq, size²)."""
    grid = np.zeros((products.shape[1], size, size // 2 + 1), np.complex64)
    for sign, values in ((1, products), (-1, products.conj())):
        half = sign * steps[:, 1] >= 0
        grid[:, sign * steps[half, 0], sign * steps[half, 1]] += values[half].T / 2
    return fft.irfft2(grid, (size, size), norm="forward", overwrite_x=True).reshape(len(grid), -1)


def search(vis: np.ndarray, expected: np.ndarray, steps: np.ndarray, delays: DelayFitter) -> np.ndarray:
    """Return the (2, N_freq) angles θ in radians that best turn the group averages `vis` onto the known sky.

    `vis` and `expected` are (N_groups, N_freq). The latter is the known sky over the variance of their difference.
    `steps` holds each group's (N_groups, 2) integer place on the lattice.
    """
    products = 2 * vis * expected.conj()
    reach = np.abs(steps).max(axis=1)
    near = reach <= _REACH
    size = fft.next_fast_len(6 * int(reach[near].max()) + 2, real=True)

    def peaks(surfaces: np.ndarray) -> np.ndarray:
        return np.array(np.divmod(surfaces.argmax(axis=1), size)) * (2 * np.pi / size)

    unvoted = _surfaces(products[near], steps[near], size)
    angles = peaks(unvoted)
    heights = unvoted.max(axis=1)

    # Where delays describe the peaks, neighbouring channels can overrule one that found a false peak.
    trends = ramps(delays, np.exp(1j * angles) * (heights > 0))
    if not np.isnan(trends).any():
        level = products[near] * np.exp(1j * (steps[near] @ trends))
        width = max(9, int(_WINDOW / delays.offsets.max() * len(unvoted)) | 1)
        votes = _surfaces(uniform_filter1d(level, width, axis=1, mode="constant") * width, steps[near], size)
        votes = np.maximum(votes - votes.max(axis=1, keepdims=True), -_VOTE)
        angles = peaks(_surfaces(level, steps[near], size) + votes) + trends

    for limit in (_REACH, _REACH, 3 * _REACH, np.inf, np.inf):
        n = steps[reach <= limit].astype(float)
        terms = (products[reach <= limit] * np.exp(1j * n @ angles)).T
        outer = (n[:, :, None] * n[:, None, :]).reshape(-1, 4)
        # Newton's step, with a share of the largest possible curvature to keep it positive and short.
        curvature = (np.maximum(0.9 * terms.real + 0.1 * np.abs(terms), 0.05 * np.abs(terms)) @ outer).reshape(-1, 2, 2)
        angles = angles - np.linalg.solve(curvature + 1e-9 * np.eye(2), (terms.imag @ n)[..., None])[..., 0].T
    return angles
