"""Where gains are not smooth: what the joint solve leaves out or flags, and what it says."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from corrcal.array.windows import quantile, windows
from corrcal.flags.statistics import REACH, chi2_limit, the_worst
from corrcal.flags.wording import OFTEN, band_of, listed, named_antennas, percentage, times_of
from corrcal.records.calibration import JointStatus, Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.records.reasons import Reason, Remark

FEWEST_CHANNELS = 8  # under this a band has no delays beyond its bandpass, and is only averaged in time
_NARROW = 10e6  # hertz: such a band cannot tell echoes within 100 ns from the sky
_ROWS_DOF = 5  # the rows of a band share most of their errors, so the mean of their χ² has only so many
_CHANGED = 60.0  # times the errors' power at any one delay is a change of the gain
LEAST_STEP = 0.005  # of a gain: a smaller step is kept, but is not worth a warning


def stands_out(chi2: np.ndarray, real: bool = False, is_rough: bool = False) -> np.ndarray:
    """Return the channels that do not continue their neighbours. NaN marks a flag in `chi2`.

    Each χ² is a mean over rows, or is of a single number if `real`. A band's ends are extrapolated, and there one row
    can outweigh the rest.
    A model that `is_rough` may fail over a stretch of the band, so a channel must then stand out within that stretch.
    """
    usual = np.fmax(quantile(chi2), 1)[..., None]
    if is_rough:
        usual = np.fmax(usual, quantile(windows(chi2, REACH, axis=chi2.ndim - 1)))
    n_so_far = np.cumsum(~np.isnan(chi2), axis=-1)
    is_an_end = (n_so_far == 1) | (n_so_far == n_so_far[..., -1:])
    return np.asarray(chi2 > chi2_limit(np.where(real | is_an_end, 1, _ROWS_DOF)) * usual)


def outliers(chi2: np.ndarray, real: bool = False, is_rough: bool = False) -> np.ndarray:
    """Return the worst of the channels that stand out.

    A wild channel raises its neighbours' χ² too, so the caller leaves these out, fits again and asks again.
    """
    known = np.nan_to_num(chi2)
    highest_nearby = maximum_filter1d(known, 3)
    return the_worst((known >= highest_nearby) & stands_out(chi2, real, is_rough), known)


def changed_times(peak: np.ndarray, from_the_mean: np.ndarray) -> np.ndarray:
    """Return which times to leave out of each antenna's steady gain. The arguments are (N_times, N_ant).

    `peak` is the highest power of a time's departure from the fit, over the errors'. An odd time pulls the fit, and so
    makes others look odd. So the times that go are those whose χ² `from_the_mean` is the highest.
    """
    worst = peak.max(axis=0, initial=0)
    misfits = the_worst(worst > _CHANGED, np.sqrt(np.sqrt(worst)))
    middle = quantile(np.where(peak > 0, from_the_mean, np.nan).T)
    return np.asarray(misfits & the_worst(from_the_mean > middle, from_the_mean, axis=0))


def contradicts_the_model(ratios: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return which antennas' gains at one time are not those of the model.

    `ratios` is the (N_ant, N_delays) power of their departures over that of their errors, and `usual` is its mean.
    Power that all the antennas have is taken for error, unless it is itself about enough to be a change.
    """
    return np.asarray((ratios / np.clip(usual, 1, _CHANGED / 2)).max(axis=1) > _CHANGED)


def about_a_band(frequencies: np.ndarray, width: float) -> Iterator[Finding]:
    """Yield a warning if a band is too narrow for the joint solve. Its (N_freq,) frequencies and width are in Hz."""
    name = f"the band at {frequencies.mean() / 1e6:.1f} MHz"
    if len(frequencies) < FEWEST_CHANNELS:
        yield Finding(
            "band_too_few_channels",
            Severity.NOTE,
            f"{name} has under {FEWEST_CHANNELS} channels, which is too narrow for --smooth. It is smoothed in time "
            "alone. For a power spectrum, use a wider band",
        )
    elif width < _NARROW:
        yield Finding(
            "band_narrow",
            Severity.NOTE,
            f"{name} is only {width / 1e6:.2g} MHz wide, too narrow for --smooth to tell echoes within "
            f"{1e9 / width:.0f} ns from the sky. Smoothing still lowers the noise. "
            "For a power spectrum, use a wider band",
        )


def about_the_gains(solutions: Solutions) -> Iterator[Finding]:
    """Tell where the joint solve fell short, and of the antennas whose gains are not smooth and steady."""
    quality = solutions.quality
    numbers = quality.antenna_numbers

    def where(marks: np.ndarray) -> str:
        return f"{band_of(quality, marks)}, {times_of(quality, marks)}"

    unconverged = (quality.joint_status == JointStatus.UNCONVERGED) & quality.solved
    if unconverged.any():
        yield Finding(
            "joint_unconverged",
            Severity.WRONG,
            f"the joint solve did not converge {where(unconverged)}. Its last gains are kept, and may leak more "
            "foreground power than usual. Look for interference there, and flag it",
        )
    unsmoothed = (quality.joint_status == JointStatus.NOT_SMOOTHED) & quality.solved
    if unsmoothed.any():
        yield Finding(
            "not_smoothed",
            Severity.WRONG,
            f"too few channels or antennas were solved to smooth the gains {where(unsmoothed)}. They are per-channel "
            "gains that were only averaged in time. Do not use them for a power spectrum",
        )
    contradicted = quality.autos_set_aside.any(axis=1)
    if contradicted.any():
        yield Finding(
            "false_ripple",
            Severity.NOTE,
            f"the autocorrelations of {named_antennas(numbers[contradicted])} have a ripple that the "
            "cross-correlations contradict. It is left out of the gains, so you need do nothing",
        )
    stepped = solutions.has_remark(Remark.STEP_IN_FREQUENCY)
    if stepped.any():
        megahertz = np.unique(np.round(quality.frequencies[stepped.any(axis=(0, 2, 3))] / 1e6, 1))
        yield Finding(
            "step_in_frequency",
            Severity.NOTE,
            f"the gains of {named_antennas(numbers[stepped.any(axis=(1, 2, 3))])} have a step at {listed(megahertz)} "
            "MHz. The step is kept in the smooth gains. If it is interference, flag those channels",
        )
    jumped = solutions.has_remark(Remark.JUMP_IN_TIME)
    if jumped.any():
        yield Finding(
            "jump_in_time",
            Severity.NOTE,
            f"the gains of {named_antennas(numbers[jumped.any(axis=(1, 2, 3))])} jump "
            f"{times_of(quality, jumped.max(axis=0))}. The jump is kept in the gains. If it is a fast drift, shorten "
            "--time-scale",
        )
    rough = (quality.reason == Reason.NOT_SMOOTH) & ~solutions.has_remark(Remark.CHANGE_IN_INTERVAL)
    share = rough.mean(axis=(1, 2, 3))
    often = share > OFTEN
    if often.any():
        yield Finding(
            "not_smooth",
            Severity.MISSING,
            f"{percentage(rough.mean())} of the gains fit no smooth and steady gain, and are flagged. They are mainly "
            f"those of {named_antennas(numbers[often])}, {where(rough[often].any(axis=0))}. If they change with time, "
            "shorten --time-scale",
        )
