"""The diffuse covariance within a group, computed the slow ways, as references for the model's series."""

import numpy as np
from scipy.special import sph_harm_y, spherical_jn

from corrcal.array.pointing import ZENITH
from corrcal.array.units import wavenumber
from corrcal.sky.beam import Beam, hemisphere


def _squared_beam(beam: Beam, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    directions, areas = hemisphere(300, 96)
    weights = beam.power(directions, np.array([frequency]))[0] ** 2 * areas
    return directions, weights / weights.sum()


def by_integration(offsets: np.ndarray, beam: Beam, frequency: float) -> np.ndarray:
    """Return the (n, n) correlation ∫ A² exp(iκ (δ_k − δ_k')·(s − ẑ)) dΩ / Ω_pp, for (n, 3) offsets δ in metres."""
    directions, weights = _squared_beam(beam, frequency)
    waves = np.exp(1j * wavenumber(frequency) * offsets @ (directions - ZENITH).T)
    return (waves * weights) @ waves.conj().T


def by_harmonic_sum(offsets: np.ndarray, beam: Beam, frequency: float, max_ell: int = 10) -> np.ndarray:
    """Return the same from the paper's sum over multipoles. Our fringe has the plus sign, for which iˡ is right."""
    directions, weights = _squared_beam(beam, frequency)
    difference = wavenumber(frequency) * (offsets[:, None] - offsets)
    length = np.linalg.norm(difference, axis=-1)

    def harmonic(ell: int, m: int, vectors: np.ndarray) -> np.ndarray:
        x, y, z = np.moveaxis(vectors, -1, 0)
        return sph_harm_y(ell, m, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))

    total = sum(
        (weights @ harmonic(ell, m, directions).conj())
        * 1j**ell
        * spherical_jn(ell, length)
        * harmonic(ell, m, difference)
        for ell in range(max_ell + 1)
        for m in range(-ell, ell + 1)
    )
    return 4 * np.pi * total * np.exp(-1j * difference[..., 2])
