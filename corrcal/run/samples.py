"""The reading step: a chunk's visibilities with their noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from corrcal.io.flags import ExternalFlags
from corrcal.io.observation import Observation
from corrcal.io.visibilities import Block, read_block
from corrcal.judge.interference import screen
from corrcal.judge.noise import needs_differences, noise_level
from corrcal.model.groups import Groups
from corrcal.model.noise import antenna_noise, interleaved_differences, radiometer_variance
from corrcal.model.samples import Samples
from corrcal.model.units import wavenumber


@dataclass(frozen=True, eq=False)
class Source:
    """Where the samples come from. Times and channels index the observation's grid."""

    observation: Observation
    groups: Groups
    flags: ExternalFlags | None
    noise: str
    pools: Mapping[int, np.ndarray] = field(default_factory=dict)  # the times that are averaged into each
    among: range | None = None  # the times that differences may take, if not all

    @property
    def has_weights(self) -> bool:
        return self.noise == "auto" and len(self.observation.chord_parts) == len(self.observation.parts)


def _read(
    source: Source, time: int, channels: np.ndarray, polarization: int, flagged: bool = True
) -> tuple[Block, np.ndarray]:
    """A block, and each sample's Δν Δt nsample."""
    block = read_block(source.observation, source.groups, time, channels, polarization)
    if source.flags and flagged:
        keep = ~source.flags.mask(source.groups, time, channels, polarization)
        block = block._replace(vis=block.vis * keep, nsample=block.nsample * keep)
    return block, block.nsample * source.observation.channel_widths[channels, None] * block.integration_time


def _level_from_differences(source: Source, time: int, channels: np.ndarray, polarization: int) -> np.ndarray:
    """Differences take adjacent channels and times of the file, whether or not they were selected."""
    observation, groups = source.observation, source.groups
    span = np.arange(max(channels[0] - 2, 0), min(channels[-1] + 3, len(observation.frequencies)))
    others = [other for other in (time + 1, time - 1) if other in (source.among or range(len(observation.times)))]
    level = np.full((len(span), len(observation.numbers)), np.nan)
    for partner in [*others, None]:
        reads = [_read(source, one, span, polarization, flagged=False) for one in (time, partner) if one is not None]
        vis, weight = np.array([block.vis for block, _ in reads]), np.array([weight for _, weight in reads])
        if source.flags:
            weight[:, channels - span[0]] *= ~source.flags.mask(groups, time, channels, polarization)
        estimate = antenna_noise(interleaved_differences(vis, weight), groups.ant1, groups.ant2, level.shape[1])
        level = np.where(np.isnan(level), estimate, level)
        used = weight[0].any(axis=0)
        if np.isfinite(level[:, groups.ant1[used]] + level[:, groups.ant2[used]]).all():
            break
    return level[channels - span[0]]


def _from_weights(block: Block, n_independent: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """The variances, and the antennas' levels: their autocorrelations, or what the weights imply of those."""
    assert block.weight is not None
    with np.errstate(divide="ignore"):
        variance = 1 / np.where(block.nsample > 0, block.weight, 0).astype(float)
    if not needs_differences("auto", block.autos, np.isfinite(variance), groups):
        return variance, block.autos
    products = np.where(np.isfinite(variance), variance, np.nan) * n_independent
    return variance, antenna_noise(products, groups.ant1, groups.ant2, block.autos.shape[1])


def _one_time(source: Source, time: int, channels: np.ndarray, polarization: int) -> Samples:
    (block, n_independent), groups = _read(source, time, channels, polarization), source.groups
    level, from_differences = block.autos, False
    weighted = block.weight is not None and source.noise == "auto"
    if not weighted and needs_differences(source.noise, block.autos, block.nsample, groups):
        measured = _level_from_differences(source, time, channels, polarization)
        level, from_differences = noise_level(source.noise, block.autos, measured, block.nsample)
    if weighted:
        variance, level = _from_weights(block, n_independent, groups)
    else:
        variance = radiometer_variance(level, groups.ant1, groups.ant2, n_independent)
    block.vis[np.isinf(variance)] = 0
    some = n_independent.ravel()[:: 1 + n_independent.size // 1000]
    typical = float(np.median(some[some > 0])) if (some > 0).any() else 0.0
    return Samples(block.vis, variance, level, from_differences, np.zeros(len(channels), int), block.autos, typical)


def _pooled(source: Source, time: int, channels: np.ndarray, polarization: int) -> Samples:
    """The mean of several times, each turned so that it follows the patch of sky that is in the beam at `time`.

    Redundant baselines turn alike, so they stay redundant however much of the sky's signal the mean loses.
    """
    observation, groups = source.observation, source.groups
    overhead, waves = (
        observation.horizon(time).directions(np.eye(3))[:, 2],
        wavenumber(observation.frequencies[channels]),
    )
    overhead /= np.linalg.norm(overhead)
    centre = observation.horizon(time).directions(overhead)
    vis = weight = n_outliers = levels = counts = np.zeros(())
    n_independent, from_differences = 0.0, False
    for member in source.pools[time]:
        one = screen(_one_time(source, member, channels, polarization), groups)[0]
        paths = groups.baselines @ (observation.horizon(member).directions(overhead) - centre)
        vis, weight = vis + one.vis * np.exp(-1j * np.outer(waves, paths)) / one.variance, weight + 1 / one.variance
        own = np.array([one.level, one.autos])
        known = np.isfinite(own) & np.isfinite(one.variance).any(axis=1, keepdims=True)
        levels, counts, n_outliers = levels + np.where(known, own, 0), counts + known, n_outliers + one.n_outliers
        n_independent, from_differences = n_independent + one.n_independent, from_differences or one.from_differences
    with np.errstate(all="ignore"):
        level, autos = levels / counts
        autos[counts[1] < counts[1].max(axis=0)] = np.nan  # a mean of other times would stand out from its neighbours
        return Samples(
            np.nan_to_num(vis / weight),
            1 / weight,
            level,
            from_differences,
            n_outliers.astype(int),
            autos,
            n_independent,
        )


def read_samples(source: Source, time: int, channels: np.ndarray, polarization: int) -> Samples:
    return (_pooled if len(source.pools.get(time, ())) > 1 else _one_time)(source, time, channels, polarization)
