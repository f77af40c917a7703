"""What the autocorrelations propose: each antenna's echoes.

Half the logarithm of an autocorrelation is the real part of the log gain, plus a smooth sky. Echoes come late, so the
log gain has one sign of delay, and its real part fixes its imaginary part.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from corrcal.joint.features import MOST_LINES, SHORTEST_CABLE, Features, find_features
from corrcal.joint.spectra import Grid, even, filled, inverse, mirrored, projected

_SIGNIFICANT = 25.0  # times the continuum's power
_EARLIEST = 20e-9  # where the sky's spectrum and the bandpass end
_MIXED_UNTIL = 80e-9  # earlier echoes are mixed with the bandpass, which is not diluted, so they get their own factor
_LEARNING_STEPS = 5
_CHANCE = 3.0  # standard errors by which the spectrum must exceed the noise
_STRONG_LINES = 3  # are taken out before the continuum is first learned
_UNLIKE = 10.0  # χ² for each channel


@dataclass(frozen=True, eq=False)
class Proposal:
    """Log gains with positive delays, (N_ant, N_freq). They are zero for an antenna without an autocorrelation."""

    usable: np.ndarray  # (N_ant,)
    features: list[Features]
    dish: np.ndarray  # (2, N_ant, N_freq) the continuum's early and late parts, which the receiver's noise dilutes
    cables: np.ndarray  # reflections too faint to be told apart
    errors: np.ndarray  # the spectrum of what noise does to them

    def lines(self, grid: Grid) -> np.ndarray:
        return np.array([one.lines(grid).sum(axis=0) for one in self.features])

    def dishes(self, trusted: np.ndarray) -> np.ndarray:
        """An antenna whose autocorrelation is not `trusted` is taken to have the others' mean."""
        if not trusted.any():
            return 0 * self.dish
        return np.where(trusted[:, None], self.dish, self.dish[:, trusted].mean(axis=1, keepdims=True))

    def reversed(self) -> "Proposal":
        """For data in which the other sign of delay is late."""
        features = [Features(-one.delays, one.amplitudes.conj()) for one in self.features]
        return Proposal(self.usable, features, self.dish.conj(), self.cables.conj(), mirrored(self.errors))


def no_proposal(n_antennas: int, grid: Grid) -> Proposal:
    zeros = np.zeros((n_antennas, len(grid.slots)), complex)
    return Proposal(
        np.zeros(n_antennas, bool),
        [Features()] * n_antennas,
        np.array([zeros, zeros]),
        zeros,
        np.zeros(len(grid.delays)),
    )


def _precision(grid: Grid, power: np.ndarray) -> np.ndarray:
    slow = grid.slow_basis(0.0, 4)
    return inverse(grid.covariance(power, real=True) + power.max() * slow @ slow.T)


def _falling(grid: Grid, power: np.ndarray, least: float) -> np.ndarray:
    """The highest spectrum under `power` that falls with delay to its plateau. A line in every antenna is not in it."""
    order, falling = np.argsort(np.abs(grid.delays), kind="stable"), np.empty(len(power))
    ordered, outer = power[order], np.median(power[order][len(order) // 3 :])
    peak = ordered[np.abs(grid.delays[order]) < SHORTEST_CABLE / 2].argmax()
    falling[order] = np.minimum.accumulate(np.where(np.arange(len(order)) < peak, ordered[peak], ordered))
    return np.maximum(even(falling), max(outer, least))


def _learned(grid: Grid, rows: np.ndarray, power: np.ndarray, noise: float) -> np.ndarray:
    for _ in range(_LEARNING_STEPS):
        precision = _precision(grid, power)
        whole = np.array([filled(row, precision) for row in rows])
        # One wild antenna must not set the spectrum of all.
        misfit = ((whole @ precision) * whole).sum(axis=1) + 1e-300
        whole *= np.sqrt(np.minimum(3 * np.median(misfit) / misfit, 1))[:, None]
        power = np.maximum(even(grid.improved(power, precision, whole, 0.7)), noise)
    return power


def _in_delay(grid: Grid, row: np.ndarray, power: np.ndarray, precision: np.ndarray, noise: float) -> np.ndarray:
    """Its waves, told apart by the array's spectrum; or by its own, if it is unlike the others."""
    whole = filled(row, precision)
    if whole @ precision @ whole > _UNLIKE * len(row):
        power = np.maximum(_learned(grid, row[None], power + np.nanvar(row), noise), power)
        whole = filled(row, precision := _precision(grid, power))
    return power * grid.transform(precision @ whole)


def propose(grid: Grid, logs: np.ndarray, noise: float) -> Proposal:
    """`logs` (N_ant, N_freq) are NaN where unknown, and their radiometer noise has the variance `noise`."""
    usable = np.asarray((~np.isnan(logs)).mean(axis=1) > 0.5)
    empty = no_proposal(len(logs), grid)
    if not usable.any():
        return empty
    rows = logs[usable] - projected(logs[usable], grid.slow_basis(0.0, 4))
    inpainted = np.array([np.interp(grid.slots, grid.slots[~np.isnan(row)], row[~np.isnan(row)]) for row in rows])
    power = np.median(grid.periodogram(inpainted, 12.0), axis=0) / np.log(2) + noise
    for most in (_STRONG_LINES, MOST_LINES):
        precision = _precision(grid, _falling(grid, power, noise))
        found = [find_features(grid, row, precision, _SIGNIFICANT, most)[0] for row in rows]
        rest = rows - [one.values(grid, real=True) for one in found]
        for row, one in zip(rest, found, strict=True):
            row[list(one.spikes)] = np.nan
        power = _learned(grid, rest, _falling(grid, power, noise), noise)

    late, signal = np.clip(grid.delays / _EARLIEST - 0.5, 0, 1), np.maximum(power - noise, 0)
    signal *= signal > _CHANCE * noise / np.sqrt(len(rows))
    faint = np.quantile(signal[np.abs(grid.delays) >= np.abs(grid.delays).max() / 4], 0.75)
    in_dish = np.minimum(np.maximum(_falling(grid, signal, 0) - 2 * faint, 0), signal)
    precision = _precision(grid, power)
    parts = np.array([_in_delay(grid, row, power, precision, noise) for row in rest])
    dish, cables, features = empty.dish.copy(), empty.cables.copy(), list(empty.features)
    early = np.exp(-((grid.delays / _MIXED_UNTIL) ** 4))
    dish[0, usable], dish[1, usable], cables[usable] = (
        fft.ifft(2 * late * share / power * parts)[:, grid.slots]
        for share in (early * in_dish, (1 - early) * in_dish, signal - in_dish)
    )
    for antenna, one in zip(np.flatnonzero(usable), found, strict=True):
        features[antenna] = Features(one.delays, one.amplitudes)
    return Proposal(usable, features, dish, cables, 4 * late * noise * signal / power)
