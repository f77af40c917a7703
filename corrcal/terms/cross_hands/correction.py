"""Keeping the cross-hands where the gains hold the phase between the feeds, and removing the feeds' leakage."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from corrcal.records.products import CROSS_HANDS, LINEAR_FEEDS, PARALLEL_HANDS
from corrcal.terms.cross_hands.marks import MARKS_KEYWORD, marks_at
from corrcal.terms.solution import Correction, GainFile, Integration

_FOUR_PRODUCTS = *LINEAR_FEEDS, *CROSS_HANDS
_UNRECORDED = "are cross-hands outside the record that the joined gain files kept"


def without_leakage(vis: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return D₁⁻¹ V D₂⁻ᴴ, where an antenna's D is [[1, d_x], [d_y, 1]].

    `vis` holds xx, yy, xy and yx on its first axis, and so does the result.
    `first` and `second` hold d_x and d_y of the baseline's two antennas.
    """
    xx, yy, xy, yx = vis
    d_x, d_y = first
    xx, yy, xy, yx = np.array([xx - d_x * yx, yy - d_y * xy, xy - d_x * yy, yx - d_y * xx]) / (1 - d_x * d_y)
    d_x, d_y = second.conj()
    return np.asarray(np.array([xx - d_x * xy, yy - d_y * yx, xy - d_y * xx, yx - d_x * yy]) / (1 - d_x * d_y))


class CrossHandCorrection(Correction):
    """It works on data that have been divided by their gains."""

    def __init__(self, gains: GainFile, polarizations: list[int]) -> None:
        self._gains = gains
        self._marks = None
        self.history = "The phase between feeds is not calibrated."
        if MARKS_KEYWORD in gains.keywords and {*gains.jones_terms} >= {*LINEAR_FEEDS}:
            self._marks = marks_at(gains.keywords[MARKS_KEYWORD], gains.labels.frequencies, gains.labels.times)
            self.calibrates = CROSS_HANDS
            about_the_sign = re.findall(r"The sign of Stokes U is [\w ]+\.", gains.history)[:1]
            self.history = "\n".join(
                ["The phase between feeds is calibrated in the unflagged cross-hands.", *about_the_sign]
            )
        self._has_cross_hands = not {*polarizations} <= {*PARALLEL_HANDS}
        self._has_leakage = {*gains.jones_terms} >= {*CROSS_HANDS}
        self._removes_leakage = self._marks and self._has_leakage and {*polarizations} >= {*_FOUR_PRODUCTS}

    def correct(self, integration: Integration) -> None:
        for plane, polarization in enumerate(integration.polarizations):
            if self._marks and polarization in CROSS_HANDS:
                where = np.ix_(self._gains.own_channels[integration.channels], self._gains.spanned[integration.time])
                integration.flag(plane, ~self._marks.recorded[where].all(axis=1), _UNRECORDED)
                unsolved = ~self._marks.solved[where].all(axis=1)
                integration.flag(plane, unsolved, "are cross-hands without a phase between the feeds")
                if self._gains.cross_hand_sign < 0:  # they must have the sign of the data's own feeds
                    integration.data[..., plane] *= -1
            elif polarization not in PARALLEL_HANDS:
                integration.flag(plane, True, "are cross-hands")
        if self._removes_leakage:
            self._remove_leakage(integration)

    def _leakage(self, integration: Integration) -> np.ndarray:
        """Return the (2, N_ant, N_freq) leakage d_x and d_y, or NaN for a flag."""
        where = self._gains.nearest_times[integration.time], integration.channels
        leakage = []
        for feed, term in zip(LINEAR_FEEDS, CROSS_HANDS, strict=True):
            gains = self._gains.jones(*where, feed)
            is_known = self._gains.is_unflagged(*where, term) & (gains != 0)
            leakage.append(np.where(is_known, self._gains.jones(*where, term) / gains, np.nan).T)
        return self._gains.cross_hand_sign * np.array(leakage)

    @np.errstate(all="ignore")
    def _remove_leakage(self, integration: Integration) -> None:
        """Where the correction lacks a product or a leakage, the cross-hands are flagged.

        The parallel hands then stay as they are, since leakage changes them far less.
        """
        planes = [integration.polarizations.index(product) for product in _FOUR_PRODUCTS]
        leakage = self._leakage(integration)
        before = np.array([integration.data[..., plane] for plane in planes])
        after = without_leakage(before, leakage[:, integration.first], leakage[:, integration.second])
        is_auto = integration.first == integration.second
        after[:2, is_auto] = after[:2, is_auto].real
        is_corrected = np.isfinite(after).all(axis=0) & ~integration.flags[..., planes].any(axis=2)
        for plane, old, new in zip(planes, before, after, strict=True):
            integration.data[..., plane] = np.where(is_corrected, new, old)
        for plane in planes[2:]:
            integration.flag(plane, ~is_corrected, "are cross-hands whose leakage cannot be corrected")

    def warnings(self, counts: Counter[str]) -> Iterator[str]:
        if counts[_UNRECORDED]:
            yield (
                "these gains seem to be joined from several files, and their keyword XHANDS covers only the first. The "
                "others' cross-hands are flagged, since nothing says which were solved. To keep them, apply the "
                "separate gain files, or their folder"
            )
        if self._has_cross_hands and not self._marks:
            yield (
                "with these gains the phase between feeds is unknown, so the cross-hands are flagged. "
                "To keep them, calibrate data that have all four products, without --no-cross-hands"
            )
        if self._has_leakage and not self._removes_leakage:
            cause = "the data lack some of the four products" if self._marks else "they do not come from --feed-leakage"
            remedy = "give a file with all four" if self._marks else "calibrate with that option"
            yield (
                f"the gains have off-diagonal Jones terms, which are not applied since {cause}. "
                f"The feed leakage stays in the data. To remove it, {remedy}"
            )
