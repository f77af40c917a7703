"""The lines that end a run, for one gain file or for a night of them."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from corrcal.array.units import ARCMINUTE
from corrcal.array.windows import known_median
from corrcal.flags.wording import counted, percentage
from corrcal.io.solutions.gains import geometry_notes
from corrcal.io.solutions.quality import dropped_counts, dropped_lines
from corrcal.records.calibration import Quality
from corrcal.records.reasons import Reason

_MOST_DROPPED = 12  # lines


class Medians(NamedTuple):
    """These are over the unflagged solves, and NaN if there are none."""

    chi2: float
    gain_error: float
    scale_error: float
    pointing_error: float
    free_amplitudes: float
    free_phases: float
    nonredundancy: float
    sky_correlation: float
    from_differences: float
    cross_phase_error: float
    feed_leakage: float
    feed_leakage_error: float


class Figures(NamedTuple):
    """What a summary tells of one gain file. It is small, so that a whole night's fit in memory."""

    counts: np.ndarray  # of the gains that have each `Reason`
    dropped: Counter[tuple[int, int, Reason]]  # solves, by antenna number, polarisation and reason
    n_tried: Counter[int]  # solves of each polarisation
    n_outliers: int
    medians: Medians
    reflections: np.ndarray  # (2, N_ant × N_feeds) delay and amplitude of each feed's strongest, or NaN
    record: dict[str, Any]
    cross_counts: np.ndarray  # of the channels and times whose cross-hands have each `Reason`
    n_signed: int  # those in which the sign of Stokes U is known


def figures_of(quality: Quality) -> Figures:
    """Return the figures that the summary gives of one gain file."""
    solved = quality.solved
    gain_error = np.hypot(quality.amplitude_error, quality.phase_error)[quality.reason == Reason.SOLVED]
    by_solve = (
        quality.overall_amplitude_error,
        quality.pointing_error,
        quality.n_degeneracies[..., 0],
        quality.n_degeneracies[..., 1],
        quality.nonredundancy,
        quality.sky_correlation,
        quality.noise_from_differences,
    )
    medians = (known_median(values[solved].astype(float)) for values in by_solve)
    cross_phase_error = quality.cross_phase_error[quality.cross_reason == Reason.SOLVED]
    of_cross_hands = map(known_median, (cross_phase_error, np.abs(quality.feed_leakage), quality.feed_leakage_error))
    strongest = [values[:, :1].ravel() for values in (quality.reflection_delay, quality.reflection_amplitude)]
    return Figures(
        np.bincount(quality.reason.ravel(), minlength=len(Reason)),
        *dropped_counts(quality),
        int(quality.n_outliers.sum()),
        Medians(known_median(quality.chi2[solved]), known_median(gain_error), *medians, *of_cross_hands),
        np.array(strongest),
        quality.run,
        np.bincount(quality.cross_reason.ravel(), minlength=len(Reason)),
        int(quality.sign_is_known.sum()),
    )


