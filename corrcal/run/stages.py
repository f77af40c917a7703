"""Each step of a run, as a function from records to records.

The functions that take the `Setup` are tasks for the workers. Those that take the `Plan` run in the driver.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from corrcal.array.continuation import all_free_phases
from corrcal.array.groups import Groups
from corrcal.flags import error_bars, wiring
from corrcal.flags.noise import with_autos_checked
from corrcal.flags.record import Flags, Verdict
from corrcal.flags.window import judged
from corrcal.io.solutions.gains import FEED_SHARE
from corrcal.io.visibilities.product_ratios import log_ratios
from corrcal.records.calibration import Solutions, empty_solutions
from corrcal.records.reasons import Reason
from corrcal.records.samples import Samples
from corrcal.run import cross_hands
from corrcal.run.partition import Block, Chain
from corrcal.run.plan import Plan, Setup
from corrcal.sky.fringes import height_phases
from corrcal.sky.horizon import Horizon
from corrcal.support.store import Store
from corrcal.support.tasks import Failure, attempt
from corrcal.terms.cross_hands.steps import with_steps_in_time
from corrcal.terms.gain.block import FeedData, solve_block
from corrcal.terms.gain.reference import Anchor, set_phases
from corrcal.terms.intervals import averages as intervals
from corrcal.terms.smooth import refits, spans
from corrcal.terms.smooth.partition import FeedBand


class SpanTask(NamedTuple):
    """The refits of one feed and sub-band through a span."""

    feed_band: FeedBand
    store: Store
    keys: dict[int, str]  # of each pool's refit in the store
    sky_shifts: list[np.ndarray]  # from the refits of all the feed's sub-bands
    settings: spans.JointSettings


class RecheckTask(NamedTuple):
    """One block, with the (N_ant, N_freq, N_times, N_feeds) gains of its integrations, and their reasons."""

    block: Block
    gains: np.ndarray
    reason: np.ndarray


def empty(setup: Setup, pools: range, channels: slice = slice(None)) -> Solutions:
    """Return solutions without data for these pools, and for this slice of the selected channels."""
    grid = setup.selection._replace(times=setup.partition.middles(pools), channels=setup.selection.channels[channels])
    solutions = empty_solutions(*grid.axes(setup.reader.observation), setup.products)
    return replace(solutions, overruled=setup.fitting.overruled)


def empty_block(setup: Setup, block: Block) -> Solutions:
    """Return solutions without data for one block."""
    return empty(setup, range(block.pool, block.pool + 1), slice(block.start, block.stop))


def _heights(setup: Setup, channels: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_ant) phase factors of uneven ground, which the fits leave out and the gains include."""
    return height_phases(setup.phased_positions, setup.reader.observation.frequencies[channels])


def _cross_wired(setup: Setup, time: int) -> np.ndarray:
    """Return (N_ant,) marks on the antennas that are cross-wired in the file which holds this time."""
    observation = setup.reader.observation
    groups = setup.fitting.groups
    if Reason.CROSS_WIRED in setup.fitting.overruled:
        return np.zeros(len(observation.numbers), bool)
    part = observation.parts_at([time])[0]
    if part not in setup.cross_wired:
        setup.cross_wired[part] = wiring.cross_wired(
            log_ratios(observation, groups, part, setup.selection.channels), groups
        )
    return setup.cross_wired[part]


