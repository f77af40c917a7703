"""Where in delay the short baselines differ from their groups."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, lsqr

from corrcal.array.groups import Groups
from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.array.windows import known_median
from corrcal.terms.horizon import BUFFER, BeyondHorizon
from corrcal.terms.interface import Data

FEWEST_CHANNELS = 32
NARROWEST = 8e6  # hertz, under which the delays of coupling are not resolved
_SHORT = 2.1  # times the shortest baseline
_MOST_BASELINES = 1500
_NEAR = 400e-9  # seconds beyond the horizon, within which dishes couple to each other
_FEWEST_FAR = 4  # delays, from which the noise's level is measured
_PAST_THE_HORIZON = 1.08  # times its delay. Errors of the gains bring unequal dishes up to about 0.95.
_ITERATIONS = 25
_LEAST_LEFT = 0.3  # of the degrees of freedom, once the gains have taken theirs
_MOSTLY = 0.6  # of its channels are unflagged in a spectrum that is used


class Zone(IntEnum):
    """Where the excess lies. The numbers are part of the file format."""

    WITHIN = 0  # the horizon
    NEAR = 1  # at it, or just beyond
    FAR = 2  # in peaks at long delays
    EVERYWHERE = 3  # evenly at all delays, as noise does


class Task(NamedTuple):
    feed: int
    time: int
    channels: np.ndarray  # which are consecutive
    gains: np.ndarray  # (N_freq, N_ant), with NaN for a flag


def _short_groups(groups: Groups) -> Groups:
    repeated = groups.sizes > 1
    is_short = repeated & (groups.lengths < _SHORT * groups.lengths[repeated].min())
    return groups.select(is_short & (np.cumsum(groups.sizes * is_short) - groups.sizes < _MOST_BASELINES))


class _Short:
    """The short baselines at one time, in units of their noise."""

    def __init__(self, data: Data, task: Task) -> None:
        groups = self.groups = _short_groups(data.groups)
        samples = data.read(task.time, task.channels, task.feed, groups)
        gains = task.gains / data.heights(task.channels)
        products = gains[:, groups.ant1] * gains[:, groups.ant2].conj()
        weight = np.nan_to_num(np.abs(products) ** 2 / samples.variance)
        self._weight = weight * ((weight > 0).mean(axis=0) > _MOSTLY)
        vis = np.nan_to_num(samples.vis / products)
        self.departures = self._less_means(vis)
        self._means = vis - self.departures
        frequencies = data.frequencies[task.channels]
        self.horizon = BeyondHorizon(
            frequencies, groups.horizons[groups.index], self.departures[:, None], self._weight[:, None]
        )
        self.roots = self.horizon.root_weight[:, 0]

    def _less_means(self, vis: np.ndarray) -> np.ndarray:
        groups = self.groups
        means = groups.total(self._weight * vis) / (groups.total(self._weight) + 1e-300)
        return np.asarray(vis - means[:, groups.index])

    def reach(self, frequencies: np.ndarray) -> float:
        """Return the rms delay of the departures that lie near or within the horizon, over that of the horizon."""
        smooth = self.horizon.inpainted(self.horizon.within(self.departures[:, None]))[:, 0]
        weight = self.roots[1:] * self.roots[:-1]
        rates = np.diff(smooth, axis=0) / (2 * np.pi * np.diff(frequencies)[:, None])
        horizons = self.groups.horizons[self.groups.index] / SPEED_OF_LIGHT
        return float(np.sqrt(np.sum(weight * np.abs(rates / horizons) ** 2) / np.sum(weight * np.abs(smooth[1:]) ** 2)))

    def beyond_the_horizon(self) -> np.ndarray:
        """Return the (N_freq, N_bl) departures beyond the horizon, less what errors of the gains can put there.

        The gains were fitted to long baselines too, and so carry those baselines' delays into the short ones.
        """
        groups = self.groups
        shape = len(self.roots), len(groups.positions)
        first, second = (csr_array(np.eye(shape[1])[end]) for end in (groups.ant1, groups.ant2))
        sizes = np.abs(self._means * self.roots) ** 2 @ (first + second)
        scales = np.where(sizes > 0, sizes, np.inf) ** -0.5

        def beyond(vis: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(self.horizon.residuals(vis[:, None])[:, 0], complex)

        def change(vector: np.ndarray) -> np.ndarray:
            logs = scales * np.ravel(vector).view(complex).reshape(shape)
            vis = self._means * (logs[:, groups.ant1] + logs[:, groups.ant2].conj())
            return beyond(self._less_means(vis)).ravel().view(float)

        def adjoint(vector: np.ndarray) -> np.ndarray:
            whitened = np.ravel(vector).view(complex).reshape(self.roots.shape)
            vis = beyond(whitened / np.where(self.roots > 0, self.roots, np.inf)) * self.roots
            vis = self._weight * self._less_means(vis / np.where(self._weight > 0, self._weight, np.inf))
            vis *= self._means.conj()
            return np.ascontiguousarray(scales * (vis @ first + vis.conj() @ second)).ravel().view(float)

        seen = beyond(self.departures).ravel().view(float)
        operator = LinearOperator((len(seen), 2 * scales.size), change, adjoint, dtype=float)
        left = seen - change(lsqr(operator, seen, atol=0, btol=0, iter_lim=_ITERATIONS)[0])
        return np.asarray(left.view(complex).reshape(self.roots.shape))


@np.errstate(all="ignore")  # NaN marks the flags
def excess_by_zone(data: Data, task: Task) -> np.ndarray:
    """Return the χ² per sample that each `Zone` adds to the noise's, or NaN if these data cannot tell."""
    short = _Short(data, task)
    groups = short.groups
    known = short.roots > 0
    is_used = known.any(axis=0) & (groups.total(np.asarray(known.any(axis=0), int)) > 1)[groups.index]
    frequencies = data.frequencies[task.channels]
    delays = np.abs(np.fft.fftfreq(len(frequencies), np.ptp(frequencies) / (len(frequencies) - 1)))
    is_far = delays[:, None] > groups.horizons[groups.index[is_used]] / SPEED_OF_LIGHT + _NEAR
    # What the groups' means, and then the gains, leave of the noise.
    less_means = 1 - len(np.unique(groups.index[is_used])) / max(is_used.sum(), 1)
    less_gains = less_means - len(np.union1d(groups.ant1[is_used], groups.ant2[is_used])) / max(is_used.sum(), 1)
    if not is_used.any() or is_far.sum(axis=0).min() < _FEWEST_FAR or less_gains < _LEAST_LEFT:
        return np.full(len(Zone), np.nan)
    known = known[:, is_used]
    taper = np.hanning(len(frequencies))[:, None] * known
    spectra = np.fft.fft(taper * short.beyond_the_horizon()[:, is_used], axis=0)
    power = np.abs(spectra) ** 2 / (taper**2).sum(axis=0) / less_gains
    floor = known_median(power[is_far]) / np.log(2)
    total = np.sum(np.abs(short.departures * short.roots)[:, is_used] ** 2) / known.sum() / less_means
    far = np.sum((power - floor) * is_far) / power.size
    is_near = ~is_far & (delays[:, None] > groups.horizons[groups.index[is_used]] / SPEED_OF_LIGHT + BUFFER)
    near = np.sum((power - floor) * is_near) / power.size
    excess = np.array([total - floor - near - far, near, far, floor - 1]).clip(0)
    # The sky cannot pass the horizon, however the dishes differ. A copy that came by way of another dish does.
    if short.reach(frequencies) > _PAST_THE_HORIZON:
        excess[[Zone.WITHIN, Zone.NEAR]] = 0, excess[Zone.WITHIN] + excess[Zone.NEAR]
    return excess
