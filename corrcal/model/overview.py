"""A gain file in a few numbers, from which a whole night is drawn."""

from typing import NamedTuple

import numpy as np

from corrcal.model.delays import DelayFitter, delay_fitter, ramps, unit
from corrcal.model.quality import Reason, Solutions
from corrcal.model.windows import quantile

_COLUMNS, _BANDS = 8, 96  # at most


class Overview(NamedTuple):
    """Each column stands for a few times. NaN marks what has no gains."""

    times: np.ndarray  # (N_columns,) Julian dates
    antennas: np.ndarray  # numbers
    polarizations: np.ndarray
    frequencies: np.ndarray  # (N_bands,)
    counts: np.ndarray  # of the gains that have each `Reason`
    flagged: np.ndarray  # (N_columns, N_feeds, N_ant) share of the gains
    reason: np.ndarray  # the commonest of those
    amplitude: np.ndarray  # median ln|g|
    phase: np.ndarray  # in the middle of the band
    delay: np.ndarray  # seconds
    chi2: np.ndarray  # (N_columns, N_feeds, N_bands) medians


def _drifts(gains: np.ndarray, good: np.ndarray, fitter: DelayFitter) -> np.ndarray:
    """(3, N_ant) from one time's (N_ant, N_freq)."""
    found, width = np.full((3, len(gains)), np.nan), np.ptp(fitter.offsets)
    found[0] = quantile(np.where(good, np.log(np.abs(gains)), np.nan))
    for antenna in np.flatnonzero(good.any(axis=1)):
        phasors = unit(gains[antenna]) * good[antenna]
        ramp = ramps(fitter, phasors[None])[0]
        if not np.isnan(ramp[0]):
            # The search's own interpolation is too coarse to show a drift.
            rest = phasors * np.exp(-1j * ramp)
            slope = np.polyfit(fitter.offsets[good[antenna]], np.angle(rest * rest.sum().conj())[good[antenna]], 1)[0]
            found[2, antenna] = (ramp[fitter.offsets.argmax()] / width + slope) / (2 * np.pi)
        turns = np.nan_to_num(found[2, antenna]) * (fitter.offsets - width / 2)
        found[1, antenna] = np.angle(phasors @ np.exp(-2j * np.pi * turns))
    return found


def overview(solutions: Solutions) -> Overview:
    quality, (n, n_channels, n_times, n_feeds) = solutions.quality, solutions.gains.shape
    columns = np.array_split(np.arange(n_times), min(n_times, _COLUMNS))
    bands, fitter = np.array_split(np.arange(n_channels), min(n_channels, _BANDS)), delay_fitter(quality.frequencies)
    counts, drifts = np.zeros((len(Reason), len(columns), n_feeds, n), int), np.zeros((3, len(columns), n_feeds, n))
    chi2 = np.zeros((len(columns), n_feeds, len(bands)), np.float32)
    for (column, times), feed in ((one, feed) for one in enumerate(columns) for feed in range(n_feeds)):
        reason, middle = quality.reason[:, :, times, feed], len(times) // 2
        counts[:, column, feed] = [(reason == why).sum(axis=(1, 2)) for why in Reason]
        drifts[:, column, feed] = _drifts(solutions.gains[:, :, times[middle], feed], reason[..., middle] == 0, fitter)
        chi2[column, feed] = [quantile(quality.chi2[band][:, times, feed].ravel()) for band in bands]
    flagged = counts[1:].sum(axis=0) / counts.sum(axis=0)
    return Overview(
        np.array([quality.times[times].mean() for times in columns]),
        quality.antenna_numbers,
        quality.polarizations,
        np.array([quality.frequencies[band].mean() for band in bands]),
        counts.sum(axis=(1, 2, 3)),
        flagged.astype(np.float32),
        ((counts[1:].argmax(axis=0) + 1) * (flagged > 0)).astype(np.uint8),
        drifts[0].astype(np.float32),
        drifts[1].astype(np.float32),
        drifts[2].astype(np.float32),
        chi2,
    )
