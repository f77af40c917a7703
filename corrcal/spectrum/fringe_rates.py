"""HERA's two filters in time: a notch at zero fringe rate, and one that keeps the beam's main lobe.

The even and the odd times are filtered apart, so that their noise stays independent.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from corrcal.errors import InputError
from corrcal.spectrum.stacking import Stacked
from corrcal.spectrum.survey import Survey

FEWEST_TIMES = 4
_NOTCH = 0.025e-3  # hertz to each side, as in HERA's analysis
_FAINTEST_MODE = 1e-3  # of those that fill a range of rates, by the share of its power that lies inside
_LEFT_OUT = 0.05  # of the sky's power, on each side of the main lobe


def _modes(seconds: np.ndarray, centre: float, half_width: float) -> np.ndarray:
    """Return the (N_times, N_modes) courses in time whose fringe rates lie in this range. There is at least one."""
    spacing = np.diff(seconds).min()
    kernel = 2 * half_width * spacing * np.sinc(2 * half_width * np.subtract.outer(seconds, seconds))
    shares, vectors = np.linalg.eigh(kernel)
    n_modes = max(int(np.sum(shares > _FAINTEST_MODE)) - 1, 1)  # as hera_filters counts them
    return np.asarray(vectors[:, -n_modes:] * np.exp(2j * np.pi * centre * seconds)[:, None])


def _fitted(stacked: Stacked, seconds: np.ndarray, rates_of: Callable[[int], tuple[float, float]]) -> np.ndarray:
    """Return the streams' fit by the fringe rates whose centre and half-width `rates_of` gives for each group."""
    if len(seconds) < FEWEST_TIMES:
        raise InputError(
            f"a filter in fringe rate needs at least {FEWEST_TIMES} 'times', and the data have {len(seconds)}: "
            "give more, or leave the filter out"
        )
    fitted = np.empty_like(stacked.streams)
    _, n_feeds, n_groups = stacked.weights.shape
    for first, group in np.ndindex(2, n_groups):
        modes = _modes(seconds[first::2], *rates_of(group))
        for feed in range(n_feeds):
            roots = np.sqrt(stacked.weights[first::2, feed, group])
            fit = modes @ np.linalg.pinv(modes * roots[:, None]) * roots
            fitted[first::2, feed, group] = np.tensordot(fit, stacked.streams[first::2, feed, group], 1)
    return fitted


def notch_zero_fringe_rate(stacked: Stacked, survey: Survey) -> Stacked:
    """Return the stack less its fit by the slowest modes in time."""
    return stacked._replace(streams=stacked.streams - _fitted(stacked, survey.seconds, lambda group: (0.0, _NOTCH)))


def keep_main_lobe(stacked: Stacked, survey: Survey) -> Stacked:
    """Return the stack's fit by the fringe rates that hold most of the sky's power.

    Their spread comes from the aperture's width. The whole band has one range, so the filter adds no ripple to it.
    """
    spreads = -ndtri(_LEFT_OUT) * np.sqrt(2 * survey.decorrelation) / (2 * np.pi)

    def rates_of(group: int) -> tuple[float, float]:
        rates = survey.fringe_rates[group]
        return rates.mean(), np.ptp(rates) / 2 + spreads[group]

    return stacked._replace(streams=_fitted(stacked, survey.seconds, rates_of))
