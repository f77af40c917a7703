"""Rough curvatures of the fit, row by row. They guide the search and the priors, so one time's sky serves for all."""

from collections.abc import Callable

import numpy as np

from corrcal.terms.coupling.averages import Averages, upper
from corrcal.terms.coupling.model import adjoint
from corrcal.terms.coupling.priors import Curvature
from corrcal.terms.coupling.unknowns import Shapes

_AT_EDGES = 0.2  # of a shared coupling's effect on the sky is not redundant, since the array has edges
_SAMPLED_PAIRS = 3  # for each antenna, from which the sky's part is estimated
_Weights = Callable[[np.ndarray], np.ndarray]


def _of_taps(columns: np.ndarray, taps: np.ndarray, weights: _Weights) -> np.ndarray:
    """Return the (N_ant, N_ant, N_taps, N_taps) curvature of taps that multiply (N_freq, 1, N_ant, N_ant) columns."""
    first, second = np.triu_indices(columns.shape[-1], 1)
    blocks = np.zeros((*columns.shape[2:], taps.shape[1], taps.shape[1]), complex)
    taps = taps.astype(np.complex64)
    for ends in ((first, second), (second, first)):
        column = np.ascontiguousarray(columns[..., *ends], np.complex64)
        by_tap = [(column.conj() * weights(column * tap[:, None, None]))[:, 0].T @ taps.conj() for tap in taps.T]
        blocks[ends] = np.stack(by_tap, axis=2)
    return blocks


def _of_the_sky(shapes: Shapes, crosses: np.ndarray, weights: _Weights) -> np.ndarray:
    """Return the sky's part in each pair's curvature. It changes slowly with distance, so only a few are tried."""
    everyone = np.arange(len(shapes.distances))
    ranks = np.geomspace(1, len(everyone) - 1, _SAMPLED_PAIRS).round().astype(int)
    tried = np.argsort(shapes.distances, axis=1)[:, ranks]
    samples = []
    for partners in tried.T:
        paths = (shapes.paths[:, everyone, partners] * shapes.distances[everyone, partners])[:, None, :, None]
        samples.append(_of_taps(paths * crosses[:, :, partners], shapes.taps.coupling, weights).sum(axis=1))
    apart = np.where(shapes.distances > 0, shapes.distances, np.inf)
    nearest = np.abs(np.log(apart[..., None] / shapes.distances[everyone[:, None], tried][:, None])).argmin(axis=2)
    return np.asarray(np.array(samples)[nearest, everyone[:, None]] / apart[..., None, None] ** 2)


def rough_curvatures(
    shapes: Shapes, data: Averages, sky: np.ndarray, inverse: np.ndarray, excess: float
) -> list[Curvature]:
    """Return the curvatures of the three sets of unknowns.

    `sky` is the decoupled data, `inverse` is (I + X)⁻¹, and the noise's variance counts `excess` times.
    """
    crosses = sky[:, [np.count_nonzero(data.weight, axis=(0, 2)).argmax()]] * ~np.eye(sky.shape[-1], dtype=bool)
    weight = data.weight.sum(axis=1, keepdims=True) * (upper(crosses) != 0) / excess
    weights = data._replace(weight=weight).weights(upper(crosses))

    def both(columns: np.ndarray, taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        together = _of_taps(columns, taps, weights)
        together = (together + adjoint(together)) / 2
        return _of_taps(columns, taps, weights.each_alone) + together, together

    of_the_sky = _of_the_sky(shapes, crosses, weights.each_alone)
    of_autos, together = both((shapes.paths * shapes.autos[:, None])[:, None], shapes.taps.coupling)
    each_way = of_autos + of_the_sky, together + _AT_EDGES * of_the_sky
    steady = (inverse.conj() * shapes.autos[:, None]).swapaxes(1, 2)[:, None]
    return [
        Curvature(*((one + one.swapaxes(0, 1))[shapes.pairs] for one in each_way)),
        Curvature(*(one.sum(axis=1) for one in both(crosses, shapes.taps.gains))),
        Curvature(*(one.sum(axis=1).real for one in both(steady, shapes.taps.uncoupled))),
    ]
