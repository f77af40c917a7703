"""The cylindrical power spectrum P(k⊥, k∥), in mK² (Mpc/h)³, by the delay approximation."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.spectrum import cosmology
from corrcal.spectrum.transform import window
from corrcal_validation.metrics import delays
from corrcal_validation.metrics.corrected import without_noise
from corrcal_validation.simulation.truth import Truth

COLUMNS = ["k_perp", "k_parallel", "horizon", "sky", "calibrated", "error"]
_MOST_BINS, _MOST_IN_A_BIN = 12, 200  # of baseline lengths, and of the baselines that stand for each


def cylindrical_power(vis: np.ndarray, frequencies: np.ndarray, lengths: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Return the mean power in mK² (Mpc/h)³ at each delay from zero up, with both signs of the delay averaged.

    `vis` is (N_times, N_freq, N_bl, N_feeds) in Jy, `lengths` is (N_bl,) in metres, and `area` is the beam's (N_freq,)
    Ω_pp. Each channel is scaled by its own distances and beam, so that a wide band has no bias.
    """
    n = len(frequencies)
    taper = window(len(frequencies))
    scale = cosmology.to_cosmological_units(frequencies, area)
    power = np.abs(delays.spectra_of(vis * scale[:, None, None], frequencies, lengths)) ** 2
    counted = power[np.isfinite(power).all(axis=-1)] * taper.sum() ** 2 / (taper @ taper)
    mean = counted.mean(axis=0) if len(counted) else np.full(n, np.nan)
    return np.asarray((mean + np.roll(mean[::-1], 1))[: n // 2 + 1] / 2)


def power_spectrum(uvcal: Any, truth: Truth) -> pd.DataFrame:
    """Return the cylindrical power spectrum P(k⊥, k∥) of the sky, of the calibrated data, and of their difference.

    The data have no noise here, though the gains keep theirs. One overall amplitude is divided out, and gaps are
    inpainted. The whole band is transformed through a Blackman–Harris window, whose sidelobes put a floor at about
    1e-10 of the peak. The units follow from the delay approximation in the Planck 2018 cosmology, and each channel is
    scaled by its own distances and beam.

    Parameters
    ----------
    uvcal : pyuvdata.UVCal or callable
        What a method returned: its gains, or a function that corrects a UVData.
    truth : Truth
        The simulated observation that was calibrated.

    Returns
    -------
    pandas.DataFrame
        A row for each delay, in each of up to 12 bins of baseline length. It is empty if there is only one channel,
        or if the band reaches 1,420 MHz.

        - ``k_perp`` and ``k_parallel`` are in h/Mpc, and ``horizon`` is the k∥ at which the wedge ends.
        - ``sky`` is the power of what the beams see, in mK² (Mpc/h)³.
        - ``calibrated`` is that of the calibrated data.
        - ``error`` is that of their difference, which includes coupling and crosstalk.

    Examples
    --------
    >>> from corrcal_validation import power_spectrum, simulate, true_gains
    >>> truth = simulate(layout="hex:7", channels=32, diffuse_peak=0.0)
    >>> uvcal = true_gains(truth)(truth.uvdata, truth.catalog, truth.beam)
    >>> table = power_spectrum(uvcal, truth)
    >>> list(table.columns)
    ['k_perp', 'k_parallel', 'horizon', 'sky', 'calibrated', 'error']
    >>> bool(table.error.max() < 1e-10 * table.sky.max())
    True
    """
    frequencies = truth.frequencies
    groups = truth.groups
    corrected = without_noise(uvcal, truth)[0]
    if len(frequencies) < 2 or frequencies.max() >= cosmology.REST_FREQUENCY:
        return pd.DataFrame(columns=COLUMNS, dtype=float)
    lengths = groups.lengths[groups.index]
    middle = frequencies.mean()
    k_parallel = cosmology.wavenumbers(middle, 0.0, delays.delays_of(frequencies)[: len(frequencies) // 2 + 1])[1]
    bins = np.rint(np.log(lengths / lengths.min()) / np.log(lengths.max() / lengths.min() + 0.1) * (_MOST_BINS - 1))
    tables = []
    for label in np.unique(bins):
        rows = np.flatnonzero(bins == label)
        rows = rows[:: -(-len(rows) // _MOST_IN_A_BIN)]
        sky = truth.sky[:, :, rows]
        calibrated = corrected[:, :, rows]
        powers = [
            cylindrical_power(vis, frequencies, lengths[rows], truth.beam_area)
            for vis in (sky, calibrated, calibrated - sky)
        ]
        length = lengths[rows].mean()
        k_perp, horizon = cosmology.wavenumbers(middle, length, length / SPEED_OF_LIGHT)
        tables.append(pd.DataFrame(dict(zip(COLUMNS, (k_perp, k_parallel, horizon, *powers), strict=True))))
    return pd.concat(tables, ignore_index=True)
