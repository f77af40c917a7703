"""Channels far too bright to be sky. They are found before any solve, so that no estimate sees them.

The sky's own power differs between channels by far more than chance would make it, so the limits here are physical.
Fainter transmitters are left to `neighbours` and `smoothness`.
"""

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.windows import median
from corrcal.flags.record import Flags, Verdict
from corrcal.flags.samples import corrupt, peaks_in_small_groups
from corrcal.flags.statistics import FEWEST, REACH
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason, Rules
from corrcal.records.samples import Samples

_OVER_NEIGHBOURS = 8.0  # in power: neither the sky nor a bandpass changes so much within a few channels
_OVER_BAND = 50.0  # the same against the band's median, which catches transmitters wider than the window
_OVER_NOISE = 0.25  # of those contrasts must show in the signal-to-noise: a step in the bandpass leaves that alone
_BAND = 256  # channels that make a band: across more, the sky and the bandpass may change as much
ENOUGH_BASELINES = 2000  # for a median or a mean to 3%. More would only cost time.


def _typical(values: np.ndarray) -> np.ndarray:
    """Return each channel's median over its unflagged baselines, or zero. Flagged ones are zero, and sort first."""
    ranked = np.sort(values, axis=1)
    n_flagged = np.count_nonzero(ranked == 0, axis=1)
    middle = (n_flagged + values.shape[1] - 1) // 2
    return np.asarray(ranked[np.arange(len(values)), middle])


def _contrast(power: np.ndarray, detected: np.ndarray) -> np.ndarray:
    """Return (2, N) factors over the neighbouring channels and over the `detected` ones, that no slope explains."""
    logs = np.log(power)
    places = np.arange(len(power))
    levels = np.array([logs, logs - median(np.diff(logs)) * places])
    period = 2 * (len(power) - 1)
    neighbours = (places[:, None] + np.arange(-REACH, REACH + 1)) % period
    reflected = np.minimum(neighbours, period - neighbours)
    nearby = np.sort(levels[:, reflected])[..., REACH]
    return np.exp([(levels - nearby).min(axis=0), (levels - median(levels[:, detected])[:, None]).min(axis=0)])


def bright_channels(typical: np.ndarray, over_noise: np.ndarray, from_differences: bool) -> Verdict:
    """Mark the bright channels, from the (N_freq,) power of each one's median sample and from that over its noise."""
    is_bright = np.zeros(len(typical), bool)
    present = np.flatnonzero(over_noise)
    if len(present) >= FEWEST:
        limits = np.array([[_OVER_NEIGHBOURS], [_OVER_BAND]])
        detected = over_noise[present] >= min(over_noise.max(), 1)
        exceeds = _contrast(typical[present], detected) > limits
        if exceeds.any() and not from_differences:  # wide interference raises that estimate of the noise too
            exceeds &= _contrast(over_noise[present], detected) > _OVER_NOISE * limits
        is_bright[present] = exceeds.any(axis=0)
    return Verdict(is_bright, Reason.INTERFERENCE)


def screen(samples: Samples, groups: Groups, overruled: Rules = frozenset()) -> tuple[Samples, np.ndarray, np.ndarray]:
    """Return the samples without what would spoil a start, the channels that went, and each one's `brightness`.

    The brightness is (N_freq, 2): a typical sample's power, and that over its noise.
    """
    some = slice(None, None, 1 + samples.vis.shape[1] // ENOUGH_BASELINES)
    vis = samples.vis[:, some]
    power = vis.real**2 + vis.imag**2
    typical = _typical(power)
    over_noise = _typical(power / samples.variance[:, some])
    is_corrupt, is_spoiled = corrupt(samples, groups, typical)
    is_corrupt |= peaks_in_small_groups(samples, groups, typical)
    verdicts = bright_channels(typical, over_noise, samples.from_differences), Verdict(is_spoiled, Reason.INTERFERENCE)
    is_bright = Flags.none(typical.shape, overruled).add(*verdicts).mask
    kept = samples.without_outliers(is_corrupt).without(is_bright[:, None])
    return kept, is_bright, np.transpose([typical, over_noise])


def across_blocks(solutions: Solutions) -> Verdict:
    """Judge the channels' brightness again, now with those of the neighbouring blocks in view."""
    brightness = solutions.evidence.brightness
    quality = solutions.quality
    is_bright = np.zeros(quality.chi2.shape, bool)
    n_channels = len(brightness)
    for band in np.array_split(np.arange(n_channels), -(-n_channels // _BAND)):
        wider = np.arange(max(band[0] - REACH, 0), min(band[-1] + 1 + REACH, n_channels))
        for time, feed in np.ndindex(is_bright.shape[1:]):
            typical, over_noise = brightness[wider, time, feed].T
            from_differences = quality.noise_from_differences[wider, time, feed].any()
            is_bright[band, time, feed] = bright_channels(typical, over_noise, from_differences).mask[band - wider[0]]
    return Verdict(is_bright, Reason.INTERFERENCE)
