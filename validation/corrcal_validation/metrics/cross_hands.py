"""How well gains calibrate all four products.

Antenna a has the true Jones matrix J and the solved one Ĵ, so calibration leaves R₁ V R₂ᴴ with the residual R = Ĵ⁻¹ J.
The flux scale and pointing that both feeds share have columns of their own, and are taken out of Ĵ first.
"""

from typing import Any, NamedTuple

import numpy as np

from corrcal.array.groups import Groups, find_groups
from corrcal.errors import InputError
from corrcal.terms.cross_hands.marks import marks_of
from corrcal_validation.methods.arrays import read_cross_hands
from corrcal_validation.metrics.alignment import align
from corrcal_validation.metrics.calibrated import gains_of, on_baselines, on_grid, places_in
from corrcal_validation.simulation.products import POLARIZATIONS
from corrcal_validation.simulation.truth import Truth, all_visibilities

_FEWEST_ANTENNAS = 4


class CrossHandMetrics(NamedTuple):
    """The errors that `cross_hand_metrics` defines. All but the first are NaN if the phase was solved nowhere."""

    cross_unsolved: float
    cross_phase_error: float = np.nan
    cross_sign_right: float = np.nan
    cross_error_over_noise: float = np.nan
    leakage_i_to_q: float = np.nan
    leakage_i_to_u: float = np.nan
    leakage_i_to_v: float = np.nan


