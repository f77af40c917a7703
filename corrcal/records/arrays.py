"""Records of arrays whose axes have names, so that one piece of code can cut, join and store any of them."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from corrcal.records.matching import SAME_FREQUENCY, SAME_TIME, nearest

ANTENNA, CHANNEL, TIME, FEED = GRID = "antenna", "channel", "time", "feed"
BY_GAIN = GRID
BY_SOLVE = CHANNEL, TIME, FEED
Places = Mapping[str, slice | np.ndarray]  # indices along some of those axes


class Labels(NamedTuple):
    """What the four axes of the grid stand for."""

    antenna_numbers: np.ndarray
    frequencies: np.ndarray  # hertz
    times: np.ndarray  # Julian dates
    polarizations: np.ndarray

    def places_in(self, other: "Labels") -> dict[str, np.ndarray]:
        """Return, for each axis, the index in `other` of each of these labels, or -1."""
        tolerances = 0, SAME_FREQUENCY * self.frequencies, SAME_TIME, 0
        return dict(zip(GRID, map(nearest, other, self, tolerances), strict=True))


class Layout(NamedTuple):
    """How one array of a record is laid out."""

    dtype: Any
    fill: complex  # its value where there are no data
    axes: tuple[str | int, ...]  # names, or else lengths. An axis that the grid lacks begins with no length.
    is_stored: bool  # whether it goes into the quality file, or is only needed during the run

    def filled(self, labels: Labels) -> np.ndarray:
        lengths = dict(zip(GRID, map(len, labels), strict=True))
        shape = [axis if isinstance(axis, int) else lengths.get(axis, 0) for axis in self.axes]
        return np.full(shape, self.fill, self.dtype)

    def absent(self) -> np.ndarray:
        return np.zeros([axis if isinstance(axis, int) else 0 for axis in self.axes], self.dtype)


def array(dtype: Any, fill: complex, *axes: str | int, stored: bool = True) -> Any:
    """Declare an array of a record. Until it is given, it is absent, which means that it has no elements."""
    layout = Layout(dtype, fill, axes, stored)
    return field(default_factory=layout.absent, metadata={"layout": layout})


def layouts(kind: Any) -> dict[str, Layout]:
    """Return the layout of each array of a kind of record, by name."""
    return {item.name: item.metadata["layout"] for item in fields(kind) if "layout" in item.metadata}


def index_of(axes: tuple[str | int, ...], shape: tuple[int, ...], places: Places) -> tuple[Any, ...]:
    """Return the index of these places in an array that has these axes and this shape."""
    index = [places.get(str(axis), slice(None)) for axis in axes]
    if all(isinstance(one, slice) for one in index):
        return tuple(index)
    return np.ix_(*(np.arange(length)[one] for length, one in zip(shape, index, strict=True)))


@dataclass(eq=False)
class Arrays:
    """The base of such records. They begin empty and are filled in place, so they are not frozen."""

    @classmethod
    def empty(cls, labels: Labels, without: Container[str] = (), **others: Any) -> Self:
        """Return the record as it stands where there are no data. The arrays named in `without` stay absent."""
        arrays = {name: layout.filled(labels) for name, layout in layouts(cls).items() if name not in without}
        return cls(**arrays, **others)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that are not absent, by name."""
        return {name: values for name in layouts(self.__class__) if (values := getattr(self, name)).size}

    def taken(self, places: np.ndarray, axis: str) -> Self:
        """Return a copy with these indices of one axis, in that order."""
        axes = {name: layout.axes for name, layout in layouts(self.__class__).items() if axis in layout.axes}
        arrays: dict[str, Any] = {
            name: values.take(places, axes[name].index(axis)) for name, values in self.arrays().items() if name in axes
        }
        return replace(self, **arrays)

    def put(self, part: Self, places: Places) -> None:
        """Copy in the arrays of a record that covers these places."""
        ours = self.arrays()
        layout_of = layouts(self.__class__)
        for name, values in part.arrays().items():
            if name in ours:
                ours[name][index_of(layout_of[name].axes, ours[name].shape, places)] = values
