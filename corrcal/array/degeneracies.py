"""What redundancy cannot fix."""

from dataclasses import replace

import numpy as np

from corrcal.array.groups import Groups
from corrcal.core.kernels.degeneracies import AMPLITUDE, soft_directions


def degeneracies(groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Return the changes of ln|g|, and those of phase, that leave every group redundant when nothing is flagged.

    Each result has orthonormal rows of length N_ant.
    """
    n = len(groups.positions)
    layout = groups.redundant_basis.layout
    directions, kinds, _ = soft_directions(layout, np.ones(len(groups.ant1)), np.zeros((0, n)))
    return directions[kinds == AMPLITUDE, :n], directions[kinds != AMPLITUDE, n:]


def idealised(groups: Groups) -> Groups:
    """Return the same groups with the nearest antenna positions that make them exactly redundant."""
    if np.abs(groups.offsets).max() < 1e-9:
        return groups
    free = degeneracies(groups)[1]
    return replace(groups, positions=free.T @ (free @ groups.positions))
