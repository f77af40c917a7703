"""What the driver hands its results to, and how the windows of one output are gathered."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.records.anchor import Anchor
from corrcal.records.arrays import CHANNEL, FEED, TIME
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding, findings_in
from corrcal.records.partition import TIMES_IN_VIEW, Span
from corrcal.run.plan import Plan
from corrcal.run.record import with_record
from corrcal.run.selection import Selection
from corrcal.terms.interface import Loss, Window


def anchor_after(solutions: Solutions, reference: int, anchor: Anchor) -> Anchor:
    """Return what the next window continues, after these final solutions."""
    for solution in solutions.terms.values():
        anchor = solution.anchor_after(solutions, reference, anchor)
    return anchor


class Collector:
    """Gathers the windows of one output, on that output's own times, channels and feeds."""

    def __init__(self, plan: Plan, grid: Selection) -> None:
        self._plan = plan
        self._grid = grid
        self._solutions = plan.data.empty(grid.labels(plan.observation))
        self._findings: list[Finding] = []
        self.losses: dict[str, Loss] = {}
        self.references: list[int] = []  # of each window so far

    def add(self, result: Window) -> None:
        """Copy in the part of a window that lies on this grid."""
        selection = self._plan.data.selection
        times = self._plan.data.partition.times(result.pools)
        on_grid = {
            CHANNEL: np.isin(selection.channels, self._grid.channels),
            TIME: np.isin(times, self._grid.times),
            FEED: np.isin(selection.polarizations, self._grid.polarizations),
        }
        if not on_grid[TIME].any():
            return
        part = result.solutions
        for axis, marks in on_grid.items():
            if not marks.all():
                part = part.taken(np.flatnonzero(marks), axis)
        first = int(np.searchsorted(self._grid.times, times[0]))
        self._solutions.put(part, {TIME: slice(first, first + len(part.quality.times))})
        is_typical = first <= len(self._grid.times) // 2 and part.quality.solved.any()
        for kind, solution in self._solutions.terms.items():
            solution.gather(part.of(kind), is_typical)
        self._findings += result.findings
        self.losses |= {loss.name: loss for loss in result.losses}
        self.references.append(result.reference)

    def finish(self, request: Mapping[str, Any]) -> Solutions:
        """Return the solutions with their record, which begins with the command and settings in `request`."""
        losses = list(self.losses.values())
        whole = Window(range(0), self._solutions, self.references[-1], self._findings, losses)
        return with_record(self._plan, whole, self._grid.times, request)


class Writer(ABC):
    """What the driver asks of the place where its results go. By default every span is calibrated."""

    def expects(self, span: Span) -> bool:
        """Return whether this span will be needed whatever the earlier spans give, so that it can be solved ahead."""
        return True

    def needs(self, span: Span, anchor: Anchor) -> bool:
        """Return whether this span must be calibrated, now that the gains which it continues are known."""
        return True

    @abstractmethod
    def add(self, result: Window) -> None:
        """Take the final solutions of the next window."""

    def anchor_after(self, span: Span, anchor: Anchor) -> Anchor:
        """Return the anchor that follows a span which was not needed. A writer that skips spans overrides this."""
        return anchor

    def first_pool_needed(self, span: Span) -> int:
        """Return the first pool whose stored work must be kept, now that this span is finished."""
        return span.pools.stop - TIMES_IN_VIEW


class MemoryWriter(Writer):
    """Gathers a whole run, for Python or for one file. With `keep_work`, the store keeps it all for --resume."""

    def __init__(self, plan: Plan, keep_work: bool) -> None:
        self._plan = plan
        self._keep_work = keep_work
        self.collector = Collector(plan, plan.data.selection)

    def add(self, result: Window) -> None:
        self.collector.add(result)

    def first_pool_needed(self, span: Span) -> int:
        return 0 if self._keep_work else super().first_pool_needed(span)

    def finish(self, request: Mapping[str, Any]) -> tuple[Solutions, list[Finding]]:
        """Return the run's solutions, and the findings that the plan has not given, with the most serious first.

        If nothing was solved, raise an `InputError` that says why.
        """
        solutions = self.collector.finish(request)
        record = solutions.record
        findings = [finding for finding in findings_in(record) if finding not in self._plan.findings]
        if not solutions.quality.solved.any():
            error = InputError(findings[0].message)
            for failure in list(record["failures"].values())[:1]:
                error.add_note(failure["details"])
            raise error
        return solutions, findings
