"""Averaging calibrated visibilities within their redundant groups, a tile at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from corrcal.array.groups import find_groups
from corrcal.array.units import wavenumber
from corrcal.array.windows import quantile
from corrcal.io.labels import integrations_of, phased_ids
from corrcal.io.offline import offline
from corrcal.io.visibilities.calibrated import AVERAGED
from corrcal.io.visibilities.reader import Tile
from corrcal.records.matching import nearest
from corrcal.records.products import FEEDS_OF_CROSS_HANDS, PARALLEL_HANDS
from corrcal.sky.fringes import on_best_plane

if TYPE_CHECKING:
    from pyuvdata import UVData


class _Planes(NamedTuple):
    """For each of a file's products, the places of the products that go with it."""

    first_feed: np.ndarray  # the parallel hand of its first feed, or its own place if the file lacks that
    second_feed: np.ndarray
    reverse: np.ndarray  # the product that it is on the reversed baseline, or -1
    is_cross_hand: np.ndarray


def _planes_of(products: list[int]) -> _Planes:
    feeds = [FEEDS_OF_CROSS_HANDS.get(product, (product, product)) for product in products]
    places = {pair: place for place, pair in enumerate(feeds)}
    return _Planes(
        np.array([places.get((first, first), place) for place, (first, _) in enumerate(feeds)]),
        np.array([places.get((second, second), place) for place, (_, second) in enumerate(feeds)]),
        np.array([places.get((second, first), -1) for first, second in feeds]),
        ~np.isin(products, PARALLEL_HANDS),
    )


class _Sums:
    """The sums so far of one integration's groups, in some channels."""

    def __init__(self, shape: tuple[int, ...], autos: np.ndarray, n_rows: int) -> None:
        self.data = np.zeros(shape, complex)
        self.weight = np.zeros(shape)
        self.nsample = np.zeros(shape, np.float32)
        self.autos = autos  # (N_ant, N_freq, N_pol)
        self.n_rows_left = n_rows


