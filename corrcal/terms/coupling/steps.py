"""One Gauss–Newton step towards data that have no power beyond the horizon.

With M = (I + h)(I + X), the sky is Y = M⁻¹ C M⁻† less the uncoupled noise, where the diagonal h corrects the gains.
A change of M changes that by −M⁻¹ δM Y and its adjoint. Y holds the autocorrelations, which are hundreds of times the
sky's cross-correlations, so the factor M⁻¹ cannot be dropped.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from corrcal.terms.coupling import products
from corrcal.terms.coupling.averages import Averages, hermitian, upper
from corrcal.terms.coupling.curvatures import rough_curvatures
from corrcal.terms.coupling.model import adjoint
from corrcal.terms.coupling.priors import Posterior, Prior
from corrcal.terms.coupling.unknowns import USUALLY_UNCOUPLED, Shapes, Unknowns
from corrcal.terms.horizon import BeyondHorizon

_POINTING_ERROR = 0.03  # radians, as an rms over the antennas, by which one time's phases may slope
_MOST_CHANGE = 0.3  # of the coupled share in one step, since the model has its product with the coupling


def _coupled_share(unknowns: Unknowns) -> np.ndarray:
    """Return the (N_ant,) share of each autocorrelation that couples."""
    return np.asarray(1 - USUALLY_UNCOUPLED - unknowns.uncoupled[:, 0].real)


def _trusted(unknowns: Unknowns, step: Unknowns) -> float:
    """Return the share of a step that may be taken."""
    return _MOST_CHANGE / max(np.abs(step.uncoupled[:, 0].real / _coupled_share(unknowns)).max(), _MOST_CHANGE)


class Linearised:
    """The problem about some values of the unknowns."""

    def __init__(self, shapes: Shapes, unknowns: Unknowns, data: Averages, horizon: BeyondHorizon) -> None:
        self.shapes = shapes
        self.unknowns = unknowns
        self._data = data
        self._n = len(shapes.distances)
        sky = shapes.decoupled(data.matrices, unknowns)
        self.vis = upper(sky)
        # The noise beyond the horizon would correlate with itself, so only what lies within it predicts the coupling.
        self._sky = hermitian(horizon.within(self.vis), self._n) + sky.real * np.eye(self._n, dtype=np.float32)
        self._mixing = np.eye(self._n, dtype=np.float32) + shapes.coupling(unknowns.coupling)
        self._coupled = (1 - USUALLY_UNCOUPLED) * shapes.autos - shapes.uncoupled(unknowns.uncoupled)
        self._inverse = np.linalg.inv(self._mixing)
        self._back = np.ascontiguousarray(adjoint(self._inverse))
        self._weights = data.weights(self.vis)
        self._excess = max(horizon.chi2(self.vis), 1.0)  # which then counts as noise

    def weighted(self, vis: np.ndarray) -> np.ndarray:
        weighted = self._weights(vis)
        weighted.view(np.float32)[:] /= self._excess
        return weighted

    def _change(self, coupling: np.ndarray | float, gains: np.ndarray, uncoupled: np.ndarray | float) -> np.ndarray:
        of_mixing = coupling + gains[..., None].astype("c8") * self._mixing
        steady = self._inverse * (uncoupled - 2 * gains.real * self._coupled)[:, None].astype("f4") @ self._back
        return products.mixed(self._sky, adjoint(of_mixing) @ self._back, steady)

    def change(self, step: Unknowns) -> np.ndarray:
        """Return what a small step takes from the sky's (N_freq, N_times, N_bl) baselines."""
        shapes = self.shapes
        return self._change(shapes.coupling(step.coupling), shapes.gains(step.gains), shapes.uncoupled(step.uncoupled))

    def repointed(self, slopes: np.ndarray) -> np.ndarray:
        """Return better (N_times, N_patterns) amounts of the data's `slope_patterns`, which the data have had.

        The known sky points each time a little differently. The coupled autocorrelations are steady, and so show that.
        """
        columns = np.array([self._change(0.0, 1j * phases, 0.0) for phases in self._data.slope_patterns()])
        weighted = np.array([self.weighted(column) for column in (*columns, self.vis)])
        sums = 2 * np.einsum("pftb,qftb->tpq", columns.view("f4"), weighted.view("f4"), optimize=True)
        normal = sums[..., :-1] + np.eye(len(columns)) / _POINTING_ERROR**2
        slopes = slopes + np.linalg.solve(normal, sums[..., -1:] - slopes[..., None] / _POINTING_ERROR**2)[..., 0]
        return np.asarray(slopes - slopes.mean(axis=0))

    def gradient(self, weighted: np.ndarray) -> Unknowns:
        """Return the adjoint of `change`, applied to weighted residuals."""
        shapes = self.shapes
        of_mixing, totals = (self._back @ one for one in products.overlaps(self._sky, weighted))
        steady = (totals * self._back.conj()).sum(axis=2).real / 2
        by_channel = (
            upper((of_mixing + of_mixing.swapaxes(1, 2)) * shapes.paths.conj()),
            shapes.at_the_same_scale((of_mixing * self._mixing.conj()).sum(axis=2) - 2 * steady * self._coupled),
            steady * shapes.autos,
        )
        return Unknowns(*(values.T @ taps.conj() for values, taps in zip(by_channel, shapes.taps, strict=True)))

    def _occam(self, prior: Prior) -> np.ndarray:
        """Return the pull on the uncoupled share that undoes the prior's.

        Less coupling of more of the autocorrelations fits almost as well, and the prior prefers less coupling.
        But the prior's own size is learned from the same data, so it has no right to that preference.
        """
        rows = self.unknowns.coupling
        alive = self.shapes.alive**2
        pull = np.zeros_like(self.unknowns.uncoupled)
        pull[:, 0] = np.vdot(rows, prior.weighted(rows)).real * alive / (alive @ _coupled_share(self.unknowns))
        return pull

    def stepped(
        self, priors: list[Prior], n_iterations: int, holds_the_share: bool
    ) -> tuple[Unknowns, list[Posterior]]:
        """Return the unknowns after one step, which conjugate gradients find, and their posteriors."""
        curvatures = rough_curvatures(self.shapes, self._data, self._sky, self._inverse, self._excess)
        posteriors = list(map(Posterior, priors, curvatures))
        edges = np.cumsum([rows.size for rows in self.unknowns])[:-1]

        def joined(parts: list[np.ndarray]) -> np.ndarray:
            return np.concatenate([rows.ravel() for rows in parts], dtype=complex).view(float)

        def split(vector: np.ndarray) -> Unknowns:
            parts = np.split(np.ravel(vector).view(complex), edges)
            return Unknowns(*(part.reshape(rows.shape) for part, rows in zip(parts, self.unknowns, strict=True)))

        def of_priors(unknowns: Unknowns) -> np.ndarray:
            return joined([prior.weighted(rows) for prior, rows in zip(priors, unknowns, strict=True)])

        def operator(function: Callable[[Unknowns], np.ndarray]) -> LinearOperator:
            return LinearOperator((len(downhill),) * 2, lambda vector: function(split(vector)), dtype=float)

        of_coupling, of_gains, of_uncoupled = self.gradient(self.weighted(self.vis))
        downhill = joined([of_coupling, of_gains, of_uncoupled + self._occam(priors[0])]) - of_priors(self.unknowns)
        curvature = operator(lambda step: joined([*self.gradient(self.weighted(self.change(step)))]) + of_priors(step))
        moves = 1, 1, not holds_the_share
        guess = operator(lambda rows: joined(list(map(np.multiply, moves, map(Posterior.times, posteriors, rows)))))
        if not holds_the_share:
            # More uncoupled noise with more coupling fits almost as well. The rows' own curvatures cannot know that.
            share = np.zeros_like(self.unknowns.uncoupled)
            share[:, 0] = _coupled_share(self.unknowns)
            valley = joined([self.unknowns.coupling, 0 * self.unknowns.gains, share])[:, None]
            guess += aslinearoperator(valley / (valley.T @ (curvature @ valley))) @ aslinearoperator(valley.T)
        step = cg(curvature, downhill, rtol=0, maxiter=n_iterations, M=guess)[0]
        return split(joined([*self.unknowns]) + _trusted(self.unknowns, split(step)) * step), posteriors
