"""A gain file in a few numbers, from which a whole night is drawn."""

from typing import NamedTuple

import numpy as np

from corrcal.array.delays import DelayFitter, delay_fitter, ramps, unit
from corrcal.array.windows import quantile
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import GIVEN_FLAGS, Reason

_MOST_COLUMNS = 8
MOST_BANDS = 96


class Overview(NamedTuple):
    """Each column stands for a few times. NaN marks what has no gains."""

    times: np.ndarray  # (N_columns,) Julian dates
    antennas: np.ndarray  # numbers
    polarizations: np.ndarray
    frequencies: np.ndarray  # (N_bands,)
    counts: np.ndarray  # of the gains that have each `Reason`
    flagged: np.ndarray  # (N_columns, N_feeds, N_ant) share of the gains
    reason: np.ndarray  # the commonest of our own reasons
    amplitude: np.ndarray  # median ln|g|
    phase: np.ndarray  # in the middle of the band
    delay: np.ndarray  # seconds
    chi2: np.ndarray  # (N_columns, N_feeds, N_bands) medians
    came_flagged: np.ndarray  # (N_columns, N_feeds, N_ant) share of the gains that have one of the `GIVEN_FLAGS`
    antenna_chi2: np.ndarray  # medians
    spectra: np.ndarray  # (N_feeds, N_ant, N_bands) the gains of the middle column, without their delays


def _drifts(gains: np.ndarray, good: np.ndarray, fitter: DelayFitter) -> np.ndarray:
    """Return each antenna's (3, N_ant) log amplitude, phase and delay, from one time's (N_ant, N_freq) gains."""
    drifts = np.full((3, len(gains)), np.nan)
    width = np.ptp(fitter.offsets)
    drifts[0] = quantile(np.where(good, np.log(np.abs(gains)), np.nan))
    for antenna in np.flatnonzero(good.any(axis=1)):
        phasors = unit(gains[antenna]) * good[antenna]
        ramp = ramps(fitter, phasors[None])[0]
        if not np.isnan(ramp[0]):
            # The search's own interpolation is too coarse to show a drift.
            residual = phasors * np.exp(-1j * ramp)
            slope = np.polyfit(
                fitter.offsets[good[antenna]], np.angle(residual * residual.sum().conj())[good[antenna]], 1
            )[0]
            drifts[2, antenna] = (ramp[fitter.offsets.argmax()] / width + slope) / (2 * np.pi)
        turns = np.nan_to_num(drifts[2, antenna]) * (fitter.offsets - width / 2)
        drifts[1, antenna] = np.angle(phasors @ np.exp(-2j * np.pi * turns))
    return drifts


def _spectra(gains: np.ndarray, delays: np.ndarray, offsets: np.ndarray, bands: list[np.ndarray]) -> np.ndarray:
    """Return the (N_ant, N_bands) means of (N_ant, N_freq) gains, which are zero where flagged."""
    level = gains * np.exp(-2j * np.pi * np.outer(np.nan_to_num(delays), offsets - offsets.mean()))
    starts = [band[0] for band in bands]
    sizes, totals, counts = (
        np.add.reduceat(values, starts, axis=1) for values in (np.abs(level), level, 1.0 * (gains != 0))
    )
    return np.asarray(unit(totals) * (sizes / np.where(counts > 0, counts, np.nan)))


def overview(solutions: Solutions) -> Overview:
    """Summarise a file's solutions in at most 8 columns of time and 96 bands of frequency."""
    quality = solutions.quality
    n_antennas, n_channels, n_times, n_feeds = solutions.gains.shape
    columns = np.array_split(np.arange(n_times), min(n_times, _MOST_COLUMNS))
    bands = np.array_split(np.arange(n_channels), min(n_channels, MOST_BANDS))
    fitter = delay_fitter(quality.frequencies)
    shape = len(columns), n_feeds, n_antennas
    counts = np.zeros((len(Reason), *shape), int)
    drifts = np.zeros((3, *shape), np.float32)
    antenna_chi2 = np.zeros(shape, np.float32)
    chi2 = np.zeros((len(columns), n_feeds, len(bands)), np.float32)
    spectra = np.zeros((n_feeds, n_antennas, len(bands)), np.complex64)
    for column, feed in np.ndindex(shape[:2]):
        times = columns[column]
        middle = times[len(times) // 2]
        gains = solutions.gains[:, :, middle, feed]
        good = quality.reason[:, :, middle, feed] == Reason.SOLVED
        counts[:, column, feed] = [(quality.reason[:, :, times, feed] == why).sum(axis=(1, 2)) for why in Reason]
        drifts[:, column, feed] = _drifts(gains, good, fitter)
        antenna_chi2[column, feed] = quantile(quality.antenna_chi2[:, :, times, feed].reshape(n_antennas, -1))
        chi2[column, feed] = [quantile(quality.chi2[band][:, times, feed].ravel()) for band in bands]
        if column == len(columns) // 2:
            spectra[feed] = _spectra(np.where(good, gains, 0), drifts[2, column, feed], fitter.offsets, bands)
    total = counts.sum(axis=0)
    given = counts[list(GIVEN_FLAGS)].sum(axis=0)
    ours = counts * ~np.isin(list(Reason), [Reason.SOLVED, *GIVEN_FLAGS])[:, None, None, None]
    return Overview(
        times=np.array([quality.times[times].mean() for times in columns]),
        antennas=quality.antenna_numbers,
        polarizations=quality.polarizations,
        frequencies=np.array([quality.frequencies[band].mean() for band in bands]),
        counts=counts.sum(axis=(1, 2, 3)),
        flagged=(counts[1:].sum(axis=0) / total).astype(np.float32),
        reason=ours.argmax(axis=0).astype(np.uint8),
        amplitude=drifts[0],
        phase=drifts[1],
        delay=drifts[2],
        chi2=chi2,
        came_flagged=(given / total).astype(np.float32),
        antenna_chi2=antenna_chi2,
        spectra=spectra,
    )
