"""What the workers do for the joint solve."""

from typing import NamedTuple

import numpy as np

from corrcal.array.continuation import all_free_phases
from corrcal.flags.noise import with_autos_checked
from corrcal.support.store import Store
from corrcal.support.tasks import Failure, attempt
from corrcal.terms.interface import Data
from corrcal.terms.pooling import read_pool
from corrcal.terms.smooth import refits, spans
from corrcal.terms.smooth.partition import FeedBand


class SpanTask(NamedTuple):
    """The refits of one feed and sub-band through a span."""

    feed_band: FeedBand
    store: Store
    keys: dict[int, str]  # of each pool's refit in the store
    sky_shifts: list[np.ndarray]  # from the refits of all the feed's sub-bands
    settings: spans.JointSettings


@np.errstate(all="ignore")  # corrupt data overflow, and what is not finite gets flagged
def _refit(data: Data, pool: int, start: refits.PerChannel) -> refits.Refit:
    """Read one pool again, and fit all the channels of a sub-band together."""
    channels = start.feed_band.sub_band.channels
    in_file_order, by_frequency = np.unique(channels, return_inverse=True)
    groups = refits.groups_to_refit(data.groups, len(channels))
    samples = read_pool(data, groups, data.partition.pools[pool], in_file_order, start.feed_band.feed)[0]
    samples = with_autos_checked(samples, groups).in_channels(by_frequency)
    return refits.refit(start, samples, groups, data.heights(channels))


def refit_each(data: Data, starts: list[tuple[int, refits.PerChannel]]) -> list[refits.Refit | Failure]:
    """Refit several pools. One that fails does not stop the others."""
    return [attempt(_refit, data, pool, start) for pool, start in starts]


def fit_span(data: Data, task: SpanTask) -> spans.SpanFit | None:
    """Fit one smooth, drifting gain to each antenna's refits."""
    offsets = data.frequencies[task.feed_band.sub_band.channels] - data.frequencies.mean()
    delays = spans.free_delays(task.sky_shifts, data.groups.positions, offsets)
    dates = data.dates[data.partition.middles(task.keys)]
    keys = list(task.keys.values())

    def read(time: int, name: str) -> np.ndarray:
        return task.store.array(keys[time], name)

    free_phases = None if np.isnan(task.sky_shifts).any() else all_free_phases(data.groups)
    series = spans.RefitSeries(task.feed_band, (dates - dates[0]) * 86400, read, delays, free_phases)
    return spans.fit_span(series, task.settings)
