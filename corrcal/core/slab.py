"""Solving and assessing many channels in one compiled call. The arrays have been checked by whoever made them."""

import numpy as np

from corrcal.core.basis import GroupBasis
from corrcal.core.kernels.evaluation import evaluator
from corrcal.core.kernels.lanes import WIDTH
from corrcal.core.kernels.records import Assessments, Controls, SkySlab, Solves, no_assessments
from corrcal.core.kernels.slab import fit_slab
from corrcal.core.kernels.storage import Coefficients, Problem, aligned_zeros, real_view

NO_CURVATURE = np.zeros((0, 0))
NOT_ASSESSED = no_assessments(0, 0, 0)
ONE_SKY = SkySlab(  # every row has the problem's own sky
    frequencies=np.zeros(0),
    turns=np.zeros((0, 0, 0)),
    source_shapes=np.zeros((0, 0, 0), complex),
    diffuse_variance=np.zeros((0, 0)),
    modes=np.zeros((0, 0, 0), complex),
    mean=np.zeros((0, 0, 0), complex),
    extended=np.zeros((0, 0, 0), complex),
    extended_shape=np.zeros((0, 0), complex),
)


def in_tiles(per_group: np.ndarray) -> np.ndarray:
    """Return real (N_groups, M) values as (N_tiles, M, WIDTH), padded with zeros."""
    n_groups, n_columns = per_group.shape
    n_tiles = -(-n_groups // WIDTH)
    padded = np.zeros((n_tiles * WIDTH, n_columns))
    padded[:n_groups] = per_group
    return np.ascontiguousarray(padded.reshape(n_tiles, WIDTH, n_columns).transpose(0, 2, 1))


def room_for(slab: SkySlab) -> Coefficients:
    """Return zeros that can hold the coefficients of any one row of the slab."""
    n_tiles, n_sources, _ = slab.turns.shape
    _, rank, n_modes = slab.modes.shape
    diffuse, sources, mean = (
        aligned_zeros((n_tiles, rank, n_columns, WIDTH), complex)
        for n_columns in (n_modes, n_sources + slab.extended.shape[2], 1)
    )
    return Coefficients(diffuse, sources, mean, real_view(sources))


def offset_coordinates(basis: GroupBasis, positions: np.ndarray | None, n_antennas: int) -> np.ndarray:
    """Return rows of antenna coordinates, where the model has position errors that make their phases soft."""
    if positions is None or basis.rank == 1:
        return np.zeros((0, n_antennas))
    return np.ascontiguousarray((positions - positions.mean(axis=0))[:, :2].T)


def fit_rows(
    basis: GroupBasis,
    problem: Problem,
    slab: SkySlab,
    rows: np.ndarray,
    vis: np.ndarray,
    variance: np.ndarray,
    controls: Controls,
    solves: Solves,
    assessments: Assessments = NOT_ASSESSED,
    curvature: np.ndarray = NO_CURVATURE,
) -> np.ndarray:
    """Solve these `rows` of the (N_rows, N_bl) data, and fill those rows of `solves` and `assessments`.

    `solves` holds the starting gains. Return the last row's Hessian among the soft directions, or an empty one.
    """
    soft = basis.soft(variance[min(rows[0], len(variance) - 1)], controls.coordinates)
    return fit_slab(
        problem, evaluator(problem), slab, rows, vis, variance, soft, controls, curvature, solves, assessments
    )
