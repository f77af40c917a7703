"""The cross-hands' steps in a run: whether the data allow them, measuring each block, and joining the feeds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Self

import numpy as np

from corrcal.errors import InputError, flag
from corrcal.records.anchor import Anchor
from corrcal.records.arrays import Labels
from corrcal.records.calibration import Solutions
from corrcal.records.products import CROSS_HANDS, LINEAR_FEEDS
from corrcal.records.samples import CrossSamples, ExpectedCrossHands
from corrcal.support.timing import stage
from corrcal.terms import interface
from corrcal.terms.cross_hands.block import measure_cross_hands
from corrcal.terms.cross_hands.model import cross_hands_of_the_catalog
from corrcal.terms.cross_hands.settings import Settings
from corrcal.terms.cross_hands.solution import OF_THE_LEAKAGE, Solution
from corrcal.terms.cross_hands.steps import with_steps_in_time
from corrcal.terms.cross_hands.window import WindowSettings, with_cross_hands
from corrcal.terms.interface import BlockData, Data, Products, Window, Work
from corrcal.terms.pooling import pooled_cross_hands


def _lacking_products(selected: Sequence[int], in_each_file: Sequence[Sequence[int]]) -> str:
    """Say why the data cannot give the phase between the feeds, if they cannot. Products have pyuvdata's numbers."""
    held = {product for products in in_each_file for product in products}
    if not held & set(LINEAR_FEEDS):
        return "needs linear feeds, and these are circular. Leave it out to calibrate the parallel hands"
    if not held.issuperset([*LINEAR_FEEDS, *CROSS_HANDS]):
        names = [
            name for name, number in zip(("xx", "yy", "xy", "yx"), range(-5, -9, -1), strict=True) if number in held
        ]
        return (
            f"needs both cross-hands and both parallel hands, and the data hold only {', '.join(names)}: "
            "give the files of the other products too, or leave that option out"
        )
    return (
        "" if set(selected) == set(LINEAR_FEEDS) else "needs both feeds: leave out --polarizations, or name xx and yy"
    )


def _check_whole_file(name: str, products: Sequence[int]) -> None:
    """Refuse to give a gain file of its own to an input that has only some of the four products."""
    if not {*products} >= {*LINEAR_FEEDS, *CROSS_HANDS}:
        raise InputError(
            f"{name} lacks some of the four products, so a gain file for it alone could not calibrate cross-hands: "
            "name one gain file as the output, and not a folder"
        )


def _read_pool(data: Data, block: BlockData, times: np.ndarray) -> CrossSamples:
    """Read the cross-hands of these times, and average them as the parallel hands were."""
    if len(times) == 1 and data.horizon(times[0]).time == block.horizon.time:
        return data.read_cross_hands(times[0], block.channels, block.fitted)
    one_time = [replace(samples, variance=samples.variance * len(times)) for samples in block.fitted]
    integrations = ((data.read_cross_hands(time, block.channels, one_time), data.horizon(time)) for time in times)
    return pooled_cross_hands(integrations, block.horizon, data.groups, data.frequencies[block.channels])


def _expected(data: Data, block: BlockData) -> ExpectedCrossHands | None:
    modelled = data.modelled_cross_hands(block.horizon, block.channels)
    if modelled or data.cross_beam is None:
        return modelled
    frequencies = data.frequencies[block.channels]
    return cross_hands_of_the_catalog(data.sky, data.cross_beam, block.horizon, data.groups, frequencies)


class Term(interface.Term):
    solution = Solution
    reads_cross_hands = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.new_default = "" if settings.cross_hands or settings.feed_leakage else "cross-hands"

    @classmethod
    def for_run(cls, settings: Settings, products: Products) -> Self | None:
        """By default the cross-hands are solved wherever the data allow it."""
        obstacle = _lacking_products(products.selected, list(products.in_each_file.values()))
        separate = products.in_each_file if products.has_output_for_each else {}
        if not (settings.cross_hands or settings.feed_leakage):
            # A gain file needs both feeds to calibrate cross-hands.
            has_one_feed = any(not {*LINEAR_FEEDS} <= {*held} for held in separate.values())
            return None if settings.cross_hands is False or obstacle or has_one_feed else cls(settings)
        if obstacle:
            raise InputError(f"{flag('feed_leakage' if settings.feed_leakage else 'cross_hands')} {obstacle}")
        for name, held in separate.items():
            _check_whole_file(name, held)
        return cls(settings)

    def empty(self, labels: Labels) -> Solution:
        return Solution.empty(labels, without=() if self.settings.feed_leakage else OF_THE_LEAKAGE)

    def measure(self, data: Data, block: BlockData, solutions: Solutions) -> None:
        times = reduce(np.intersect1d, block.fitted_times)
        if len(times) and solutions.quality.solved.all(axis=2).any():
            measure_cross_hands(
                solutions, block.fitted, _read_pool(data, block, times), data.groups, _expected(data, block)
            )

    def judge(self, data: Data, solutions: Solutions, excluded: np.ndarray) -> Solutions:
        return with_steps_in_time(solutions)

    def fit_window(self, window: Window, anchor: Anchor, work: Work) -> Window:
        partition = work.data.partition
        settings = WindowSettings(
            work.data.groups, window.reference, window.is_smooth, partition.intervals[window.pools]
        )
        with stage(f"Joining the feeds of {partition.describe(window.pools)}"):
            return window._replace(
                solutions=with_cross_hands(window.solutions, settings, anchor.of_terms.get(Solution))
            )
