"""The dishes' beams and positions, as they are stored and told of."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from corrcal.array.windows import known_median
from corrcal.records.arrays import ANTENNA, FEED, Labels, Places, array
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.terms.dishes.plot import draw_dishes
from corrcal.terms.solution import Page, Row, TermSolution

LITTLE = 0.1  # of the nonredundancy: a fit that explains less has found something else than the dishes
_KINDS = "beam_width", "beam_pointing", "position_offset"
_SIGNIFICANT = 4.0  # errors, which chance gives about once in an array of a thousand dishes
_MOST_NAMED = 6


def _merged(values: np.ndarray, errors: np.ndarray, axis: int, share_their_errors: bool) -> tuple[np.ndarray, ...]:
    """Return the weighted mean of some estimates along an axis, and its error. NaN marks a missing estimate."""
    weights = np.nan_to_num(np.where(errors > 0, errors, np.nan) ** -2.0)
    total = np.where(weights.any(axis=axis), weights.sum(axis=axis), np.nan)
    error = np.sqrt(weights).sum(axis=axis) / total if share_their_errors else total**-0.5
    return (weights * np.nan_to_num(values)).sum(axis=axis) / total, error


class _Figures(NamedTuple):
    solution: "Solution"
    antenna_numbers: np.ndarray


class _Fault(NamedTuple):
    """One kind of fault of every dish, in the feed in which it is largest."""

    sizes: np.ndarray  # (N_ant,) with NaN for a dish that was not measured
    is_significant: np.ndarray
    words: str  # with a place for one size


@dataclass(eq=False)
class Solution(TermSolution):
    """`corrcal.Quality` says what each array means."""

    beam_width: np.ndarray = array(float, np.nan, ANTENNA, FEED)
    beam_width_error: np.ndarray = array(float, np.nan, ANTENNA, FEED)
    beam_pointing: np.ndarray = array(float, np.nan, ANTENNA, 2, FEED)
    beam_pointing_error: np.ndarray = array(float, np.nan, ANTENNA, 2, FEED)
    position_offset: np.ndarray = array(float, np.nan, ANTENNA, 2)
    position_offset_error: np.ndarray = array(float, np.nan, ANTENNA, 2)
    dishes_explained: np.ndarray = array(float, np.nan, FEED)
    dish_spans: np.ndarray = array(float, np.nan, "span")

    @classmethod
    def of_span(cls, labels: Labels, start: float, fits: Mapping[int, Any]) -> Self:
        """Return the solution of a span that starts at this Julian date, from the `Fit` of some feeds."""
        solution = cls.empty(labels)
        solution.dish_spans = np.array([start])
        values, errors = np.full((2, len(labels.antenna_numbers), 5, len(labels.polarizations)), np.nan)
        for feed, fit in fits.items():
            values[..., feed], errors[..., feed], solution.dishes_explained[feed] = fit
        solution.beam_width, solution.beam_width_error = values[:, 0], errors[:, 0]
        solution.beam_pointing, solution.beam_pointing_error = values[:, 1:3], errors[:, 1:3]
        # The two feeds see the same unknown sky.
        solution.position_offset, solution.position_offset_error = _merged(values[:, 3:], errors[:, 3:], 2, True)
        return solution

    def put(self, part: Self, places: Places) -> None:
        """Nothing here belongs to one time, so all of it is gathered."""

    def gather(self, part: Self, is_typical: bool) -> None:
        """Each span counts once, however many windows or files repeat it."""
        if np.isin(part.dish_spans, self.dish_spans).any() or not len(part.dish_spans):
            return
        if part.beam_width.shape != self.beam_width.shape:  # a gain file that was cut since
            return
        for name in _KINDS:
            both = (np.array([getattr(one, key) for one in (self, part)]) for key in (name, f"{name}_error"))
            values, errors = _merged(next(both), next(both), 0, share_their_errors=False)
            vars(self).update({name: values, f"{name}_error": errors})
        shares = np.array([self.dishes_explained, part.dishes_explained])
        counts = np.maximum([[len(self.dish_spans)], [len(part.dish_spans)]], 1) * np.ones(shares.shape)
        self.dishes_explained = _merged(shares, np.where(np.isnan(shares), np.nan, counts**-0.5), 0, False)[0]
        self.dish_spans = np.append(self.dish_spans, part.dish_spans)

    def findings(self, solutions: Solutions) -> Iterator[Finding]:
        poor = self.dishes_explained[self.dishes_explained < LITTLE]
        if len(poor):
            message = (
                f"the dishes' beams and positions explain only {poor.min():.0%} of the nonredundancy in data that they "
                "were not fitted to, so its cause lies elsewhere. Their values may mean nothing, and their errors are "
                "widened to say so. Try more hours, a deeper catalogue, or --coupling"
            )
            yield Finding("dishes_explain_little", Severity.UNCONSTRAINED, message)

    def figures(self, solutions: Solutions) -> _Figures:
        return _Figures(self, solutions.quality.antenna_numbers)

    def faults(self) -> Iterator[_Fault]:
        scaled = (
            (100 * self.beam_width[:, None], 100 * self.beam_width_error[:, None], "beam's width off by {:.1f}%"),
            (np.degrees(self.beam_pointing), np.degrees(self.beam_pointing_error), "pointing off by {:.2f}°"),
            (100 * self.position_offset[..., None], 100 * self.position_offset_error[..., None], "moved by {:.1f} cm"),
        )
        for values, errors, words in scaled:
            is_significant = (np.linalg.norm(values / errors, axis=1) > _SIGNIFICANT).any(axis=1)
            yield _Fault(np.fmax.reduce(np.linalg.norm(values, axis=1), axis=1), is_significant, words)

    def worth_a_visit(self, numbers: np.ndarray) -> list[str]:
        """Name the significant faults that are largest beside the array's usual ones."""
        ranked = [
            (fault.sizes[dish] / known_median(fault.sizes), f"{numbers[dish]}, {fault.words.format(fault.sizes[dish])}")
            for fault in self.faults()
            for dish in np.flatnonzero(fault.is_significant)
        ]
        return [words for _, words in sorted(ranked, reverse=True)[:_MOST_NAMED]]

    @classmethod
    def summary(cls, figures: list[_Figures]) -> list[str]:
        night = deepcopy(figures[0].solution)
        for one in figures[1:]:
            night.gather(one.solution, is_typical=True)
        if np.isnan(night.beam_width).all():
            return ["Dishes: not measured"]
        explained = known_median(night.dishes_explained)
        test = "the data are redundant to their noise"
        if np.isfinite(explained):
            test = f"they explain {explained:.0%} of the nonredundancy in data that they were not fitted to"
        visits = night.worth_a_visit(figures[0].antenna_numbers)
        if not visits:
            return [f"Dishes: none differs significantly from the others, and {test}"]
        usual = "; ".join(fault.words.format(known_median(fault.sizes)) for fault in night.faults())
        return [
            f"Dishes, the median: {usual}. With the catalogue, {test}",
            *(f"Worth a visit: antenna {one}" for one in visits),
        ]

    @classmethod
    def rows(cls, page: Page) -> list[Row]:
        if page.solutions is None or cls not in page.solutions.terms:
            return []
        return [partial(draw_dishes, page, page.solutions.of(cls))]
