"""The metadata of one or more visibility files, joined into one grid of times, channels and feeds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from corrcal.io.labels import Antennas, Axes
from corrcal.io.orientation import Orientation
from corrcal.io.visibilities.files import about_missing_nsample
from corrcal.io.visibilities.reader import Reader
from corrcal.records.findings import Finding
from corrcal.sky.horizon import Horizon

_HERA_DISH, _HERA_APERTURE = 14.0, 12.0  # metres: docs/accuracy.md compares that disc with HERA's simulated beam


class Part(NamedTuple):
    """One file, or one UVData in memory."""

    name: str
    reader: Reader
    numbers: np.ndarray  # (2, N) its antennas' own numbers in increasing order, and the observation's for them
    channels: np.ndarray  # this part's number for each of the observation's channels, or -1
    polarizations: list[int]  # as the observation calls them
    units: str
    amplitude_error: float  # of the gains that calibrated it, as a fraction, or NaN


class Segment(NamedTuple):
    """The rows of a part that hold one time."""

    part: int
    rows: range | np.ndarray


@lru_cache(256)  # every band of a time needs it, and so do the plan and the record
def _horizon(time: float, longitude: float, latitude: float, lst: float, pointing: tuple[float, ...]) -> Horizon:
    return Horizon(time, longitude, latitude, lst, np.array(pointing))


@dataclass(frozen=True, eq=False)
class Observation:
    """The metadata of all the data of a run, on one grid of times, channels and feeds. It holds no visibilities."""

    parts: list[Part]
    segments: list[list[Segment]]  # for each time, those averaged for longest first
    telescope: Any
    site: tuple[float, float]  # longitude and latitude in radians
    antennas: Antennas  # those that have data, in increasing order of number
    positions: np.ndarray  # (N_ant, 3) metres east, north and up
    measured: np.ndarray  # (N_ant, N_ant) whether each pair was correlated
    times: np.ndarray  # (N_times,) Julian dates
    lsts: np.ndarray  # radians
    integration_times: np.ndarray  # seconds
    frequencies: np.ndarray  # (N_freq,) Hz
    channel_widths: np.ndarray  # Hz
    spectral_windows: np.ndarray
    polarizations: list[int]  # the parallel hands
    x_orientation: str | None
    orientation: Orientation | None
    turned: np.ndarray  # (N_ant, N_feeds) the feeds whose stated angle is unlike the other antennas'
    pol_convention: str | None
    pointing: np.ndarray  # the east-north-up unit vector along which the dishes look

    @property
    def numbers(self) -> np.ndarray:
        return self.antennas.numbers

    @property
    def axes(self) -> Axes:
        return Axes(self.antennas, self.frequencies, self.times, self.integration_times, self.orientation)

    @property
    def units(self) -> str:
        """The units of the visibilities, or of each kind among them."""
        return " and ".join(sorted({part.units for part in self.parts}))

    @property
    def findings(self) -> list[Finding]:
        return about_missing_nsample([part.name for part in self.parts if part.reader.lacks_nsample])

    def horizon(self, time: int) -> Horizon:
        """Return the dishes' frame at the time that has this index."""
        return _horizon(self.times[time], *self.site, self.lsts[time], tuple(self.pointing))

    def parts_at(self, times: Iterable[int]) -> list[int]:
        """Return the indices of the parts that hold any of these times."""
        return sorted({segment.part for time in times for segment in self.segments[time]})

    @property
    def has_open_fringe_sign(self) -> bool:
        """Whether the format of any file leaves the sign of its fringes open."""
        return any(part.reader.has_open_sign for part in self.parts)

    @property
    def compresses_times_together(self) -> bool:
        """Whether reading one time of a file decompresses them all, so that one task should take them all."""
        return any(part.reader.channels_in_a_chunk for part in self.parts)

    def compression_edges(self, channels: np.ndarray) -> list[int]:
        """Return the places in `channels` at which a new set of channels that are compressed together begins."""
        for part in self.parts:
            if width := part.reader.channels_in_a_chunk:
                return (np.flatnonzero(np.diff(part.channels[channels] // width)) + 1).tolist()
        return []

    def with_fringe_sign(self, conjugated: bool) -> "Observation":
        """Return a copy in which files that leave their sign open have pyuvdata's, or else its conjugate."""
        return replace(self, parts=[part._replace(reader=part.reader.with_sign(conjugated)) for part in self.parts])

    @property
    def dish_diameter(self) -> float | None:
        """The median diameter in metres of the antennas that have data, or None if the files give none."""
        diameters = self.telescope.antenna_diameters
        if diameters is None:
            return None
        return float(np.median(diameters[np.isin(self.telescope.antenna_numbers, self.numbers)])) or None

    @property
    def usual_aperture(self) -> float | None:
        """The diameter in metres of the Airy disc that is the default beam. HERA's feeds do not light all of a dish."""
        is_hera = self.telescope.name.strip().upper() == "HERA" and self.dish_diameter in (None, _HERA_DISH)
        return _HERA_APERTURE if is_hera else self.dish_diameter


def polarization_name(polarization: int, x_orientation: str | None) -> str:
    """Return the name of one of pyuvdata's polarisation numbers: "ee" for -5 if x points east, or "xx" if unknown."""
    from pyuvdata.utils import polnum2str

    return str(polnum2str(polarization, x_orientation=x_orientation))