def _read_pool(
    setup: Setup, groups: Groups, times: np.ndarray, channels: np.ndarray, polarization: int
) -> tuple[Samples, np.ndarray]:
    """Return the mean of one feed's samples at these times, and those of the times that went into it."""
    reader = replace(setup.reader, groups=groups)
    if len(times) == 1:
        return reader.read(times[0], channels, polarization), times
    observation = reader.observation
    integrations = ((reader.read(time, channels, polarization), observation.horizon(time)) for time in times)
    middle = observation.horizon(times[len(times) // 2])
    frequencies = observation.frequencies[channels]
    samples, places = intervals.pooled(integrations, middle, groups, frequencies, setup.fitting.overruled)
    return samples, times[places]


def solve(setup: Setup, block: Block, before: Solutions | None = None) -> Solutions:
    """Read and solve one block. `before` is the same band at the time before, from whose gains it may start."""
    times = setup.partition.pools[block.pool]
    middle = times[len(times) // 2]
    channels = setup.selection.channels[block.start : block.stop]
    heights = _heights(setup, channels)
    groups = setup.fitting.groups
    horizon = setup.reader.observation.horizon(middle)
    cross_wired = _cross_wired(setup, middle)
    averaged_times = []  # of each feed

    def feeds() -> Iterator[FeedData]:
        for feed, polarization in enumerate(setup.selection.polarizations):
            initial = previous = None
            if table := setup.initial_gains:
                share = FEED_SHARE[table.pol_convention] / setup.fitting.sky.feed_share if table.pol_convention else 1.0
                initial = table.at(middle, channels, polarization) * np.sqrt(share) / heights
            if before is not None and before.quality.solved[..., feed].any():
                previous = np.ascontiguousarray(before.unflagged_gains()[:, :, 0, feed].T / heights)
            samples, used_times = _read_pool(setup, groups, times, channels, polarization)
            averaged_times.append(used_times)
            expected = setup.model.at(horizon, solutions.quality.frequencies, polarization) if setup.model else None
            yield FeedData(samples, setup.beams[feed], initial, previous, expected, cross_wired)

    solutions = empty_block(setup, block)
    parallel = solve_block(setup.fitting, horizon, feeds(), solutions)
    solutions.gains[:] *= heights.T[:, :, None, None]
    if setup.products:
        cross_hands.measure(setup, solutions, reduce(np.intersect1d, averaged_times), horizon, channels, parallel)
    return solutions


def solve_chains(setup: Setup, chains: list[Chain]) -> dict[Block, Solutions | Failure]:
    """Solve every block. One that fails does not stop the others."""
    results = {}
    for chain in chains:
        before = None
        for block in chain:
            results[block] = attempt(solve, setup, block, before)
            before = None if isinstance(results[block], Failure) else results[block]
    return results


def judge(plan: Plan, solutions: Solutions, kept: np.ndarray, anchor: Anchor) -> tuple[Solutions, int]:
    """Flag what only the neighbouring channels and times show to be wrong, and set the free phases.

    `solutions` are a window's with its neighbours', and `kept` are the window's own indices among those.
    Return the window's final per-channel solutions, and their reference antenna.
    """
    groups = plan.setup.fitting.groups
    solutions = error_bars.with_nonredundancy(judged(solutions, plan.excluded, len(groups.sizes)))
    reference = anchor.next_reference(plan.reference, solutions, groups)
    if plan.setup.products:
        solutions = with_steps_in_time(solutions)
    solutions = solutions.taken(kept, 1)
    set_phases(solutions, groups, anchor._replace(reference=reference))
    return solutions, reference


@np.errstate(all="ignore")  # corrupt data overflow, and what is not finite gets flagged
def refit(setup: Setup, pool: int, start: refits.PerChannel) -> refits.Refit:
    """Read one pool again, and fit all the channels of a sub-band together."""
    channels = setup.selection.channels[start.feed_band.sub_band.channels]
    in_file_order, by_frequency = np.unique(channels, return_inverse=True)
    groups = refits.groups_to_refit(setup.fitting.groups, len(channels))
    polarization = setup.selection.polarizations[start.feed_band.feed]
    samples = _read_pool(setup, groups, setup.partition.pools[pool], in_file_order, polarization)[0]
    samples = with_autos_checked(samples, groups).in_channels(by_frequency)
    return refits.refit(start, samples, groups, _heights(setup, channels))


def refit_each(setup: Setup, starts: list[tuple[int, refits.PerChannel]]) -> list[refits.Refit | Failure]:
    """Refit several pools. One that fails does not stop the others."""
    return [attempt(refit, setup, pool, start) for pool, start in starts]


def fit_span(setup: Setup, task: SpanTask) -> spans.SpanFit | None:
    """Fit one smooth, drifting gain to each antenna's refits."""
    observation = setup.reader.observation
    frequencies = observation.frequencies[setup.selection.channels]
    offsets = frequencies[task.feed_band.sub_band.channels] - frequencies.mean()
    delays = spans.free_delays(task.sky_shifts, setup.fitting.groups.positions, offsets)
    times = observation.times[setup.partition.middles(task.keys)]
    keys = list(task.keys.values())

    def read(time: int, name: str) -> np.ndarray:
        return task.store.array(keys[time], name)

    free_phases = None if np.isnan(task.sky_shifts).any() else all_free_phases(setup.fitting.groups)
    series = spans.RefitSeries(task.feed_band, (times - times[0]) * 86400, read, delays, free_phases)
    return spans.fit_span(series, task.settings)


@np.errstate(all="ignore")
def recheck(setup: Setup, task: RecheckTask) -> np.ndarray:
    """Read each integration of a block by itself, and return the reasons with which they leave the gains."""
    observation = setup.reader.observation
    groups = setup.fitting.groups
    times = setup.partition.pools[task.block.pool]
    channels = setup.selection.channels[task.block.start : task.block.stop]
    gains = task.gains.T / _heights(setup, channels)
    reason = task.reason.T.copy()
    overruled = setup.fitting.overruled

    def checked(feed: int) -> Iterator[tuple[Samples, Horizon]]:
        for place, time in enumerate(times):
            samples = setup.reader.read(time, channels, setup.selection.polarizations[feed])
            reason[feed, place] = intervals.recheck(samples, gains[feed, place], reason[feed, place], groups, overruled)
            yield samples, observation.horizon(time)

    middle = observation.horizon(times[len(times) // 2])
    for feed, of_feed in enumerate(reason):
        _, used = intervals.pooled(checked(feed), middle, groups, observation.frequencies[channels], overruled)
        was_left_out = ~np.isin(range(len(times)), used)[:, None, None]
        reason[feed] = Flags(of_feed, overruled).add(Verdict(was_left_out, Reason.NOT_SMOOTH)).reason
    return reason.T