def _matrices(parallel: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Return (..., 2, 2) matrices from (..., 2) xx and yy, and (..., 2) xy and yx."""
    return np.concatenate([parallel, cross], axis=-1)[..., [[0, 2], [3, 1]]]


def _solved_jones(uvcal: Any, truth: Truth, usable: np.ndarray) -> np.ndarray:
    """Return (N_times, N_freq, N_ant, 2, 2) matrices that divide. An absent or flagged off-diagonal term is zero."""
    diagonal = np.where(usable[..., None], on_grid(uvcal, truth, POLARIZATIONS[:2])[0].swapaxes(0, 2), 1)
    off_diagonal = np.zeros_like(diagonal)
    if uvcal.Njones == len(POLARIZATIONS):
        values, flagged = (array.swapaxes(0, 2) for array in on_grid(uvcal, truth, POLARIZATIONS[2:]))
        off_diagonal = np.where(usable[..., None] & ~flagged, values, 0)
    if not np.isfinite(off_diagonal).all():
        raise InputError("some off-diagonal Jones terms are not finite, and are not flagged: the method must flag them")
    jones = _matrices(diagonal, off_diagonal)
    return np.linalg.inv(jones) if uvcal.gain_convention == "multiply" else jones


def _shared_errors(shared: np.ndarray, usable: np.ndarray, truth: Truth) -> np.ndarray:
    """Return the flux scale and pointing in (N_times, N_freq, N_ant) ratios of solved to true gains, as factors."""
    factors = np.ones(shared.shape, complex)
    frequencies = np.broadcast_to(truth.frequencies, shared.shape[:2])
    for antennas in np.unique(usable.reshape(-1, usable.shape[-1]), axis=0):
        if not antennas.any():
            continue
        samples = (usable == antennas).all(axis=-1)
        where = samples[..., None] & antennas
        ratios = shared[where].reshape(-1, antennas.sum())
        groups = truth.groups if antennas.all() else find_groups(truth.groups.positions[antennas])
        aligned = align(ratios, np.ones(ratios.shape), groups, frequencies[samples][:, None])
        factors[where] = (ratios / aligned.gains).ravel()
    return factors


def _through(jones: np.ndarray, vis: np.ndarray, groups: Groups) -> np.ndarray:
    """Return J₁ V J₂ᴴ for (N_freq, N_ant, 2, 2) matrices and (N_freq, N_bl, 2, 2) visibilities."""
    return np.asarray(jones[:, groups.ant1] @ vis @ jones[:, groups.ant2].conj().mT)


def _error_over_noise(inverse: np.ndarray, usable: np.ndarray, truth: Truth) -> float:
    """Return the rms error of the calibrated, noisy cross-hands over their noise, for the better overall sign."""
    assert truth.cross_vis is not None
    groups = truth.groups
    cross, variance = read_cross_hands(truth.uvdata, truth.observation, groups)
    parallel = all_visibilities(truth.observation, groups)
    counted = on_baselines(usable, groups)[..., None] & np.isfinite(variance) & np.isfinite(cross)
    if truth.spoiled is not None:
        counted &= ~truth.spoiled[..., None, None]
    chi2 = np.zeros(2)
    for time, matrices in enumerate(inverse):
        recorded = _matrices(parallel[time], np.nan_to_num(cross[time]))
        calibrated = _through(matrices, recorded, groups)[..., [0, 1], [1, 0]]
        powers = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)) ** 2
        noise = variance[time] * powers[:, groups.ant1] * powers[:, groups.ant2, ::-1]
        for index, sign in enumerate((1, -1)):
            chi2[index] += (np.abs(calibrated - sign * truth.cross_vis[time]) ** 2 / noise)[counted[time]].sum()
    return float(np.sqrt(chi2.min() / counted.sum())) if counted.any() else np.nan


def _leakage_of_stokes_i(residual: np.ndarray, usable: np.ndarray, truth: Truth) -> list[float]:
    """Return the power in pseudo-Stokes Q, U and V over that in I, for a sky whose xx and yy are equal, without xy."""
    counted = on_baselines(usable, truth.groups)
    powers = np.zeros(4)
    for time, matrices in enumerate(residual):
        unpolarized = truth.vis[time].mean(axis=-1)[..., None, None] * np.eye(2)
        xx, xy, yx, yy = _through(matrices, unpolarized, truth.groups)[counted[time]].reshape(-1, 4).T
        powers += (np.abs([xx + yy, xx - yy, xy + yx, xy - yx]) ** 2).sum(axis=1)
    return [float(power / powers[0]) for power in powers[1:]]


def cross_hand_metrics(uvcal: Any, truth: Truth) -> CrossHandMetrics:
    """Measure how well gains calibrate all four products of a simulation.

    The flux scale and pointing that both feeds share are first removed in each channel and time. Channels and times
    that the gains mark as having no phase between the feeds count only in ``cross_unsolved``.

    Parameters
    ----------
    uvcal : pyuvdata.UVCal
        A method's gains, with two or four Jones terms. An absent or flagged off-diagonal term counts as zero.
    truth : Truth
        The observation that was calibrated, which was simulated with ``products=4``.

    Returns
    -------
    CrossHandMetrics
        A named tuple of floats. All but the first are NaN if the phase was solved nowhere.

        - ``cross_unsolved`` is the share of the channels and times with gains that have no phase between the feeds.
        - ``cross_phase_error`` is the rms error of that phase in radians, up to π. A random phase gives 0.91.
        - ``cross_sign_right`` is the share of channels and times in which that π, the sign of Stokes U, is right.
        - ``cross_error_over_noise`` is the rms error of the calibrated, noisy cross-hands over their noise, for the
          better of the two overall signs. The true gains give 1.
        - ``leakage_i_to_q``, ``leakage_i_to_u`` and ``leakage_i_to_v`` are the power that errors of the Jones matrices
          move from Stokes I into xx − yy, xy + yx and xy − yx, over that in xx + yy. The beam's own leakage is not
          counted.

    Examples
    --------
    >>> import numpy as np
    >>> from corrcal_validation import cross_hand_metrics, simulate, true_gains
    >>> truth = simulate(layout="hex:7", channels=4, products=4, polarized_fraction=0.1, diffuse_peak=0.0)
    >>> uvcal = true_gains(truth)(truth.uvdata, truth.catalog, truth.beam)
    >>> uvcal.gain_array[..., 1] *= np.exp(0.2j)  # turn every y feed
    >>> errors = cross_hand_metrics(uvcal, truth)
    >>> round(errors.cross_phase_error, 3), errors.cross_sign_right
    (0.2, 1.0)
    """
    if truth.feed_leakage is None:
        raise InputError("the cross-hands can be judged only in a simulation with 'products' = 4")
    usable = gains_of(uvcal, truth).usable.all(axis=-1)
    has_gains = usable.sum(axis=-1) >= _FEWEST_ANTENNAS
    marks = marks_of(uvcal)
    channels, times = places_in(uvcal, truth)[1:]
    solved = has_gains if marks is None else has_gains & marks.solved[np.ix_(channels, times)].T
    if not solved.any():
        return CrossHandMetrics(1.0)
    usable &= solved[..., None]

    true_gains = truth.gains.swapaxes(0, 2)
    true_jones = _matrices(true_gains, true_gains * truth.feed_leakage.swapaxes(0, 1))
    jones = _solved_jones(uvcal, truth, usable)
    ratio_x = jones[..., 0, 0] / true_gains[..., 0]
    ratio_y = jones[..., 1, 1] / true_gains[..., 1]
    between_feeds = ratio_y / ratio_x
    phase = np.angle((usable * between_feeds / np.abs(between_feeds)).sum(axis=-1))
    # Without the overall phase, each antenna's two ratios are close, so the root's branch is not in doubt.
    shared = ratio_x * np.sqrt(between_feeds * np.exp(-1j * phase)[..., None])
    inverse = np.linalg.inv(jones / _shared_errors(shared, usable, truth)[..., None, None])

    up_to_sign = np.angle(np.exp(2j * phase[solved])) / 2
    return CrossHandMetrics(
        float(1 - solved.sum() / has_gains.sum()),
        float(np.sqrt(np.mean(up_to_sign**2))),
        float(np.mean(np.cos(phase[solved]) > 0)),
        _error_over_noise(inverse, usable, truth),
        *_leakage_of_stokes_i(inverse @ true_jones, usable, truth),
    )
