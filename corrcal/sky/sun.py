"""The Sun: a disc of unknown flux and shape.

Its brightness changes from hour to hour, and it is mostly seen through sidelobes that no beam model holds.
It has one column for an even disc, and more for the departures from that which the array resolves, so a large array is
slower by day.

With known fluxes, a simulated Sun of up to 25 times the rest of the sky leaves the median flux scale right within 7%.
In the main beam it is thousands of times brighter. The flux scale was then 20% off on an exact grid. With position
errors of 5 mm it was lost, and the pointing was 6′ off.
"""

import numpy as np

from corrcal.array.pointing import dish_frame
from corrcal.sky.fringes import fringes

_RADIUS = np.radians(0.36)  # the corona makes it a third wider than in visible light
_ACTIVE, _SIDELOBES = 3.0, 1e-2  # times the quiet flux: the prior's width in the beam, and anywhere else
_UNEVEN = 0.3  # of its flux may be in spots
_MOST_SHAPES, _GROUPS_PER_SHAPE = 60, 4
_MARGIN, _SIZES = 1.5, (1e-5, 1e3)
_NEGLIGIBLE = 0.1  # of the rest of the sky


def quiet_flux(frequency: float) -> float:
    """Return the quiet Sun's flux density in Jy at `frequency` in Hz, from the two power laws of Benz (2009)."""
    megahertz = frequency / 1e6
    return 1e4 * (1.94e-4 * megahertz**1.992 if megahertz < 350 else 0.845 * megahertz**0.5617)


def disc(centre: np.ndarray, radius: float = _RADIUS, n: int = 160) -> np.ndarray:
    """Return (n, 3) directions that fill a disc evenly, in opposite pairs. Its `radius` is in radians."""
    spiral = radius * np.sqrt((np.arange(n // 2) + 0.5) / (n // 2)) * np.exp(1.2j * np.arange(n // 2))
    offsets = np.append(spiral, -spiral)
    return np.column_stack([offsets.real, offsets.imag, np.sqrt(1 - np.abs(offsets) ** 2)]) @ dish_frame(centre)


def shapes(vectors: np.ndarray, centre: np.ndarray, frequency: float, response: float, sky: float) -> np.ndarray:
    """Return the (N_groups, K) visibilities in Jy of an even disc, and of the departures from it that would show.

    `vectors` are the groups' (N_groups, 3) baselines in metres, and `sky` is the rms visibility of all else in Jy.
    `response` is the beam's power towards the Sun's `centre`. Each column is as large as it may plausibly be.
    """
    points = fringes(vectors, disc(centre), frequency) * quiet_flux(frequency) * (_ACTIVE * response + _SIDELOBES)
    even = points.mean(axis=1, keepdims=True)
    departures = _UNEVEN * (points - even) / np.sqrt(points.shape[1])
    power, axes = np.linalg.eigh(
        (departures.conj().T @ departures).real
    )  # brightness is real, as a column's amplitude is
    count = min(
        (power > len(vectors) * (_NEGLIGIBLE * sky) ** 2).sum(), len(vectors) // _GROUPS_PER_SHAPE, _MOST_SHAPES
    )
    return np.hstack([even, departures @ axes[:, ::-1][:, :count]])


def fit(columns: np.ndarray, known: np.ndarray, means: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the group averages less the Sun, and its size in units of its `shapes` on the `known` sky's flux scale.

    The amplitudes are complex here, which forgives the errors of a start.
    """
    if not (np.isfinite(means + weight).all() and weight.any()):
        return means, 1.0
    both = np.column_stack([columns, known]) * np.sqrt(weight)[:, None]
    norms = np.maximum(np.linalg.norm(both, axis=0), 1e-300)
    amplitudes = np.linalg.lstsq(both / norms, np.sqrt(weight) * means)[0] / norms
    # In a null of the beam, the disc's two gradients are all that shows.
    size = np.abs(amplitudes[:-1][:3]).max() / max(abs(amplitudes[-1]), 1e-300)
    return means - columns @ amplitudes[:-1], float(np.clip(_MARGIN * size, *_SIZES))
