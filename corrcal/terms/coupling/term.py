"""The coupling's step in a run: one fit for each feed and sub-band of a span, which also corrects the gains."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from corrcal.flags.record import Verdict, flagged
from corrcal.records.anchor import Anchor
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.records.reasons import Reason
from corrcal.support.tasks import Failure
from corrcal.support.timing import stage
from corrcal.terms import interface
from corrcal.terms.coupling import bands
from corrcal.terms.coupling.settings import Settings
from corrcal.terms.coupling.solution import Solution
from corrcal.terms.coupling.task import Fitted, Task, fit_band
from corrcal.terms.interface import Loss, Products, Window, Work

_Band = tuple[int, np.ndarray]  # a feed, and some channels


def _not_solved(frequencies: np.ndarray, cause: str) -> Finding:
    message = (
        f"the coupling is not solved from {frequencies.min() / 1e6:.1f} to {frequencies.max() / 1e6:.1f} MHz, since "
        f"{cause}. Coupling and crosstalk stay in those data, and the gains are those of --smooth"
    )
    return Finding("coupling_not_solved", Severity.MISSING, message)


def _task(work: Work, windows: list[Window], band: _Band) -> Task:
    feed, channels = band
    gains = []
    for window in windows:
        solutions = work.window(window.pools)
        is_solved = solutions.quality.reason[..., feed][:, channels] == Reason.SOLVED
        gains.append(np.where(is_solved, solutions.gains[..., feed][:, channels], np.nan).T)
    quality = solutions.quality
    pools = range(windows[0].pools.start, windows[-1].pools.stop)
    return Task(feed, int(quality.polarizations[feed]), quality.antenna_numbers, channels, pools, np.concatenate(gains))


def _fitted(work: Work, windows: list[Window], usable: np.ndarray) -> Iterator[tuple[_Band, Fitted | Failure | str]]:
    """Yield each band with its fit, or with why it has none. `usable` is (N_freq, N_feeds)."""
    data = work.data
    dates = data.dates[data.partition.times(range(windows[0].pools.start, windows[-1].pools.stop))]
    wanted = []
    for feed, of_feed in enumerate(usable.T):
        for channels in bands.sub_bands(data.frequencies, of_feed, len(data.groups.positions)):
            if np.ptp(dates) * 86400 < bands.SHORTEST_SPAN:
                yield (feed, channels), f"the sky must turn for {bands.SHORTEST_SPAN / 60:.0f} minutes or more"
            elif not bands.is_wide_enough(data.frequencies[channels]):
                needs = f"{bands.NARROWEST / 1e6:.0f} MHz and {bands.FEWEST_CHANNELS} channels"
                yield (feed, channels), f"it needs {needs}, which so many antennas or so narrow a band do not allow"
            else:
                wanted.append((feed, channels))
    results = dict(work.run(fit_band, ((number, _task(work, windows, band)) for number, band in enumerate(wanted))))
    for number, band in enumerate(wanted):
        yield band, results[number]


def _with_coupling(solutions: Solutions, reference: int, fits: list[tuple[_Band, Fitted]]) -> Solutions:
    """Return a window's solutions with the models, and with gains that have given up the coupling that they held."""
    gains = solutions.gains.copy()
    has_value = (solutions.quality.reason == Reason.SOLVED) | (gains != 1)
    for (feed, channels), fit in fits:
        logs = fit.logs(solutions.quality.times)
        gains[..., feed][:, channels] *= np.exp((logs - 1j * logs[reference].imag) * has_value[..., feed][:, channels])
    solution = Solution.of_models([fit.model for _, fit in fits], solutions.quality.polarizations)
    return replace(solutions.with_term(solution), gains=gains)


class Term(interface.Term):
    solution = Solution

    @classmethod
    def for_run(cls, settings: Settings, products: Products) -> Self | None:
        return cls(settings) if settings.coupling else None

    def fit(self, windows: Iterable[Window], anchor: Anchor, work: Work) -> Iterator[Window]:
        waiting = []
        usable = np.zeros((), bool)
        for window in windows:
            usable = usable | window.solutions.quality.solved.any(axis=1)
            waiting.append(work.set_aside(window))
        with stage("Fitting the coupling"):
            outcomes = list(_fitted(work, waiting, usable))
        fits = [(band, result) for band, result in outcomes if isinstance(result, Fitted)]
        frequencies = work.data.frequencies
        findings = [
            _not_solved(frequencies[np.concatenate([band[1] for band, its in outcomes if its == cause])], cause)
            for cause in dict.fromkeys(cause for _, cause in outcomes if isinstance(cause, str))
        ]
        times = work.data.partition.times(range(waiting[0].pools.start, waiting[-1].pools.stop))
        failed = np.zeros(usable.shape, bool)
        losses = []
        for (feed, channels), failure in outcomes:
            if isinstance(failure, Failure):
                failed[channels, feed] = True
                losses.append(Loss(f"coupling-time{times[0]}-feed{feed}-channel{channels[0]}", times, failure))
        for window in waiting:
            solutions = _with_coupling(work.window(window.pools, discard=True), window.reference, fits)
            solutions = flagged(solutions, Verdict(failed[:, None], Reason.FAILED))
            yield window._replace(
                solutions=solutions, findings=window.findings + findings, losses=window.losses + losses
            )
