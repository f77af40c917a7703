"""The dishes' step in a run: one fit for each feed of a span, once its gains and any coupling are known."""

from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np

from corrcal.records.anchor import Anchor
from corrcal.records.findings import Finding, Severity
from corrcal.records.reasons import Reason
from corrcal.support.tasks import Failure
from corrcal.support.timing import stage
from corrcal.terms import interface
from corrcal.terms.dishes.cells import Task, choose_cells
from corrcal.terms.dishes.fit import fit_feed
from corrcal.terms.dishes.settings import Settings
from corrcal.terms.dishes.solution import Solution
from corrcal.terms.interface import Loss, Products, Window, Work

_NOT_FITTED = Finding(
    "dishes_not_fitted",
    Severity.MISSING,
    "the dishes of a feed are not measured. That needs gains at two times or across 2% of the frequency, and a "
    "catalogue that the data bear out",
)


def _tasks(work: Work, windows: list[Window], solved: np.ndarray) -> list[Task]:
    """Return the task of each feed that has gains. `solved` marks the span's (N_freq, N_pools, N_feeds) solves."""
    partition = work.data.partition
    pools = range(windows[0].pools.start, windows[-1].pools.stop)
    times = partition.times(pools)
    pool_of = np.repeat(pools, [len(partition.pools[pool]) for pool in pools])
    of_terms = windows[0].solutions.terms.values()
    tasks = []
    for feed, polarization in enumerate(windows[0].solutions.quality.polarizations):
        stretches, bands = choose_cells(work.data, times, solved[:, pool_of - pools.start, feed])
        unmixings = list(filter(None, (solution.unmixing(polarization) for solution in of_terms)))
        tasks += [Task(feed, stretches, bands, {}, unmixings)] * bool(bands)
    for window in windows:
        solutions = work.window(window.pools)
        gains = np.where(solutions.quality.reason == Reason.SOLVED, solutions.gains, np.nan)
        for task in tasks:
            for place in np.flatnonzero(np.isin(pool_of, window.pools) & np.isin(times, np.concatenate(task.times))):
                at_this_time = gains[:, :, pool_of[place] - window.pools.start, task.feed]
                task.gains[times[place]] = at_this_time[:, np.concatenate(task.bands)].T
    return tasks


class Term(interface.Term):
    solution = Solution
    gathers_seconds = 7200.0  # in which several beams' widths of sky pass

    @classmethod
    def for_run(cls, settings: Settings, products: Products) -> Self | None:
        return cls(settings) if settings.dishes else None

    def fit(self, windows: Iterable[Window], anchor: Anchor, work: Work) -> Iterator[Window]:
        waiting = []
        solved = []
        for window in windows:
            solved.append(window.solutions.quality.solved)
            waiting.append(work.set_aside(window))
        with stage("Measuring the dishes"):
            tasks = _tasks(work, waiting, np.concatenate(solved, axis=1))
            results = dict(work.run(fit_feed, ((task.feed, task) for task in tasks)))
        times = work.data.partition.times(range(waiting[0].pools.start, waiting[-1].pools.stop))
        failures = {feed: result for feed, result in results.items() if isinstance(result, Failure)}
        losses = [Loss(f"dishes-time{times[0]}-feed{feed}", times, failure) for feed, failure in failures.items()]
        fits = {feed: result for feed, result in results.items() if result and feed not in failures}
        solution = Solution.of_span(waiting[0].solutions.quality.labels, work.data.dates[times[0]], fits)
        findings = [_NOT_FITTED] * (None in results.values())
        for window in waiting:
            yield window._replace(
                solutions=work.window(window.pools, discard=True).with_term(solution),
                findings=window.findings + findings,
                losses=window.losses + losses,
            )