class GroupAverager:
    """Replaces each integration's redundant baselines by their average, under the label of the first of them.

    A sample's weight is its nsample over the product of its calibrated autocorrelations, as its noise implies.
    The autocorrelations are one more group. `header` describes the input, and `self.header` the output.
    """

    def __init__(self, header: "UVData", pointing: np.ndarray, absorbs_heights: bool, tolerance: float | None) -> None:
        telescope = header.telescope
        numbers = np.union1d(header.ant_1_array, header.ant_2_array)
        positions = telescope.get_enu_antpos()[nearest(np.asarray(telescope.antenna_numbers, float), numbers, 0.5)]
        self._ends = np.searchsorted(numbers, [header.ant_1_array, header.ant_2_array])
        group, is_flipped = _groups_of_rows(positions, self._ends, tolerance)
        _, _, self._epoch = integrations_of(header)
        _, first_rows, of_row = np.unique(
            self._epoch * (group.max() + 1) + group, return_index=True, return_inverse=True
        )
        leaders = first_rows[of_row]
        self._kept_rows = np.sort(first_rows)
        self._output_row = np.searchsorted(self._kept_rows, leaders)
        self._is_reversed = is_flipped != is_flipped[leaders]

        # A baseline's height gives it a phase that its group does not share, unless the gains or phasing removed it.
        heights = (on_best_plane(positions) if absorbs_heights else positions) @ pointing
        paths = heights[self._ends[1]] - heights[self._ends[0]]
        paths -= header.uvw_array[:, 2] * np.isin(header.phase_center_id_array, phased_ids(header))
        self._extra_path = np.where(self._is_reversed, -paths, paths) - paths[leaders]

        self._frequencies = header.freq_array
        self._planes = _planes_of(header.polarization_array.tolist())
        self._n_antennas = len(numbers)
        self.header = header.copy(metadata_only=True)
        with offline():
            self.header.select(blt_inds=self._kept_rows, run_check=False)
        self.header.history += f"\n{AVERAGED}\n"

    def _autos(self, epoch: int, tile: Tile, read: Callable[[np.ndarray], Tile]) -> np.ndarray:
        """Return the calibrated autocorrelations. One that is missing is taken as the array's median."""
        rows = np.flatnonzero((self._epoch == epoch) & (self._ends[0] == self._ends[1]))
        in_tile = np.arange(len(self._epoch))[tile.rows]
        autos = np.full((self._n_antennas, *tile.data.shape[1:]), np.nan)
        if len(rows):
            is_at_hand = np.isin(rows, in_tile).all()
            source = tile if is_at_hand else read(rows)
            places = np.searchsorted(in_tile, rows) if is_at_hand else slice(None)
            power = source.data[places].real
            autos[self._ends[0, rows]] = np.where(~source.flags[places] & (power > 0) & (power < np.inf), power, np.nan)
        autos[..., self._planes.is_cross_hand] = np.nan
        relative = autos / quantile(np.moveaxis(autos, 0, -1))
        return np.asarray(np.nan_to_num(relative, nan=1.0))

    def _add(self, sums: _Sums, tile: Tile, places: np.ndarray, rows: np.ndarray, output_rows: np.ndarray) -> None:
        """Add the tile's rows at `places`, which are the input's `rows`."""
        planes = self._planes
        data = tile.data[places]
        usable = ~tile.flags[places] & np.isfinite(data) & (tile.nsample[places] > 0)
        nsample = np.where(usable, tile.nsample[places], 0)
        first = sums.autos[..., planes.first_feed][self._ends[0, rows]]
        second = sums.autos[..., planes.second_feed][self._ends[1, rows]]
        weight = nsample / (first * second)
        data = np.where(usable, data, 0)
        # A reversed baseline is conjugated, and its two cross-hands change places.
        is_reversed = self._is_reversed[rows]
        data[is_reversed] = data[is_reversed].conj()
        for values in (data, weight, nsample):
            values[is_reversed] = values[is_reversed][..., planes.reverse] * (planes.reverse >= 0)
        phases = np.outer(self._extra_path[rows], wavenumber(self._frequencies[tile.channels]))
        data = data * np.exp(-1j * phases)[..., None]
        groups = np.searchsorted(output_rows, self._output_row[rows])
        members = csr_array((np.ones(len(rows)), (groups, np.arange(len(rows)))), (len(output_rows), len(rows)))
        for total, values in ((sums.data, weight * data), (sums.weight, weight), (sums.nsample, nsample)):
            total += (members @ values.reshape(len(rows), -1)).reshape(total.shape)
        sums.n_rows_left -= len(rows)

    def average(self, tiles: Iterable[Tile], read: Callable[[np.ndarray], Tile]) -> Iterator[Tile]:
        """Yield the output's tiles, each as soon as its integration has passed. `read` gives any calibrated rows."""
        unfinished: dict[tuple[int, int], _Sums] = {}
        for tile in tiles:
            rows = np.arange(len(self._epoch))[tile.rows]
            for epoch in np.unique(self._epoch[rows]):
                output_rows = np.flatnonzero(self._epoch[self._kept_rows] == epoch)
                key = epoch, tile.channels.start
                if key not in unfinished:
                    shape = len(output_rows), *tile.data.shape[1:]
                    unfinished[key] = _Sums(shape, self._autos(epoch, tile, read), int((self._epoch == epoch).sum()))
                sums = unfinished[key]
                places = np.flatnonzero(self._epoch[rows] == epoch)
                self._add(sums, tile, places, rows[places], output_rows)
                if not sums.n_rows_left:
                    del unfinished[key]
                    means = sums.data / np.where(sums.weight > 0, sums.weight, 1)
                    yield Tile(
                        output_rows, tile.channels, means.astype(tile.data.dtype), sums.weight == 0, sums.nsample
                    )


def _groups_of_rows(positions: np.ndarray, ends: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's group, which is 0 for an autocorrelation, and whether the row points against its group."""
    is_measured = np.zeros((len(positions),) * 2, bool)
    is_measured[ends[0], ends[1]] = is_measured[ends[1], ends[0]] = True
    ant1, ant2 = np.nonzero(np.triu(is_measured, 1))
    groups = find_groups(positions, ant1, ant2, tolerance)
    group = np.zeros(is_measured.shape, int)
    group[groups.ant1, groups.ant2] = group[groups.ant2, groups.ant1] = groups.index + 1
    is_flipped = np.zeros(is_measured.shape, bool)
    is_flipped[groups.ant2, groups.ant1] = True
    return group[ends[0], ends[1]], is_flipped[ends[0], ends[1]]
