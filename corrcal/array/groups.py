"""Sorting baselines into redundant groups."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from corrcal.array.pointing import dish_frame, is_tilted
from corrcal.core.basis import GroupBasis
from corrcal.core.kernels.averages import average_groups, mark_cut_off
from corrcal.errors import InputError

_HEIGHT_TOLERANCE = 2.0  # metres: a difference in height is mostly an antenna's own phase
_WIDEST, _NARROWEST = 1.0, 0.1  # limits of the automatic tolerance, in metres


@dataclass(frozen=True, eq=False)
class Groups:
    """Baselines in group order, each turned to point the way its group does.

    Baseline k here is number ``order[k]`` of the input, and its data need conjugating if ``flipped[k]``.
    """

    positions: np.ndarray  # (N_ant, 3) metres east, north and up; or in the dishes' frame
    ant1: np.ndarray  # (N_bl,) indices into the positions
    ant2: np.ndarray
    edges: np.ndarray  # (N_groups + 1,): group r holds the baselines edges[r]:edges[r + 1]
    order: np.ndarray
    flipped: np.ndarray
    tilted: bool = False

    def facing(self, pointing: np.ndarray) -> "Groups":
        """Return the same groups in the frame of dishes that look along this east-north-up unit vector."""
        return replace(self, positions=self.positions @ dish_frame(pointing).T, tilted=is_tilted(pointing))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The (N_groups,) number of baselines in each group."""
        return np.diff(self.edges)

    @cached_property
    def index(self) -> np.ndarray:
        """The (N_bl,) index of each baseline's group."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def antennas(self) -> np.ndarray:
        """The indices of the antennas that have a baseline."""
        return np.union1d(self.ant1, self.ant2)

    @cached_property
    def baselines(self) -> np.ndarray:
        """The (N_bl, 3) vectors x₂ − x₁, in metres."""
        return self.positions[self.ant2] - self.positions[self.ant1]

    @cached_property
    def vectors(self) -> np.ndarray:
        """The (N_groups, 3) mean baseline of each group, in metres."""
        return self.total(self.baselines, axis=0) / self.sizes[:, None]

    @cached_property
    def lengths(self) -> np.ndarray:
        """The (N_groups,) lengths of the mean baselines, in metres."""
        return np.linalg.norm(self.vectors, axis=1)

    @cached_property
    def projected(self) -> np.ndarray:
        """The lengths as seen from the beam's centre."""
        return np.hypot(*self.vectors.T[:2]) if self.tilted else self.lengths

    @cached_property
    def horizons(self) -> np.ndarray:
        """The (N_groups,) metres by which the path from any part of the sky can differ from that of the beam's centre.

        The model is phased to that centre, so a tilt widens each horizon by the centre's own delay.
        """
        return self.lengths + self.tilted * np.abs(self.vectors[:, 2])

    @cached_property
    def offsets(self) -> np.ndarray:
        """The (N_bl, 3) departure of each baseline from its group's mean, in metres."""
        return self.baselines - self.vectors[self.index]

    @cached_property
    def redundant_basis(self) -> GroupBasis:
        """The basis of exactly redundant groups: the constant alone."""
        return GroupBasis(self.ant1, self.ant2, self.edges, np.zeros((len(self.ant1), 0)))

    def total(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Return the sum over each group's baselines, which turns an `axis` of length N_bl into one of N_groups."""
        return np.add.reduceat(values, self.edges[:-1], axis=axis)

    def touching(self, antennas: np.ndarray) -> np.ndarray:
        """Return (..., N_bl) marks of the baselines that have one of the antennas marked in (..., N_ant) `antennas`."""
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
        """Return only the groups that are marked in (N_groups,) `keep`."""
        if not keep.any():
            raise InputError(
                "no baselines are left after the cuts on length and group size: relax --min-baseline, --max-baseline "
                "or --min-group-size"
            )
        rows = keep[self.index]
        edges = np.concatenate([[0], np.cumsum(self.sizes[keep])])
        return Groups(
            self.positions, self.ant1[rows], self.ant2[rows], edges, self.order[rows], self.flipped[rows], self.tilted
        )


def find_groups(
    positions: np.ndarray,
    ant1: np.ndarray | None = None,
    ant2: np.ndarray | None = None,
    tolerance: float | None = None,
) -> Groups:
    """Sort baselines into redundant groups, with the shortest group first.

    `positions` is (N_ant, 3) in metres. `ant1` and `ant2` are (N_bl,) indices into it, and by default are all pairs.
    Baselines within about `tolerance` metres of each other, or of each other's reverse, share a group. By
    default that is ten times the scatter found within groups, kept between 0.1 m and 1 m.
    The time taken is close to linear in the number of baselines.
    """
    if ant1 is None or ant2 is None:
        ant1, ant2 = np.triu_indices(len(positions), 1)
    if not len(ant1):
        raise InputError(
            "there are no cross-correlations to calibrate: at least two antennas must be left that share a baseline"
        )
    baselines = positions[ant2] - positions[ant1]
    shortest = np.sqrt(np.einsum("ij,ij->i", baselines, baselines).min())
    if shortest < 0.01:
        east, north, _ = positions[ant1[np.linalg.norm(baselines, axis=1).argmin()]]
        raise InputError(
            f"two antennas have the same position, {east:.2f} m east and {north:.2f} m north of the array's origin: "
            "the antenna positions are wrong or missing, so correct the table of antennas"
        )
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
    """Return a label for each baseline's group, and whether the baseline points against that group.

    The baselines are binned into cells. The most crowded cell claims all cells within `radius`, and so on.
    Unlike linking neighbours, that cannot chain across a densely sampled plane.
    """
    step = radius / 4
    cells = np.rint(baselines / step).astype(np.int64)
    reach = [int(np.abs(column).max()) * 2 + 1 for column in cells.T]
    if np.prod(reach, dtype=float) > 2.0**62:
        raise InputError(
            f"a redundancy tolerance of {radius:g} m is too small for an array of this size: "
            "raise --redundancy-tolerance"
        )
    keys = (cells[:, 0] * reach[1] + cells[:, 1]) * reach[2] + cells[:, 2]
    backwards = keys < 0
    unique, cell_of, counts = np.unique(np.abs(keys), return_inverse=True, return_counts=True)
    signed = np.where(backwards[:, None], -baselines, baselines)
    centres = np.stack([np.bincount(cell_of, column) for column in signed.T], axis=1) / counts[:, None]

    n = len(unique)
    tree = KDTree(np.concatenate([centres, -centres]))
    leader = np.arange(n)
    against = np.zeros(n, bool)
    waiting = np.isfinite(tree.query(centres, k=2, distance_upper_bound=radius)[0][:, 1])
    crowded = np.flatnonzero(waiting)
    for cell in crowded[np.argsort(-counts[crowded], kind="stable")]:
        if waiting[cell]:
            reverse, near = np.divmod(tree.query_ball_point(centres[cell], radius), n)
            is_unclaimed = waiting[near]
            claimed = near[is_unclaimed]
            leader[claimed] = cell
            against[claimed] = reverse[is_unclaimed]
            waiting[claimed] = False
    # Groups point east, or north if they have no clear eastward part.
    turned = (np.abs(centres[:, 0]) < radius) & (centres[:, 1] < 0)
    return leader[cell_of], backwards ^ (against ^ turned[leader])[cell_of]


def _sorted(
    positions: np.ndarray, ant1: np.ndarray, ant2: np.ndarray, labels: np.ndarray, flipped: np.ndarray
) -> Groups:
    """Return the groups in order of length and then of angle, with each one's baselines by their first antenna."""
    first = np.where(flipped, ant2, ant1)
    second = np.where(flipped, ant1, ant2)
    example = np.full(labels.max() + 1, -1)  # one baseline that has each label
    example[labels] = np.arange(len(labels))
    used = np.flatnonzero(example >= 0)
    east, north, _ = (positions[second[example[used]]] - positions[first[example[used]]]).T
    rank = np.empty_like(example)
    rank[used[np.lexsort((np.arctan2(north, east), np.round(np.hypot(east, north), 3)))]] = np.arange(len(used))
    order = np.argsort(rank[labels] * len(positions) + first)
    edges = np.concatenate([[0], np.cumsum(np.bincount(rank[labels]))])
    return Groups(positions, first[order], second[order], edges, order, flipped[order])
