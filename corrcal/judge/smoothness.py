"""Where gains are not smooth: what the joint solve leaves out or flags, and what it says."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from corrcal.judge.wording import band_of, listed, named_antennas, percentage, times_of
from corrcal.model.quality import JointStatus, Reason, Remark, Solutions
from corrcal.model.windows import quantile

FEWEST_CHANNELS = 8  # under this a band has no delays beyond its bandpass, and is only averaged in time
_NARROW = 10e6  # hertz: such a band cannot tell echoes within 100 ns from the sky
_WILD_SAMPLE = 40.0  # times a baseline's median power about its group, which noise exceeds once in 1e12
_STANDS_OUT = 8.0  # times the median channel's χ², where that is a mean over many rows
_STANDS_OUT_ALONE = 25.0  # the same for a single real number, which is then five standard errors or more
OF_THE_WORST = 0.25
_CHANGED = 60.0  # times the errors' power at any one delay is a change of the gain
_MOST_USUAL = 30.0  # times that power may be error, if all the antennas have it
LEAST_STEP = 0.005  # of a gain: a smaller step is kept, but is not worth a warning
_WORTH_A_LINE = 0.01  # share of the gains


def wild_samples(residuals: np.ndarray) -> np.ndarray:
    """Return marks on the wildest of the (N_bl, N_freq) departures from the groups, which are zero where flagged."""
    power = np.abs(residuals) ** 2
    usual = np.nan_to_num(quantile(np.where(power > 0, power, np.nan), 0.7), nan=np.inf)
    return np.asarray(power > _WILD_SAMPLE * usual[:, None])


def outliers(chi2: np.ndarray, real: bool = False) -> np.ndarray:
    """Return the worst channels of those that do not continue their neighbours. NaN marks a flag in `chi2`.

    A wild channel raises its neighbours' χ² too, so the caller leaves these out, fits again and asks again.
    With `real`, each χ² is of a single real number.
    """
    usual = np.fmax(quantile(chi2), 1)[..., None]
    chi2 = np.nan_to_num(chi2)
    highest_nearby = maximum_filter1d(chi2, 3)
    is_peak = chi2 >= highest_nearby
    limit = np.maximum(
        (_STANDS_OUT_ALONE if real else _STANDS_OUT) * usual, OF_THE_WORST * chi2.max(axis=-1, keepdims=True)
    )
    return np.asarray(is_peak & (chi2 > limit))


def changed_times(peak: np.ndarray, from_the_mean: np.ndarray) -> np.ndarray:
    """Return which times to leave out of each antenna's steady gain. The arguments are (N_times, N_ant).

    `peak` is the highest power of a time's departure from the fit, over the errors'. An odd time pulls the fit, and so
    makes others look odd. So the times that go are those whose χ² `from_the_mean` is the highest.
    """
    worst = peak.max(axis=0, initial=0)
    misfits = worst > max(_CHANGED, OF_THE_WORST**2 * worst.max(initial=0))
    middle = quantile(np.where(peak > 0, from_the_mean, np.nan).T)
    return np.asarray(misfits & (from_the_mean > np.fmax(middle, from_the_mean.max(axis=0, initial=0) / 2)))


def contradicts_the_model(ratios: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return which antennas' gains at one time are not those of the model.

    `ratios` is the (N_ant, N_delays) power of their departures over that of their errors, and `usual` is its mean.
    """
    return np.asarray((ratios / np.clip(usual, 1, _MOST_USUAL)).max(axis=1) > _CHANGED)


def about_a_band(frequencies: np.ndarray, width: float) -> Iterator[str]:
    """Yield a warning if a band is too narrow for the joint solve. Its (N_freq,) frequencies and width are in Hz."""
    name = f"the band at {frequencies.mean() / 1e6:.1f} MHz"
    if len(frequencies) < FEWEST_CHANNELS:
        yield (
            f"{name} has under {FEWEST_CHANNELS} channels, which is too narrow for --smooth. It is smoothed in time "
            "alone. For a power spectrum, use a wider band"
        )
    elif width < _NARROW:
        yield (
            f"{name} is only {width / 1e6:.2g} MHz wide, too narrow for --smooth to tell echoes within "
            f"{1e9 / width:.0f} ns from the sky. Smoothing still lowers the noise. "
            "For a power spectrum, use a wider band"
        )


def about_the_gains(solutions: Solutions) -> Iterator[str]:
    """Tell where the joint solve fell short, and of the antennas whose gains are not smooth and steady."""
    quality = solutions.quality
    numbers = quality.antenna_numbers

    def where(marks: np.ndarray) -> str:
        return f"{band_of(quality, marks)}, {times_of(quality, marks)}"

    unconverged = (quality.joint_status == JointStatus.UNCONVERGED) & quality.solved
    if unconverged.any():
        yield (
            f"the joint solve did not converge {where(unconverged)}. Its last gains are kept, and may leak more "
            "foreground power than usual. Look for interference there, and flag it"
        )
    unsmoothed = (quality.joint_status == JointStatus.NOT_SMOOTHED) & quality.solved
    if unsmoothed.any():
        yield (
            f"too few channels or antennas were solved to smooth the gains {where(unsmoothed)}. They are per-channel "
            "gains that were only averaged in time. Do not use them for a power spectrum"
        )
    contradicted = quality.autos_set_aside.any(axis=1)
    if contradicted.any():
        yield (
            f"the autocorrelations of {named_antennas(numbers[contradicted])} have a ripple that the "
            "cross-correlations contradict. It is left out of the gains, so you need do nothing"
        )
    stepped = solutions.has_remark(Remark.STEP_IN_FREQUENCY)
    if stepped.any():
        megahertz = np.unique(np.round(quality.frequencies[stepped.any(axis=(0, 2, 3))] / 1e6, 1))
        yield (
            f"the gains of {named_antennas(numbers[stepped.any(axis=(1, 2, 3))])} have a step at {listed(megahertz)} "
            "MHz. The step is kept in the smooth gains. If it is interference, flag those channels"
        )
    jumped = solutions.has_remark(Remark.JUMP_IN_TIME)
    if jumped.any():
        yield (
            f"the gains of {named_antennas(numbers[jumped.any(axis=(1, 2, 3))])} jump "
            f"{times_of(quality, jumped.max(axis=0))}. The jump is kept in the gains. If it is a fast drift, shorten "
            "--time-scale"
        )
    rough = (quality.reason == Reason.NOT_SMOOTH) & ~solutions.has_remark(Remark.CHANGE_IN_INTERVAL)
    share = rough.mean(axis=(1, 2, 3))
    often = share > _WORTH_A_LINE
    if often.any():
        yield (
            f"{percentage(rough.mean())} of the gains fit no smooth and steady gain, and are flagged. They are mainly "
            f"those of {named_antennas(numbers[often])}, {where(rough[often].any(axis=0))}. If they change with time, "
            "shorten --time-scale"
        )
