"""The difference between the two feeds' phase slopes, across a window's channels and times."""

from collections import deque

import numpy as np

from corrcal.array.continuation import all_free_phases, free_part
from corrcal.array.delays import WIDE_GAP, unit
from corrcal.array.groups import Groups
from corrcal.terms.cross_hands.curves import fit_curves
from corrcal.terms.cross_hands.model import slope_patterns

_SIZE, _DRIFT = 0.3, 1.0  # rms radians that the smooth curve expects. They matter only where the data say little
_RECENT = 7  # channels, whose median a few wrong ones do not move


def slopes_in(wanted: np.ndarray, is_pointed: np.ndarray, frequencies: np.ndarray, groups: Groups) -> np.ndarray:
    """Return the (N_slopes, N_freq, N_times) slopes in some phase factors, or NaN where those are all zero.

    `wanted` is (N_ant, N_freq, N_times), and `is_pointed` marks the solves in which the sky points both feeds.
    Slopes that differ by a whole turn between neighbouring antennas look alike. In those solves the true one is near
    zero. In the others, the one is taken that continues the channels before.
    """
    patterns = slope_patterns(groups)
    free = all_free_phases(groups)

    def slopes_of(phasors: np.ndarray) -> np.ndarray:
        return np.asarray(patterns @ free_part(free, phasors, np.bool_(False)) / len(groups.antennas))

    steps = np.diff(frequencies, append=np.inf)
    spacing = steps[np.abs(steps).argmin()]
    is_adjacent = np.abs(steps[:-1]) < 1.5 * abs(spacing)
    turns = (wanted[:, 1:] * wanted[:, :-1].conj())[:, is_adjacent].sum(axis=(1, 2))
    ramp = np.outer((frequencies - frequencies[0]) / spacing, slopes_of(unit(turns)))

    slopes = np.full((len(patterns), *is_pointed.shape), np.nan)
    first = [np.zeros(len(patterns))]
    for time in range(is_pointed.shape[1]):
        recent = deque(first[:1], _RECENT)  # without the ramp
        for number, channel in enumerate(np.flatnonzero(wanted[:, :, time].any(axis=0))):
            guess = np.zeros(len(patterns))
            if not is_pointed[channel, time]:
                guess = ramp[channel] + np.sort(recent, axis=0)[len(recent) // 2]
            rest = slopes_of(wanted[:, channel, time] * np.exp(-1j * guess @ patterns))
            slopes[:, channel, time] = guess + rest
            if not number:
                recent.clear()
                first = [guess + rest - ramp[channel]]
            recent.append(guess + rest - ramp[channel])
    return slopes


def best_slopes(
    measured: np.ndarray, variance: np.ndarray, frequencies: np.ndarray, smooth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes to apply, and the (N_freq, N_times) variance that their errors give an antenna's phase.

    `measured` comes from `slopes_in`, and `variance` is that of each of its slopes, in rad².
    """
    slopes = np.zeros(measured.shape)
    errors = np.zeros(measured.shape)
    known = np.sort(frequencies[np.isfinite(measured).any(axis=(0, 2))])
    gaps = np.flatnonzero(np.diff(known) > WIDE_GAP)
    sides = np.searchsorted((known[gaps] + known[gaps + 1]) / 2, frequencies)
    for side in np.unique(sides) if len(known) else ():
        band = sides == side
        noise = np.broadcast_to(variance[band], measured[:, band].shape)
        curves = fit_curves(measured[:, band], noise, frequencies[band], _SIZE, _DRIFT)
        slopes[:, band], errors[:, band] = curves.estimate(smooth)
    return slopes, errors.sum(axis=0)
