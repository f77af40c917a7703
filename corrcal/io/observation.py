"""The metadata of one or more visibility files, joined into one grid of times, channels and feeds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.io.chord.description import ChordFile
from corrcal.io.labels import (
    PARALLEL_HANDS,
    SAME_FREQUENCY,
    SAME_TIME,
    Antennas,
    Axes,
    feed_angle,
    nearest,
    phased_ids,
    same_feed,
)
from corrcal.io.offline import offline
from corrcal.io.pointing import stated_pointing
from corrcal.io.visibility_files import Opened, about_missing_nsample, open_visibilities
from corrcal.model.horizon import Horizon
from corrcal.model.pointing import in_words
from corrcal.support.atomic import TEMPORARY_PREFIX

_MOVED = 0.02  # metres: files that differ by more have different surveys
_TURNED = np.radians(0.1)
_SITE_DIGITS = 12  # of a radian: fewer than survive writing a file, so that it gives what its data gave in memory


class Part(NamedTuple):
    """One file, or one UVData in memory."""

    name: str
    source: Any  # the path of a uvh5 file, a `ChordFile`, or the UVData
    conjugated: bool  # whether its data and uvw have the opposite sign
    numbers: np.ndarray  # (2, N) its antennas' own numbers in increasing order, and the observation's for them
    channels: np.ndarray  # this part's number for each of the observation's channels, or -1
    polarizations: list[int]  # as the observation calls them
    phased_ids: list[int]  # phase centres that are not drift scans
    lacks_nsample: bool
    units: str


class Segment(NamedTuple):
    """The rows of a part that hold one time."""

    part: int
    rows: range | np.ndarray


@lru_cache(256)  # every band of a time needs it, and so do the plan and the record
def _horizon(time: float, longitude: float, latitude: float, lst: float, pointing: tuple[float, ...]) -> Horizon:
    return Horizon(time, longitude, latitude, lst, np.array(pointing))


@dataclass(frozen=True, eq=False)
class Observation:
    parts: list[Part]
    segments: list[list[Segment]]  # for each time, those averaged for longest first
    telescope: Any
    site: tuple[float, float]  # longitude and latitude in radians
    antennas: Antennas  # those that have data, in increasing order of number
    positions: np.ndarray  # east, north, up
    measured: np.ndarray  # (N_ant, N_ant) whether each pair was correlated
    times: np.ndarray
    lsts: np.ndarray
    integration_times: np.ndarray
    frequencies: np.ndarray
    channel_widths: np.ndarray
    spectral_windows: np.ndarray
    polarizations: list[int]  # the parallel hands
    x_orientation: str | None
    feed_angle: float | None
    pol_convention: str | None
    pointing: np.ndarray  # east, north, up

    @property
    def numbers(self) -> np.ndarray:
        return self.antennas.numbers

    @property
    def axes(self) -> Axes:
        return Axes(self.antennas, self.frequencies, self.times, self.integration_times, self.feed_angle)

    @property
    def units(self) -> str:
        """The units of the visibilities, or of each kind among them."""
        return " and ".join(sorted({part.units for part in self.parts}))

    @property
    def warnings(self) -> list[str]:
        return about_missing_nsample([part.name for part in self.parts if part.lacks_nsample])

    def horizon(self, time: int) -> Horizon:
        return _horizon(self.times[time], *self.site, self.lsts[time], tuple(self.pointing))

    @property
    def chord_parts(self) -> list[Part]:
        """Those that have weights, and do not state the sign of their fringes."""
        return [part for part in self.parts if isinstance(part.source, ChordFile)]

    def parts_at(self, times: Iterable[int]) -> list[int]:
        """Return the indices of the parts that hold any of these times."""
        return sorted({segment.part for time in times for segment in self.segments[time]})

    @property
    def has_open_fringe_sign(self) -> bool:
        """Whether the format of any file leaves the sign of its fringes open."""
        return bool(self.chord_parts)

    @property
    def compresses_times_together(self) -> bool:
        """Whether reading one time of a file decompresses them all, so that one task should take them all."""
        return bool(self.chord_parts)

    def compression_edges(self, channels: np.ndarray) -> list[int]:
        """Return the places in `channels` at which a new set of channels that are compressed together begins."""
        if not self.chord_parts:
            return []
        part = self.chord_parts[0]
        return (np.flatnonzero(np.diff(part.channels[channels] // part.source.chunk[0])) + 1).tolist()

    def with_fringe_sign(self, conjugated: bool) -> "Observation":
        parts = [
            one._replace(conjugated=conjugated) if isinstance(one.source, ChordFile) else one for one in self.parts
        ]
        return replace(self, parts=parts)

    @property
    def dish_diameter(self) -> float | None:
        diameters = self.telescope.antenna_diameters
        if diameters is None:
            return None
        return float(np.median(diameters[np.isin(self.telescope.antenna_numbers, self.numbers)])) or None


class _Epoch(NamedTuple):
    """Rows of one part that share a time and an integration time."""

    time: float
    duration: float
    lst: float
    segment: Segment


def _epochs(header: Any, part: int) -> list[_Epoch]:
    times, durations = header.time_array, header.integration_time
    tier = np.rint(2 * np.log2(np.maximum(durations, 1e-9) / max(durations.min(), 1e-9)))
    order = np.lexsort((times, tier))
    breaks = np.flatnonzero((np.diff(times[order]) > SAME_TIME) | (np.diff(tier[order]) != 0)) + 1
    epochs = []
    for rows in map(np.sort, np.split(order, breaks)):
        steps, first = np.unique(np.diff(rows)), rows[0]
        compact = range(first, rows[-1] + 1, steps.max(initial=1)) if len(steps) <= 1 else rows
        epochs.append(_Epoch(times[first], durations[first], header.lst_array[first], Segment(part, compact)))
    return epochs


def _cadence(epochs: list[_Epoch]) -> tuple[list[_Epoch], list[list[Segment]]]:
    """The times to solve at, and the rows for each: a baseline averaged for longer serves all times it spans."""
    epochs = sorted(epochs, key=lambda epoch: (epoch.time, epoch.duration))
    times, durations = np.array([epoch[:2] for epoch in epochs]).T
    reach = np.maximum(0.499 * durations / 86400, SAME_TIME)
    spans = zip(np.searchsorted(times, times - reach), np.searchsorted(times, times + reach), strict=True)
    shorter = [
        low + np.flatnonzero(durations[low:high] < 0.75 * own)
        for (low, high), own in zip(spans, durations, strict=True)
    ]
    grid: list[_Epoch] = []
    for epoch, inside in zip(epochs, shorter, strict=True):
        if not len(inside) and (not grid or epoch.time - grid[-1].time > SAME_TIME):
            grid.append(epoch)
    grid_times = np.array([epoch.time for epoch in grid])
    segments: list[list[Segment]] = [[] for _ in grid]
    for i in np.argsort(-durations, kind="stable"):
        width = reach[i] if len(shorter[i]) else 2 * SAME_TIME
        for slot in range(*np.searchsorted(grid_times, [times[i] - width, times[i] + width])):
            segments[slot].append(epochs[i].segment)
    return grid, segments


def _join_antennas(telescope: Any, other: Any, used: np.ndarray, name: str, first: str) -> np.ndarray:
    """Add to `telescope` those of the `other`'s antennas `used` that it lacks, and return its numbers for all."""
    ours, theirs = Antennas.of(telescope), Antennas.of(other, used)
    assert ours.places is not None and theirs.places is not None and theirs.names is not None
    rows = theirs.rows_in(ours)
    shift = np.linalg.norm(ours.places[rows] - theirs.places, axis=1)[rows >= 0]
    if telescope.name.strip().lower() != other.name.strip().lower() or not len(shift) or shift.max() > _MOVED:
        raise InputError(f"{name} describes a different telescope or other antenna positions than {first}")
    numbers, new = np.where(rows < 0, theirs.numbers, ours.numbers[rows]), np.flatnonzero(rows < 0)
    if len(new):
        taken = new[np.isin(numbers[new], ours.numbers)]
        numbers[taken] = max(ours.numbers.max(), numbers.max()) + 1 + np.arange(len(taken))
        centre = ours.places[0] - telescope.antenna_positions[0]
        telescope.antenna_numbers = np.append(ours.numbers, numbers[new])
        telescope.antenna_names = np.append(telescope.antenna_names, np.array(theirs.names)[new])
        telescope.antenna_positions = np.vstack([telescope.antenna_positions, theirs.places[new] - centre])
        telescope.Nants += len(new)
        for key in ("antenna_diameters", "feed_array", "feed_angle", "mount_type"):  # all antennas are alike
            if (values := getattr(telescope, key)) is not None:
                extended = [*values, *[values[0]] * len(new)]
                setattr(telescope, key, extended if isinstance(values, list) else np.array(extended))
    return numbers


