"""Widening the error bars by what the likelihood does not know: unequal antennas, and errors in the sky model."""

from dataclasses import replace

import numpy as np

from corrcal.array.excess import chance_correlation
from corrcal.array.windows import quantile, windows
from corrcal.flags.statistics import REACH
from corrcal.records.calibration import Solutions
from corrcal.records.fits import GIVEN_PRIOR
from corrcal.sky.field import SkyModel

_NOISE_ERROR = 0.1  # by which the noise estimate itself may be off
_SIGMAS = 3.0  # of χ²/DoF that are left to chance
_MOST_UNEQUAL = 0.1  # rms share of the signal by which beams can differ; what is beyond acts like noise
# A beam's error multiplies the sky. Its mean over the sources passes for a gain's amplitude, and only its scatter shows
# in χ². This share of that variance fits simulated errors of width and pointing: docs/accuracy.md has the figures.
INTO_AMPLITUDE = 0.12
INTO_SMOOTH_GAINS = 0.06, 0.017  # the same in amplitude and in phase, for the joint solve's measure of that scatter

_CATALOG_SCALE = 0.1  # surveys' flux scales differ by this much at these frequencies
_UNKNOWN_SKY = 0.15  # of the unexplained sky's amplitude may line up with the catalogue: docs/accuracy.md has a case
_DIFFUSE_POWER = np.log(2)  # a map's or a table's power in one field is good to a factor of two


def _excess(chi2: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Return the χ²/DoF beyond chance, of each channel or of its neighbourhood. The first axis is that of channels."""
    scatter = _SIGMAS * np.sqrt(2 / np.maximum(dof, 1))
    around = windows(chi2, REACH // 2 + 1)
    together = quantile(around) - scatter / np.sqrt(np.maximum((~np.isnan(around)).sum(axis=-1), 1))
    return np.fmax(np.fmax(together, chi2 / (1 + scatter)) - 1 - _NOISE_ERROR, 0)


def with_nonredundancy(solutions: Solutions) -> Solutions:
    """Return the solutions with their nonredundancy measured from χ², and with error bars that include it."""
    quality = solutions.quality
    dof = quality.degrees_of_freedom
    signal = np.fmax(solutions.evidence.power - 1, 1e-9)
    excess = _excess(np.where(quality.solved & (dof >= 1), quality.chi2, np.nan), dof)
    share = np.where(np.isnan(solutions.evidence.power), np.nan, excess / signal)
    amplitude = quality.amplitude_error.copy()
    phase = quality.phase_error.copy()
    for time in np.flatnonzero((share > 0).any(axis=(0, 2))):
        relative_chi2 = quantile(
            windows(quality.antenna_chi2[:, :, time] / quality.chi2[:, time], REACH // 2 + 1, axis=1)
        )
        # An antenna's baselines hold its own share, and half the array's from their other ends.
        unequal = np.fmin(np.fmax(2 * relative_chi2 - 1, 1) * np.nan_to_num(share[:, time]), _MOST_UNEQUAL**2)
        like_noise = np.sqrt(1 + excess[:, time])
        amplitude[:, :, time] = np.hypot(amplitude[:, :, time] * like_noise, np.sqrt(INTO_AMPLITUDE * unequal))
        phase[:, :, time] *= like_noise
    widened = replace(
        quality, amplitude_error=amplitude, phase_error=phase, nonredundancy=np.sqrt(share, dtype=np.float32)
    )
    return replace(solutions, quality=widened)


def without_a_pointing(solutions: Solutions) -> Solutions:
    """Return the solutions with unbounded errors of pointing, since the data refute the sky that set it."""
    covariance = solutions.quality.pointing_covariance
    unbounded = np.where(np.isnan(covariance), np.nan, np.diag([np.inf, np.inf])).astype(np.float32)
    return replace(solutions, quality=replace(solutions.quality, pointing_covariance=unbounded))


def with_sky_errors(solutions: Solutions, sky: SkyModel, n_groups: int, fixed: np.ndarray) -> Solutions:
    """Return the solutions with the sky model's own errors added to the fractional error of their flux scale.

    `fixed` marks the (N_freq, N_times, N_feeds) solves in which anything fixes that scale.
    Elsewhere the error is infinite.
    """
    quality = solutions.quality
    ratio = solutions.evidence.sky_ratio
    correlation = quality.sky_correlation.clip(-1, 1)
    with np.errstate(all="ignore"):
        unknown = (
            _UNKNOWN_SKY * np.sqrt(1 - correlation**2) / np.maximum(correlation - chance_correlation(n_groups) / 2, 0)
        )
        apart = np.log(np.maximum(np.nan_to_num(ratio, nan=1), 0)) / 2  # the scale that the catalogue alone would give
    from_sources = np.sqrt(unknown**2 + apart**2 + ((sky.flux_error or _CATALOG_SCALE) / 2) ** 2)
    without = _DIFFUSE_POWER / 4 if sky.knows_diffuse_power else GIVEN_PRIOR
    # Gains that the sky has no say in owe it no error of the fit either.
    of_the_fit = np.where(np.isnan(correlation) & (not sky.knows_diffuse_power), 0, quality.overall_amplitude_error)
    error = np.where(fixed, np.hypot(of_the_fit, np.where(np.isnan(correlation), without, from_sources)), np.inf)
    error = np.where(np.isnan(quality.overall_amplitude_error), np.nan, error).astype(np.float32)
    return replace(solutions, quality=replace(quality, overall_amplitude_error=error))
