"""The cross-hands' part in a run: reading them for a block, and what they are expected to be."""

from dataclasses import replace

import numpy as np

from corrcal.records.calibration import Solutions
from corrcal.records.samples import CrossSamples, ExpectedCrossHands, Samples
from corrcal.run.plan import Setup
from corrcal.sky.horizon import Horizon
from corrcal.terms.cross_hands.block import measure_cross_hands
from corrcal.terms.cross_hands.model import cross_hands_of_the_catalog
from corrcal.terms.intervals import averages as intervals


def _read_pool(
    setup: Setup, times: np.ndarray, middle: Horizon, channels: np.ndarray, parallel: list[Samples]
) -> CrossSamples:
    """Read the cross-hands of these times, and average them as the `parallel` samples were."""
    observation = setup.reader.observation
    if len(times) == 1 and observation.horizon(times[0]).time == middle.time:
        return setup.reader.read_cross_hands(times[0], channels, parallel)
    one_time = [replace(samples, variance=samples.variance * len(times)) for samples in parallel]
    integrations = (
        (setup.reader.read_cross_hands(time, channels, one_time), observation.horizon(time)) for time in times
    )
    return intervals.pooled_cross_hands(integrations, middle, setup.fitting.groups, observation.frequencies[channels])


def _expected(setup: Setup, horizon: Horizon, frequencies: np.ndarray) -> ExpectedCrossHands | None:
    if setup.model and setup.model.has_cross_hands:
        return setup.model.cross_hands_at(horizon, frequencies)
    if setup.cross_beam is None:
        return None
    fitting = setup.fitting
    return cross_hands_of_the_catalog(fitting.sky, setup.cross_beam, horizon, fitting.groups, frequencies)


def measure(
    setup: Setup, block: Solutions, times: np.ndarray, middle: Horizon, channels: np.ndarray, parallel: list[Samples]
) -> None:
    """Read a solved block's cross-hands, and record in the block what they show.

    `times` and `channels` index the observation's grid, and `parallel` holds the samples of the two feeds.
    """
    if len(times) and block.quality.solved.all(axis=2).any():
        cross = _read_pool(setup, times, middle, channels, parallel)
        expected = _expected(setup, middle, block.quality.frequencies)
        measure_cross_hands(block, parallel, cross, setup.fitting.groups, expected)
