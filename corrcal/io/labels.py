"""Matching one file's antennas and integrations with another's, by what they are and not by their place."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.io.orientation import Orientation
from corrcal.records.matching import nearest

_SAME_PLACE = 0.5  # metres: less than any two antennas are apart


def phased_ids(header: Any) -> list[int]:
    """Return the numbers of a UVData's phase centres that are not drift scans."""
    return [key for key, centre in header.phase_center_catalog.items() if centre["cat_type"] != "unprojected"]


def integrations_of(header: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times and durations of a UVData's integrations, and each row's place among them.

    Baselines that were averaged for different lengths of time may share their middle, so both must match.
    """
    pairs, of_row = np.unique(header.time_array + 1j * header.integration_time.round(2), return_inverse=True)
    return pairs.real, pairs.imag, of_row


class Antennas(NamedTuple):
    """The labels by which one file's antennas are found in another."""

    numbers: np.ndarray
    names: Sequence[str] | None
    places: np.ndarray | None  # (N, 3) from the Earth's centre

    @classmethod
    def of(cls, telescope: Any, numbers: np.ndarray | None = None) -> "Antennas":
        """Return the antennas of a pyuvdata telescope, or those of them that have these `numbers`."""
        listed = telescope.antenna_numbers
        if listed is None:
            return cls(np.asarray(numbers), None, None)
        rows = np.arange(len(listed)) if numbers is None else nearest(np.asarray(listed, float), numbers, 0.5)
        if (rows < 0).any():
            raise InputError(
                f"antenna {np.asarray(numbers)[rows.argmin()]} has data, but is not in the file's table of antennas: "
                "add it to that table"
            )
        names = None if telescope.antenna_names is None else [str(telescope.antenna_names[row]).strip() for row in rows]
        places = None
        if telescope.antenna_positions is not None and telescope.location is not None:
            places = telescope.antenna_positions[rows] + [axis.to_value("m") for axis in telescope.location.geocentric]
        return cls(np.asarray(listed)[rows], names, places)

    def _by_name(self, other: "Antennas") -> np.ndarray | None:
        if self.names is None or other.names is None:
            return None
        rows = {name.lower(): row for row, name in enumerate(other.names)}
        matches = np.array([rows.get(name.lower(), -1) for name in self.names])
        return matches if len(rows) == len(other.names) and (matches >= 0).any() else None

    def _by_place(self, other: "Antennas") -> np.ndarray | None:
        if self.places is None or other.places is None:
            return None
        close = np.linalg.norm(self.places[:, None] - other.places, axis=2) < _SAME_PLACE
        if close.sum(axis=1).max() == close.sum(axis=0).max() == 1 and close.sum() > min(close.shape) / 2:
            return np.where(close.any(axis=1), close.argmax(axis=1), -1)
        return None

    def rows_in(self, other: "Antennas") -> np.ndarray:
        """Return each antenna's row in `other`, or -1.

        Antennas are matched by name as in pyuvdata, or else by position, or else by number.
        Names that contradict the positions are refused.
        """
        by_name = self._by_name(other)
        by_place = self._by_place(other)
        if by_name is None:
            return nearest(other.numbers.astype(float), self.numbers, 0.5) if by_place is None else by_place
        if by_place is None:
            return by_name
        assert self.names is not None and other.names is not None
        contradicts = (by_place >= 0) & (by_place != by_name) & ((by_name >= 0) | np.isin(by_place, by_name))
        if contradicts.any():
            row = int(contradicts.argmax())
            raise InputError(
                f"one file has antenna '{self.names[row]}' where the other has '{other.names[by_place[row]]}': they "
                "give other antenna positions or names, so correct one of them"
            )
        return np.where(by_name < 0, by_place, by_name)


class Axes(NamedTuple):
    """The labels of some visibilities, for which gains or flags are looked up."""

    antennas: Antennas
    frequencies: np.ndarray
    times: np.ndarray
    durations: np.ndarray  # seconds
    orientation: Orientation | None