class _Joined:
    """The files so far. One that is refused leaves it as it was."""

    def __init__(self, pointing: np.ndarray | None) -> None:
        self.telescope: Any = None
        self.pointing, self._is_given, self.convention = pointing, pointing is not None, None
        self.parts, self.epochs, self.pairs = list[Part](), list[_Epoch](), np.zeros(0, np.int64)
        self.bands: dict[bytes, np.ndarray] = {}

    def _check(self, opened: Opened, name: str, own: np.ndarray) -> None:
        header, source = opened.header, opened.source
        places = Antennas.of(header.telescope, own).places
        if places is not None and (lost := own[~np.isfinite(places).all(axis=1)]).size:
            raise InputError(f"{name} gives antenna {lost[0]} no finite position: correct its table of antennas")
        if isinstance(source, ChordFile) and not (self._is_given or np.isfinite(source.pointing).all()):
            raise InputError(f"{name} does not say how its dishes are tilted: give --pointing")
        if self.parts and header.pol_convention != self.convention:
            raise InputError(f"the files differ in pol_convention, as {name} does: calibrate them separately")
        if (
            self.pointing is not None
            and not self._is_given
            and np.linalg.norm((stated := stated_pointing(header)) - self.pointing) > _TURNED
        ):
            raise InputError(
                f"the dishes point at {in_words(stated)} in {name}, and at {in_words(self.pointing)} in the first "
                "file: calibrate them separately, or give --pointing"
            )

    def add(self, opened: Opened, name: str) -> None:
        header = opened.header
        self._check(opened, name, own := np.union1d(header.ant_1_array, header.ant_2_array).astype(np.int64))
        angles = feed_angle(header.telescope), feed_angle(self.telescope if self.parts else header.telescope)
        feeds = [same_feed(int(one), *angles, name) for one in header.polarization_array]
        if self.telescope is None:
            self.telescope, renumbered, self.convention = header.telescope.copy(), own, header.pol_convention
            self.pointing = self.pointing if self._is_given else stated_pointing(header)
        else:
            renumbered = _join_antennas(self.telescope, header.telescope, own, name, self.parts[0].name).astype(
                np.int64
            )
        first, second = (renumbered[np.searchsorted(own, end)] for end in (header.ant_1_array, header.ant_2_array))
        self.pairs = np.union1d(self.pairs, first << 32 | second)
        phased = phased_ids(header)
        band = np.stack([header.freq_array, np.abs(header.channel_width), header.flex_spw_id_array])
        band, numbers = self.bands.setdefault(band.tobytes(), band), np.stack([own, renumbered])
        self.epochs += _epochs(header, len(self.parts))
        self.parts.append(
            Part(
                name,
                opened.source,
                opened.conjugated,
                numbers,
                band[0],
                feeds,
                phased,
                opened.lacks_nsample,
                str(header.vis_units),
            )
        )


