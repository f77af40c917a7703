"""What the joint solve has to tell the user."""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from corrcal.flags.smoothness import FEWEST_CHANNELS
from corrcal.flags.wording import OFTEN, band_of, listed, named_antennas, percentage, times_of
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.records.reasons import Reason, Remark

_NARROW = 10e6  # hertz: such a band cannot tell echoes within 100 ns from the sky


class JointStatus(IntEnum):
    """How the joint solve of a channel and time ended. The numbers are part of the file format."""

    NOT_RUN = 0
    CONVERGED = 1
    UNCONVERGED = 2
    NOT_SMOOTHED = 3  # too few channels or antennas, so the per-channel gains were only averaged in time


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


def about_the_gains(solutions: Solutions, joint_status: np.ndarray, autos_set_aside: np.ndarray) -> Iterator[Finding]:
    """Tell where the joint solve fell short, and of the antennas whose gains are not smooth and steady."""
    quality = solutions.quality
    numbers = quality.antenna_numbers

    def where(marks: np.ndarray) -> str:
        return f"{band_of(quality, marks)}, {times_of(quality, marks)}"

    unconverged = (joint_status == JointStatus.UNCONVERGED) & quality.solved
    if unconverged.any():
        yield Finding(
            "joint_unconverged",
            Severity.WRONG,
            f"the joint solve did not converge {where(unconverged)}. Its last gains are kept, and may leak more "
            "foreground power than usual. Look for interference there, and flag it",
        )
    unsmoothed = (joint_status == JointStatus.NOT_SMOOTHED) & quality.solved
    if unsmoothed.any():
        yield Finding(
            "not_smoothed",
            Severity.WRONG,
            f"too few channels or antennas were solved to smooth the gains {where(unsmoothed)}. They are per-channel "
            "gains that were only averaged in time. Do not use them for a power spectrum",
        )
    contradicted = autos_set_aside.any(axis=1)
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
