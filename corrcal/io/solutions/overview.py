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
    spectra: np.ndarray  # (N_feeds, N_ant, N_bands) the mean gains of all the times, without their delays
    by_band: np.ndarray  # (N_feeds, N_bands, N_reasons) counts of the gains
    excluded: np.ndarray  # (N_columns, N_feeds, N_ant) share of the gains that the user left out
    # (2, N_columns, N_feeds, N_ant) the least and the most by which any one time differs from `amplitude` and `phase`
    amplitude_range: np.ndarray
    phase_range: np.ndarray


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


def _against_the_fullest(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compare every time of (N_ant, N_freq, N_times) gains, which are zero where flagged.

    Return each antenna's gains at the time that has most of them, and the (N_ant, N_times) ratio of the others to it.
    """
    counts = np.count_nonzero(gains, axis=1)
    from_the_middle = np.abs(np.arange(gains.shape[2]) - gains.shape[2] // 2) / gains.shape[2]
    fullest = gains[np.arange(len(gains)), :, (counts - from_the_middle).argmax(axis=1)]
    ratios = gains / np.where(fullest == 0, np.inf, fullest)[..., None]
    n_shared = np.count_nonzero(ratios, axis=1)
    return fullest, unit(ratios.sum(axis=1)) * (np.abs(ratios).sum(axis=1) / np.where(n_shared > 0, n_shared, np.nan))


def _mean_in_time(gains: np.ndarray) -> np.ndarray:
    """Return the (N_ant, N_freq) mean of such gains, with each time at the fullest one's level and phase."""
    ratios = np.nan_to_num(_against_the_fullest(gains)[1])[:, None]
    aligned = gains * ratios.conj() / np.where(ratios == 0, 1, np.abs(ratios) ** 2)
    sizes = np.abs(aligned).sum(axis=2) / np.maximum(np.count_nonzero(aligned, axis=2), 1)
    return np.asarray(sizes * unit(aligned.sum(axis=2)))  # phases that wander must not lower the amplitude


@np.errstate(divide="ignore", invalid="ignore")  # NaN marks what has no gains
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
    ranges = np.zeros((2, 2, *shape), np.float32)
    by_band = np.zeros((n_feeds, len(bands), len(Reason)), int)
    for feed in range(n_feeds):
        reason = quality.reason[..., feed]
        gains = np.where(reason == Reason.SOLVED, solutions.gains[..., feed], 0)
        by_band[feed] = [np.bincount(reason[:, band].ravel(), minlength=len(Reason)) for band in bands]
        for column, times in enumerate(columns):
            fullest, ratios = _against_the_fullest(gains[:, :, times])
            changes = np.array([np.log(np.abs(ratios)), np.angle(ratios)])
            ranges[:, :, column, feed] = np.stack([np.fmin.reduce(changes, axis=2), np.fmax.reduce(changes, axis=2)], 1)
            counts[:, column, feed] = [(reason[:, :, times] == why).sum(axis=(1, 2)) for why in Reason]
            drifts[:, column, feed] = _drifts(fullest, fullest != 0, fitter)
            antenna_chi2[column, feed] = quantile(quality.antenna_chi2[:, :, times, feed].reshape(n_antennas, -1))
            chi2[column, feed] = [quantile(quality.chi2[band][:, times, feed].ravel()) for band in bands]
        spectra[feed] = _spectra(_mean_in_time(gains), quantile(drifts[2, :, feed].T), fitter.offsets, bands)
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
        by_band=by_band,
        excluded=(counts[Reason.EXCLUDED] / total).astype(np.float32),
        amplitude_range=ranges[0],
        phase_range=ranges[1],
    )
