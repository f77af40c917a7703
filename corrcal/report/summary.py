"""The lines that end a run."""

import numpy as np

from corrcal.io.gains import geometry_notes
from corrcal.io.quality import dropped_antennas
from corrcal.model.quality import Quality, Reason, known_median
from corrcal.model.units import ARCMINUTE


def summary(quality: Quality, seconds: float) -> list[str]:
    """What was solved, what was flagged and why, and how well the model fits."""
    solved, (n_antennas, n_channels, n_times, n_feeds) = quality.solved, quality.reason.shape
    counts = np.bincount(quality.reason.ravel(), minlength=len(Reason)) / quality.reason.size
    flagged = ", ".join(f"{counts[reason]:.1%} {reason.label}" for reason in Reason if reason and counts[reason])
    good = quality.reason == Reason.SOLVED
    noise = "differences" if quality.noise_from_differences[solved].mean() > 0.5 else "autocorrelations"
    pointing = known_median(quality.pointing_error[solved]) / ARCMINUTE
    scale = known_median(quality.overall_amplitude_error[solved])
    amplitude_free, phase_free = np.median(quality.n_degeneracies[solved], axis=0)
    lines = [
        f"Solved {solved.sum()} of {solved.size} ({n_times} times x {n_channels} channels x {n_feeds} feeds), "
        f"for {good.any(axis=(1, 2, 3)).sum()} of {n_antennas} antennas, in {seconds:.1f} s",
        f"Flagged gains: {flagged or 'none'}",
        *(f"Dropped {line}" for line in dropped_antennas(quality)[:12]),
        f"Median χ²/DoF: {known_median(quality.chi2[solved]):.2f}, with noise from {quality.run.get('noise', noise)}; "
        f"{quality.n_outliers.sum()} outlying samples left out",
        f"Median errors: gains {known_median(np.hypot(quality.amplitude_error, quality.phase_error)[good]):.2%}, "
        f"overall amplitude {f'{scale:.1%}' if np.isfinite(scale) else 'free'}, pointing "
        f"{f'{pointing:.1f} arcmin' if np.isfinite(pointing) else 'free'}",
        f"Redundancy leaves {amplitude_free:.0f} amplitude and {phase_free:.0f} phase directions to the sky model; "
        f"phase reference: antenna {quality.run['reference_antenna']}",
        *geometry_notes(quality.run),
    ]
    if (unequal := known_median(quality.nonredundancy[solved])) > 0:
        lines.append(f"Median nonredundancy: {unequal:.1%} of the signal, which the errors include")
    if np.isfinite(correlation := known_median(quality.sky_correlation[solved])):
        lines.append(f"Median correlation with the known sky: {correlation:.2f}")
    if quality.reflection_delay.size and (found := np.isfinite(quality.reflection_delay[:, 0])).any():
        delays, sizes = 1e9 * np.abs(quality.reflection_delay[:, 0][found]), quality.reflection_amplitude[:, 0][found]
        lines.append(
            f"Reflections in {found.sum()} of {found.size} feeds: the strongest of each is at {delays.min():.0f} to "
            f"{delays.max():.0f} ns, with a median amplitude of {np.median(sizes):.2g}"
        )
    return lines
