"""What people are shown of the joint solve: each reflection's size and delay, and the gains' power in delay."""

import numpy as np

from corrcal.array.delays import DEEP_TAPER, unit
from corrcal.terms.smooth.drift import drift_shapes, fit_terms
from corrcal.terms.smooth.grid import Grid
from corrcal.terms.smooth.weights import Covariance, Weights, learned_spectrum, zeroed


def delay_power(grid: Grid, gains: np.ndarray, late: float) -> np.ndarray:
    """Return the (N_ant, N_delays) power of one time's gains about their own delays, over each one's peak.

    NaN marks a flag in `gains`, and `late` is the sign of the echoes' delays. The delays are in increasing order.
    In a gap the gains take the values that their spectrum makes most likely, or the power would be the flags' own.
    """
    present = ~np.isnan(gains).all(axis=1)
    power = np.full((len(gains), len(grid.delays)), np.nan)
    if not present.any():
        return power
    gains = gains[present]
    gains = gains * np.exp(-fit_terms(grid, gains, np.full(gains.shape, 1e-2))[0] @ drift_shapes(grid))
    # The reference antenna's echoes are in every phase. The array's mean phase has none of its own.
    logs = np.log(gains * unit(unit(zeroed(gains)).sum(axis=0)).conj())
    known = ~np.isnan(logs)
    if not known.all():
        scaled = 1e5 * zeroed(logs)  # to units in which `learned_spectrum` resolves the faintest echoes
        spectrum = learned_spectrum(grid, scaled, known, np.zeros(1), steps=6)
        weights = Weights(Covariance.on(grid.covariance(spectrum, real=True), known.any(axis=0)), known)
        logs = np.where(known, logs, grid.filtered(spectrum, weights(zeroed(logs))))
    # The echoes that all antennas share are then in the amplitudes alone. Their phases make them late.
    shared = logs.real.mean(axis=0)
    slow = grid.slow_basis(0.0)
    logs = logs + 1j * grid.filtered(np.sign(late * grid.delays), shared - slow @ shared @ slow).imag
    spectra = grid.periodogram(np.exp(logs), DEEP_TAPER)
    power[present] = spectra / spectra.max(axis=1, keepdims=True)
    return np.asarray(np.fft.fftshift(power, axes=1))
