"""What a file says of its site, inputs, channels and times.

This follows kotekan's description of the format CHORD_0.0. No real file has been tried: the tests use our simulations,
and a file that other code wrote straight from that description.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError

VERSION = "CHORD_0.0"
POLARIZATIONS = {-5: (0, 0), -6: (1, 1), -7: (0, 1), -8: (1, 0)}  # the feeds of a baseline's two dishes
UNIX_EPOCH = 2440587.5  # as a Julian date
_READABLE = "FullUpperTri", "DishInputs", "InputANDMasked", "InputORMasked", "GeneralSubset"
_HOPELESS = {"RedundantBaselineAvg": "averages redundant baselines", "Autocorrelations": "holds no cross-correlations"}
_ARRAY_DISH = 0  # the value of index_map/type for an input that is neither empty nor a monitor
_DAMAGED = "the file may be damaged, so copy it again or leave it out"
_INPUT_ORDERS = "CHORDEarly", "CHORDBeamformer"  # the feed changes fastest in the first, and slowest in the second


@dataclass(frozen=True, eq=False)
class ChordFile:
    """The metadata of one of the correlator's files.

    Its dishes are those of the array, in order of number, without the empty slots and interference monitors.
    Its times are the slots that were filled, in order.
    """

    path: str
    site: tuple[float, float]  # longitude and latitude in degrees
    numbers: np.ndarray
    names: list[str]
    positions: np.ndarray  # (N_dishes, 3) metres east, north and up
    pointing: np.ndarray  # a unit vector on those axes, as commanded; NaN if the file does not say
    inputs: np.ndarray  # (2, N_dishes) each feed's place among the file's inputs, or -1
    labels: list[str]  # of all the inputs
    band: np.ndarray  # `centre` and `width` in MHz
    unix_ns: np.ndarray  # of all the slots
    slots: np.ndarray  # the indices of those that were filled
    durations: np.ndarray  # seconds
    chunk: tuple[int, int]  # channels and slots that are compressed together
    is_early: bool = False  # whether it predates the tables dish_idx and pol, so that its flags may be unfilled

    @property
    def times(self) -> np.ndarray:
        """The Julian dates of the slots that were filled."""
        return UNIX_EPOCH + self.unix_ns[self.slots] / 86400e9


def _text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def is_chord(file: Any) -> bool:
    """Return whether an open HDF5 file is the correlator's, of any version."""
    return "Header" not in file and (_text(file.attrs.get("version", "")).startswith("CHORD") or "vis" in file)


def _attribute(file: Any, *names: str) -> Any:
    return next((file.attrs[name] for name in names if name in file.attrs), None)


def _needed(file: Any, name: str, path: Path) -> np.ndarray:
    """Read a dataset without which the file cannot be calibrated."""
    if name not in file:
        raise InputError(
            f"{path} lacks {name}, so it cannot be read: it may be incomplete, or from an early build of the correlator"
        )
    return np.asarray(file[name][()])


def _check_kind(file: Any, path: Path) -> None:
    """Refuse a version of the format, or a layout of the products, that cannot be calibrated."""
    version = _text(file.attrs.get("version", "none"))
    if version != VERSION:
        raise InputError(
            f"{path} has the unknown format version '{version}': CorrCal reads CHORD's version {VERSION}. "
            "Convert the file to uvh5"
        )
    stated = _attribute(file, "n2_layout", "vis_layout")
    layout = _READABLE[0] if stated is None else _text(stated)
    if layout not in _READABLE:
        raise InputError(
            f"{path} has the layout {layout}, which {_HOPELESS.get(layout, 'is unknown')} and cannot be calibrated: "
            "use a stream with the layout FullUpperTri or DishInputs"
        )


def _rotation(file: Any, name: str, path: Path) -> np.ndarray:
    """Return the (3, 3) rotation that an attribute holds, or the identity if the file lacks it."""
    matrix = np.asarray(file.attrs.get(name, np.eye(3)), float)
    if matrix.size == 9:
        matrix = matrix.reshape(3, 3)
        if np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-3):
            return matrix
    raise InputError(f"the attribute {name} of {path} is not a rotation: correct it to an orthonormal 3 by 3 matrix")


