"""One cell's normal equations for the dishes' parameters.

A group's departures are Θ (W + δW) + (γa + γb*) V + noise. Θ holds its baselines' sums and differences of the
parameters, W is the templates, and γ is the errors of the gains. The gains and the group's mean are left free. The
unknown sky δW has a prior, and with the last estimate of Θ it becomes part of the noise's covariance C. That keeps the
unknown sky's answer to one kind of fault from passing for another kind.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from corrcal.array.groups import Groups
from corrcal.terms.dishes.cells import Cell
from corrcal.terms.dishes.templates import OF_THE_FIRST, POSITION

_N_OF_A_GAIN = 2  # its amplitude and its phase
_RIDGE = 1e-9  # of the gains' mean curvature, for their degeneracies


class Model(NamedTuple):
    """The present estimate, and what it needs of the sky and the array."""

    parameters: np.ndarray  # (N_ant, 5)
    offsets: np.ndarray  # (N_bl, 2) each baseline's recorded departure from its group, east and north
    scale: float  # of the calibrated data, over that of the catalogue
    unknown: np.ndarray  # (N_groups,) the rms visibility that the catalogue lacks
    excess: np.ndarray  # (N_groups,) the factor on the noise's variance that the residuals show


class Equations(NamedTuple):
    """The normal equations of one cell of time and frequency. Those of several cells are added field by field."""

    curvature: np.ndarray  # (5 N_ant, 5 N_ant)
    scores: np.ndarray  # (N_groups, 5 N_ant) each group's part of the gradient
    chi2: np.ndarray  # (N_groups,)
    dof: np.ndarray  # (N_groups,) what that χ² would be for the noise and its excess alone


def _jacobian(groups: Groups, cell: Cell, changes: np.ndarray) -> csr_array:
    """Return the (N_bl, 7 N_ant) derivatives by the gains, and then by the parameters."""
    n_antennas = len(groups.positions)
    means = cell.means[groups.index, None]
    values = np.hstack([means * [1, 1j], changes * OF_THE_FIRST, means * [1, -1j], changes])
    columns = []
    for antennas in (groups.ant1[:, None], groups.ant2[:, None]):
        columns.append(_N_OF_A_GAIN * antennas + np.arange(_N_OF_A_GAIN))
        columns.append(_N_OF_A_GAIN * n_antennas + len(OF_THE_FIRST) * antennas + np.arange(len(OF_THE_FIRST)))
    starts = values.shape[1] * np.arange(len(values) + 1)
    shape = len(values), n_antennas * values.shape[1] // 2
    return csr_array((values.ravel(), np.hstack(columns).ravel(), starts), shape)


def _free_modes(groups: Groups, shapes: np.ndarray) -> np.ndarray:
    """Return the (N_bl, K) Q for which C⁻¹ = I − Q Q† in each group.

    The first of the whitened (N_bl, K) `shapes` is free, and the others have priors of unit variance.
    """
    gram = groups.total(shapes.conj()[:, :, None] * shapes[:, None], axis=0)
    gram += np.diag([1e-30, *np.ones(shapes.shape[1] - 1)])
    inverse_roots = np.linalg.inv(np.linalg.cholesky(gram)).conj()
    return np.asarray(np.einsum("bk,blk->bl", shapes, inverse_roots[groups.index]))


def equations_of(groups: Groups, cell: Cell, model: Model, has_unknown_sky: bool = True) -> Equations:
    """Return the equations for a step from the model's parameters."""
    index = groups.index
    n_gains = _N_OF_A_GAIN * len(groups.positions)
    of_baselines = model.parameters[groups.ant1] * OF_THE_FIRST + model.parameters[groups.ant2]
    of_baselines[:, POSITION] += model.offsets
    changes = model.scale * cell.templates.changes[index]
    roots = np.sqrt(cell.weight / model.excess[index])
    residuals = roots * (cell.departures - (of_baselines * changes).sum(axis=1))
    jacobian = csr_array(_jacobian(groups, cell, changes) * roots[:, None])

    unknown = has_unknown_sky * model.unknown[index, None] * (of_baselines @ cell.templates.unknown)
    modes = _free_modes(groups, roots[:, None] * np.column_stack([np.ones(len(index)), unknown]))
    n_modes = modes.shape[1]
    places = (n_modes * index[:, None] + np.arange(n_modes)).ravel()
    projector = csr_array((modes.ravel(), places, n_modes * np.arange(len(index) + 1)))

    def weighted(values: np.ndarray) -> np.ndarray:
        return np.asarray(values - projector @ (projector.conj().T @ values))

    in_modes = (projector.conj().T @ jacobian).toarray()
    in_modes = np.vstack([in_modes.real, in_modes.imag])
    normal = (jacobian.conj().T @ jacobian).real.toarray() - in_modes.T @ in_modes
    of_gains = normal[:n_gains, :n_gains]
    of_gains = np.linalg.inv(of_gains + (_RIDGE * of_gains.diagonal().mean() + 1e-30) * np.eye(n_gains))
    absorbed = of_gains @ normal[:n_gains, n_gains:]
    gains = of_gains @ (jacobian.conj().T @ weighted(residuals)).real[:n_gains]
    left = weighted(residuals - jacobian[:, :n_gains] @ gains)

    by_group = csr_array((left.conj(), (index, np.arange(len(index)))))
    scores = (by_group @ jacobian).real.toarray()
    overlaps = groups.total(modes.conj()[:, :, None] * modes[:, None], axis=0)
    dof = groups.total(1.0 * (roots > 0)) - 2 * np.einsum("gkk->g", overlaps).real + (np.abs(overlaps) ** 2).sum((1, 2))
    n_fitted = len(np.union1d(groups.ant1[roots > 0], groups.ant2[roots > 0])) - _N_OF_A_GAIN
    # Complex noise of unit variance has a half in each part, which doubles the curvature and the gradient.
    return Equations(
        2 * (normal[n_gains:, n_gains:] - normal[n_gains:, :n_gains] @ absorbed),
        2 * (scores[:, n_gains:] - scores[:, :n_gains] @ absorbed),
        groups.total(np.abs(left) ** 2),
        dof.clip(0) * max(1 - n_fitted / max(dof.sum(), 1), 0),
    )
