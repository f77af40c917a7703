"""Joining the metadata of several visibility files into one observation."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.array.pointing import in_words
from corrcal.errors import InputError
from corrcal.io import limits
from corrcal.io.labels import Antennas
from corrcal.io.offline import offline
from corrcal.io.orientation import orientation_of, same_feed, turned_feeds
from corrcal.io.pointing import stated_pointing
from corrcal.io.visibilities.calibrated import AMPLITUDE_ERROR
from corrcal.io.visibilities.files import open_visibilities
from corrcal.io.visibilities.observation import Observation, Part, Segment
from corrcal.io.visibilities.reader import Opened
from corrcal.records.matching import SAME_FREQUENCY, SAME_TIME, nearest
from corrcal.records.products import PARALLEL_HANDS
from corrcal.support.atomic import TEMPORARY_PREFIX

_MOVED = 0.02  # metres: files that differ by more have different surveys
_TURNED = np.radians(0.1)
_SITE_DIGITS = 12  # of a radian: fewer than survive writing a file, so that it gives what its data gave in memory


class _Epoch(NamedTuple):
    """Rows of one part that share a time and an integration time."""

    time: float
    duration: float
    lst: float
    segment: Segment


def _epochs(header: Any, part: int) -> list[_Epoch]:
    """Sort the rows of a UVData by their time and integration time. `part` is its index in the observation."""
    times = header.time_array
    durations = header.integration_time
    # Durations that differ by less than about a fifth count as one.
    tier = np.rint(2 * np.log2(np.maximum(durations, 1e-9) / max(durations.min(), 1e-9)))
    order = np.lexsort((times, tier))
    breaks = np.flatnonzero((np.diff(times[order]) > SAME_TIME) | (np.diff(tier[order]) != 0)) + 1
    epochs = []
    for rows in map(np.sort, np.split(order, breaks)):
        first = rows[0]
        steps = np.unique(np.diff(rows))
        compact = range(first, rows[-1] + 1, steps.max(initial=1)) if len(steps) <= 1 else rows
        epochs.append(_Epoch(times[first], durations[first], header.lst_array[first], Segment(part, compact)))
    return epochs


def _cadence(epochs: list[_Epoch]) -> tuple[list[_Epoch], list[list[Segment]]]:
    """Return the times to solve at, and the rows for each.

    A baseline that was averaged for longer than the others serves all the times that it spans.
    """
    epochs = sorted(epochs, key=lambda epoch: (epoch.time, epoch.duration))
    times, durations = np.array([epoch[:2] for epoch in epochs]).T
    reach = np.maximum(0.499 * durations / 86400, SAME_TIME)
    spans = zip(np.searchsorted(times, times - reach), np.searchsorted(times, times + reach), strict=True)
    shorter = [
        low + np.flatnonzero(durations[low:high] < 0.75 * duration)
        for (low, high), duration in zip(spans, durations, strict=True)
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
    ours = Antennas.of(telescope)
    theirs = Antennas.of(other, used)
    assert ours.places is not None and theirs.places is not None and theirs.names is not None
    rows = theirs.rows_in(ours)
    shift = np.linalg.norm(ours.places[rows] - theirs.places, axis=1)[rows >= 0]
    if telescope.name.strip().lower() != other.name.strip().lower() or not len(shift) or shift.max() > _MOVED:
        raise InputError(
            f"{name} describes a different telescope or other antenna positions than {first}: calibrate them separately"
        )
    numbers = np.where(rows < 0, theirs.numbers, ours.numbers[rows])
    new = np.flatnonzero(rows < 0)
    if len(new):
        taken = new[np.isin(numbers[new], ours.numbers)]
        numbers[taken] = max(ours.numbers.max(), numbers.max()) + 1 + np.arange(len(taken))
        centre = ours.places[0] - telescope.antenna_positions[0]
        telescope.antenna_numbers = np.append(ours.numbers, numbers[new])
        telescope.antenna_names = np.append(telescope.antenna_names, np.array(theirs.names)[new])
        telescope.antenna_positions = np.vstack([telescope.antenna_positions, theirs.places[new] - centre])
        telescope.Nants += len(new)
        for key in ("antenna_diameters", "feed_array", "feed_angle", "mount_type"):  # all antennas are alike
            values = getattr(telescope, key)
            if values is not None:
                extended = [*values, *[values[0]] * len(new)]
                setattr(telescope, key, extended if isinstance(values, list) else np.array(extended))
    return numbers


class _Joined:
    """The files that have been joined so far. A file that is refused changes nothing here."""

    def __init__(self, pointing: np.ndarray | None) -> None:
        self.telescope: Any = None
        self.pointing = pointing
        self._pointing_is_given = pointing is not None
        self.pol_convention: str | None = None
        self.parts: list[Part] = []
        self.epochs: list[_Epoch] = []
        self.pairs = np.zeros(0, np.int64)  # each baseline's two antenna numbers, in the high and low 32 bits
        self.bands: dict[bytes, np.ndarray] = {}  # each distinct (3, N_freq) of frequencies, widths and windows

    def _check(self, opened: Opened, name: str, numbers: np.ndarray) -> None:
        header = opened.header
        limits.CHANNELS.check(header.Nfreqs, name)
        limits.ANTENNAS.check(header.telescope.Nants, name)
        places = Antennas.of(header.telescope, numbers).places
        if places is not None and not np.isfinite(places).all():
            antenna = numbers[~np.isfinite(places).all(axis=1)][0]
            raise InputError(f"{name} gives antenna {antenna} no finite position: correct its table of antennas")
        if opened.reader.lacks_pointing and not self._pointing_is_given:
            raise InputError(f"{name} does not say how its dishes are tilted: give --pointing")
        if self.parts and header.pol_convention != self.pol_convention:
            raise InputError(
                f"the files differ in pol_convention, which is {header.pol_convention} in {name} and "
                f"{self.pol_convention} in the first file: calibrate them separately"
            )
        if self.pointing is None or self._pointing_is_given:
            return
        stated = stated_pointing(header)
        if np.linalg.norm(stated - self.pointing) > _TURNED:
            raise InputError(
                f"the dishes point at {in_words(stated)} in {name}, and at {in_words(self.pointing)} in the first "
                "file: calibrate them separately, or give --pointing"
            )

    def add(self, opened: Opened, name: str) -> None:
        header = opened.header
        numbers = np.union1d(header.ant_1_array, header.ant_2_array).astype(np.int64)
        self._check(opened, name, numbers)
        angles = orientation_of(header.telescope), orientation_of(self.telescope if self.parts else header.telescope)
        polarizations = [same_feed(int(product), *angles, name) for product in header.polarization_array]
        if self.telescope is None:
            self.telescope = header.telescope.copy()
            self.pol_convention = header.pol_convention
            if not self._pointing_is_given:
                self.pointing = stated_pointing(header)
            renumbered = numbers
        else:
            first_name = self.parts[0].name
            renumbered = _join_antennas(self.telescope, header.telescope, numbers, name, first_name).astype(np.int64)
        first, second = (renumbered[np.searchsorted(numbers, end)] for end in (header.ant_1_array, header.ant_2_array))
        self.pairs = np.union1d(self.pairs, first << 32 | second)
        band = np.stack([header.freq_array, np.abs(header.channel_width), header.flex_spw_id_array])
        band = self.bands.setdefault(band.tobytes(), band)
        self.epochs += _epochs(header, len(self.parts))
        part = Part(
            name=name,
            reader=opened.reader,
            numbers=np.stack([numbers, renumbered]),
            channels=band[0],  # its frequencies, until `_join_channels` knows those of all the files
            polarizations=polarizations,
            units=str(header.vis_units),
            amplitude_error=float(header.extra_keywords.get(AMPLITUDE_ERROR, np.nan)),
        )
        self.parts.append(part)


def _join_channels(joined: _Joined) -> tuple[np.ndarray, list[Part]]:
    """Return the (3, N_freq) frequencies, widths and windows of all the files, and the parts with their `channels`.

    The frequencies increase, unless all the files share one band in which they fall.
    """
    bands = list(joined.bands.values())
    band = bands[0]
    if any(not np.array_equal(other, band) for other in bands) or not (np.diff(band[0]) < 0).all():
        band = np.hstack(bands)
        band = band[:, np.argsort(band[0], kind="stable")]
        band = band[:, np.diff(band[0], prepend=-np.inf) > SAME_FREQUENCY * band[0]]
    channels = {other[0].tobytes(): nearest(other[0], band[0], SAME_FREQUENCY * band[0]) for other in bands}
    return band, [part._replace(channels=channels[part.channels.tobytes()]) for part in joined.parts]


def _parallel_hands(parts: list[Part], usable: Sequence[int]) -> list[int]:
    """Return the parallel hands that any part holds, in the parts' own order if they agree."""
    present = [product for product in parts[0].polarizations if product in usable]
    if any(part.polarizations != parts[0].polarizations for part in parts):
        present = [product for product in usable if any(product in part.polarizations for part in parts)]
    if not present:
        raise InputError(
            "the data hold no parallel-hand polarisation (xx, yy, rr or ll), so no feed can be solved: give the "
            "correlator's own products, and not Stokes parameters or the cross-hands alone"
        )
    return present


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
    usable: Sequence[int] = PARALLEL_HANDS,
) -> Observation:
    """Join the metadata of some visibility files or UVData.

    A file that cannot be read in parts is copied to the folder `scratch`, or without one is kept in memory.
    `pointing` is an east-north-up unit vector that overrides the files' own.
    If `skipped` is given, a file that would be refused is left out, and the cause is entered there under its name.
    The files must hold one of the `usable` products.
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
    assert joined.pointing is not None
    telescope = joined.telescope
    band, parts = _join_channels(joined)

    numbers, ends = np.unique(np.stack([joined.pairs >> 32, joined.pairs & 0xFFFFFFFF]), return_inverse=True)
    measured = np.zeros((len(numbers), len(numbers)), bool)
    measured[tuple(ends.reshape(2, -1))] = True
    if not np.triu(measured | measured.T, 1).any():
        raise InputError("the data hold only autocorrelations: calibration needs cross-correlations")
    polarizations = _parallel_hands(parts, usable)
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
        polarizations=polarizations,
        x_orientation=orientation,
        orientation=orientation_of(telescope),
        turned=np.transpose([turned_feeds(telescope, rows, feed) for feed in polarizations]),
        pol_convention=joined.pol_convention,
        pointing=joined.pointing,
    )
