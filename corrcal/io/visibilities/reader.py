"""What is asked of a format: the samples of one file, and what that file can and cannot say."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

SANE = 1e-30, 1e30  # a visibility outside this range is corrupt, and its fourth power would overflow


class Rows(NamedTuple):
    """One product at one time, as a drift scan with pyuvdata's sign. A flagged sample has zero `vis` and `nsample`."""

    first: np.ndarray  # antennas, by the file's own numbers
    second: np.ndarray
    durations: np.ndarray
    vis: np.ndarray  # (N_rows, N_freq)
    nsample: np.ndarray
    weight: np.ndarray | None = None  # inverse variances, if the format has them


class Tile(NamedTuple):
    """Arrays are (N_rows, N_freq, N_pol), with pyuvdata's sign."""

    rows: slice | np.ndarray  # in increasing order
    channels: slice
    data: np.ndarray
    flags: np.ndarray
    nsample: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Reader(ABC):
    """Reads one file. It is sent to the workers, so it holds no open file and little metadata.

    Rows, channels and products are indices of the file's own header.
    """

    conjugated: bool = False  # whether the stored data have the opposite sign to pyuvdata's
    lacks_nsample: bool = False  # whether its writer left every nsample at zero, which then stands for one

    has_weights = False
    has_open_sign = False  # whether the format leaves the sign of the fringes open

    @property
    def lacks_pointing(self) -> bool:
        """Whether the dishes may be tilted, and the file does not say by how much."""
        return False

    @property
    def channels_in_a_chunk(self) -> int | None:
        """How many channels are compressed together, if reading one time of them decompresses all the times."""
        return None

    def with_sign(self, conjugated: bool) -> Self:
        """Return a reader that takes the stored data to have this sign, if the format leaves that open."""
        return replace(self, conjugated=conjugated) if self.has_open_sign else self

    @abstractmethod
    def rows(self, rows: range | np.ndarray, channels: np.ndarray, product: int, frequencies: np.ndarray) -> Rows:
        """Return one product in the rows of one time, for a solve."""

    @abstractmethod
    def tiles(self, header: Any, whole_times: bool) -> Iterator[Tile]:
        """Yield all the data with pyuvdata's sign, for `apply`. With `whole_times`, no tile splits a time's rows."""

    def whole_rows(self, rows: np.ndarray, header: Any) -> Tile:
        """Return a copy of some rows, in all channels. That is needed only if tiles can split a time's baselines."""
        raise NotImplementedError

    @abstractmethod
    def chunks(self, header: Any) -> tuple[int, int, int]:
        """Return the chunks of a uvh5 file into which the tiles are quickly written."""


class Opened(NamedTuple):
    """One visibility file, or one UVData."""

    header: Any  # a UVData, which may hold only metadata
    reader: Reader
