"""When the cross-hands can be calibrated."""

import numpy as np

from corrcal.array.excess import chance_correlation
from corrcal.array.groups import Groups
from corrcal.flags.record import Flags, Verdict
from corrcal.flags.statistics import CLEAR_SKY, FALSE_ALARMS, SIGMAS, is_outlier, the_worst
from corrcal.records.calibration import GainQuality
from corrcal.records.reasons import Reason

SEEN = -np.log(FALSE_ALARMS)  # the squared significance of xy · conj(yx) about a channel that noise does not reach
_LARGEST_ERROR = 0.25  # radians, which mix a quarter of Stokes U into V
_LARGEST_LEAKAGE_ERROR = 0.1  # real feeds leak no more than this, so a larger error says nothing
_APART = 0.7  # rms radians over the antennas: two feeds that differ by more point at different peaks of the sky
_ALIKE = 3.0  # the most by which the data and the prediction may differ in size. Beyond it, they match by accident


def impossible_samples(vis: np.ndarray, weight: np.ndarray, parallel_power: np.ndarray, groups: Groups) -> np.ndarray:
    """Return marks on the (N_freq, 2, N_bl) calibrated cross-hands that are far brighter than the parallel hands.

    `weight` holds their inverse variances, and `parallel_power` is the (N_freq, N_groups) |XX · YY|.
    """
    expected = (parallel_power + parallel_power.mean(axis=1, keepdims=True))[:, None, groups.index]
    power = weight * (vis.real**2 + vis.imag**2)
    return is_outlier(power, 1 + weight * expected) | np.isnan(power)


def outlying_samples(chi2: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Return marks on the (N_freq, 2, N_bl) samples whose χ² is far above the `typical` one of their channel."""
    return the_worst(is_outlier(chi2, typical), chi2, axis=(1, 2))


def why_untied(slopes: np.ndarray, quality: GainQuality) -> np.ndarray:
    """Return the (N_freq, N_times) reasons why the feeds' slopes cannot be tied, from their differences in radians.

    Feeds that the sky points may be too far apart to meet half way.
    Without the sky, flags may have left more phases free than the array's own slopes, and those would stay untied.
    """
    are_pointed = np.isfinite(quality.sky_correlation).all(axis=2)
    are_apart = are_pointed & (np.linalg.norm(slopes, axis=0) > _APART)
    is_loose = ~are_pointed & (quality.n_degeneracies[..., 1] > len(slopes) + 1).any(axis=2)
    verdicts = Verdict(are_apart, Reason.SKY_MISMATCH), Verdict(is_loose, Reason.UNCONSTRAINED)
    return Flags.none(is_loose.shape).add(*verdicts).reason


def reasons(has_data: np.ndarray, is_seen: np.ndarray, error: np.ndarray, untied: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_times) reasons for flagging the cross-hands.

    `is_seen` marks channels, `error` is that of the phase in radians, and `untied` comes from `why_untied`.
    """
    is_weak = ~(is_seen[:, None] & (error <= _LARGEST_ERROR))
    verdicts = [Verdict(~has_data, Reason.NO_DATA), Verdict(is_weak & (untied == Reason.SOLVED), Reason.WEAK_SIGNAL)]
    return Flags(untied).add(*verdicts).reason


def is_the_same_sky(overlap: np.ndarray, powers: np.ndarray, n_samples: np.ndarray) -> np.ndarray:
    """Return where two sets of cross-hands differ by little more than one phase, beyond any chance.

    `overlap` is the sum of one times the conjugate of the other, over `n_samples` of unit noise. `powers` has each
    one's summed power, less the noise's, on its first axis. Faraday rotation and interference fail this test.
    """
    is_above_noise = np.abs(overlap) ** 2 > SEEN * (n_samples + np.maximum(powers, 0).sum(axis=0) / 2)
    return np.asarray(is_above_noise & (np.abs(overlap) > CLEAR_SKY * powers.max(axis=0)))


def is_leakage_known(variance: np.ndarray) -> np.ndarray:
    """Return marks on the feed leakages whose variance, an array of any shape, is small enough to say something."""
    return np.asarray(variance <= _LARGEST_LEAKAGE_ERROR**2)


def confirms_the_sign(agreement: np.ndarray, n_groups: int) -> np.ndarray:
    """Return whether a prediction of the cross-hands is like the data, beyond any chance.

    The last axis of `agreement` holds weighted sums of data × prediction, data² less its noise, and prediction².
    Sky that the prediction lacks is alike in neighbouring channels, so more channels do not lessen its part.
    """
    product, data, prediction = np.moveaxis(agreement, -1, 0)
    is_above_noise = product > SIGMAS * np.sqrt(prediction / 2)
    is_above_chance = product > chance_correlation(n_groups) * np.sqrt(np.maximum(data, 0) * prediction)
    return np.asarray(
        is_above_noise & is_above_chance & (prediction / _ALIKE < product) & (product < _ALIKE * prediction)
    )
