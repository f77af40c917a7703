"""Reading calibrated visibilities for a power spectrum, one time and one feed at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from corrcal.array.groups import Groups, find_groups
from corrcal.errors import InputError
from corrcal.io.solutions.gains import FEED_SHARE
from corrcal.io.visibilities.observation import Observation
from corrcal.io.visibilities.samples import SampleReader
from corrcal.records.products import STOKES_I
from corrcal.records.spectra import Footprint, Spectra

_AS_SHORT = 1.05  # times the shortest baseline


def are_short(groups: Groups, max_baseline: float) -> np.ndarray:
    """Mark the groups that are shorter than so many metres, or else the shortest ones."""
    return np.asarray(groups.lengths < max(max_baseline, _AS_SHORT * groups.lengths.min()))


@dataclass(frozen=True, eq=False)
class SpectrumReader:
    """Reads the short baselines of one calibrated file, in some of its channels."""

    observation: Observation
    groups: Groups
    channels: np.ndarray

    @classmethod
    def of(cls, observation: Observation, channels: np.ndarray, max_baseline: float) -> "SpectrumReader":
        if any(len(segments) > 1 for segments in observation.segments):
            raise InputError(
                f"{observation.parts[0].name} averages its baselines for different lengths of time, so neighbouring "
                "times share their noise: give all baselines one cadence, as pyuvdata's downsample_in_time does"
            )
        ant1, ant2 = np.nonzero(np.triu(observation.measured, 1))
        groups = find_groups(observation.positions, ant1, ant2)
        return cls(observation, groups.select(are_short(groups, max_baseline)), channels)

    @property
    def footprint(self) -> Footprint:
        observation = self.observation
        return Footprint(
            frequencies=observation.frequencies[self.channels],
            dates=observation.times,
            lsts=observation.lsts,
            vectors=self.groups.vectors,
            polarizations=observation.polarizations,
            dish=observation.dish_diameter or 0.0,
            latitude=observation.site[1],
            pointing=observation.pointing,
        )

    def spectra(self, noise: str, pol_convention: str) -> Iterator[Spectra]:
        """Yield every feed and time. `pol_convention` is used if the data state none."""
        observation = self.observation
        groups = self.groups
        reader = SampleReader(observation, groups, None, noise, is_calibrated=True)
        for polarization in observation.polarizations:
            share = 1.0 if polarization == STOKES_I else FEED_SHARE[observation.pol_convention or pol_convention]
            scale = FEED_SHARE["sum"] / share
            for time, lst in enumerate(observation.lsts):
                samples = reader.read(time, self.channels, polarization)
                vis = scale * samples.vis.T
                yield Spectra(lst, polarization, groups.vectors, groups.index, vis, scale**2 * samples.variance.T)
