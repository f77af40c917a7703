"""The metadata of one or more visibility files, joined into one grid of times, channels and feeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.io.offline import offline, reading
from corrcal.model.horizon import Horizon
from corrcal.support.atomic import atomic_path

PARALLEL_HANDS = (-5, -6, -1, -2)
SAME_TIME = 1e-3 / 86400  # days
SAME_FREQUENCY = 1.0  # Hz


class Part(NamedTuple):
    """One file, or one UVData in memory."""

    source: Any  # the path of a uvh5 file, or the UVData
    channels: np.ndarray  # this part's number for each of the observation's channels, or -1
    polarizations: list[int]
    phased_ids: list[int]  # phase centres that are not drift scans


class Segment(NamedTuple):
    """The rows of a part that hold one time."""

    part: int
    rows: range | np.ndarray


@dataclass(frozen=True, eq=False)
class Observation:
    parts: list[Part]
    segments: list[list[Segment]]  # for each time; where baselines repeat, the later segment counts
    telescope: Any
    site: tuple[float, float]  # longitude and latitude in radians
    numbers: np.ndarray  # of the antennas that have data, in increasing order
    names: list[str]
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
    pol_convention: str | None

    def horizon(self, time: int) -> Horizon:
        return Horizon(self.times[time], *self.site, self.lsts[time])

    @property
    def dish_diameter(self) -> float | None:
        diameters = self.telescope.antenna_diameters
        if diameters is None:
            return None
        return float(np.median(diameters[np.isin(self.telescope.antenna_numbers, self.numbers)])) or None


def nearest(grid: np.ndarray, wanted: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """The index in `grid` of the value closest to each of `wanted`, or -1 if none is within `tolerance`."""
    order = np.argsort(grid, kind="stable")
    index = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, wanted)]
    return np.where(np.abs(grid[index] - wanted) <= tolerance, index, -1)


def read_whole(path: str | Path) -> Any:
    """A file of any format that pyuvdata reads."""
    from pyuvdata import UVData

    with reading(path, "visibility file"):
        return UVData.from_file(str(path), run_check_acceptability=False, check_autos=False)


def _open(source: Any, copy_to: Path | None) -> tuple[Any, Any]:
    """The metadata as a UVData, and where to read the data."""
    import h5py
    from pyuvdata import UVData

    if isinstance(source, UVData):
        if source.data_array is None:
            raise InputError("the UVData holds only metadata: read it with read_data=True")
        if source.flex_spw_polarization_array is not None:
            source = source.copy()
            source.remove_flex_pol()
        return source, source
    if not isinstance(source, str | Path):
        raise InputError(f"visibilities must be a UVData or a path, not {type(source).__name__}")
    with reading(source, "visibility file"):
        if Path(source).is_file() and h5py.is_hdf5(source):
            header = UVData.from_file(str(source), file_type="uvh5", read_data=False, run_check_acceptability=False)
            with h5py.File(source, "r") as file:
                if "flex_spw_polarization_array" not in file["Header"] and "visdata" in file["Data"]:
                    return header, str(Path(source).resolve())
    whole = read_whole(source)
    if copy_to is None:
        return whole, whole
    with offline(), atomic_path(copy_to) as temporary:
        whole.write_uvh5(str(temporary), run_check=False, check_autos=False)
    return whole.copy(metadata_only=True), str(copy_to.resolve())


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


def _check_same_array(first: Any, other: Any, name: str) -> None:
    shared, mine, theirs = np.intersect1d(first.antenna_numbers, other.antenna_numbers, return_indices=True)
    shift = np.abs(first.get_enu_antpos()[mine] - other.get_enu_antpos()[theirs]).max(initial=0)
    if first.name != other.name or len(shared) != other.Nants or shift > 0.01:
        raise InputError(f"{name} describes a different telescope or other antenna positions than the first file")


def open_observation(sources: Sequence[Any], scratch: Path | None = None) -> Observation:
    """Join files or UVData. Formats other than uvh5 are copied to uvh5 in `scratch`, or else kept in memory."""
    if not sources:
        raise InputError("no visibility file was given")
    telescope, conventions, pairs = None, set(), np.zeros(0, np.int64)
    parts, bands, epochs = [], [], []
    for number, source in enumerate(sources):
        header, data = _open(source, scratch and scratch / f"input-{number}.uvh5")
        if telescope is None:
            telescope = header.telescope.copy()
        elif header.telescope is not telescope:
            _check_same_array(
                telescope, header.telescope, str(source) if isinstance(source, str | Path) else "a UVData"
            )
        conventions.add(header.pol_convention)
        pairs = np.union1d(pairs, header.ant_1_array.astype(np.int64) << 32 | header.ant_2_array)
        phased = [key for key, centre in header.phase_center_catalog.items() if centre["cat_type"] != "unprojected"]
        parts.append(Part(data, header.freq_array, [int(p) for p in header.polarization_array], phased))
        bands.append(np.stack([header.freq_array, np.abs(header.channel_width), header.flex_spw_id_array]))
        epochs += _epochs(header, number)
    assert telescope is not None
    if len(conventions) > 1:
        raise InputError("the files differ in pol_convention: calibrate them separately")

    band = bands[0]
    if any(not np.array_equal(other, band) for other in bands) or not (np.diff(band[0]) < 0).all():
        band = np.hstack(bands)
        band = band[:, np.argsort(band[0], kind="stable")]
        band = band[:, np.diff(band[0], prepend=-np.inf) > SAME_FREQUENCY]
    parts = [part._replace(channels=nearest(part.channels, band[0], SAME_FREQUENCY)) for part in parts]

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
    grid, segments = _cadence(epochs)
    with offline():
        positions, orientation = telescope.get_enu_antpos()[rows], telescope.get_x_orientation_from_feeds()
    return Observation(
        parts=parts,
        segments=segments,
        telescope=telescope,
        site=(float(telescope.location.lon.rad), float(telescope.location.lat.rad)),
        numbers=numbers,
        names=[str(telescope.antenna_names[row]) for row in rows],
        positions=positions,
        measured=measured | measured.T,
        times=np.array([epoch.time for epoch in grid]),
        lsts=np.array([epoch.lst for epoch in grid]),
        integration_times=np.array([epoch.duration for epoch in grid]),
        frequencies=band[0],
        channel_widths=band[1],
        spectral_windows=band[2].astype(int),
        polarizations=present,
        x_orientation=orientation,
        pol_convention=conventions.pop(),
    )


def polarization_name(polarization: int, x_orientation: str | None) -> str:
    from pyuvdata.utils import polnum2str

    return str(polnum2str(polarization, x_orientation=x_orientation))
