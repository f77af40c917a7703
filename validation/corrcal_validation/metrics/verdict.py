"""When a night counts as calibrated right, and whether its error bars tell the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from corrcal.array.groups import find_groups
from corrcal_validation.metrics.alignment import align
from corrcal_validation.metrics.calibrated import gains_of
from corrcal_validation.simulation.truth import Truth

# The most that each of `band_metrics` may be. Those of leakage are about where it reaches a bright 21 cm signal.
LIMITS = {
    "sound_flagged": 0.02,
    "dead_unflagged": 0.0,
    "leakage_near": 1e-7,
    "leakage_far": 1e-8,
    "flux_scale_error": 0.15,
}
_SIGMAS = 2.0  # Gaussian errors stay within so many error bars 95% of the time


def shortfalls(metrics: Mapping[str, float]) -> list[str]:
    """Return the names of the `band_metrics` that are beyond their limits. One that could not be measured is not.

    A method that gives no gains has no leakage, so its contamination is held to those limits.
    """
    metrics = {name.replace("contamination", "leakage"): value for name, value in metrics.items()} | dict(metrics)
    return [name for name, most in LIMITS.items() if metrics.get(name, np.nan) > most]


def coverage(uvcal: Any, quality: Any, truth: Truth) -> dict[str, float]:
    """Return the shares of the true errors that lie within two of CorrCal's error bars, which are in its `quality`.

    `gains_covered` counts the amplitudes and phases, once their degeneracies are aligned with the truth. It uses the
    solves that have every live antenna. `flux_scale_covered` counts those solves' overall amplitudes.
    """
    gains = gains_of(uvcal, truth)
    alive = truth.alive
    times, channels, feeds = np.nonzero(gains.usable[:, :, alive].all(axis=2))
    if not len(times):
        return {"gains_covered": np.nan, "flux_scale_covered": np.nan}
    true_gains = truth.gains[alive][:, channels, times, feeds].T
    groups = find_groups(truth.groups.positions[alive])
    aligned = align(gains.values[times, channels, :, feeds][:, alive], true_gains, groups, 1.0)
    errors = np.log(aligned.gains / true_gains)
    stated = [bars[alive][:, channels, times, feeds].T for bars in (quality.amplitude_error, quality.phase_error)]
    of_the_scale = quality.overall_amplitude_error[channels, times, feeds]
    return {
        "gains_covered": float(np.mean(np.abs([errors.real, errors.imag]) < _SIGMAS * np.array(stated))),
        "flux_scale_covered": float(np.mean(np.abs(np.log(aligned.scale)) < _SIGMAS * of_the_scale)),
    }
