"""Channels and samples far too bright to be sky."""

import numpy as np
from scipy.ndimage import median_filter

from corrcal.model.groups import Groups
from corrcal.model.quality import Reason, Solutions
from corrcal.model.samples import Samples
from corrcal.model.windows import quantile

_OVER_NEIGHBOURS = 8.0  # in power: neither the sky nor a bandpass changes so much within a few channels
_OVER_BAND = 50.0  # the same against the band's median, which catches transmitters wider than the window
_OVER_NOISE = 0.25  # of those contrasts must show in the signal-to-noise: a step in the bandpass leaves that alone
_WINDOW = 15  # channels, so that seven bright ones do not move their median
_BAND = 256  # channels that make a band: across more, the sky and the bandpass may change as much
_FEWEST_CHANNELS = 3  # for a median to tell which is the odd one
_ENOUGH_BASELINES = 2000  # for a channel's median power to 3%
_DETECTED = 1.0  # median power over the noise's, which alone gives ln 2
_SPIKE = 400.0  # times the baseline's usual power, which a fringe's maximum never reaches
_WILD = 1e10  # times the channel's power, or that much less: such a sample is corrupt even if its whole baseline is
_WILD_LEVEL = 1e6  # the same for an autocorrelation: 60 dB from the other antennas
_CORRUPT = 0.02  # share of wild samples beyond which the channel's others cannot be trusted either


def _typical(values: np.ndarray) -> np.ndarray:
    """Each channel's median over its unflagged baselines, or zero."""
    return np.nan_to_num(quantile(np.where(values > 0, values, np.nan)))


def _contrast(power: np.ndarray, detected: np.ndarray) -> np.ndarray:
    """(2, N) factors over the neighbouring channels and over the `detected` ones, that no steady slope explains."""
    logs, half = np.log(power), _WINDOW // 2
    found = [
        [
            level - median_filter(np.pad(level, half, mode="reflect"), _WINDOW)[half:-half],
            level - np.median(level[detected]),
        ]
        for level in (logs, logs - np.median(np.diff(logs)) * np.arange(len(logs)))
    ]
    return np.exp(np.min(found, axis=0))


def _bright_channels(typical: np.ndarray, over_noise: np.ndarray, from_differences: bool) -> np.ndarray:
    found, present = np.zeros(len(typical), bool), np.flatnonzero(over_noise)
    if len(present) >= _FEWEST_CHANNELS:
        limits = np.array([[_OVER_NEIGHBOURS], [_OVER_BAND]])
        detected = over_noise[present] >= min(over_noise.max(), _DETECTED)
        bright = _contrast(typical[present], detected) > limits
        if not from_differences:  # interference raises that estimate of the noise too
            bright &= _contrast(over_noise[present], detected) > _OVER_NOISE * limits
        found[present] = bright.any(axis=0)
    return found


def _spikes(power: np.ndarray) -> np.ndarray:
    """`power` is in units of its channel's."""
    seen = power > 0
    logs = np.log(power.astype(np.float32), where=seen, out=np.zeros(power.shape, np.float32))
    usual = np.exp(logs.sum(axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1))
    return power > _SPIKE * np.maximum(usual, 1.0)


def screen(samples: Samples, groups: Groups) -> tuple[Samples, np.ndarray, np.ndarray]:
    """The samples without what would spoil a start; which channels went; and each one's `brightness` (N_freq, 2)."""
    power, some = np.abs(samples.vis) ** 2, slice(None, None, 1 + samples.vis.shape[1] // _ENOUGH_BASELINES)
    typical, over_noise = _typical(power[:, some]), _typical(power[:, some] / samples.variance[:, some])
    bright = _bright_channels(typical, over_noise, samples.from_differences)
    power /= np.where(typical > 0, typical, 1.0)[:, None]
    seen, level = power > 0, np.abs(np.log(samples.level / quantile(samples.level)[:, None]))
    wild = seen & ((power > _WILD) | (power < 1 / _WILD))
    if (level > np.log(_WILD_LEVEL)).any():
        wild |= seen & groups.touching(level > np.log(_WILD_LEVEL))
    if wild.any():
        # A dead or silent antenna's samples are no sign of corruption elsewhere.
        loud = wild & (power > 1)
        bright |= loud.sum(axis=1) > _CORRUPT * seen.sum(axis=1)
        power[wild] = 0
    kept = samples.without_outliers(wild | _spikes(power)).without(bright[:, None])
    return kept, bright, np.transpose([typical, over_noise])


def across_blocks(solutions: Solutions) -> Solutions:
    """The same verdict on channels, with those of the neighbouring blocks in view."""
    brightness, quality = solutions.evidence.brightness, solutions.quality
    found, n = np.zeros(quality.chi2.shape, bool), len(brightness)
    for band in np.array_split(np.arange(n), -(-n // _BAND)):
        span = np.arange(max(band[0] - _WINDOW // 2, 0), min(band[-1] + 1 + _WINDOW // 2, n))
        for time, feed in np.ndindex(found.shape[1:]):
            typical, over_noise = brightness[span, time, feed].T
            from_differences = quality.noise_from_differences[span, time, feed].any()
            found[band, time, feed] = _bright_channels(typical, over_noise, from_differences)[band - span[0]]
    return solutions.flagging(found, Reason.INTERFERENCE)
