"""The lines that end a run, for one gain file or for a night of them."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from corrcal.array.units import ARCMINUTE
from corrcal.array.windows import known_median
from corrcal.flags.wording import counted, flagged_shares
from corrcal.io.quality import dropped_counts, dropped_lines
from corrcal.io.solutions.gains import geometry_notes
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason
from corrcal.terms import of_every_term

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


class Figures(NamedTuple):
    """What a summary tells of one gain file. It is small, so that a whole night's fit in memory."""

    counts: np.ndarray  # of the gains that have each `Reason`
    dropped: Counter[tuple[int, int, Reason]]  # solves, by antenna number, polarisation and reason
    n_tried: Counter[int]  # solves of each polarisation
    n_outliers: int
    medians: Medians
    record: dict[str, Any]
    of_terms: dict[Any, list[Any]]  # each term's own figures for each file, by the class of its solution
    advice: list[str]  # from the terms that were not fitted


def figures_of(solutions: Solutions) -> Figures:
    """Return the figures that the summary gives of one gain file."""
    quality = solutions.quality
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
    return Figures(
        np.bincount(quality.reason.ravel(), minlength=len(Reason)),
        *dropped_counts(quality),
        int(quality.n_outliers.sum()),
        Medians(known_median(quality.chi2[solved]), known_median(gain_error), *medians),
        solutions.record,
        {kind: [solution.figures(solutions)] for kind, solution in solutions.terms.items()},
        [
            line
            for kind in of_every_term("Solution")
            if kind not in solutions.terms
            for line in kind.if_absent(solutions)
        ],
    )


def combined(files: list[Figures]) -> Figures:
    """Return the figures of a night: sums of the counts, and medians of the medians."""
    medians = np.array([figures.medians for figures in files])
    of_terms: dict[Any, list[Any]] = defaultdict(list)
    for figures in files:
        for kind, of_file in figures.of_terms.items():
            of_terms[kind] += of_file
    return Figures(
        np.sum([figures.counts for figures in files], axis=0),
        sum((figures.dropped for figures in files), Counter()),
        sum((figures.n_tried for figures in files), Counter()),
        sum(figures.n_outliers for figures in files),
        Medians(*map(known_median, medians.T)),
        files[-1].record,
        of_terms,
        files[-1].advice,
    )


def lines_of(figures: Figures) -> list[str]:
    """Say what was flagged and why, and how well the model fits."""
    medians = figures.medians
    dropped = dropped_lines(figures.dropped, figures.n_tried, figures.record)
    noise = figures.record.get("noise", "differences" if medians.from_differences > 0.5 else "autocorrelations")
    scale = f"{medians.scale_error:.1%}" if np.isfinite(medians.scale_error) else "free"
    pointing = f"{medians.pointing_error / ARCMINUTE:.1f} arcmin" if np.isfinite(medians.pointing_error) else "free"
    lines = [
        f"Flagged gains: {flagged_shares(figures.counts)}",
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
    lines += [line for kind, of_files in figures.of_terms.items() for line in kind.summary(of_files)]
    return lines + figures.advice


def summary(solutions: Solutions, seconds: float) -> list[str]:
    """Return the lines of the summary of one gain file, whose run took this many seconds."""
    quality = solutions.quality
    solved = quality.solved
    n_antennas, n_channels, n_times, n_feeds = quality.reason.shape
    n_good = (quality.reason == Reason.SOLVED).any(axis=(1, 2, 3)).sum()
    grid = f"{counted(n_times, 'time')} x {counted(n_channels, 'channel')} x {counted(n_feeds, 'feed')}"
    return [
        f"Solved {solved.sum()} of {solved.size} ({grid}), for {n_good} of {n_antennas} antennas, in {seconds:.1f} s",
        *lines_of(figures_of(solutions)),
    ]
