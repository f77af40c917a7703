"""The Sun: a disc of unknown flux and shape.

Its brightness changes from hour to hour, and it is mostly seen through sidelobes that no beam model holds.
"""

import numpy as np

from corrcal.model.fringes import fringes
from corrcal.model.pointing import dish_frame

_RADIUS = np.radians(0.36)  # the corona makes it a third wider than in visible light
_ACTIVE, _SIDELOBES = 3.0, 1e-2  # times the quiet flux: the prior's width in the beam, and anywhere else
_UNEVEN = 0.3  # of its flux may be in spots
_MOST_SHAPES, _GROUPS_PER_SHAPE = 60, 4
_MARGIN, _SIZES = 1.5, (1e-5, 1e3)
_NEGLIGIBLE = 0.1  # of the rest of the sky


def quiet_flux(frequency: float) -> float:
    """Jy, from the two power laws of Benz (2009)."""
    megahertz = frequency / 1e6
    return 1e4 * (1.94e-4 * megahertz**1.992 if megahertz < 350 else 0.845 * megahertz**0.5617)


def disc(centre: np.ndarray, radius: float = _RADIUS, n: int = 160) -> np.ndarray:
    """(n, 3) directions that fill a disc evenly, in opposite pairs."""
    spiral = radius * np.sqrt((np.arange(n // 2) + 0.5) / (n // 2)) * np.exp(1.2j * np.arange(n // 2))
    offsets = np.append(spiral, -spiral)
    return np.column_stack([offsets.real, offsets.imag, np.sqrt(1 - np.abs(offsets) ** 2)]) @ dish_frame(centre)


def shapes(vectors: np.ndarray, centre: np.ndarray, frequency: float, response: float, sky: float) -> np.ndarray:
    """(N_groups, K) Jy: an even disc, and the departures from it that these baselines can tell from a `sky` of Jy.

    `response` is the beam's towards the Sun. Each column is as large as it may plausibly be.
    """
    points = fringes(vectors, disc(centre), frequency) * quiet_flux(frequency) * (_ACTIVE * response + _SIDELOBES)
    even = points.mean(axis=1, keepdims=True)
    rest = _UNEVEN * (points - even) / np.sqrt(points.shape[1])
    power, axes = np.linalg.eigh((rest.conj().T @ rest).real)  # brightness is real, as a column's amplitude is
    count = min(
        (power > len(vectors) * (_NEGLIGIBLE * sky) ** 2).sum(), len(vectors) // _GROUPS_PER_SHAPE, _MOST_SHAPES
    )
    return np.hstack([even, rest @ axes[:, ::-1][:, :count]])


def fit(columns: np.ndarray, known: np.ndarray, means: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    """Group averages without the Sun, and its size in units of the `shapes`, on the flux scale of the `known` sky.

    The amplitudes are complex here, which forgives the errors of a start.
    """
    if not (np.isfinite(means + weight).all() and weight.any()):
        return means, 1.0
    both = np.column_stack([columns, known]) * np.sqrt(weight)[:, None]
    norms = np.maximum(np.linalg.norm(both, axis=0), 1e-300)
    found = np.linalg.lstsq(both / norms, np.sqrt(weight) * means)[0] / norms
    # In a null of the beam, the disc's two gradients are all that shows.
    size = np.abs(found[:-1][:3]).max() / max(abs(found[-1]), 1e-300)
    return means - columns @ found[:-1], float(np.clip(_MARGIN * size, *_SIZES))
