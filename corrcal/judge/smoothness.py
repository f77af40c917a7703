"""Where gains are not smooth: what the joint solve leaves out or flags, and what it says."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from corrcal.model.quality import JointStatus, Quality, Reason, Remark, Solutions
from corrcal.model.windows import quantile

FEWEST_CHANNELS = 8  # under this a band has no delays beyond its bandpass, and is only averaged in time
_NARROW = 10e6  # hertz: such a band cannot tell echoes within 100 ns from the sky
_WILD_SAMPLE = 40.0  # times a baseline's median power about its group, which noise exceeds once in 1e12
_STANDS_OUT = 8.0  # times the median channel's χ², where that is a mean over many rows
_STANDS_OUT_ALONE = 25.0  # the same for a single real number, which is then five standard errors or more
OF_THE_WORST = 0.25
_MOST_NAMED = 12
_CHANGED = 60.0  # times the errors' power at any one delay is a change of the gain
_MOST_USUAL = 30.0  # times that power may be error, if all the antennas have it
LEAST_STEP = 0.005  # of a gain: a smaller step is kept, but is not worth a warning
_WORTH_A_LINE = 0.01  # share of the gains


def wild_samples(residuals: np.ndarray) -> np.ndarray:
    """Among (N_bl, N_freq) departures from the groups, which are zero where flagged."""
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
    name = f"the band at {frequencies.mean() / 1e6:.1f} MHz"
    if len(frequencies) < FEWEST_CHANNELS:
        yield f"{name} is too narrow for --smooth, with under {FEWEST_CHANNELS} channels: it is smoothed in time alone"
    elif width < _NARROW:
        yield (
            f"{name} is only {width / 1e6:.2g} MHz wide, too narrow for --smooth to tell echoes within "
            f"{1e9 / width:.0f} ns from the sky: it lowers the noise, but a power spectrum needs a wider band"
        )


def _names(numbers: np.ndarray) -> str:
    more = f" and {len(numbers) - _MOST_NAMED} more" * (len(numbers) > _MOST_NAMED)
    return f"antenna{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_NAMED]))}{more}"


def _where(quality: Quality, marks: np.ndarray) -> tuple[str, str]:
    """Return in words the frequencies and the times of some (N_freq, N_times, N_feeds) marked solves."""
    megahertz = quality.frequencies[marks.any(axis=(1, 2))] / 1e6
    dates = quality.times[marks.any(axis=(0, 2))]
    band = (
        f"from {megahertz.min():.1f} to {megahertz.max():.1f} MHz"
        if len(megahertz) > 1
        else f"at {megahertz[0]:.1f} MHz"
    )
    return band, f"from JD {dates.min():.5f} to {dates.max():.5f}" if len(dates) > 1 else f"at JD {dates[0]:.5f}"


def about_the_gains(solutions: Solutions) -> Iterator[str]:
    """Tell where the joint solve fell short, and of the antennas whose gains are not smooth and steady."""
    quality = solutions.quality
    numbers = quality.antenna_numbers
    unconverged = (quality.joint_status == JointStatus.UNCONVERGED) & quality.solved
    if unconverged.any():
        yield (
            "the joint solve did not converge {} and {}. Its last gains are kept, and may leak more than usual: "
            "look for interference there, and flag it".format(*_where(quality, unconverged))
        )
    unsmoothed = (quality.joint_status == JointStatus.NOT_SMOOTHED) & quality.solved
    if unsmoothed.any():
        yield (
            "the gains {} and {} are per-channel ones that were only averaged in time, since too few channels or "
            "antennas were solved there: do not use them for a power spectrum".format(*_where(quality, unsmoothed))
        )
    contradicted = quality.autos_set_aside.any(axis=1)
    if contradicted.any():
        yield (
            f"the autocorrelations of {_names(numbers[contradicted])} have a ripple that the cross-correlations "
            "contradict. It is not used, and the gains follow the cross-correlations"
        )
    stepped = solutions.has_remark(Remark.STEP_IN_FREQUENCY)
    if stepped.any():
        megahertz = np.unique(np.round(quality.frequencies[stepped.any(axis=(0, 2, 3))] / 1e6, 1))
        yield (
            f"the gains of {_names(numbers[stepped.any(axis=(1, 2, 3))])} have a step at "
            f"{', '.join(map(str, megahertz[:_MOST_NAMED]))} MHz. It is kept in the smooth gains: "
            "if it is interference, flag those channels"
        )
    jumped = solutions.has_remark(Remark.JUMP_IN_TIME)
    if jumped.any():
        _, times = _where(quality, jumped.max(axis=0))
        yield (
            f"the gains of {_names(numbers[jumped.any(axis=(1, 2, 3))])} jump {times}. "
            "The change is kept in the gains: if it is a fast drift, shorten --time-scale"
        )
    rough = (quality.reason == Reason.NOT_SMOOTH) & ~solutions.has_remark(Remark.CHANGE_IN_INTERVAL)
    share = rough.mean(axis=(1, 2, 3))
    often = share > _WORTH_A_LINE
    if often.any():
        band, times = _where(quality, rough[often].any(axis=0))
        yield (
            f"{rough.mean():.1%} of the gains, most of {_names(numbers[often])}, {band} and {times}, fit no smooth and "
            "steady gain. They are flagged: if they change with time, shorten --time-scale"
        )
