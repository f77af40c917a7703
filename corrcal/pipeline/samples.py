"""A chunk's visibilities with their noise, less what is plainly not sky."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from corrcal.io.visibilities import Block, read_block
from corrcal.model.noise import antenna_noise, interleaved_differences, radiometer_variance
from corrcal.pipeline.plan import Chunk, Plan

_USUAL_NSAMPLE = 0.1, 20.0  # outside this, nsample may hold weights, so differences check the radiometer equation
_INTERFERENCE = np.array([[8.0], [50.0]])  # times the power of neighbouring channels, or of the chunk's median one
_SPIKE = 400.0  # times the baseline's typical power


@dataclass(eq=False)
class Samples:
    """One feed's data in a chunk. A flagged sample has zero `vis` and infinite `variance`."""

    vis: np.ndarray  # (N_freq, N_bl)
    variance: np.ndarray
    level: np.ndarray  # (N_freq, N_ant) proportional to |g|² times the system temperature
    from_differences: bool
    interference: np.ndarray  # (N_freq,)
    n_outliers: np.ndarray  # (N_freq,)

    @cached_property
    def signal_to_noise(self) -> float:
        """That of a typical sample, to a power of two so that feeds can share a model."""
        some = slice(None, None, 1 + self.vis.size // 100_000)
        variance = self.variance.ravel()[some]
        ratios = (np.abs(self.vis.ravel()[some]) ** 2 / variance)[np.isfinite(variance)]
        typical = np.sqrt(np.median(ratios) / np.log(2)) if len(ratios) else 1.0
        return float(2 ** np.round(np.log2(np.clip(typical, 1, 1e5))))

    def flag(self, where: Any) -> None:
        self.vis[where], self.variance[where] = 0.0, np.inf


def _read(
    plan: Plan, time: int, channels: np.ndarray, polarization: int, flagged: bool = True
) -> tuple[Block, np.ndarray]:
    """A block, and each sample's Δν Δt nsample."""
    block = read_block(plan.observation, plan.groups, time, channels, polarization)
    if plan.flags and flagged:
        keep = ~plan.flags.mask(plan.groups, time, channels, polarization)
        block.vis[:] *= keep
        block.nsample[:] *= keep
    return block, block.nsample * plan.observation.channel_widths[channels, None] * block.integration_time


def _level_from_differences(plan: Plan, time: int, channels: np.ndarray, polarization: int) -> np.ndarray:
    """Differences take adjacent channels and times of the file, whether or not they were selected."""
    observation, groups = plan.observation, plan.groups
    span = np.arange(max(channels[0] - 2, 0), min(channels[-1] + 3, len(observation.frequencies)))
    others = [other for other in (time + 1, time - 1) if 0 <= other < len(observation.times)]
    level = np.full((len(span), len(observation.numbers)), np.nan)
    for partner in [*others, None]:
        reads = [_read(plan, one, span, polarization, flagged=False) for one in (time, partner) if one is not None]
        vis, weight = np.array([block.vis for block, _ in reads]), np.array([weight for _, weight in reads])
        if plan.flags:
            weight[:, channels - span[0]] *= ~plan.flags.mask(groups, time, channels, polarization)
        estimate = antenna_noise(interleaved_differences(vis, weight), groups.ant1, groups.ant2, level.shape[1])
        level = np.where(np.isnan(level), estimate, level)
        used = weight[0].any(axis=0)
        if np.isfinite(level[:, groups.ant1[used]] + level[:, groups.ant2[used]]).all():
            break
    return level[channels - span[0]]


def _noise_level(
    plan: Plan, block: Block, time: int, channels: np.ndarray, polarization: int
) -> tuple[np.ndarray, bool]:
    """Each antenna's factor of the variance, and whether it comes from differences."""
    autos, used, mode = block.autos, block.nsample > 0, plan.settings.noise
    if not used.any():
        return autos, False
    missing = np.isnan(autos)
    lacking = missing.any() and (used & (missing[:, plan.groups.ant1] | missing[:, plan.groups.ant2])).any()
    typical = block.nsample.sum(dtype=float) / used.sum()
    odd = not _USUAL_NSAMPLE[0] <= typical <= _USUAL_NSAMPLE[1]
    if mode == "autos" or (mode == "auto" and not lacking and not odd):
        return autos, False
    measured = _level_from_differences(plan, time, channels, polarization)
    both = np.isfinite(autos + measured)
    if not both.any():
        return (
            (measured, True)
            if mode == "differences" or missing.all()
            else (np.where(missing, np.nanmedian(autos), autos), False)
        )
    ratio = np.median(measured[both] / autos[both])
    if mode == "differences" or (odd and not 0.6 < ratio < 2):
        return measured, True
    return np.where(missing, measured / ratio, autos), False


def _typical(values: np.ndarray) -> np.ndarray:
    """Each channel's median over its unflagged baselines, or zero."""
    return np.array([np.median(row[row > 0]) if row.any() else 0.0 for row in values])


def _contrast(power: np.ndarray, detected: np.ndarray) -> np.ndarray:
    """(2, N) factors over the neighbouring channels and over the `detected` ones, that no steady slope explains."""
    logs = np.log(power)
    found = [
        [level - median_filter(np.pad(level, 7, mode="reflect"), 15)[7:-7], level - np.median(level[detected])]
        for level in (logs, logs - np.median(np.diff(logs)) * np.arange(len(logs)))
    ]
    return np.exp(np.min(found, axis=0))


def _screen(samples: Samples) -> None:
    """Flag channels far brighter than the others, and samples far brighter than their baseline."""
    power, some = np.abs(samples.vis) ** 2, slice(None, None, 1 + samples.vis.shape[1] // 2000)
    typical, over_noise = _typical(power[:, some]), _typical(power[:, some] / samples.variance[:, some])
    present = np.flatnonzero(over_noise)
    if len(present) >= 3:
        detected = over_noise[present] >= min(over_noise.max(), 1.0)  # noise alone has a median of ln 2
        bright = _contrast(typical[present], detected) > _INTERFERENCE
        if not samples.from_differences:  # a step in the bandpass raises the noise just as much
            bright &= _contrast(over_noise[present], detected) > _INTERFERENCE / 4
        samples.interference[present] = bright.any(axis=0)
    power /= np.where(typical > 0, typical, 1.0)[:, None]
    seen = power > 0
    logs = np.log(np.clip(power, 1e-30, 1e30, dtype=np.float32), where=seen, out=np.zeros(power.shape, np.float32))
    usual = np.exp(logs.sum(axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1))
    spikes = power > np.minimum(_SPIKE * np.maximum(usual, 1.0), 1e10)
    samples.n_outliers += spikes.sum(axis=1)
    samples.flag(spikes | samples.interference[:, None])


def load_samples(plan: Plan, chunk: Chunk, polarization: int) -> Samples:
    time, channels = plan.times[chunk.time], plan.channels[chunk.start : chunk.stop]
    block, n_independent = _read(plan, time, channels, polarization)
    level, from_differences = _noise_level(plan, block, time, channels, polarization)
    variance = radiometer_variance(level, plan.groups.ant1, plan.groups.ant2, n_independent)
    samples = Samples(
        block.vis, variance, level, from_differences, np.zeros(len(channels), bool), np.zeros(len(channels), int)
    )
    samples.flag(np.isinf(variance))
    _screen(samples)
    return samples
