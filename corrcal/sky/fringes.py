"""Visibilities of point sources: the one place that holds the sign of the fringe.

A source in direction s adds exp(+i κ b·s) to baseline b = x₂ − x₁, as in pyuvdata's files. The model is
phased to the beam's centre ẑ, so it holds exp(+i κ b·(s − ẑ)). The rest, exp(i κ (z₂ − z₁)), is a phase of
each antenna, which `height_phases` puts back into the gains.
"""

from collections.abc import Callable

import numpy as np

from corrcal.array.pointing import ZENITH
from corrcal.array.units import SPEED_OF_LIGHT, wavenumber
from corrcal.core.kernels.algebra import phasor
from corrcal.core.kernels.jit import kernel

_BLOCK = 512  # sources whose phasors stay in cache together


@kernel
def _fringes(uvw: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    for r in range(len(uvw)):
        u, v, w = uvw[r, 0], uvw[r, 1], uvw[r, 2]
        for j in range(offsets.shape[1]):
            out[r, j] = complex(*phasor(u * offsets[0, j] + v * offsets[1, j] + w * offsets[2, j]))


@kernel
def _weighted_sums(uvw: np.ndarray, offsets: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    cosine, sine = np.empty(_BLOCK), np.empty(_BLOCK)
    for first in range(0, offsets.shape[1], _BLOCK):
        east, north, up = offsets[0, first:], offsets[1, first:], offsets[2, first:]
        count = min(_BLOCK, len(east))
        for r in range(len(uvw)):
            u, v, w = uvw[r, 0], uvw[r, 1], uvw[r, 2]
            for j in range(count):
                cosine[j], sine[j] = phasor(u * east[j] + v * north[j] + w * up[j])
            for i in range(len(weights)):
                row, real, imag = weights[i, first:], 0.0, 0.0
                for j in range(count):
                    real += row[j] * cosine[j]
                    imag += row[j] * sine[j]
                out[r, i] += complex(real, imag)


@kernel
def _rough_sums(uvw: np.ndarray, offsets: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """As `_weighted_sums`, for arrays in single precision: the phasors are good to 1e-6, and 1e-7 for each turn."""
    f = np.float32
    cosine, sine = np.empty(_BLOCK, f), np.empty(_BLOCK, f)
    for first in range(0, offsets.shape[1], _BLOCK):
        east, north, up = offsets[0, first:], offsets[1, first:], offsets[2, first:]
        count = min(_BLOCK, len(east))
        for r in range(len(uvw)):
            u, v, w = uvw[r, 0], uvw[r, 1], uvw[r, 2]
            for j in range(count):
                turns = u * east[j] + v * north[j] + w * up[j]
                x = f(0.5 * np.pi) * (turns - np.rint(turns))
                y = x * x
                s = x + x * y * (f(-1 / 6) + y * (f(1 / 120) - y * f(1 / 5040)))
                c = f(1) + y * (f(-1 / 2) + y * (f(1 / 24) + y * (f(-1 / 720) + y * f(1 / 40320))))
                c, s = c * c - s * s, f(2) * c * s
                cosine[j], sine[j] = c * c - s * s, f(2) * c * s
            for i in range(len(weights)):
                row, real, imag = weights[i, first:], f(0), f(0)
                for j in range(count):
                    real += row[j] * cosine[j]
                    imag += row[j] * sine[j]
                out[r, i] += complex(real, imag)


def _geometry(baselines: np.ndarray, directions: np.ndarray, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    return np.ascontiguousarray(baselines * (frequency / SPEED_OF_LIGHT)), np.ascontiguousarray((directions - ZENITH).T)


def fringes(baselines: np.ndarray, directions: np.ndarray, frequency: float) -> np.ndarray:
    """Return the (N_bl, N) visibilities of unit sources, phased to the beam's centre.

    `baselines` is (N_bl, 3) in metres, `directions` holds (N, 3) unit vectors, and `frequency` is in Hz.
    """
    out = np.empty((len(baselines), len(directions)), complex)
    _fringes(*_geometry(baselines, directions, frequency), out)
    return out


def fringe_turns(baselines: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the (N_baselines, N_directions) phases of those fringes, in turns for each hertz."""
    per_hertz, offsets = _geometry(baselines, directions, 1.0)
    return per_hertz @ offsets


def fringe_sums(baselines: np.ndarray, directions: np.ndarray, frequency: float, weights: np.ndarray) -> np.ndarray:
    """Return ``fringes(...) @ weights.T`` for real (n, N_directions) weights, without making the matrix."""
    out = np.zeros((len(baselines), len(weights)), complex)
    _weighted_sums(*_geometry(baselines, directions, frequency), np.ascontiguousarray(weights, float), out)
    return out


def rough_fringe_sums(baselines: np.ndarray, directions: np.ndarray) -> Callable[[float, np.ndarray], np.ndarray]:
    """Return `fringe_sums` in single precision, as a function of the frequency and the weights."""
    per_hertz, offsets = _geometry(baselines, directions, 1.0)
    offsets = offsets.astype(np.float32)

    def sums(frequency: float, weights: np.ndarray) -> np.ndarray:
        out = np.zeros((len(baselines), len(weights)), complex)
        _rough_sums((per_hertz * frequency).astype(np.float32), offsets, np.ascontiguousarray(weights, np.float32), out)
        return out

    return sums


def height_phases(positions: np.ndarray, frequencies: np.ndarray | float) -> np.ndarray:
    """Return the (..., N_ant) factors that turn gains solved against the phased model into the antennas' own.

    `positions` is (N_ant, 3) in metres, in the dishes' frame. The (...) `frequencies` are in Hz.
    """
    return np.exp(1j * np.multiply.outer(wavenumber(frequencies), positions[:, 2] - positions[:, 2].mean()))


def on_best_plane(positions: np.ndarray, of: np.ndarray | None = None) -> np.ndarray:
    """Return the (N_ant, 3) positions with each height replaced by that of the plane which fits them, or `of`, best."""
    fitted = positions if of is None else of
    height, *slopes = np.linalg.lstsq(np.column_stack([np.ones(len(fitted)), fitted[:, :2]]), fitted[:, 2])[0]
    return np.column_stack([positions[:, :2], height + positions[:, :2] @ slopes])
