"""The cylindrical power spectrum P(k⊥, k∥), in mK² (Mpc/h)³, by the delay approximation."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.model.units import SPEED_OF_LIGHT, jansky_per_kelvin
from corrcal_validation.gaps import window
from corrcal_validation.metrics import delays
from corrcal_validation.metrics.calibrated import errors, gains_of
from corrcal_validation.simulation import cosmology
from corrcal_validation.simulation.truth import Truth

COLUMNS = ["k_perp", "k_parallel", "horizon", "sky", "calibrated", "error"]
_MOST_BINS, _MOST_IN_A_BIN = 12, 200  # of baseline lengths, and of the baselines that stand for each


def cylindrical_power(vis: np.ndarray, frequencies: np.ndarray, lengths: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The mean at each |delay|, for one feed's (N_times, N_freq, N_bl, N_feeds) in Jy, and the beam's Ω_pp.

    Each channel is scaled by its own distances and beam, so that a wide band has no bias.
    """
    across, along = cosmology.distances(frequencies)
    n, taper = len(frequencies), window(len(frequencies))
    width = abs(frequencies[-1] - frequencies[0]) / (n - 1)
    scale = 2e3 / jansky_per_kelvin(frequencies) * across * np.sqrt(along * width / area)  # a feed holds I/2
    power = np.abs(delays.spectra_of(vis * scale[:, None, None], frequencies, lengths)) ** 2
    counted = power[np.isfinite(power).all(axis=-1)] * taper.sum() ** 2 / (taper @ taper)
    mean = counted.mean(axis=0) if len(counted) else np.full(n, np.nan)
    return np.asarray((mean + np.roll(mean[::-1], 1))[: n // 2 + 1] / 2)


def power_spectrum(uvcal: Any, truth: Truth) -> pd.DataFrame:
    """A row for each k⊥ and k∥ in h/Mpc: the power of the true `sky`, of the `calibrated` noise-free data, and of
    the `error` between them. `horizon` is the k∥ at which the wedge ends. Empty unless the band is redshifted 21 cm.
    """
    frequencies, groups, gains = truth.frequencies, truth.groups, gains_of(uvcal, truth)
    if len(frequencies) < 2 or frequencies.max() >= cosmology.REST_FREQUENCY:
        return pd.DataFrame(columns=COLUMNS, dtype=float)
    lengths, middle = groups.lengths[groups.index], frequencies.mean()
    across, along = (float(one[0]) for one in cosmology.distances(np.array([middle])))
    k_parallel = 2 * np.pi * np.abs(delays.delays_of(frequencies)[: len(frequencies) // 2 + 1]) / along
    bins = np.rint(np.log(lengths / lengths.min()) / np.log(lengths.max() / lengths.min() + 0.1) * (_MOST_BINS - 1))
    tables = []
    for label in np.unique(bins):
        rows = np.flatnonzero(bins == label)
        rows = rows[:: -(-len(rows) // _MOST_IN_A_BIN)]
        sky, error, seconds = truth.vis[:, :, rows], errors(gains, truth, rows), lengths[rows].mean() / SPEED_OF_LIGHT
        powers = (
            cylindrical_power(one, frequencies, lengths[rows], truth.beam_area) for one in (sky, sky + error, error)
        )
        scales = 2 * np.pi * seconds * middle / across, k_parallel, 2 * np.pi * seconds / along
        tables.append(pd.DataFrame(dict(zip(COLUMNS, (*scales, *powers), strict=True))))
    return pd.concat(tables, ignore_index=True)
