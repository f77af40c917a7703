"""Reading visibilities together with their noise, which comes from weights, autocorrelations or differences."""

from dataclasses import dataclass

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.noise import antenna_noise, interleaved_differences, radiometer_variance
from corrcal.array.windows import quantile
from corrcal.errors import InputError
from corrcal.flags.noise import needs_differences, noise_level, spoiled_differences
from corrcal.io.flags.combined import ExternalFlags
from corrcal.io.visibilities.observation import Observation
from corrcal.io.visibilities.raw_samples import RawSamples, read_raw_cross_hands, read_raw_samples
from corrcal.records.products import CROSS_HANDS, LINEAR_FEEDS
from corrcal.records.samples import CrossSamples, Samples

_CHANNEL_MARGIN = 2  # a difference takes so many channels on each side
_SAMPLES_FOR_MEDIAN = 1000


def _from_weights(raw: RawSamples, n_independent: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances, and the antennas' levels: their autocorrelations, or what the weights imply of those."""
    assert raw.weight is not None
    with np.errstate(divide="ignore"):
        variance = 1 / np.where(raw.nsample > 0, raw.weight, 0).astype(float)
    if not needs_differences("auto", raw.autos, np.isfinite(variance), groups):
        return variance, raw.autos
    products = np.where(np.isfinite(variance), variance, np.nan) * n_independent
    return variance, antenna_noise(products, groups.ant1, groups.ant2, raw.autos.shape[1])


@dataclass(frozen=True, eq=False)
class SampleReader:
    """Reads the baselines of some redundant groups. Times and channels are indices of the observation's grid."""

    observation: Observation
    groups: Groups
    flags: ExternalFlags | None
    noise: str  # the value of --noise
    is_calibrated: bool = False  # then the autocorrelations are alike, and the others stand in for a missing one

    @property
    def has_weights(self) -> bool:
        """Whether all the noise comes from the files' own weights."""
        return self.noise == "auto" and all(part.reader.has_weights for part in self.observation.parts)

    def _n_independent(self, raw: RawSamples, channels: np.ndarray) -> np.ndarray:
        """Return each sample's Δν Δt nsample."""
        return np.asarray(raw.nsample * self.observation.channel_widths[channels, None] * raw.integration_time)

    def _level_from_differences(self, time: int, channels: np.ndarray, polarization: int) -> np.ndarray:
        """Differences take the adjacent channels and times of the observation, whether or not they were selected."""
        observation = self.observation
        groups = self.groups
        first = max(channels[0] - _CHANNEL_MARGIN, 0)
        wider = np.arange(first, min(channels[-1] + _CHANNEL_MARGIN + 1, len(observation.frequencies)))
        this = read_raw_samples(observation, groups, time, wider, polarization)
        level = np.full((len(wider), len(observation.numbers)), np.nan)
        neighbours = [other for other in (time + 1, time - 1) if 0 <= other < len(observation.times)]
        for partner in [*neighbours, None]:
            try:
                others = (
                    [] if partner is None else [read_raw_samples(observation, groups, partner, wider, polarization)]
                )
            except (InputError, OSError):  # a damaged neighbour is reported when its own turn comes
                continue
            vis = np.array([raw.vis for raw in (this, *others)])
            weight = np.array([self._n_independent(raw, wider) for raw in (this, *others)])
            if self.flags:
                weight[:, channels - first] *= ~self.flags.mask(groups, time, channels, polarization)
            squares = interleaved_differences(vis, weight)
            squares[spoiled_differences(squares)] = np.nan
            estimate = antenna_noise(squares, groups.ant1, groups.ant2, level.shape[1])
            level = np.where(np.isnan(level), estimate, level)
            used = weight[0].any(axis=0)
            if np.isfinite(level[:, groups.ant1[used]] + level[:, groups.ant2[used]]).all():
                break
        return level[channels - first]

    def read(self, time: int, channels: np.ndarray, polarization: int) -> Samples:
        """Return one feed's samples at one time. The channels must be in increasing order."""
        groups = self.groups
        raw = read_raw_samples(self.observation, groups, time, channels, polarization)
        if self.flags:
            keep = ~self.flags.mask(groups, time, channels, polarization)
            raw = raw._replace(vis=raw.vis * keep, nsample=raw.nsample * keep)
        if self.is_calibrated:
            raw = raw._replace(autos=np.where(np.isnan(raw.autos), quantile(raw.autos)[:, None], raw.autos))
        n_independent = self._n_independent(raw, channels)
        level = raw.autos
        from_differences = False
        if raw.weight is not None and self.noise == "auto":
            variance, level = _from_weights(raw, n_independent, groups)
        else:
            if needs_differences(self.noise, raw.autos, raw.nsample, groups):
                measured = self._level_from_differences(time, channels, polarization)
                level, from_differences = noise_level(self.noise, raw.autos, measured, raw.nsample)
            variance = radiometer_variance(level, groups.ant1, groups.ant2, n_independent)
        raw.vis[np.isinf(variance)] = 0
        thinned = n_independent.ravel()[:: 1 + n_independent.size // _SAMPLES_FOR_MEDIAN]
        typical = float(np.median(thinned[thinned > 0])) if (thinned > 0).any() else 0.0
        return Samples(raw.vis, variance, level, from_differences, np.zeros(len(channels), int), raw.autos, typical)

    def read_cross_hands(self, time: int, channels: np.ndarray, parallel: list[Samples]) -> CrossSamples:
        """Return xy and yx at one time. Their noise follows from that of the two `parallel` hands.

        A baseline that is flagged in either parallel hand, or by the user in any product, is flagged in both.
        """
        groups = self.groups
        vis, nsample = read_raw_cross_hands(self.observation, groups, time, channels)
        xx, yy = parallel
        with np.errstate(all="ignore"):
            # The variance of xx is x₁ x₂ in the antennas' levels, that of yy is y₁ y₂, and that of xy is x₁ y₂.
            imbalance = np.sqrt(xx.level / yy.level)
            factor = imbalance[:, groups.ant1] / imbalance[:, groups.ant2]
            variance = np.sqrt(xx.variance * yy.variance)[:, None] * np.stack([factor, 1 / factor], axis=1)
        is_good = (nsample > 0) & (variance > 0) & (variance < np.inf)
        if self.flags:
            for product in (*LINEAR_FEEDS, *CROSS_HANDS):
                is_good &= ~self.flags.mask(groups, time, channels, product)[:, None]
        return CrossSamples(vis * is_good, np.where(is_good, variance, np.inf))

    def check_overlaps(self, times: np.ndarray, channels: np.ndarray, polarizations: list[int]) -> None:
        """Refuse now any files that contradict each other, by reading a little where they first overlap."""
        observation = self.observation
        first_times = {tuple(observation.parts_at([time])): time for time in times[::-1]}
        for parts, time in first_times.items():
            n_holders = np.sum([observation.parts[part].channels[channels] >= 0 for part in parts], axis=0)
            shared = channels[n_holders > 1]
            if len(shared):
                for polarization in polarizations:
                    read_raw_samples(observation, self.groups, time, shared[len(shared) // 2 :][:4], polarization)
