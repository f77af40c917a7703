"""Sorting baselines into redundant groups."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from corrcal.core.basis import GroupBasis
from corrcal.core.kernels.averages import average_groups, mark_cut_off
from corrcal.errors import InputError
from corrcal.model.pointing import dish_frame, is_tilted

_HEIGHT_TOLERANCE = 2.0  # metres: a difference in height is mostly an antenna's own phase
_WIDEST, _NARROWEST = 1.0, 0.1  # limits of the automatic tolerance, in metres


@dataclass(frozen=True, eq=False)
class Groups:
    """Baselines in group order, each turned to point the way its group does.

    Baseline k here is number ``order[k]`` of the input, and its data need conjugating if ``flipped[k]``.
    """

    positions: np.ndarray  # (N_ant, 3) east, north, up; or in the dishes' frame
    ant1: np.ndarray
    ant2: np.ndarray
    edges: np.ndarray
    order: np.ndarray
    flipped: np.ndarray
    tilted: bool = False

    def facing(self, pointing: np.ndarray) -> "Groups":
        """In the frame of dishes that point there."""
        return replace(self, positions=self.positions @ dish_frame(pointing).T, tilted=is_tilted(pointing))

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def index(self) -> np.ndarray:
        """Each baseline's group."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def antennas(self) -> np.ndarray:
        """Those that have a baseline."""
        return np.union1d(self.ant1, self.ant2)

    @cached_property
    def baselines(self) -> np.ndarray:
        """(N_bl, 3) x₂ − x₁."""
        return self.positions[self.ant2] - self.positions[self.ant1]

    @cached_property
    def vectors(self) -> np.ndarray:
        """(N_groups, 3) mean baselines."""
        return self.total(self.baselines, axis=0) / self.sizes[:, None]

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(self.vectors, axis=1)

    @cached_property
    def projected(self) -> np.ndarray:
        """The lengths as seen from the beam's centre."""
        return np.hypot(*self.vectors.T[:2]) if self.tilted else self.lengths

    @cached_property
    def horizons(self) -> np.ndarray:
        """Metres by which the path from any part of the sky can differ from that of the beam's centre."""
        return self.lengths + self.tilted * np.abs(self.vectors[:, 2])

    @cached_property
    def offsets(self) -> np.ndarray:
        """(N_bl, 3) departures from the group's mean."""
        return self.baselines - self.vectors[self.index]

    @cached_property
    def redundant_basis(self) -> GroupBasis:
        """The basis of exactly redundant groups: the constant alone."""
        return GroupBasis(self.ant1, self.ant2, self.edges, np.zeros((len(self.ant1), 0)))

    def total(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Sum over the baselines of each group."""
        return np.add.reduceat(values, self.edges[:-1], axis=axis)

    def touching(self, antennas: np.ndarray) -> np.ndarray:
        """(..., N_bl) whether a baseline has one of the antennas marked in (..., N_ant)."""
        return antennas[..., self.ant1] | antennas[..., self.ant2]

    def cut_off(self, variance: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Return (N_freq, N_ant) marks of antennas that no unflagged baselines link to the largest part of the array.

        `variance` is (N_freq, N_bl) and infinite for a flag. Only these `channels` are looked at.
        """
        marks = np.zeros((len(variance), len(self.positions)), bool)
        mark_cut_off(self.ant1, self.ant2, variance, channels, marks)
        return marks

    def means(
        self, gains: np.ndarray, vis: np.ndarray, variance: np.ndarray, channels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the calibrated averages of the groups in some `channels`, and their inverse variances.

        `gains` is (N_freq, N_ant), and the samples are (N_freq, N_bl). The results are (N_channels, N_groups).
        """
        means = np.zeros((len(channels), len(self.sizes)), complex)
        precision = np.zeros(means.shape)
        average_groups(
            self.ant1, self.ant2, self.edges, np.ascontiguousarray(gains), vis, variance, channels, means, precision
        )
        return means, precision

    def select(self, keep: np.ndarray) -> "Groups":
        """Only the groups marked in `keep`."""
        if not keep.any():
            raise InputError("no baselines are left after the cuts on length and group size")
        rows, edges = keep[self.index], np.concatenate([[0], np.cumsum(self.sizes[keep])])
        ant1, ant2, order, flipped = (one[rows] for one in (self.ant1, self.ant2, self.order, self.flipped))
        return Groups(self.positions, ant1, ant2, edges, order, flipped, self.tilted)


def find_groups(
    positions: np.ndarray,
    ant1: np.ndarray | None = None,
    ant2: np.ndarray | None = None,
    tolerance: float | None = None,
) -> Groups:
    """Group the given baselines, or all pairs, shortest group first.

    Baselines within about `tolerance` metres of each other, or of each other's reverse, share a group. By
    default that is ten times the scatter found within groups, kept between 0.1 m and 1 m.
    """
    if ant1 is None or ant2 is None:
        ant1, ant2 = np.triu_indices(len(positions), 1)
    if not len(ant1):
        raise InputError("there are no cross-correlations to calibrate")
    baselines = positions[ant2] - positions[ant1]
    shortest = np.sqrt(np.einsum("ij,ij->i", baselines, baselines).min())
    if shortest < 0.01:
        raise InputError("two antennas have the same position: the antenna positions are wrong or missing")
    radius = tolerance or min(_WIDEST, shortest / 4)
    labels, flipped = _cluster(baselines * [1, 1, min(radius / _HEIGHT_TOLERANCE, 1)], radius)
    groups = _sorted(positions, ant1, ant2, labels, flipped)
    if tolerance is None and groups.sizes.max() > 1:
        # Chance matches, as among randomly placed antennas, are far looser than the array's own scatter.
        distance = np.hypot(*groups.offsets.T[:2])[groups.sizes[groups.index] > 1]
        tighter = max(10 * np.median(distance), _NARROWEST)
        if tighter < radius and distance.max() > tighter / 2:
            return find_groups(positions, ant1, ant2, tighter)
    return groups


def _cluster(baselines: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Labels, and which baselines point against their group.

    The most crowded cell claims all cells within `radius`, and so on. Unlike linking neighbours, that
    cannot chain across a densely sampled plane.
    """
    step = radius / 4
    cells = np.rint(baselines / step).astype(np.int64)
    reach = [int(np.abs(column).max()) * 2 + 1 for column in cells.T]
    if np.prod(reach, dtype=float) > 2.0**62:
        raise InputError(f"a redundancy tolerance of {radius:g} m is too small for an array of this size")
    keys = (cells[:, 0] * reach[1] + cells[:, 1]) * reach[2] + cells[:, 2]
    backwards = keys < 0
    unique, cell_of, counts = np.unique(np.abs(keys), return_inverse=True, return_counts=True)
    signed = np.where(backwards[:, None], -baselines, baselines)
    centres = np.stack([np.bincount(cell_of, column) for column in signed.T], axis=1) / counts[:, None]

    n = len(unique)
    tree = KDTree(np.concatenate([centres, -centres]))
    leader, against = np.arange(n), np.zeros(n, bool)
    waiting = np.isfinite(tree.query(centres, k=2, distance_upper_bound=radius)[0][:, 1])
    crowded = np.flatnonzero(waiting)
    for cell in crowded[np.argsort(-counts[crowded], kind="stable")]:
        if waiting[cell]:
            reverse, near = np.divmod(tree.query_ball_point(centres[cell], radius), n)
            near, reverse = near[waiting[near]], reverse[waiting[near]]
            leader[near], against[near], waiting[near] = cell, reverse, False
    # Groups point east, or north if they have no clear eastward part.
    turned = (np.abs(centres[:, 0]) < radius) & (centres[:, 1] < 0)
    return leader[cell_of], backwards ^ (against ^ turned[leader])[cell_of]


def _sorted(
    positions: np.ndarray, ant1: np.ndarray, ant2: np.ndarray, labels: np.ndarray, flipped: np.ndarray
) -> Groups:
    first, second = np.where(flipped, ant2, ant1), np.where(flipped, ant1, ant2)
    member = np.full(labels.max() + 1, -1)
    member[labels] = np.arange(len(labels))
    used = np.flatnonzero(member >= 0)
    east, north, _ = (positions[second[member[used]]] - positions[first[member[used]]]).T
    rank = np.empty_like(member)
    rank[used[np.lexsort((np.arctan2(north, east), np.round(np.hypot(east, north), 3)))]] = np.arange(len(used))
    order = np.argsort(rank[labels] * len(positions) + first)
    edges = np.concatenate([[0], np.cumsum(np.bincount(rank[labels]))])
    return Groups(positions, first[order], second[order], edges, order, flipped[order])
