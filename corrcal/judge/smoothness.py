"""Where gains are not smooth: what the joint solve leaves out or flags, and what it says."""

from collections.abc import Iterator

import numpy as np

from corrcal.model.quality import Reason, Remark, Solutions
from corrcal.model.windows import quantile

FEWEST_CHANNELS = 8  # under this a band has no delays beyond its bandpass, and is only averaged in time
_NARROW = 10e6  # hertz: such a band cannot tell echoes within 100 ns from the sky
_WILD_SAMPLE = 40.0  # times a baseline's median power about its group, which noise exceeds once in 1e12
_MISFIT = 0.05  # of the signal's power beyond the horizon, which no gain that is nearly right leaves
_STANDS_OUT = 20.0  # times the median channel's: coupling gives all channels some
_OF_THE_WORST = 0.25
_MOST_NAMED = 12
_CHANGED, _MOST_USUAL = 60.0, 30.0  # times the errors' power, and how much of that all antennas may share as error
_WORTH_A_LINE = 0.01  # share of the gains


def wild_samples(residuals: np.ndarray) -> np.ndarray:
    """Among (N_bl, N_freq) departures from the groups, which are zero where flagged."""
    power = np.abs(residuals) ** 2
    usual = np.nan_to_num(quantile(np.where(power > 0, power, np.nan), 0.7), nan=np.inf)
    return np.asarray(power > _WILD_SAMPLE * usual[:, None])


def misfits(misfit: np.ndarray) -> np.ndarray:
    """Channels whose calibrated sky does not continue their neighbours'. A wild one spoils those, so it goes first."""
    return np.asarray(misfit > max(_MISFIT, _STANDS_OUT * float(np.median(misfit)), _OF_THE_WORST * misfit.max()))


def change(power: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each antenna, how far one time's departure from the steady gain exceeds what errors allow: over 1 is real.

    The arguments are (N_ant, N_delays) spectra.
    """
    ratio = power / expected
    return np.asarray((ratio / np.clip(np.median(ratio, axis=0), 1, _MOST_USUAL)).max(axis=1) / _CHANGED)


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


def about_the_gains(solutions: Solutions) -> Iterator[str]:
    """Tell of the antennas whose gains the joint solve found not to be smooth and steady."""
    quality = solutions.quality
    numbers = quality.antenna_numbers
    stepped = solutions.has_remark(Remark.STEP_IN_FREQUENCY).any(axis=(1, 2, 3))
    jumped = solutions.has_remark(Remark.JUMP_IN_TIME).any(axis=(1, 2, 3))
    rough = (quality.reason == Reason.NOT_SMOOTH) & ~solutions.has_remark(Remark.CHANGE_IN_INTERVAL)
    share = rough.mean(axis=(1, 2, 3))
    if (aside := quality.autos_set_aside.any(axis=1)).any():
        yield (
            f"the autocorrelations of {_names(numbers[aside])} have structure that the cross-correlations contradict, "
            "and it was set aside"
        )
    if stepped.any():
        yield f"the gains of {_names(numbers[stepped])} have a step in frequency, which was followed"
    if jumped.any():
        yield f"the gains of {_names(numbers[jumped])} jump, or outrun --time-scale, and were followed in time"
    if (often := share > _WORTH_A_LINE).any():
        yield (
            f"{rough.mean():.1%} of the gains, most of {_names(numbers[often])}, fit no smooth and steady gain, and "
            "are flagged: if they change with time, shorten --time-scale"
        )