def _east_north_up(offsets: np.ndarray, longitude: float, latitude: float) -> np.ndarray:
    """Turn (N_ant, 3) offsets from the site, on the Earth's own axes, into local ones.

    pyuvdata adds and subtracts the site's position as it does this, which leaves rounding errors of a nanometre.
    """
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    return offsets @ np.stack([east, np.cross(up, east), up], axis=1)


def open_observation(
    sources: Sequence[Any],
    scratch: Path | None = None,
    pointing: np.ndarray | None = None,
    skipped: dict[str, str] | None = None,
) -> Observation:
    """Join files or UVData. Those that cannot be read in parts are copied to `scratch`, or else kept in memory.

    `pointing` overrides theirs. With `skipped`, a file that would be refused goes there with the cause.
    """
    if not sources:
        raise InputError("no visibility file was given")
    joined = _Joined(pointing)
    for number, source in enumerate(sources):
        name = str(source) if isinstance(source, str | Path) else f"UVData {number + 1}"
        try:
            joined.add(open_visibilities(source, scratch and scratch / f"{TEMPORARY_PREFIX}input-{number}.uvh5"), name)
        except InputError as error:
            if skipped is None or len(skipped) + 1 == len(sources):
                raise
            skipped[name] = str(error)
    telescope, parts, pairs, bands = joined.telescope, joined.parts, joined.pairs, list(joined.bands.values())
    assert joined.pointing is not None
    band = bands[0]
    if any(not np.array_equal(other, band) for other in bands) or not (np.diff(band[0]) < 0).all():
        band = np.hstack(bands)
        band = band[:, np.argsort(band[0], kind="stable")]
        band = band[:, np.diff(band[0], prepend=-np.inf) > SAME_FREQUENCY * band[0]]
    places = {one[0].tobytes(): nearest(one[0], band[0], SAME_FREQUENCY * band[0]) for one in bands}
    parts = [part._replace(channels=places[part.channels.tobytes()]) for part in parts]

    numbers, ends = np.unique(np.stack([pairs >> 32, pairs & 0xFFFFFFFF]), return_inverse=True)
    measured = np.zeros((len(numbers), len(numbers)), bool)
    measured[tuple(ends.reshape(2, -1))] = True
    if not np.triu(measured | measured.T, 1).any():
        raise InputError("the data hold only autocorrelations: calibration needs cross-correlations")
    present = [p for p in parts[0].polarizations if p in PARALLEL_HANDS]
    if any(part.polarizations != parts[0].polarizations for part in parts):
        present = [p for p in PARALLEL_HANDS if any(p in part.polarizations for part in parts)]
    if not present:
        raise InputError("the data hold no parallel-hand polarisation (xx, yy, rr or ll), so no feed can be solved")
    rows = nearest(telescope.antenna_numbers.astype(float), numbers, 0.5)
    grid, segments = _cadence(joined.epochs)
    site = round(telescope.location.lon.rad, _SITE_DIGITS), round(telescope.location.lat.rad, _SITE_DIGITS)
    with offline():
        orientation = telescope.get_x_orientation_from_feeds()
    return Observation(
        parts=parts,
        segments=segments,
        telescope=telescope,
        site=(float(site[0]), float(site[1])),
        antennas=Antennas.of(telescope, numbers),
        positions=_east_north_up(telescope.antenna_positions[rows], *site),
        measured=measured | measured.T,
        times=np.array([epoch.time for epoch in grid]),
        lsts=np.array([epoch.lst for epoch in grid]),
        integration_times=np.array([epoch.duration for epoch in grid]),
        frequencies=band[0],
        channel_widths=band[1],
        spectral_windows=band[2].astype(int),
        polarizations=present,
        x_orientation=orientation,
        feed_angle=feed_angle(telescope),
        pol_convention=joined.convention,
        pointing=joined.pointing,
    )


def polarization_name(polarization: int, x_orientation: str | None) -> str:
    from pyuvdata.utils import polnum2str

    return str(polnum2str(polarization, x_orientation=x_orientation))
