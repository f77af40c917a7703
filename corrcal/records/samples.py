"""Visibilities with their noise: what reading gives to fitting."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from corrcal.array.groups import Groups

_ENOUGH_SAMPLES = 10_000  # for a median to 2%


@dataclass(frozen=True, eq=False)
class Samples:
    """One feed's data in a block. A flagged sample has zero `vis` and infinite `variance`."""

    vis: np.ndarray  # (N_freq, N_bl)
    variance: np.ndarray
    level: np.ndarray  # (N_freq, N_ant) proportional to |g|² times the system temperature
    from_differences: bool
    n_outliers: np.ndarray  # (N_freq,)
    autos: np.ndarray | None = None  # (N_freq, N_ant) as they were read, with NaN for none
    n_independent: float = np.nan  # a typical sample's Δν Δt nsample

    @cached_property
    def has_data(self) -> np.ndarray:
        """Whether each channel has any sample."""
        return np.asarray(self.variance.min(axis=1) < np.inf)

    def signal_to_noise(self) -> float:
        """That of a typical sample, to a power of two so that feeds can share a model."""
        subset = slice(None, None, 1 + self.vis.size // _ENOUGH_SAMPLES | 1)
        variance = self.variance.ravel()[subset]
        ratios = (np.abs(self.vis.ravel()[subset]) ** 2 / variance)[np.isfinite(variance)]
        typical = np.sqrt(np.median(ratios) / np.log(2)) if len(ratios) else 1.0
        return float(2 ** np.round(np.log2(np.clip(np.nan_to_num(typical), 1, 1e5))))

    def in_channels(self, channels: np.ndarray) -> "Samples":
        """Return the samples of these channels, in that order."""
        by_channel = {name: getattr(self, name) for name in ("vis", "variance", "level", "n_outliers", "autos")}
        return replace(self, **{name: array[channels] for name, array in by_channel.items() if array is not None})

    def without(self, flags: Any) -> "Samples":
        """Return the samples with more of them flagged. `flags` broadcasts to (N_freq, N_bl)."""
        if not np.any(flags):
            return self
        vis = self.vis.copy()
        variance = self.variance.copy()
        np.copyto(vis, 0, where=flags)
        np.copyto(variance, np.inf, where=flags)
        return replace(self, vis=vis, variance=variance)

    def restored(self, whole: "Samples", channels: np.ndarray) -> "Samples":
        """Return the samples with those of `whole` put back in the channels that an (N_freq,) mask marks."""
        return replace(
            self,
            vis=np.where(channels[:, None], whole.vis, self.vis),
            variance=np.where(channels[:, None], whole.variance, self.variance),
            n_outliers=np.where(channels, whole.n_outliers, self.n_outliers),
        )

    def with_noise_times(self, factors: np.ndarray, groups: "Groups") -> "Samples":
        """Return the samples with each antenna's noise level multiplied by its (N_freq, N_ant) `factors`."""
        variance = self.variance * factors[:, groups.ant1] * factors[:, groups.ant2]
        return replace(self, level=self.level * factors, variance=variance)

    def without_outliers(self, flags: np.ndarray) -> "Samples":
        """Return the samples with these (N_freq, N_bl) outliers flagged, and counted."""
        if not flags.any():
            return self
        return replace(self.without(flags), n_outliers=self.n_outliers + flags.sum(axis=1))


class CrossSamples(NamedTuple):
    """The raw cross-hands of a block, as (N_freq, 2, N_bl) arrays. A flag has zero `vis` and infinite `variance`."""

    vis: np.ndarray
    variance: np.ndarray


class ExpectedCrossHands(NamedTuple):
    """What the cross-hands of each redundant group should be."""

    vis: np.ndarray  # (N_freq, 2, N_groups), with NaN where nothing is known
    is_complete: bool  # whether it includes the sky's own polarisation, as model visibilities do
