"""The gains as a term's solution, and how they are divided out of the data."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from corrcal.records.anchor import Anchor
from corrcal.records.calibration import Solutions
from corrcal.records.products import FEEDS_OF_CROSS_HANDS, PARALLEL_HANDS
from corrcal.terms.gain.plot import draw_feed
from corrcal.terms.solution import Correction, GainFile, Integration, Page, Row, TermSolution

_COHERENT = 0.5  # of its signal must be left in a sample through which the gains turned


class Division(Correction):
    """Divides each baseline by g₁ conj(g₂)."""

    def __init__(self, gains: GainFile) -> None:
        self._gains = gains
        self.calibrates = {*gains.jones_terms} & {*PARALLEL_HANDS}

    def _products(self, integration: Integration, polarization: int) -> np.ndarray:
        """Return the (N_rows, N_freq) products of the gains, which are zero where a gain is flagged or absent.

        A sample that spans several of the gains' times gets their mean product.
        """
        feeds = FEEDS_OF_CROSS_HANDS.get(polarization, (polarization, polarization))
        total = np.zeros(integration.data.shape[:2], complex)
        sizes = np.zeros(total.shape)
        spanned = self._gains.spanned[integration.time]
        for own_time in spanned:
            gains_1, gains_2 = (
                np.ascontiguousarray(self._gains.jones(own_time, integration.channels, feed).T) for feed in feeds
            )
            products = gains_1[integration.first] * gains_2.conj()[integration.second]
            if len(spanned) == 1:
                return np.asarray(products)
            total += products
            sizes += np.where(products == 0, np.inf, np.abs(products))
        return np.where(np.abs(total) > _COHERENT * sizes, total, 0) / max(len(spanned), 1)

    @np.errstate(all="ignore")  # flagged samples may hold anything
    def correct(self, integration: Integration) -> None:
        is_covered = self._gains.covered[integration.time]
        cause = "have a flagged or absent gain" if is_covered else "have no gains at their time"
        is_auto = integration.first == integration.second
        for plane, polarization in enumerate(integration.polarizations):
            products = self._products(integration, polarization)
            absent = products == 0
            products[absent] = 1
            integration.flag(plane, absent, cause)
            integration.data[..., plane] /= products
            if polarization in PARALLEL_HANDS:
                integration.data[is_auto, :, plane] = integration.data[is_auto, :, plane].real


@dataclass(eq=False)
class Solution(TermSolution):
    """It has no arrays of its own. Every rule and later term changes the gains, so `Solutions` itself holds them."""

    def anchor_after(self, solutions: Solutions, reference: int, anchor: Anchor) -> Anchor:
        return anchor.after(solutions.unflagged_gains(), reference)

    @classmethod
    def correction(cls, gains: GainFile, polarizations: list[int]) -> Correction:
        return Division(gains)

    @classmethod
    def rows(cls, page: Page) -> list[Row]:
        planes = [plane for plane, term in enumerate(page.uvcal.jones_array) if term in PARALLEL_HANDS]
        return [partial(draw_feed, page, plane) for plane in planes or range(page.uvcal.Njones)]
