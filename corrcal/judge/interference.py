"""Channels and samples far too bright to be sky."""

import numpy as np

from corrcal.core.kernels.algebra import squared
from corrcal.core.kernels.jit import kernel
from corrcal.model.groups import Groups
from corrcal.model.quality import Reason, Rules, Solutions
from corrcal.model.samples import Samples
from corrcal.model.windows import median, quantile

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
    """Return each channel's median over its unflagged baselines, or zero. Flagged ones are zero, and sort first."""
    ranked = np.sort(values, axis=1)
    n_flagged = np.count_nonzero(ranked == 0, axis=1)
    middle = (n_flagged + values.shape[1] - 1) // 2
    return np.asarray(ranked[np.arange(len(values)), middle])


def _contrast(power: np.ndarray, detected: np.ndarray) -> np.ndarray:
    """Return (2, N) factors over the neighbouring channels and over the `detected` ones, that no slope explains."""
    logs, places = np.log(power), np.arange(len(power))
    levels = np.array([logs, logs - median(np.diff(logs)) * places])
    period = 2 * (len(power) - 1)
    neighbours = (places[:, None] + np.arange(_WINDOW) - _WINDOW // 2) % period
    reflected = np.minimum(neighbours, period - neighbours)
    nearby = np.sort(levels[:, reflected])[..., _WINDOW // 2]
    return np.exp([(levels - nearby).min(axis=0), (levels - median(levels[:, detected])[:, None]).min(axis=0)])


def _bright_channels(typical: np.ndarray, over_noise: np.ndarray, from_differences: bool) -> np.ndarray:
    found, present = np.zeros(len(typical), bool), np.flatnonzero(over_noise)
    if len(present) >= _FEWEST_CHANNELS:
        limits = np.array([[_OVER_NEIGHBOURS], [_OVER_BAND]])
        detected = over_noise[present] >= min(over_noise.max(), _DETECTED)
        bright = _contrast(typical[present], detected) > limits
        if bright.any() and not from_differences:  # interference raises that estimate of the noise too
            bright &= _contrast(over_noise[present], detected) > _OVER_NOISE * limits
        found[present] = bright.any(axis=0)
    return found


@kernel
def _extreme_powers(vis: np.ndarray, typical: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
    """Update each baseline's `least` and `most` power over its channel's `typical` one. Flagged samples count as 1."""
    for channel in range(len(vis)):
        scale = 1 / typical[channel]
        for k in range(vis.shape[1]):
            power = squared(vis[channel, k]) * scale
            least[k] = min(least[k], power if power > 0 else 1.0)
            most[k] = max(most[k], power)


def _spikes(power: np.ndarray) -> np.ndarray:
    """`power` is in units of its channel's."""
    seen = power > 0
    logs = np.log(power.astype(np.float32), where=seen, out=np.zeros(power.shape, np.float32))
    usual = np.exp(logs.sum(axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1))
    return power > _SPIKE * np.maximum(usual, 1.0)


def _wild_samples(samples: Samples, groups: Groups, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples that are corrupt or far too bright, and the channels that have too many corrupt ones."""
    typical = np.where(typical > 0, typical, 1.0)
    level = samples.level / quantile(samples.level)[:, None]
    is_wild_level = (level > _WILD_LEVEL) | (level < 1 / _WILD_LEVEL)
    least, most = np.ones((2, len(groups.ant1)))
    _extreme_powers(samples.vis, typical, least, most)
    suspects = np.flatnonzero((least < 1 / _WILD) | (most > _SPIKE) | groups.touching(is_wild_level.any(axis=0)))
    found = np.zeros(samples.vis.shape, bool)
    if not len(suspects):
        return found, np.zeros(len(typical), bool)
    power = np.abs(samples.vis[:, suspects]) ** 2 / typical[:, None]
    of_wild_antennas = is_wild_level[:, groups.ant1[suspects]] | is_wild_level[:, groups.ant2[suspects]]
    wild = (power > 0) & ((power > _WILD) | (power < 1 / _WILD) | of_wild_antennas)
    found[:, suspects] = wild | _spikes(np.where(wild, 0, power))
    # A dead or silent antenna's samples are no sign of corruption elsewhere.
    n_loud = (wild & (power > 1)).sum(axis=1)
    return found, n_loud > _CORRUPT * np.count_nonzero(samples.vis, axis=1) if n_loud.any() else n_loud > 0


def screen(samples: Samples, groups: Groups, overruled: Rules = frozenset()) -> tuple[Samples, np.ndarray, np.ndarray]:
    """Return the samples without what would spoil a start, the channels that went, and each one's `brightness`.

    The brightness is (N_freq, 2): a typical sample's power, and that over its noise.
    """
    some = slice(None, None, 1 + samples.vis.shape[1] // _ENOUGH_BASELINES)
    vis = samples.vis[:, some]
    power = vis.real**2 + vis.imag**2
    typical, over_noise = _typical(power), _typical(power / samples.variance[:, some])
    wild, is_corrupt = _wild_samples(samples, groups, typical)
    bright = _bright_channels(typical, over_noise, samples.from_differences) | is_corrupt
    bright &= Reason.INTERFERENCE not in overruled
    return samples.without_outliers(wild).without(bright[:, None]), bright, np.transpose([typical, over_noise])


def across_blocks(solutions: Solutions) -> Solutions:
    """Return the solutions with the same verdict on channels, now with those of the neighbouring blocks in view."""
    brightness, quality = solutions.evidence.brightness, solutions.quality
    found, n = np.zeros(quality.chi2.shape, bool), len(brightness)
    for band in np.array_split(np.arange(n), -(-n // _BAND)):
        span = np.arange(max(band[0] - _WINDOW // 2, 0), min(band[-1] + 1 + _WINDOW // 2, n))
        for time, feed in np.ndindex(found.shape[1:]):
            typical, over_noise = brightness[span, time, feed].T
            from_differences = quality.noise_from_differences[span, time, feed].any()
            found[band, time, feed] = _bright_channels(typical, over_noise, from_differences)[band - span[0]]
    return solutions.flagging(found, Reason.INTERFERENCE)
