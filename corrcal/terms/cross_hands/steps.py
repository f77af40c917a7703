"""Sudden changes of the phase between the feeds, which the sky's own cross-hands show.

Twice that phase cannot tell a step of 2 rad from one of 2 − π, and the wrong choice reverses Stokes U.
But the sky hardly changes from one channel or integration to the next. So if the cross-hands all turn by one phase
there, that phase is the feeds'. A long delay between the feeds is such a step in every channel.
"""

from dataclasses import replace

import numpy as np

from corrcal.array.delays import unit
from corrcal.array.groups import Groups
from corrcal.array.windows import quantile, windows
from corrcal.flags.cross_hands import is_the_same_sky
from corrcal.flags.statistics import REACH, SIGMAS
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason
from corrcal.terms.cross_hands.redundancy import RedundancyFit
from corrcal.terms.cross_hands.solution import SIGNATURE_GROUPS, Solution

_SUDDEN = 0.3  # radians: the smooth curves follow smaller steps by themselves


def signature(fit: RedundancyFit, phase: np.ndarray, groups: Groups) -> np.ndarray:
    """Return the shortest groups' xy and conj(yx) after this (N_freq,) `phase`, in units of their noise.

    Their phases are measured from that of Stokes I, so the pointing has no say in them.
    """
    shortest = np.argsort(groups.lengths, kind="stable")[:SIGNATURE_GROUPS]
    stokes_i = unit(fit.parallel.mean(axis=1))
    hands = fit.means * np.sqrt(fit.precision) * np.stack([stokes_i.conj(), stokes_i], axis=1)
    hands = np.pad(hands[..., shortest], ((0, 0), (0, 0), (0, SIGNATURE_GROUPS - len(shortest))))
    return np.nan_to_num(hands.reshape(len(phase), -1) * np.exp(1j * phase)[:, None], posinf=0, neginf=0)


def _compared(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return four sums on a last axis: the signatures' overlap, each one's power less its noise, and their length."""
    in_both = (first != 0) & (second != 0)
    terms = first * second.conj(), np.abs(first) ** 2 - 1, np.abs(second) ** 2 - 1, 1
    return np.stack([np.sum(term * in_both, axis=-1) for term in terms], axis=-1)


def _sudden(sums: np.ndarray) -> np.ndarray:
    """Return the phase of each overlap in these sums, or zero if it is small or in doubt."""
    overlap, *powers, n_samples = np.moveaxis(sums, -1, 0)
    step = np.angle(overlap)
    is_large = (np.abs(step) > _SUDDEN) & (step**2 * np.abs(overlap) > SIGMAS**2)
    return np.where(is_large & is_the_same_sky(overlap, np.real(powers), n_samples.real), step, 0.0)


def with_steps_in_time(solutions: Solutions) -> Solutions:
    """Return the solutions with each time's cross-hands compared with the last before it that has any."""
    solution = solutions.of(Solution)
    ratio = unit(solution.feed_ratio) * (solutions.quality.reason == Reason.SOLVED).all(axis=3)
    signatures = solution.cross_signature.astype(complex) * ratio.any(axis=0)[..., None]
    times = np.flatnonzero(signatures.any(axis=(0, 2)))
    earlier, later = times[:-1], times[1:]
    steps = np.zeros_like(solution.cross_step)
    steps[:, later] = _compared(signatures[:, earlier], signatures[:, later])
    steps[:, later, 0] *= unit((ratio[..., later] * ratio[..., earlier].conj()).sum(axis=0))
    return solutions.with_term(replace(solution, cross_step=steps))


def jumps_in_time(cross_step: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_times) radians by which the phase jumps before each time.

    A channel takes the whole band's jump, unless it shows another by itself, as it does if a delay has jumped.
    """
    # No channel counts for more than a typical one, or a transmitter would decide.
    power = cross_step[..., 1:3].real.max(axis=-1) + cross_step[..., 3].real
    weight = np.fmin(quantile(np.where(power > 0, power, np.nan).T) / power, 1)
    of_the_band = _sudden((cross_step * weight[..., None]).sum(axis=0, dtype=complex))
    left = cross_step.astype(complex)
    left[..., 0] *= np.exp(-1j * of_the_band)
    return np.asarray(of_the_band + _sudden(left))


def along_the_band(signatures: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Return the (N_freq,) phase that a long delay and any steps give, from (N_freq, N_times, N) signatures."""
    if len(frequencies) < 2:
        return np.zeros(len(frequencies))
    gaps = np.diff(frequencies)
    spacing = gaps[np.abs(gaps).argmin()]
    sums = _compared(signatures[:-1], signatures[1:]).sum(axis=1) * (np.abs(gaps) < 1.5 * abs(spacing))[:, None]
    delay = _sudden(sums.sum(axis=0))
    sums[:, 0] *= np.exp(-1j * delay)
    # Where Stokes U passes through zero it changes sign too, so a step must be as strong as the channels near it.
    sums[:, 1] = np.maximum(sums[:, 1].real, quantile(windows(sums[:, 1].real, REACH)))
    return np.asarray(delay * (frequencies - frequencies[0]) / spacing + np.cumsum([0, *_sudden(sums)]))
