"""The gains' steps in a run: solving each block, judging it among its neighbours, and setting the free phases."""

import logging
from collections.abc import Iterator

import numpy as np

from corrcal.flags import error_bars
from corrcal.flags.window import judged
from corrcal.records.anchor import Anchor
from corrcal.records.calibration import Solutions
from corrcal.terms import interface
from corrcal.terms.gain.block import FeedData, FitSettings, solve_block
from corrcal.terms.gain.compiling import compile_kernels, is_compiled
from corrcal.terms.gain.solution import Solution
from corrcal.terms.interface import BlockData, Data, Window, Work
from corrcal.terms.phases import set_phases
from corrcal.terms.pooling import read_pool

_log = logging.getLogger(__name__)


def _feeds(data: Data, block: BlockData, heights: np.ndarray) -> Iterator[FeedData]:
    """Read one feed at a time, so that only one is in memory."""
    middle = block.times[len(block.times) // 2]
    cross_wired = data.cross_wired(middle)
    for feed, beam in enumerate(data.beams):
        initial = data.initial_gains(middle, block.channels, feed)
        previous = None
        if block.before is not None and block.before.quality.solved[..., feed].any():
            previous = np.ascontiguousarray(block.before.unflagged_gains()[:, :, 0, feed].T / heights)
        samples, used_times = read_pool(data, data.groups, block.times, block.channels, feed)
        block.fitted_times.append(used_times)
        expected = data.modelled(block.horizon, block.channels, feed)
        yield FeedData(samples, beam, None if initial is None else initial / heights, previous, expected, cross_wired)


class Term(interface.Term):
    solution = Solution

    def prepare(self) -> None:
        if not is_compiled():
            _log.warning("note: compiling the kernels for this machine. That takes under a minute, once.")
            compile_kernels()

    def measure(self, data: Data, block: BlockData, solutions: Solutions) -> None:
        heights = data.heights(block.channels)
        settings = FitSettings(
            data.groups, data.sky, self.settings.antenna_threshold, self.settings.max_evaluations, data.overruled
        )
        feeds = _feeds(data, block, heights)
        block.fitted = solve_block(settings, block.horizon, feeds, solutions, block.keeps_samples)
        solutions.gains *= heights.T[:, :, None, None]

    def judge(self, data: Data, solutions: Solutions, excluded: np.ndarray) -> Solutions:
        return error_bars.with_nonredundancy(judged(solutions, excluded, len(data.groups.sizes)))

    def fit_window(self, window: Window, anchor: Anchor, work: Work) -> Window:
        set_phases(window.solutions, work.data.groups, anchor._replace(reference=window.reference))
        return window
