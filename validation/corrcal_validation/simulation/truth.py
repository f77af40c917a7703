"""A simulated observation with all that is needed to judge its calibration."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.beams import load_beams
from corrcal.io.gain_tables import GainTable
from corrcal.io.observation import Observation, open_observation
from corrcal.io.offline import offline, reading
from corrcal.io.visibilities import read_raw_samples
from corrcal.model.groups import Groups, find_groups
from corrcal_validation.simulation.antenna_beams import AntennaBeams, squared_beam_area


@dataclass(frozen=True, eq=False)
class Truth:
    """A calibrator is given `uvdata`, `catalog` and `beam`, and nothing else. Antennas are in order of number."""

    uvdata: Any
    catalog: Any
    beam: Any
    gains: np.ndarray  # (N_ant, N_freq, N_times, N_feeds), like a UVCal's
    alive: np.ndarray  # (N_ant,)
    groups: Groups
    vis: np.ndarray  # (N_times, N_freq, N_bl, N_feeds) in the groups' order: the data without gains or noise
    beam_area: np.ndarray  # (N_freq,) Ω_pp
    spoiled: np.ndarray | None = None  # (N_times, N_freq) where the data are flagged or hold interference, if known
    unmixed: np.ndarray | None = (
        None  # like `vis`, but before coupling and crosstalk, if it has those and this is known
    )

    @property
    def sky(self) -> np.ndarray:
        """The sky's own visibilities, shaped like `vis`: what the beams see, before the rest of the instrument."""
        return self.vis if self.unmixed is None else self.unmixed

    @cached_property
    def observation(self) -> Observation:
        return open_observation([self.uvdata])

    @property
    def frequencies(self) -> np.ndarray:
        return self.observation.frequencies

    def as_rows(self, vis: np.ndarray) -> np.ndarray:
        """Values shaped like `vis`, as an array like the UVData's. Its autocorrelations get zero."""
        uvdata, groups, numbers = self.uvdata, self.groups, self.observation.numbers
        first, second = np.searchsorted(numbers, [uvdata.ant_1_array, uvdata.ant_2_array])
        slot = np.zeros((len(numbers),) * 2, int)
        slot[groups.ant1, groups.ant2] = slot[groups.ant2, groups.ant1] = np.arange(len(groups.ant1))
        rows = vis[np.unique(uvdata.time_array, return_inverse=True)[1], :, slot[first, second]]
        turned = (groups.ant1[slot[first, second]] != first)[:, None, None]
        return np.where(turned, rows.conj(), rows) * (first != second)[:, None, None]


def joined(nights: list[Truth]) -> Truth:
    """Return the nights of one instrument as one observation, in order of time."""
    if len(nights) == 1:
        return nights[0]
    first, *later = nights = sorted(nights, key=lambda night: night.uvdata.time_array[0])
    with offline():
        uvdata = first.uvdata.fast_concat([night.uvdata for night in later], "blt")
    uvdata.history = first.uvdata.history
    by_time = {
        name: np.concatenate([getattr(night, name) for night in nights])
        for name in ("vis", "spoiled", "unmixed")
        if getattr(first, name) is not None
    }
    return replace(first, uvdata=uvdata, gains=np.concatenate([night.gains for night in nights], axis=2), **by_time)


def all_visibilities(observation: Observation, groups: Groups) -> np.ndarray:
    channels = np.arange(len(observation.frequencies))
    blocks = [
        [read_raw_samples(observation, groups, time, channels, feed).vis for time in range(len(observation.times))]
        for feed in observation.polarizations
    ]
    return np.moveaxis(np.array(blocks), 0, -1)


def companions(path: Path) -> tuple[Path, Path, Path]:
    """The true gains, the true visibilities and the catalogue that lie beside a simulated file."""
    return path.with_suffix(".truth.calh5"), path.with_suffix(".sky.uvh5"), path.with_suffix(".catalog.csv")


def read_truth(path: str | Path, beam: Any = None, catalog: Any = None) -> Truth:
    """From a file that `simulate` wrote, and those beside it. The default beam is an Airy disc of the dishes' size."""
    from pyuvdata import UVData

    gain_file, sky_file, catalog_file = companions(Path(path))
    with reading(path, "visibility file"):
        uvdata = UVData.from_file(str(path))
    if not sky_file.exists():
        raise InputError(f"the true visibilities {sky_file} do not exist: simulate the observation again")
    observation = open_observation([uvdata])
    frequencies, feeds, groups = observation.frequencies, observation.polarizations, find_groups(observation.positions)
    table, channels = GainTable(gain_file, observation.axes), np.arange(len(frequencies))
    gains = np.array([[table.at(time, channels, feed) for time in range(len(observation.times))] for feed in feeds]).T
    pattern = load_beams(beam, observation.dish_diameter, frequencies, feeds, observation.feed_angle)[0]
    return Truth(
        uvdata,
        catalog or str(catalog_file),
        beam,
        np.where(gains == 0, 1, gains),
        np.asarray(gains.any(axis=(1, 2, 3))),
        groups,
        all_visibilities(open_observation([sky_file]), groups),
        squared_beam_area(AntennaBeams.alike(pattern), frequencies),
    )
