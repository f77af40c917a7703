"""Solving one channel, and measuring how well that went."""

from typing import NamedTuple

import numpy as np

from corrcal.core.assessment import Assessment, assess
from corrcal.core.solver import Solution, solve
from corrcal.model.excess import correlate
from corrcal.model.field import Field
from corrcal.model.groups import Groups
from corrcal.pipeline.samples import Samples

# Widths of the priors, in ln|g| and radians rms. A cold start's slopes come from the whole catalogue, so
# a loose prior keeps a quiet field from wandering off them; it has no say where sources fix the slopes.
_GIVEN_PRIOR, _COLD_PRIOR = 0.05, 0.3
_BAD_FIT = 0.25  # share of the signal that redundancy leaves unexplained
_DETECTION = 4.0  # standard deviations by which the data's power must exceed the noise's


class Fit(NamedTuple):
    solution: Solution
    assessment: Assessment
    power: float  # mean of |d|²/σ²
    n_samples: int
    correlation: float  # with the known sky; NaN if there is none

    @property
    def dof(self) -> float:
        return float(self.assessment.antenna_dof.sum() / 2)

    @property
    def chi2(self) -> float:
        """Per degree of freedom."""
        return float(self.assessment.antenna_chi2.sum() / 2 / self.dof) if self.dof >= 1 else np.nan

    @property
    def misfit(self) -> float:
        """χ² in excess of the noise's, as a share of what unrelated baselines would give."""
        return (self.chi2 - 1) / max(self.power - 1, 1e-30)

    @property
    def has_signal(self) -> bool:
        noise = 1.5 * self.chi2 if self.chi2 < 0.5 else 1.0  # the stated noise may be too high
        return bool(self.power > noise * (1 + _DETECTION / np.sqrt(self.n_samples)))

    @property
    def is_bad(self) -> bool:
        return self.misfit > _BAD_FIT and self.chi2 > 2 + 6 / np.sqrt(self.dof)


def group_means(groups: Groups, gains: np.ndarray, vis: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
    """Calibrated averages of the groups, and their inverse variances."""
    gain = gains[groups.ant1] * gains[groups.ant2].conj()
    weighted = gain.conj() / variance
    precision = groups.total((weighted * gain).real)
    return groups.total(weighted * vis) / np.maximum(precision, 1e-300), precision


def _sky_correlation(field: Field, channel: int, means: np.ndarray, precision: np.ndarray) -> float:
    """Each group is weighted by its expected power."""
    weight = precision / (1 + precision * field.power(channel))
    return float(correlate(weight, means, field.template(channel))[0].item())


def fit_channel(
    samples: Samples, field: Field, channel: int, start: np.ndarray, given: bool, excess: np.ndarray, limit: int
) -> Fit:
    """`given` says that `start` is the user's. `excess` scales the unknown sky, and `limit` caps the evaluations."""
    sky, groups = field.covariance(channel, excess), field.groups
    vis, variance = samples.vis[channel], samples.variance[channel]
    solution = solve(
        sky,
        vis,
        variance,
        start,
        groups.positions,
        amplitude_prior=_GIVEN_PRIOR if given else None,
        phase_prior=_GIVEN_PRIOR if given else _COLD_PRIOR,
        # The sky sets the soft directions' errors, but only the noise may set their jitter between channels.
        tolerance=np.clip(0.01 / samples.signal_to_noise**2, 1e-8, 1e-4),
        max_evaluations=limit,
    )
    n_samples, correlation = int(np.isfinite(variance).sum()), np.nan
    if field.fixes_phases:
        correlation = _sky_correlation(field, channel, *group_means(groups, solution.gains, vis, variance))
    assessment = assess(sky, solution.gains, vis, variance, groups.positions)
    return Fit(solution, assessment, np.vdot(vis, vis / variance).real / max(n_samples, 1), n_samples, correlation)