def _dishes_and_feeds(file: Any, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return each input's dish and feed. Early files give only the order of all the inputs."""
    if "index_map/dish_idx" in file:
        return _needed(file, "index_map/dish_idx", path), _needed(file, "index_map/pol", path)
    order = _text(file.attrs.get("input_order", "none"))
    n_inputs = int(_needed(file, "index_map/prod", path)["input_b"].max()) + 1
    is_whole = n_inputs == 2 * np.ravel(file.attrs.get("num_dishes", n_inputs // 2))[0]
    if order not in _INPUT_ORDERS or not is_whole:
        raise InputError(
            f"{path} lacks index_map/dish_idx, and is from an early build of the correlator. Such a file must hold "
            f"every input, with the attribute input_order as {' or '.join(_INPUT_ORDERS)}: it has {n_inputs} inputs, "
            f"and the order '{order}'"
        )
    places = np.arange(n_inputs)
    if order == "CHORDEarly":
        return places // 2, places % 2
    return places % (n_inputs // 2), places // (n_inputs // 2)


def _by_input(table: Any, dish: np.ndarray) -> np.ndarray:
    """Return a table with a row for each input. An early file's tables have a row for each dish instead."""
    table = np.asarray(table[()])
    return table[dish] if 2 * len(table) == len(dish) and dish.max() < len(table) else table


def _site_angle(file: Any, name: str) -> float:
    value = _attribute(file, name, f"origin_{name}")
    return np.nan if value is None else float(np.ravel(value)[0])


def _site_and_places(file: Any, path: Path) -> tuple[tuple[float, float], np.ndarray]:
    """Return the site's longitude and latitude in degrees, and the (N_inputs, 3) places in the grid's frame."""
    longitude = _site_angle(file, "itrs_lon_deg")
    latitude = _site_angle(file, "itrs_lat_deg")
    maps = file.get("index_map", {})
    places = _attribute(file, "feed_positions_m")
    are_of_dishes = places is None or not np.any(places)
    if are_of_dishes:
        places = maps.get("dish_positions_in_grid_coords", np.zeros((1, 3)))[()]
    lacking = []
    if not (np.isfinite(longitude) and abs(latitude) <= 90) or longitude == latitude == 0:
        lacking.append("site (itrs_lat_deg and itrs_lon_deg)")
    if not np.nan_to_num(places).any():
        lacking.append("dish positions")
    if lacking:
        raise InputError(
            f"{path} cannot be calibrated, since these are missing or zero: its {', and its '.join(lacking)}. "
            "Write them into the file"
        )
    places = np.reshape(places, (-1, 3))
    if are_of_dishes:
        dish, _ = _dishes_and_feeds(file, path)
        places = places[dish.clip(0, len(places) - 1)]
        if "feed_pos_disp_m" in maps:
            places = places + _by_input(maps["feed_pos_disp_m"], dish)
    return (longitude, latitude), places


def _names(labels: list[str], numbers: np.ndarray) -> list[str]:
    """Return the dishes' names: their first inputs' labels without the feed, or else names made from their numbers."""
    names = [re.sub(r"([XY]|p[012])$", "", label) for label in labels]
    usable = len(set(names)) == len(names) and all(name and name.isascii() for name in names)
    return names if usable else [f"dish{number}" for number in numbers]


def _filled_slots(unix_ns: np.ndarray, path: Path) -> np.ndarray:
    """Return the indices of the time slots that hold data, in order of time."""
    slots = np.flatnonzero(unix_ns > 0)
    if not len(slots):
        raise InputError(f"{path} holds no data: none of its time slots was filled. Leave the file out")
    return slots[np.argsort(unix_ns[slots])]


def _check_datasets(file: Any, path: Path, n_channels: int, n_slots: int) -> None:
    if "vis" not in file or file["vis"].shape != (n_channels, len(_needed(file, "index_map/prod", path)), n_slots):
        raise InputError(f"the dataset vis of {path} is missing, or does not match its index maps: {_DAMAGED}")
    if "vis_weight" not in file and "flags/vis_weight" not in file:
        raise InputError(f"{path} lacks the dataset vis_weight, which says what holds data: {_DAMAGED}")


def describe(file: Any, path: Path) -> ChordFile:
    """Read the metadata of an open HDF5 `file`, and refuse it if it cannot be calibrated."""
    _check_kind(file, path)
    site, places = _site_and_places(file, path)
    dish, feed = _dishes_and_feeds(file, path)
    is_early = "index_map/dish_idx" not in file
    kind = _by_input(_needed(file, "index_map/type", path), dish)
    if is_early and len(file.get("index_map/label", ())) != len(dish):
        labels = [f"dish{number}{'XY'[feed_index]}" for number, feed_index in zip(dish, feed, strict=True)]
    else:
        labels = [_text(label) for label in _needed(file, "index_map/label", path)]
    if len(kind) != len(dish) or len(labels) != len(dish) or len(places) != len(dish):
        raise InputError(
            f"the tables of inputs in {path} differ in length, with {len(dish)} dishes, {len(kind)} types, "
            f"{len(labels)} labels and {len(places)} positions: {_DAMAGED}"
        )
    used = np.flatnonzero(kind == _ARRAY_DISH)
    numbers, first, rows = np.unique(dish[used], return_index=True, return_inverse=True)
    if len(numbers) < 2:
        raise InputError(
            f"{path} holds {len(numbers)} dishes of the array: the other inputs are empty or monitors. If they are "
            "not, correct index_map/type"
        )
    inputs = np.full((2, len(numbers)), -1)
    inputs[feed[used].clip(0, 1), rows] = used
    if (inputs >= 0).sum() < len(used):
        raise InputError(
            f"{path} gives two inputs the same dish and polarisation: correct index_map/dish_idx and index_map/pol"
        )
    positions = np.transpose([np.bincount(rows, axis) for axis in places[used].T] / np.bincount(rows))
    if not np.isfinite(positions).all() or len(np.unique(positions, axis=0)) < len(positions):
        raise InputError(
            f"{path} cannot be calibrated, since the positions of some dishes are missing or zero: correct its "
            "attribute feed_positions_m"
        )

    offsets = _by_input(file["index_map/coelev_disp_deg"], dish)[used] if "index_map/coelev_disp_deg" in file else 0.0
    tilt = np.radians(np.ravel(file.attrs.get("dish_coelev_deg", np.nan))[0] + np.median(offsets))
    unix_ns = _needed(file, "time_center_t_inst_ns", path)
    band = _needed(file, "index_map/freq", path)
    slots = _filled_slots(unix_ns, path)
    tick_ns = _attribute(file, "fpga_seq_length_ns", "fpga_seq_length_nsec")
    if tick_ns is None:
        raise InputError(
            f"{path} lacks the attribute fpga_seq_length_ns, and so an integration time: add it to the file"
        )
    _check_datasets(file, path, len(band), len(unix_ns))
    chunks = file["vis"].chunks or (1, 1, len(unix_ns))
    return ChordFile(
        path=str(path.resolve()),
        site=site,
        numbers=numbers,
        names=_names([labels[index] for index in used[first]], numbers),
        positions=positions @ _rotation(file, "grid_orientation", path),
        pointing=np.array([0, np.sin(tilt), np.cos(tilt)]) @ _rotation(file, "dish_orientation", path),
        inputs=inputs,
        labels=labels,
        band=band,
        unix_ns=unix_ns,
        slots=slots,
        durations=_needed(file, "frame_length_fpga_ticks", path)[slots] * float(np.ravel(tick_ns)[0]) * 1e-9,
        chunk=(chunks[0], chunks[2]),
        is_early=is_early,
    )


def as_header(chord: ChordFile) -> Any:
    """Return a UVData of metadata alone, with every pair of dishes at each time in turn."""
    from astropy.coordinates import EarthLocation
    from pyuvdata import Telescope, UVData, utils

    location = EarthLocation.from_geodetic(*chord.site)
    centre = [axis.to_value("m") for axis in location.geocentric]
    telescope = Telescope.new(
        name="CHORD",
        instrument="CHORD",
        location=location,
        antenna_positions=utils.ECEF_from_ENU(chord.positions, center_loc=location) - centre,
        antenna_numbers=chord.numbers,
        antenna_names=chord.names,
        x_orientation="east",  # the file does not say, and pyuvdata needs a direction
        feeds=["x", "y"],
        mount_type="fixed",
        update_from_known=False,
    )
    present = chord.inputs.max(axis=1) >= 0
    header = UVData.new(
        freq_array=1e6 * chord.band["centre"],
        channel_width=1e6 * np.abs(chord.band["width"]),
        polarization_array=np.array([number for number, feeds in POLARIZATIONS.items() if present[list(feeds)].all()]),
        times=chord.times,
        integration_time=1.0,
        telescope=telescope,
        antpairs=chord.numbers[np.transpose(np.triu_indices(len(chord.numbers)))],
        do_blt_outer=True,
        time_axis_faster_than_bls=False,
        update_telescope_from_known=False,
    )
    header.integration_time = np.repeat(chord.durations, header.Nbls)
    header.history = f"Converted from {Path(chord.path).name}, a file of CHORD's correlator."
    return header
