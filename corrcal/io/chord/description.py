"""What a file says of its site, inputs, channels and times."""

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
_ARRAY_DISH = 0
_INPUT_ORDERS = "CHORDEarly", "CHORDBeamformer"  # the feed changes fastest in the first, and slowest in the second


@dataclass(frozen=True, eq=False)
class ChordFile:
    """Its dishes are those of the array, in order of number. Its times are the slots that were filled, in order."""

    path: str
    site: tuple[float, float]  # longitude and latitude in degrees
    numbers: np.ndarray
    names: list[str]
    positions: np.ndarray  # east, north, up
    pointing: np.ndarray  # NaN if the file does not say
    inputs: np.ndarray  # (2, N_dishes) each feed's place among the file's inputs, or -1
    labels: list[str]  # of all the inputs
    band: np.ndarray  # `centre` and `width` in MHz
    unix_ns: np.ndarray  # of all the slots
    slots: np.ndarray
    durations: np.ndarray  # seconds
    chunk: tuple[int, int]  # channels and slots that are compressed together
    is_early: bool = False  # whether it predates the tables dish_idx and pol, so that its flags may be unfilled

    @property
    def times(self) -> np.ndarray:
        return UNIX_EPOCH + self.unix_ns[self.slots] / 86400e9


def _text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def is_chord(file: Any) -> bool:
    """Whether an open HDF5 file is the correlator's, of any version."""
    return "Header" not in file and (_text(file.attrs.get("version", "")).startswith("CHORD") or "vis" in file)


def _attribute(file: Any, *names: str) -> Any:
    return next((file.attrs[name] for name in names if name in file.attrs), None)


def _needed(file: Any, name: str, path: Path) -> np.ndarray:
    if name not in file:
        raise InputError(f"{path} lacks {name}: it may be from an early build of the correlator")
    return np.asarray(file[name][()])


def _check_kind(file: Any, path: Path) -> None:
    if (version := _text(file.attrs.get("version", "none"))) != VERSION:
        raise InputError(f"{path} has the unknown format version '{version}': CorrCal reads CHORD's version {VERSION}")
    layout = _attribute(file, "n2_layout", "vis_layout")
    if (layout := _READABLE[0] if layout is None else _text(layout)) not in _READABLE:
        raise InputError(
            f"{path} has the layout {layout}, which {_HOPELESS.get(layout, 'is unknown')} and cannot be calibrated: "
            "use a stream with the layout FullUpperTri or DishInputs"
        )


def _rotation(file: Any, name: str, path: Path) -> np.ndarray:
    matrix = np.asarray(file.attrs.get(name, np.eye(3)), float)
    if matrix.size != 9 or not np.allclose((matrix := matrix.reshape(3, 3)) @ matrix.T, np.eye(3), atol=1e-3):
        raise InputError(f"the attribute {name} of {path} is not a rotation")
    return matrix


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
    """An early file's tables have a row for each dish, and a later one's for each input."""
    table = np.asarray(table[()])
    return table[dish] if 2 * len(table) == len(dish) and dish.max() < len(table) else table


def _site_and_places(file: Any, path: Path) -> tuple[tuple[float, float], np.ndarray]:
    """Each input's place is in the grid's frame."""
    longitude, latitude = (
        np.ravel(value)[0] if (value := _attribute(file, name, f"origin_{name}")) is not None else np.nan
        for name in ("itrs_lon_deg", "itrs_lat_deg")
    )
    maps = file.get("index_map", {})
    places, of_dishes = _attribute(file, "feed_positions_m"), False
    if places is None or not np.any(places):
        places, of_dishes = maps.get("dish_positions_in_grid_coords", np.zeros((1, 3)))[()], True
    lacking = {
        "site (itrs_lat_deg and itrs_lon_deg)": not (np.isfinite(longitude) and abs(latitude) <= 90)
        or not (longitude or latitude),
        "dish positions": not np.nan_to_num(places).any(),
    }
    if causes := [what for what, absent in lacking.items() if absent]:
        raise InputError(
            f"{path} cannot be calibrated, since these are missing or zero: its {', and its '.join(causes)}"
        )
    places = np.reshape(places, (-1, 3))
    if of_dishes:
        dish, _ = _dishes_and_feeds(file, path)
        places = places[dish.clip(0, len(places) - 1)]
        places = places + (_by_input(maps["feed_pos_disp_m"], dish) if "feed_pos_disp_m" in maps else 0)
    return (float(longitude), float(latitude)), places


