"""Fitting one feed's dishes to a span's cells, and testing the fit on cells that it has not seen."""

from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.terms.dishes.cells import Cell, Task, cells_of
from corrcal.terms.dishes.equations import Equations, Model, equations_of
from corrcal.terms.dishes.solution import LITTLE
from corrcal.terms.dishes.templates import POINTING, POSITION, WIDTH, ground_axes
from corrcal.terms.interface import Data

# The sizes that no dish should exceed. They only fix the array's mean and a gradient of its positions, as zero.
_LARGEST = np.array([0.2, 0.05, 0.05, 0.5, 0.5])
_FIRST_STEPS, _LAST_STEPS = 4, 2
_HELD_OUT = 3  # every third stretch of time, or every third band if there are too few of those
_FEWEST_CELLS = 2
_CLEAR_EXCESS = 0.05  # of the noise's χ², under which there is no nonredundancy to explain
_MOST_TRUSTED = 0.05  # the fraction to which the beam's model and the fluxes give the templates' size


class Fit(NamedTuple):
    parameters: np.ndarray  # (N_ant, 5), with NaN for an antenna without data
    errors: np.ndarray
    explained: float  # the share of the nonredundancy in the cells that were held out, or NaN if they have none


def _summed(groups: Groups, cells: list[Cell], model: Model, has_unknown_sky: bool = True) -> Equations:
    total = equations_of(groups, cells[0], model, has_unknown_sky)
    for cell in cells[1:]:
        total = Equations(*map(np.add, total, equations_of(groups, cell, model, has_unknown_sky)))
    return total


def _first_model(groups: Groups, cells: list[Cell], offsets: np.ndarray) -> Model:
    """Return equal dishes, with the catalogue's scale and shortfall as the groups' means show them."""
    means = np.array([cell.means for cell in cells])
    known = np.where(means == 0, 0, [cell.templates.vis for cell in cells])
    counts = np.maximum(np.count_nonzero(means, axis=0), 1)
    weight = 1 / ((np.abs(means) ** 2).sum(axis=0) / counts + 1e-30)
    scale = float(np.sum(weight * (means * known.conj()).real) / (np.sum(weight * np.abs(known) ** 2) + 1e-30))
    unknown = np.sqrt((np.abs(means - scale * known) ** 2).sum(axis=0) / counts)
    equal = np.zeros((len(groups.positions), len(_LARGEST)))
    model = Model(equal, offsets, max(scale, 0), unknown, np.ones(len(groups.sizes)))
    return _with_excess(model, _summed(groups, cells, model))


def _with_excess(model: Model, equations: Equations) -> Model:
    """Return the model with the noise that its residuals show. One more degree of freedom votes for no change."""
    return model._replace(excess=np.maximum(model.excess * (equations.chi2 + 1) / (equations.dof + 1), 1))


def _stepped(groups: Groups, cells: list[Cell], model: Model, n_steps: int) -> tuple[Model, np.ndarray]:
    """Return the model after some steps, and the (N_ant, 5) errors of its parameters.

    Each group sees its own unknown sky, which is the same in neighbouring cells. So the errors come from the scatter
    between the groups' whole contributions, or from the noise where that is more.
    """
    shape = model.parameters.shape
    precision = np.tile(_LARGEST**-2, shape[0])
    for _ in range(n_steps):
        equations = _summed(groups, cells, model)
        inverse = np.linalg.inv(equations.curvature + np.diag(precision))
        step = inverse @ (equations.scores.sum(axis=0) - precision * model.parameters.ravel())
        model = _with_excess(model._replace(parameters=model.parameters + step.reshape(shape)), equations)
    of_the_sky = ((equations.scores @ inverse) ** 2).sum(axis=0)
    of_the_noise = (inverse @ equations.curvature * inverse).sum(axis=1)
    errors = np.sqrt(np.maximum(of_the_sky, of_the_noise)).reshape(shape)
    return model, np.hypot(errors, _MOST_TRUSTED * model.parameters)


def _explained(groups: Groups, cells: list[Cell], before: Model, after: Model) -> float:
    """Return the share of these cells' χ² over the noise's that the fitted dishes and the catalogue predict."""
    equal = _summed(groups, cells, before, has_unknown_sky=False)
    fitted = _summed(groups, cells, before._replace(parameters=after.parameters), has_unknown_sky=False)
    noise = np.sum(equal.dof / before.excess)
    excess = equal.chi2.sum() - noise
    if not excess > noise * _CLEAR_EXCESS:
        return np.nan
    return float(np.clip((equal.chi2.sum() - fitted.chi2.sum()) / excess, 0, 1))


@np.errstate(all="ignore")  # NaN marks the flags
def fit_feed(data: Data, task: Task) -> Fit | None:
    """Return the fit, or None if the data have too few cells to test one."""
    groups = data.groups
    cells = list(cells_of(data, task))
    if len(cells) < _FEWEST_CELLS:
        return None
    places = np.array([cell.place for cell in cells])
    axis = 0 if len(set(places[:, 0])) >= _HELD_OUT or len(set(places[:, 1])) == 1 else 1
    is_held_out = np.unique(places[:, axis], return_inverse=True)[1] % _HELD_OUT == 1
    training, held_out = ([cells[i] for i in np.flatnonzero(marks)] for marks in (~is_held_out, is_held_out))

    first = _first_model(groups, cells, groups.offsets @ ground_axes(data.horizon(task.times[0][0])).T)
    model, _ = _stepped(groups, training, first, _FIRST_STEPS)
    explained = _explained(groups, held_out, first, model)
    model, errors = _stepped(groups, cells, model, _LAST_STEPS)

    used = np.any([cell.weight > 0 for cell in cells], axis=0) & (groups.sizes[groups.index] > 1)
    has_data = np.isin(np.arange(len(groups.positions)), [groups.ant1[used], groups.ant2[used]])
    if not (has_data.any() and first.scale):
        return None
    parameters = np.where(has_data[:, None], model.parameters, np.nan)
    if not explained >= LITTLE:  # such a fit gives plausible numbers whatever their cause, so they are their own error
        for kind in (WIDTH, POINTING, POSITION):
            size = np.maximum(np.abs(parameters[:, kind]), np.sqrt(np.nanmean(parameters[:, kind] ** 2)))
            errors[:, kind] = np.hypot(errors[:, kind], size * np.isfinite(explained))
    return Fit(parameters, np.where(has_data[:, None], errors, np.nan), explained)
