"""Solving one channel, and measuring how well that went."""

from dataclasses import dataclass, replace

import numpy as np

from corrcal.core.assessment import assess
from corrcal.core.kernels.minimise import FLAT
from corrcal.core.solver import solve
from corrcal.model.excess import correlate
from corrcal.model.field import Field
from corrcal.model.fits import Fit
from corrcal.model.groups import Groups
from corrcal.model.samples import Samples

# Widths of the priors, in ln|g| and radians rms. A cold start's slopes come from the whole catalogue, so
# a loose prior keeps a quiet field from wandering off them; it has no say where sources fix the slopes.
_GIVEN_PRIOR, _COLD_PRIOR = 0.05, 0.3
_WORTH_BORROWING = 5000  # soft directions times groups, from which their curvature is much of a solve
_LOOSER = 100.0  # a large array's last steps are spread over hundreds of gains, and move each by under 1% of its noise
_TOO_STIFF = 10.0


@dataclass(frozen=True, eq=False)
class Band:
    """One feed in a block, ready to be solved."""

    samples: Samples
    field: Field
    given: np.ndarray | None  # (N_freq, N_ant) the user's gains, zero where missing
    signal_to_noise: float
    max_evaluations: int
    previous: np.ndarray | None = None  # likewise the gains of the integration before


def group_means(groups: Groups, gains: np.ndarray, vis: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
    """Calibrated averages of the groups, and their inverse variances."""
    inverse, weight = gains.conj().take(groups.ant1) * gains.take(groups.ant2), 1 / variance
    precision = groups.total((inverse.real**2 + inverse.imag**2) * weight)
    return groups.total(inverse * vis * weight) / np.maximum(precision, 1e-300), precision


def _against_the_sky(
    field: Field, channel: int, excess: np.ndarray, n_gains: int, means: np.ndarray, precision: np.ndarray
) -> tuple[float, float, float]:
    """The correlation with the known sky, the share of it in the data, and χ²/DoF. Groups count by their power."""
    means = field.without_sun(channel, means, precision)
    weight, template = precision / (1 + precision * field.power(channel)), field.template(channel)
    correlation, ratio = (float(value.item()) for value in correlate(weight, means, template))
    chi2 = np.abs(means - template) ** 2 @ (precision / (1 + precision * field.unknown(channel, excess)))
    dof = np.count_nonzero(precision) - n_gains
    return correlation, correlation * ratio, chi2 / dof if dof > 0 else np.nan


def _borrowed(like: Fit | None, groups: Groups) -> np.ndarray | None:
    curvature = like.assessment.curvature if like and like.solution.converged else None
    return None if curvature is None or len(curvature) * len(groups.sizes) < _WORTH_BORROWING else curvature


def _is_near(borrowed: np.ndarray, measured: np.ndarray | None, n_antennas: int) -> bool:
    """A solver that takes the curvature for far more than it is would stop early."""
    if measured is None or measured.shape != borrowed.shape:
        return False
    return bool(np.linalg.eigvalsh(_TOO_STIFF * measured - borrowed)[0] > -FLAT / n_antennas)


def fit_channel(
    band: Band, channel: int, start: np.ndarray, given: bool, excess: np.ndarray, like: Fit | None = None
) -> Fit:
    """`given` says that `start` is the user's, `excess` scales the unknown sky, and `like` is a nearby channel's."""
    samples, field = band.samples, band.field
    sky, groups = field.covariance(channel, excess), field.groups
    vis, variance = samples.vis[channel], samples.variance[channel]
    hint = _borrowed(like, groups)
    solution = solve(
        sky,
        vis,
        variance,
        start,
        groups.positions,
        amplitude_prior=_GIVEN_PRIOR if given else None,
        phase_prior=_GIVEN_PRIOR if given else _COLD_PRIOR,
        # The sky sets the soft directions' errors, but only the noise may set their jitter between channels.
        tolerance=min(max(0.01 / band.signal_to_noise**2, 1e-8), 1e-4) * (_LOOSER if field.is_large else 1),
        max_evaluations=band.max_evaluations,
        curvature=hint,
    )
    gains, solved = solution.gains, solution.solved
    assessment = assess(sky, gains, vis, variance, groups.positions)
    if hint is not None and not (solution.converged and _is_near(hint, assessment.curvature, solved.sum())):
        return fit_channel(band, channel, start, given, excess)
    if given and not field.fixes_scale and solved.any():  # a guess at the sky must not pull the user's flux scale
        solution = replace(solution, gains=gains * np.exp(np.log(np.abs(start / gains))[solved].mean()))
    n_samples, known = int(np.isfinite(variance).sum()), (np.nan, np.nan, np.nan)
    if field.fixes_phases:
        known = _against_the_sky(field, channel, excess, solved.sum(), *group_means(groups, gains, vis, variance))
    return Fit(
        solution, assessment, (vis.real**2 + vis.imag**2) @ (1 / variance) / max(n_samples, 1), n_samples, *known
    )
