"""The phase between the feeds and their leakage, with what the blocks measured of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from corrcal.array.windows import known_median
from corrcal.flags.wording import flagged_shares
from corrcal.records.anchor import Anchor
from corrcal.records.arrays import ANTENNA, CHANNEL, TIME, array
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding
from corrcal.records.products import CROSS_HANDS, LINEAR_FEEDS
from corrcal.records.reasons import Reason
from corrcal.terms.cross_hands.branches import SignAnchor
from corrcal.terms.cross_hands.correction import CrossHandCorrection
from corrcal.terms.cross_hands.findings import ABOUT_OTHER_TOOLS, about_the_cross_hands
from corrcal.terms.cross_hands.marks import MARKS_KEYWORD, encoded_marks
from corrcal.terms.cross_hands.plot import Phase, draw_cross_hands
from corrcal.terms.solution import Correction, GainFile, Page, Row, Sentence, TermSolution

_MOSTLY = 0.8  # of the solves have their cross-hands calibrated in a good night
SIGNATURE_GROUPS = 9  # the groups of a hexagon that are up to two spacings long
OF_THE_LEAKAGE = "feed_leakage", "feed_leakage_error", "absorbed_share"  # which are absent unless that is wanted


class _Figures(NamedTuple):
    counts: np.ndarray  # of the channels and times whose cross-hands have each `Reason`
    n_with_gains: int  # those in which both feeds have gains
    n_signed: int  # those in which the sign of Stokes U is known
    medians: list[float]  # of the phase's error, the leakage and its error


@dataclass(eq=False)
class Solution(TermSolution):
    """`corrcal.Quality` says what each stored array means."""

    cross_reason: np.ndarray = array(np.uint8, Reason.NO_DATA, CHANNEL, TIME)
    cross_phase: np.ndarray = array(np.float32, np.nan, CHANNEL, TIME)
    cross_phase_error: np.ndarray = array(np.float32, np.nan, CHANNEL, TIME)
    sign_is_known: np.ndarray = array(np.bool_, False, CHANNEL, TIME)
    feed_leakage: np.ndarray = array(np.complex64, np.nan, ANTENNA, CHANNEL, TIME, 2)
    feed_leakage_error: np.ndarray = array(np.float32, np.nan, ANTENNA, CHANNEL, TIME, 2)

    is_predicted: np.ndarray = array(np.bool_, False, CHANNEL, TIME, stored=False)  # by the beam or the model
    feed_ratio: np.ndarray = array(np.complex64, 0, ANTENNA, CHANNEL, TIME, stored=False)  # g_y / g_x
    slope_variance: np.ndarray = array(np.float32, np.inf, CHANNEL, TIME, stored=False)  # of the slopes in that
    cross_phase_variance: np.ndarray = array(np.float32, np.inf, CHANNEL, TIME, 2, stored=False)  # as in a `PhaseFit`
    cross_agreement: np.ndarray = array(np.float32, 0, CHANNEL, TIME, 3, stored=False)
    # The shortest groups' cross-hands after that ratio, and what they show of its change since the time before.
    cross_signature: np.ndarray = array(np.complex64, 0, CHANNEL, TIME, 2 * SIGNATURE_GROUPS, stored=False)
    cross_step: np.ndarray = array(np.complex64, 0, CHANNEL, TIME, 4, stored=False)
    # The factor by which a feed's leakage enters its gain, when the feed is solved alone.
    absorbed_share: np.ndarray = array(np.complex64, 0, ANTENNA, CHANNEL, TIME, 2, stored=False)

    @property
    def solved(self) -> np.ndarray:
        return np.asarray(self.cross_reason == Reason.SOLVED)

    @property
    def sign_in_a_word(self) -> str:
        """Whether the sign of Stokes U is "known" in all the calibrated cross-hands, "partly known" or "unknown"."""
        is_known = self.sign_is_known[self.solved]
        if not is_known.any():
            return "unknown"
        return "known" if is_known.all() else "partly known"

    def anchor_after(self, solutions: Solutions, reference: int, anchor: Anchor) -> Anchor:
        before = anchor.of_terms.get(Solution)
        signs = SignAnchor.after(before, solutions.unflagged_gains(), self.solved, self.sign_is_known)
        return anchor._replace(of_terms={**anchor.of_terms, Solution: signs})

    def findings(self, solutions: Solutions) -> Iterator[Finding]:
        n_unknown = int(np.sum(self.solved & ~self.sign_is_known)) if self.is_predicted.any() else 0
        yield from about_the_cross_hands(self.cross_reason[solutions.quality.solved.all(axis=2)], n_unknown)
        if self.feed_leakage.size:
            yield ABOUT_OTHER_TOOLS

    def record(self) -> dict[str, Any]:
        return {"sign_of_stokes_u": self.sign_in_a_word}

    def add_to_gain_file(self, uvcal: Any) -> None:
        """Add the marks of where the phase is solved, and the off-diagonal Jones terms g_x d_x and g_y d_y."""
        marks = encoded_marks(uvcal.freq_array, uvcal.time_array, self.solved)
        uvcal.extra_keywords = {**uvcal.extra_keywords, MARKS_KEYWORD: marks}
        if not self.feed_leakage.size:
            return
        is_flagged = np.isnan(self.feed_leakage) | uvcal.flag_array.any(axis=3, keepdims=True)
        off_diagonal = np.where(is_flagged, 0, uvcal.gain_array * self.feed_leakage)
        uvcal.gain_array = np.concatenate([uvcal.gain_array, off_diagonal], axis=3)
        uvcal.flag_array = np.concatenate([uvcal.flag_array, is_flagged], axis=3)
        for name in ("quality_array", "total_quality_array"):
            chi2 = getattr(uvcal, name)
            setattr(uvcal, name, np.concatenate([chi2, np.zeros_like(chi2)], axis=-1))
        uvcal.jones_array = np.array([*LINEAR_FEEDS, *CROSS_HANDS])
        uvcal.Njones = len(uvcal.jones_array)

    @classmethod
    def history(cls, solutions: Solutions) -> str:
        if cls not in solutions.terms:
            return "The phase between feeds is not calibrated."
        return (
            f"The phase between feeds is calibrated where the keyword {MARKS_KEYWORD} says so. "
            f"The sign of Stokes U is {solutions.of(cls).sign_in_a_word}."
        )

    def figures(self, solutions: Solutions) -> _Figures:
        summarised = self.cross_phase_error[self.solved], np.abs(self.feed_leakage), self.feed_leakage_error
        counts = np.bincount(self.cross_reason.ravel(), minlength=len(Reason))
        return _Figures(
            counts,
            int(solutions.quality.solved.all(axis=2).sum()),
            int(self.sign_is_known.sum()),
            list(map(known_median, summarised)),
        )

    @classmethod
    def summary(cls, figures: list[_Figures]) -> list[str]:
        counts = np.sum([one.counts for one in figures], axis=0)
        n_signed = sum(one.n_signed for one in figures)
        phase_error, leakage, leakage_error = map(known_median, np.transpose([one.medians for one in figures]))
        n_solved = counts[Reason.SOLVED]
        lines = [f"Flagged cross-hands: {flagged_shares(counts)}"]
        if not n_solved:
            return lines
        lines.append(f"Median error of the phase between the feeds: {phase_error:.2g} rad")
        if n_signed == n_solved:
            lines.append("The sign of Stokes U is known, from the beam or the model")
        else:
            where = f" in {1 - n_signed / n_solved:.0%} of the solves" if n_signed else ""
            lines.append(
                f"The sign of Stokes U is unknown{where}: an E-field beam with a catalogue, or --model, can fix it"
            )
        if np.isfinite(leakage):
            lines.append(f"Median leakage of a feed: {leakage:.2%}, with an error of {leakage_error:.2%}")
        return lines

    @classmethod
    def verdict(cls, figures: list[_Figures]) -> Sentence:
        n_solved = sum(one.counts[Reason.SOLVED] for one in figures)
        share = n_solved / max(sum(one.n_with_gains for one in figures), 1)
        if not n_solved:
            return Sentence("The cross-hands are not calibrated, and corrcal apply flags them all.", True)
        return Sentence(
            f"The cross-hands are calibrated in {share:.0%} of the solves that have gains.", share < _MOSTLY
        )

    @classmethod
    def correction(cls, gains: GainFile, polarizations: list[int]) -> Correction:
        return CrossHandCorrection(gains, polarizations)

    @classmethod
    def rows(cls, page: Page) -> list[Row]:
        if MARKS_KEYWORD not in (page.uvcal.extra_keywords or {}) or not {*LINEAR_FEEDS} <= {*page.uvcal.jones_array}:
            return []
        solution = page.solutions.terms.get(cls) if page.solutions else None
        stored = solution and Phase(solution.cross_phase, solution.cross_phase_error, solution.sign_in_a_word)
        return [partial(draw_cross_hands, page, stored)]