def combined(files: list[Figures]) -> Figures:
    """Return the figures of a night: sums of the counts, medians of the medians, and the middle file's reflections."""
    medians = np.array([figures.medians for figures in files])
    return Figures(
        np.sum([figures.counts for figures in files], axis=0),
        sum((figures.dropped for figures in files), Counter()),
        sum((figures.n_tried for figures in files), Counter()),
        sum(figures.n_outliers for figures in files),
        Medians(*map(known_median, medians.T)),
        files[len(files) // 2].reflections,
        files[-1].record,
        np.sum([figures.cross_counts for figures in files], axis=0),
        sum(figures.n_signed for figures in files),
    )


def _about_reflections(delays: np.ndarray, amplitudes: np.ndarray) -> list[str]:
    has_reflection = np.isfinite(delays)
    if not has_reflection.any():
        return []
    nanoseconds = 1e9 * np.abs(delays[has_reflection])
    return [
        f"Reflections in {has_reflection.sum()} of {has_reflection.size} feeds: the strongest of each is at "
        f"{nanoseconds.min():.0f} to {nanoseconds.max():.0f} ns, "
        f"with a median amplitude of {np.median(amplitudes[has_reflection]):.2g}"
    ]


def _flagged_shares(counts: np.ndarray) -> str:
    shares = counts / counts.sum()
    reasons = [reason for reason in Reason if reason != Reason.SOLVED and counts[reason]]
    reasons.sort(key=lambda reason: -counts[reason])
    return ", ".join(f"{percentage(shares[reason])} {reason.label}" for reason in reasons) or "none"


def _about_cross_hands(figures: Figures) -> list[str]:
    if not figures.cross_counts.any():
        return []
    medians = figures.medians
    n_solved = figures.cross_counts[Reason.SOLVED]
    lines = [f"Flagged cross-hands: {_flagged_shares(figures.cross_counts)}"]
    if not n_solved:
        return lines
    lines.append(f"Median error of the phase between the feeds: {medians.cross_phase_error:.2g} rad")
    if figures.n_signed == n_solved:
        lines.append("The sign of Stokes U is known, from the beam or the model")
    else:
        where = f" in {1 - figures.n_signed / n_solved:.0%} of the solves" if figures.n_signed else ""
        lines.append(
            f"The sign of Stokes U is unknown{where}: an E-field beam with a catalogue, or --model, can fix it"
        )
    if np.isfinite(medians.feed_leakage):
        lines.append(
            f"Median leakage of a feed: {medians.feed_leakage:.2%}, with an error of {medians.feed_leakage_error:.2%}"
        )
    return lines


def lines_of(figures: Figures) -> list[str]:
    """Say what was flagged and why, and how well the model fits."""
    medians = figures.medians
    dropped = dropped_lines(figures.dropped, figures.n_tried)
    noise = figures.record.get("noise", "differences" if medians.from_differences > 0.5 else "autocorrelations")
    scale = f"{medians.scale_error:.1%}" if np.isfinite(medians.scale_error) else "free"
    pointing = f"{medians.pointing_error / ARCMINUTE:.1f} arcmin" if np.isfinite(medians.pointing_error) else "free"
    lines = [
        f"Flagged gains: {_flagged_shares(figures.counts)}",
        *(f"Dropped {line}" for line in dropped[:_MOST_DROPPED]),
    ]
    if len(dropped) > _MOST_DROPPED:
        lines.append(f"Dropped {counted(len(dropped) - _MOST_DROPPED, 'more feed')}, which the gains' history lists")
    lines += [
        f"Median χ²/DoF: {medians.chi2:.2f}, with noise from {noise}; "
        f"{counted(figures.n_outliers, 'outlying sample')} left out",
        f"Median errors: gains {medians.gain_error:.2%}, overall amplitude {scale}, pointing {pointing}",
        f"Redundancy leaves {medians.free_amplitudes:.0f} amplitude and {medians.free_phases:.0f} phase directions to "
        f"the sky model; phase reference: antenna {figures.record['reference_antenna']}",
        *geometry_notes(figures.record),
    ]
    if medians.nonredundancy > 0:
        lines.append(f"Median nonredundancy: {medians.nonredundancy:.1%} of the signal, which the errors include")
    if np.isfinite(medians.sky_correlation):
        lines.append(f"Median correlation with the known sky: {medians.sky_correlation:.2f}")
    return lines + _about_reflections(*figures.reflections) + _about_cross_hands(figures)


def summary(quality: Quality, seconds: float) -> list[str]:
    """Return the lines of the summary of one gain file, whose run took this many seconds."""
    solved = quality.solved
    n_antennas, n_channels, n_times, n_feeds = quality.reason.shape
    n_good = (quality.reason == Reason.SOLVED).any(axis=(1, 2, 3)).sum()
    grid = f"{counted(n_times, 'time')} x {counted(n_channels, 'channel')} x {counted(n_feeds, 'feed')}"
    return [
        f"Solved {solved.sum()} of {solved.size} ({grid}), for {n_good} of {n_antennas} antennas, in {seconds:.1f} s",
        *lines_of(figures_of(quality)),
    ]
