"""Whether one integration bears out the gains of its solution interval."""

from collections.abc import Iterator

import numpy as np

from corrcal.model.groups import Groups
from corrcal.model.quality import Remark, Solutions
from corrcal.model.samples import Samples

_CHANNELS = 16  # that are judged together
_SIGMAS = 6.0
_LEAST, _MOST = 0.05, 0.2  # a gain may be off by the first, and by up to the second where unequal beams scatter all
_OVER_TYPICAL = 6.0
_ROUNDS = 6


def _corrections(vis: np.ndarray, weight: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """The fraction by which each antenna's calibrated baselines differ from their groups' others, and its error."""
    others = groups.total(weight)[:, groups.index] - weight
    usable = (weight > 0) & (others > 1e-9 * weight)
    others = np.where(usable, others, 1)
    model = (groups.total(weight * vis)[:, groups.index] - weight * vis) / others
    joint = usable * weight * others / (weight + others)
    # Noise in the model would pass for signal, and pull every gain down.
    pulls, signal = joint * (model.conj() * (vis - model) + 1 / others), joint * (np.abs(model) ** 2 - 1 / others)
    sums = np.zeros((3, len(groups.positions)), complex)
    for ends, own in ((groups.ant1, pulls), (groups.ant2, pulls.conj())):
        np.add.at(sums.T, ends, np.sum([own, signal, joint * np.abs(model) ** 2], axis=1).T)
    known = np.maximum(sums[1].real, 1e-300)
    with np.errstate(over="ignore"):
        return np.abs(sums[0]) / known, np.sqrt(sums[2].real) / known


def unsteady(samples: Samples, gains: np.ndarray, groups: Groups) -> np.ndarray:
    """(N_freq, N_ant) where the data plainly want another gain. NaN marks a flagged one."""
    products, found = gains[:, groups.ant1] * gains[:, groups.ant2].conj(), np.zeros(gains.shape, bool)
    known = ~np.isnan(products)
    products = np.where(known, products, 1)
    vis, weight = samples.vis / products, known * np.abs(products) ** 2 / samples.variance
    for part in np.array_split(np.arange(len(vis)), -(-len(vis) // _CHANNELS)):
        odd = np.zeros(gains.shape[1], bool)
        for _ in range(_ROUNDS):  # the worst spoil their groups, so they go first
            size, error = _corrections(vis[part], weight[part] * ~groups.touching(odd), groups)
            limit = np.maximum(np.clip(_OVER_TYPICAL * np.median(size[~odd]), _LEAST, _MOST), _SIGMAS * error)
            if not (wrong := size > limit).any():
                break
            if (odd := odd | (wrong & (size > size[wrong].max() / 2))).all():
                break
        found[part] = odd
    return found


def about_intervals(solutions: Solutions) -> Iterator[str]:
    """Tell of the gains that were flagged because their integration does not bear out its interval's."""
    changed = solutions.has_remark(Remark.CHANGE_IN_INTERVAL)
    if changed.any():
        numbers = solutions.quality.antenna_numbers[changed.any(axis=(1, 2, 3))]
        yield (
            f"{changed.mean():.1%} of the gains, of antennas {', '.join(map(str, numbers[:12]))}, change within their "
            "solution interval, and are flagged: shorten --solution-interval"
        )
