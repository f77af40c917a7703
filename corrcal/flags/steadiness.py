"""Whether one integration bears out the gains of its solution interval."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from corrcal.array.groups import Groups
from corrcal.flags.statistics import PEER, REACH, eliminate, is_outlier, the_worst
from corrcal.flags.wording import named_antennas, percentage
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.records.reasons import Remark
from corrcal.records.samples import Samples

_LEAST, _MOST = 0.05, 0.2  # a gain may be off by the first, and by up to the second where unequal beams scatter all
_CHANGE = 0.02  # of a baseline's power: unequal beams and drifts change it by less from one integration to the next
_CHANGE_SIGMAS = 1.8  # noise passes this on one baseline in 25
_MANY = 1 - PEER  # of the baselines or antennas: a change of fewer is found antenna by antenna


def _corrections(vis: np.ndarray, weight: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Return the fraction by which each antenna's baselines differ from their groups' others, and its error."""
    others = groups.total(weight)[:, groups.index] - weight
    usable = (weight > 0) & (others > 1e-9 * weight)
    others = np.where(usable, others, 1)
    model = (groups.total(weight * vis)[:, groups.index] - weight * vis) / others
    joint = usable * weight * others / (weight + others)
    # Noise in the model would pass for signal, and pull every gain down.
    scores = joint * (model.conj() * (vis - model) + 1 / others)
    signal = joint * (np.abs(model) ** 2 - 1 / others)
    sums = np.zeros((3, len(groups.positions)), complex)
    for ends, end_scores in ((groups.ant1, scores), (groups.ant2, scores.conj())):
        np.add.at(sums.T, ends, np.sum([end_scores, signal, joint * np.abs(model) ** 2], axis=1).T)
    known = np.maximum(sums[1].real, 1e-300)
    with np.errstate(over="ignore"):
        return np.abs(sums[0]) / known, np.sqrt(sums[2].real) / known


def _changed_most(vis: np.ndarray, weight: np.ndarray, groups: Groups, left_out: np.ndarray) -> np.ndarray:
    """Return the (N_ant,) antennas whose gains are furthest off, among those that are not `left_out` yet."""
    if left_out.all():
        return ~left_out
    size, error = _corrections(vis, weight * ~groups.touching(left_out), groups)
    mean_square = np.median(size[~left_out]) ** 2 / np.log(2)
    is_wrong = is_outlier(size**2, error**2) & (size > _LEAST) & (is_outlier(size**2, mean_square) | (size > _MOST))
    return the_worst(is_wrong, size)


def many_changed(before: np.ndarray, after: np.ndarray, sky_change: float) -> bool:
    """Return whether many gains changed between two integrations, from (N_freq, N_bl) data that are zero if flagged.

    `sky_change` is the share of the power that the turning sky alone may change.
    Products of neighbouring channels measure power without the noise's, so no estimate of the noise is needed.
    """
    known = (before != 0) & (after != 0)
    difference = np.where(known, after - before, 0)
    products = difference[1:] * difference[:-1].conj()
    signal = sum(np.abs((vis[1:] * vis[:-1].conj() * (products != 0)).sum(axis=0)) for vis in (before, after)) / 2
    noise = np.sqrt((np.abs(products) ** 2).sum(axis=0))
    changed = np.abs(products.sum(axis=0)) > np.maximum((_CHANGE + sky_change) * signal, _CHANGE_SIGMAS * noise)
    return bool(changed.sum() > _MANY * np.count_nonzero(noise))


def unsteady(samples: Samples, gains: np.ndarray, groups: Groups) -> np.ndarray:
    """Return marks on the (N_freq, N_ant) `gains` that one integration's samples contradict. NaN is a flagged gain."""
    products = gains[:, groups.ant1] * gains[:, groups.ant2].conj()
    is_unsteady = np.zeros(gains.shape, bool)
    known = ~np.isnan(products)
    products = np.where(known, products, 1)
    vis = samples.vis / products
    weight = known * np.abs(products) ** 2 / samples.variance
    for part in np.array_split(np.arange(len(vis)), -(-len(vis) // (2 * REACH + 2))):
        accuse = partial(_changed_most, vis[part], weight[part], groups)
        odd = eliminate(np.zeros(gains.shape[1], bool), accuse, np.logical_or)
        # If many are wrong, the rest were solved from spoiled groups.
        is_unsteady[part] = odd | (odd.sum() > _MANY * (~np.isnan(gains[part])).any(axis=0).sum())
    return is_unsteady


def about_intervals(solutions: Solutions) -> Iterator[Finding]:
    """Tell of the gains that were flagged because their integration does not bear out its interval's."""
    changed = solutions.has_remark(Remark.CHANGE_IN_INTERVAL)
    if changed.any():
        numbers = solutions.quality.antenna_numbers[changed.any(axis=(1, 2, 3))]
        first = solutions.quality.times[changed.any(axis=(0, 1, 3))][0]
        yield Finding(
            "change_in_interval",
            Severity.MISSING,
            f"the gains of {named_antennas(numbers)} change within their solution interval, first at JD {first:.5f}. "
            f"Those that change are flagged, which is {percentage(changed.mean())} of all. Shorten --solution-interval",
        )
