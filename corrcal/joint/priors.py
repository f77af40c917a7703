"""Which part of what is left in the gains is real, and which is error."""

from typing import NamedTuple

import numpy as np

from corrcal.joint.spectra import Grid, inverse, mirrored

SMOOTH = 11e-9  # width in delay of the bandpass, which is free out to about three times this
_BANDPASS = 0.05  # its prior rms
_TAPER = 5.0
_CERTAIN = 5.0  # power this many standard errors above the errors' is real
_ALONE, _LOPSIDED = 40.0, 8.0  # the same for one antenna, as ratios: in any case, and if its mirror image is faint


class Spectra(NamedTuple):
    signal: np.ndarray
    errors: np.ndarray


def bandpass(grid: Grid) -> np.ndarray:
    shape = np.exp(-((grid.delays / SMOOTH) ** 2))
    return np.asarray(_BANDPASS**2 * shape / shape.mean())


def _as_seen(grid: Grid, power: np.ndarray, bins: float) -> np.ndarray:
    """What a smoothed periodogram makes of a spectrum."""
    return grid.smoothed(power, float(np.hypot(bins, 0.6)))


def of_antennas(grid: Grid, rest: np.ndarray, known: Spectra, doubt: float) -> Spectra:
    """(N_ant, N_delays) spectra, from what is left of the log gains and what is expected of it.

    Errors lie at both signs of delay and echoes at one, so the mirror image measures the errors. It may raise them by
    up to `doubt` times. Power beyond that is real on either side.
    """
    power, errors, real = grid.periodogram(rest, _TAPER), known.errors, known.signal + bandpass(grid)

    def over(expected: np.ndarray) -> np.ndarray:
        ratio = power / expected
        return grid.smoothed(np.minimum(ratio, 6 * np.median(ratio, axis=0)).mean(axis=0), 0.7)

    pooled = over(_as_seen(grid, errors + real, 0.7))
    factor = np.clip(np.minimum(pooled, mirrored(pooled)), 1, doubt)
    pooled = over(expected := _as_seen(grid, factor * errors + known.signal, 0.7))
    signal = np.where(pooled > 1 + _CERTAIN / np.sqrt(len(rest)), pooled - 1, 0) * np.median(expected, axis=0)
    own, usual = grid.smoothed(power, 1.5), _as_seen(grid, factor * errors + real, 1.5)
    mirror, with_signal = mirrored(own), usual + _as_seen(grid, signal, 1.5)
    stands_out = (own > _ALONE * with_signal) | (own > _LOPSIDED * np.maximum(with_signal, mirror))
    worse = np.clip(np.minimum(own, mirror) / usual, 1, doubt)
    return Spectra(known.signal + signal + stands_out * own, factor * errors * worse)


def of_modes(grid: Grid, rest: np.ndarray, known: Spectra, doubt: np.ndarray) -> Spectra:
    """The same for the amplitude and slopes. They are real, so they have no mirror image."""
    power, errors = grid.smoothed(grid.periodogram(rest, _TAPER), 1.0), _as_seen(grid, known.errors, 1.0)
    expected = doubt * errors + 3 * _as_seen(grid, known.signal, 1.0)
    return Spectra(known.signal + np.where(power > expected, power, 0), known.errors)


def precision(grid: Grid, spectra: Spectra, extra: np.ndarray | float = 0.0, real: bool = False) -> np.ndarray:
    """Of a free bandpass, the signal, the errors and each channel's `extra` variance, together."""
    slow = grid.slow_basis(0.0, 4)
    covariance = grid.covariance(bandpass(grid) + spectra.signal + spectra.errors, real)
    covariance += len(slow) * slow @ slow.T
    np.fill_diagonal(covariance, covariance.diagonal() + extra)
    return inverse(covariance)
