"""Measuring whether a solved channel shows the known sky, its conjugate, or the sky of another time.

A slope can move any bright source onto any other, so a good match of the brightest source proves little. The data are
therefore compared with the model without it.
"""

import numpy as np

from corrcal.array.excess import correlate
from corrcal.array.groups import Groups
from corrcal.array.units import EARTH_SPIN
from corrcal.records.fits import Fits, SkyCheck
from corrcal.terms.gain.channels import Band

# The errors of the clock that are tried, in seconds. Beyond these nothing matches.
_TURNS = 60.0 * np.array([-40, -28, -20, -14, -10, -7, -5, -3, 0, 3, 5, 7, 10, 14, 20, 28, 40])
_REACH = 8  # shortest baselines that the search for a slope spans; the longer groups only refine it
_NOTHING_ELSE = 1e-4  # share of the power beside the brightest source's, below which small errors of the model hide it
_CLEAR = 0.8  # a remainder that correlates so well needs no search for a better explanation


def _remainder(
    groups: Groups, weight: np.ndarray, noise: np.ndarray, means: np.ndarray, known: np.ndarray, source: np.ndarray
) -> tuple[float, float]:
    """Return the correlation of the `means` with the `known` sky, and the most that it can be.

    Both first lose all that a shifted and rescaled `source` explains.
    """
    root = np.sqrt(weight)
    shapes = (root * source)[:, None] * np.column_stack([np.ones(len(root)), groups.vectors[:, :2]])
    both = np.column_stack([root * means, root * known])
    measured, expected = (both - shapes @ np.linalg.lstsq(shapes, both)[0]).T
    power = np.vdot(measured, measured).real
    predicted = np.vdot(expected, expected).real
    floor = weight @ noise
    if max(power - floor, predicted) <= floor or max(power, predicted) <= _NOTHING_ELSE * np.vdot(both, both).real:
        return np.nan, np.nan
    power = max(power - floor, floor)
    correlation = np.vdot(measured, expected).real / np.sqrt(power * max(predicted, 1e-300))
    return float(correlation), min(np.sqrt(predicted / power), 1)


def _best_pointing(groups: Groups, products: np.ndarray) -> np.ndarray:
    """Return the (N_groups,) phasors of the slope that makes the real part of the sum of `products` largest."""
    slope = np.zeros(2)
    span = 2 * np.pi / groups.lengths.min()
    reach = _REACH * groups.lengths.min()
    for count in (8 * _REACH + 1, 17, 17, 17):
        near = groups.lengths <= reach
        steps = np.linspace(-span, span, count)
        east, north = (np.exp(1j * np.outer(slope[i] + steps, groups.vectors[near, i])) for i in range(2))
        slope += steps[list(np.divmod(((east * products[near]) @ north.T).real.argmax(), count))]
        span = 2 * span / (count - 1)
        reach = 3 * reach
    return np.exp(1j * groups.vectors[:, :2] @ slope)


def check_sky(band: Band, fits: Fits, channel: int) -> SkyCheck:
    """Compare one solved channel with the known sky, with its mirror image, and with the sky of nearby times."""
    field = band.field
    groups = band.field.groups
    only = np.array([channel])
    all_means, all_precision = band.group_means(fits.solves.gains, only)
    all_precision = field.testable(only, all_precision)
    means = field.without_sun(only, all_means, all_precision)[0]
    precision = all_precision[0]
    known = field.template[channel]
    source = field.brightest(channel)
    noise = 1 / np.maximum(precision, 1e-300)
    # Groups count by the power that they should have, once the brightest source is out of the way.
    other_power = np.mean(np.abs(known - source) ** 2) + field.unknown(only, fits.excess[only])[0]
    weight = precision / (1 + precision * other_power)
    remainder, possible = _remainder(groups, weight, noise, means, known, source)
    mirrored = np.nan
    whole = np.nan
    if not remainder > _CLEAR:
        mirror = means.conj() * _best_pointing(groups, weight * means.conj() * known.conj())
        mirrored = _remainder(groups, weight, noise, mirror, known, source)[0]
        whole = float(correlate(precision / (1 + precision * field.power[channel]), mirror, known)[0].item())
    turned = known + field.turned(channel, EARTH_SPIN * _TURNS)
    unexplained = 1 - np.maximum(correlate(weight, means, turned)[0][:, 0], 0) ** 2
    gain = 1 - unexplained.min() / max(unexplained[len(_TURNS) // 2], 1e-30)
    return SkyCheck(remainder, possible, mirrored, whole, float(_TURNS[unexplained.argmin()]), float(gain))
