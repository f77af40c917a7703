"""Choosing between the two phases, half a turn apart, that each channel's cross-hands allow.

The wrong choice changes the sign of Stokes U. Continuity in frequency makes the choice alike along a stretch of
channels. A prediction of the cross-hands, or else continuity with earlier times, then chooses for the whole stretch.
"""

from typing import NamedTuple

import numpy as np

from corrcal.array.delays import delay_fitter, ramps, unit
from corrcal.flags.cross_hands import confirms_the_sign

_REACH = 3e6  # hertz: the width of the Gaussian over which channels are pooled, to see the phase through the noise
_LOUDEST = 5.0  # standard deviations: no one sample counts for more, so that interference cannot lead its neighbours
_CHANNELS_AT_ONCE = 512


class Guide(NamedTuple):
    """A rough phase between the feeds, which is continuous in frequency and the same at all times."""

    phase: np.ndarray  # (N_freq,) radians, up to π
    significance: np.ndarray  # (N_freq,) its squared signal over its noise


class SignAnchor(NamedTuple):
    """Each channel's latest gains that calibrated the cross-hands, whose sign later gains continue."""

    ratio: np.ndarray  # (N_ant, N_freq) the phase factors of g_y / g_x, or zero
    is_known: np.ndarray  # (N_freq,) whether that sign is known to be right

    @classmethod
    def after(
        cls, before: "SignAnchor | None", gains: np.ndarray, solved: np.ndarray, is_known: np.ndarray
    ) -> "SignAnchor":
        """Return the anchor that follows `before` and these gains.

        `gains` is (N_ant, N_freq, N_times, 2), with zero for a flag. The marks are (N_freq, N_times).
        """
        channels = np.arange(len(solved))
        latest = solved.shape[1] - 1 - solved[:, ::-1].argmax(axis=1)
        is_new = solved.any(axis=1)
        ratio = unit(gains[:, channels, latest, 1] * gains[:, channels, latest, 0].conj())
        return cls(
            np.where(is_new, ratio, before.ratio if before else 0),
            np.where(is_new, is_known[channels, latest], before.is_known if before else False),
        )


def pooled_over_channels(values: np.ndarray, frequencies: np.ndarray, power: int = 1) -> np.ndarray:
    """Return the sum of (N_freq,) values about each channel, with Gaussian weights that are raised to a `power`."""
    parts = np.array_split(frequencies, -(-len(frequencies) // _CHANNELS_AT_ONCE))
    exponents = (-0.5 * power * (np.subtract.outer(part, frequencies) / _REACH) ** 2 for part in parts)
    return np.concatenate([np.exp(np.maximum(exponent, -100)) @ values for exponent in exponents])


def guide_through(phase: np.ndarray, variance: np.ndarray, frequencies: np.ndarray, least: float) -> Guide:
    """Pool the (N_freq, N_times) measurements of the phase, which are known up to π, across neighbouring channels.

    Twice the phase is free of that doubt. It is unwrapped along the channels whose significance is at least `least`.
    """
    # Without any signal these have unit variance.
    doubled = np.exp(2j * phase) * np.minimum(1 / np.sqrt(8 * variance), _LOUDEST)
    total = doubled.sum(axis=1)
    ramp = np.nan_to_num(ramps(delay_fitter(frequencies), total[None])[0])
    pooled = pooled_over_channels(total * np.exp(-1j * ramp), frequencies)
    n_samples = pooled_over_channels(np.isfinite(variance).sum(axis=1), frequencies, power=2)
    significance = np.abs(pooled) ** 2 / np.maximum(n_samples, 1)
    seen = np.flatnonzero(significance >= least)
    seen = seen[np.argsort(frequencies[seen])]
    if not len(seen):
        return Guide(np.zeros(len(frequencies)), significance)
    unwrapped = np.interp(frequencies, frequencies[seen], np.unwrap(np.angle(pooled[seen])))
    return Guide((unwrapped + ramp) / 2, significance)


def stretches(is_seen: np.ndarray, frequencies: np.ndarray) -> list[np.ndarray]:
    """Return the sets of channels along which the phase can be followed without a break."""
    order = np.argsort(frequencies, kind="stable")
    places = np.flatnonzero(is_seen[order])
    spacing = np.median(np.diff(frequencies[order])) if len(order) > 1 else 0.0
    is_break = (np.diff(places) > 1) | (np.diff(frequencies[order[places]]) > max(6 * _REACH, 1.5 * spacing))
    return [order[run] for run in np.split(places, np.flatnonzero(is_break) + 1) if len(run)]


class Signs(NamedTuple):
    signs: np.ndarray  # (N_freq,) −1 for a channel that must be turned by π
    is_known: bool  # whether the result is known to be right
    is_refuted: np.ndarray  # (N_freq, N_times) where it clearly is not, as after a jump of the phase


def choose_signs(
    ratio: np.ndarray, agreement: np.ndarray, frequencies: np.ndarray, before: SignAnchor | None, n_groups: int
) -> Signs:
    """Choose the sign of Stokes U along one stretch of channels, which are in order of frequency.

    `ratio` is its (N_ant, N_freq, N_times) phase factors of g_y / g_x, and `before` is the anchor of its channels.
    `agreement` is (N_freq, N_times, 3), and holds sums of data × prediction, of data², and of prediction².
    """
    # A delay between the feeds that turns their phase by π in each channel does not show in twice the phase.
    steps = np.rint((frequencies - frequencies[0]) / np.diff(frequencies).min(initial=np.inf))
    candidates = np.outer([1, -1, 1, -1], np.ones(len(steps)))
    candidates[2:] *= (-1) ** steps
    scores = candidates @ agreement[..., 0].sum(axis=1)
    best = scores.argmax()
    sums = agreement.sum(axis=(0, 1))
    if confirms_the_sign(np.array([scores[best], *sums[1:]]), n_groups):
        signed = agreement.copy()
        signed[..., 0] *= -candidates[best][:, None]
        is_refuted = confirms_the_sign(signed, n_groups) | confirms_the_sign(signed.sum(axis=0), n_groups)
        return Signs(candidates[best], True, is_refuted)
    nowhere = np.zeros(agreement.shape[:2], bool)
    if before is not None:
        overlap = (ratio.sum(axis=2) * before.ratio.conj()).real.sum(axis=0)
        if overlap.any():
            return Signs(
                candidates[(candidates @ overlap).argmax()], bool(before.is_known[overlap != 0].all()), nowhere
            )
    return Signs(candidates[scores[:2].argmax()], False, nowhere)
