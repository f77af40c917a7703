"""The search for the cause of a high χ², at one time of each window."""

import numpy as np

from corrcal.array.windows import known_median
from corrcal.records.reasons import Reason
from corrcal.support.tasks import Failure
from corrcal.terms import interface
from corrcal.terms.excess.delays import FEWEST_CHANNELS, NARROWEST, Task, excess_by_zone
from corrcal.terms.excess.solution import Solution, is_high
from corrcal.terms.interface import Window, Work

_MOST_CHANNELS = 256


def _task(window: Window, feed: int, work: Work) -> tuple[int, Task] | None:
    """Return the place of the time that has most gains, and its task in the best stretch of the band, if one serves."""
    solutions = window.solutions
    good = solutions.quality.reason[..., feed] == Reason.SOLVED
    place = int(good.sum(axis=(0, 1)).argmax())
    frequencies = work.data.frequencies
    spacings = np.abs(np.diff(frequencies))
    runs = np.split(np.arange(len(frequencies)), np.flatnonzero(spacings > 1.5 * known_median(spacings)) + 1)
    stretches = [part for run in runs for part in np.array_split(run, -(-len(run) // _MOST_CHANNELS))]
    channels = max(stretches, key=lambda part: good[:, part, place].sum())
    if len(channels) < FEWEST_CHANNELS or np.ptp(frequencies[channels]) < NARROWEST:
        return None
    gains = np.where(good[:, channels, place], solutions.gains[:, channels, place, feed], np.nan).T
    return place, Task(feed, work.data.partition.times(window.pools)[place], channels, gains)


class Term(interface.Term):
    solution = Solution

    def check(self, window: Window, work: Work) -> Window:
        quality = window.solutions.quality
        if not is_high(quality) or work.data.groups.sizes.max() < 2:
            return window
        tasks = filter(None, (_task(window, feed, work) for feed in range(len(quality.polarizations))))
        solution = Solution.empty(quality.labels)
        for (place, feed), excess in work.run(excess_by_zone, (((place, task.feed), task) for place, task in tasks)):
            if not isinstance(excess, Failure):  # the gains do not rest on this
                solution.excess_chi2[place, :, feed] = excess
        return window._replace(solutions=window.solutions.with_term(solution))