def _names(labels: list[str], numbers: np.ndarray) -> list[str]:
    names = [re.sub(r"([XY]|p[012])$", "", label) for label in labels]
    usable = len(set(names)) == len(names) and all(name and name.isascii() for name in names)
    return names if usable else [f"dish{number}" for number in numbers]


def describe(file: Any, path: Path) -> ChordFile:
    _check_kind(file, path)
    site, places = _site_and_places(file, path)
    dish, feed = _dishes_and_feeds(file, path)
    is_early = "index_map/dish_idx" not in file
    kind = _by_input(_needed(file, "index_map/type", path), dish)
    if is_early and len(file.get("index_map/label", ())) != len(dish):
        labels = [f"dish{number}{'XY'[one]}" for number, one in zip(dish, feed, strict=True)]
    else:
        labels = [_text(label) for label in _needed(file, "index_map/label", path)]
    if len(kind) != len(dish) or len(labels) != len(dish) or len(places) != len(dish):
        raise InputError(f"the tables of inputs in {path} differ in length")
    used = np.flatnonzero(kind == _ARRAY_DISH)
    numbers, first, rows = np.unique(dish[used], return_index=True, return_inverse=True)
    if len(numbers) < 2:
        raise InputError(f"{path} holds {len(numbers)} dishes of the array: the other inputs are empty or monitors")
    inputs = np.full((2, len(numbers)), -1)
    inputs[feed[used].clip(0, 1), rows] = used
    if (inputs >= 0).sum() < len(used):
        raise InputError(f"{path} gives two inputs the same dish and polarisation")
    positions = np.transpose([np.bincount(rows, axis) for axis in places[used].T] / np.bincount(rows))
    if not np.isfinite(positions).all() or len(np.unique(positions, axis=0)) < len(positions):
        raise InputError(f"{path} cannot be calibrated, since the positions of some dishes are missing or zero")

    offsets = _by_input(file["index_map/coelev_disp_deg"], dish)[used] if "index_map/coelev_disp_deg" in file else 0.0
    tilt = np.radians(np.ravel(file.attrs.get("dish_coelev_deg", np.nan))[0] + np.median(offsets))
    unix_ns, band = _needed(file, "time_center_t_inst_ns", path), _needed(file, "index_map/freq", path)
    slots = np.flatnonzero(unix_ns > 0)
    if not len(slots):
        raise InputError(f"{path} holds no data: none of its time slots was filled")
    if (tick := _attribute(file, "fpga_seq_length_ns", "fpga_seq_length_nsec")) is None:
        raise InputError(f"{path} lacks the attribute fpga_seq_length_ns, and so an integration time")
    if "vis" not in file or file["vis"].shape != (len(band), len(_needed(file, "index_map/prod", path)), len(unix_ns)):
        raise InputError(f"the dataset vis of {path} is missing, or does not match its index maps")
    if "vis_weight" not in file and "flags/vis_weight" not in file:
        raise InputError(f"{path} lacks the dataset vis_weight, which says what holds data")
    slots, chunks = slots[np.argsort(unix_ns[slots])], file["vis"].chunks or (1, 1, len(unix_ns))
    return ChordFile(
        path=str(path.resolve()),
        site=site,
        numbers=numbers,
        names=_names([labels[one] for one in used[first]], numbers),
        positions=positions @ _rotation(file, "grid_orientation", path),
        pointing=np.array([0, np.sin(tilt), np.cos(tilt)]) @ _rotation(file, "dish_orientation", path),
        inputs=inputs,
        labels=labels,
        band=band,
        unix_ns=unix_ns,
        slots=slots,
        durations=_needed(file, "frame_length_fpga_ticks", path)[slots] * float(np.ravel(tick)[0]) * 1e-9,
        chunk=(chunks[0], chunks[2]),
        is_early=is_early,
    )


def as_header(chord: ChordFile) -> Any:
    """A UVData of metadata alone, with every pair of dishes at each time in turn."""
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
