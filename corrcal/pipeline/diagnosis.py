"""What a run's quality record says, in words."""

import numpy as np

from corrcal.io.observation import polarization_name
from corrcal.io.quality import Quality, Reason
from corrcal.model.excess import chance_correlation
from corrcal.model.units import ARCMINUTE, SPEED_OF_LIGHT
from corrcal.pipeline.plan import Plan
from corrcal.pipeline.workers import Failure

_WRONG_POSITIONS = (
    "baselines that should be redundant disagree: the antenna positions probably do not match the data "
    "(check the file's antenna numbers and positions)"
)
_CHANCE_MATCH = 3.3  # standard deviations that the best of many wrong slopes seldom reaches
_POOR_POINTING = 0.1  # of the array's resolution


def _solved(quality: Quality) -> np.ndarray:
    return (quality.reason == Reason.SOLVED).any(axis=0)


def _median(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(np.median(values)) if values.size else np.nan


def _count(quality: Quality, reason: Reason) -> int:
    """Solves in which some gain has this reason."""
    return int((quality.reason == reason).any(axis=0).sum())


def why_nothing_was_solved(quality: Quality, failures: dict[str, Failure]) -> str:
    if failures:
        first = next(iter(failures.values()))
        return f"nothing was solved: {len(failures)} chunks failed, the first with: {first.message}"
    causes = {
        Reason.BAD_FIT: _WRONG_POSITIONS,
        Reason.UNCONVERGED: "no solve converged: raise --max-evaluations",
        Reason.UNCONSTRAINED: "too few unflagged redundant baselines remain to fix the gains",
        Reason.WEAK_SIGNAL: "the data show too little signal above the noise, or the antenna positions are wrong",
    }
    commonest = max(causes, key=lambda reason: (quality.reason == reason).sum())
    cause = (
        causes[commonest]
        if _count(quality, commonest)
        else "every selected sample is flagged, zero or without a noise estimate"
    )
    return f"nothing was solved: {cause}"


def dropped_antennas(quality: Quality) -> list[str]:
    lines = []
    for reason in (Reason.DEAD, Reason.NON_REDUNDANT):
        share = (quality.reason == reason).sum(axis=(1, 2)) / np.maximum(_solved(quality).sum(axis=(0, 1)), 1)
        for antenna, feed in zip(*np.nonzero(share), strict=True):
            lines.append(
                f"antenna {quality.antenna_numbers[antenna]} {polarization_name(quality.polarizations[feed], None)}: "
                f"{reason.label} in {min(share[antenna, feed], 1):.0%} of solves"
            )
    return lines


def concerns(
    plan: Plan, quality: Quality, held: np.ndarray, match: np.ndarray, failures: dict[str, Failure]
) -> list[str]:
    """Warnings. `match` is how well the known sky fitted the data, and their conjugate."""
    solved, messages = _solved(quality), []
    n_tried = int((quality.n_evaluations > 0).sum())
    if failures:
        key, failure = next(iter(failures.items()))
        messages.append(
            f"{len(failures)} of {len(plan.chunks)} chunks failed and are flagged; {key}: {failure.message}"
        )
    if (n_bad := _count(quality, Reason.BAD_FIT)) > 0.5 * n_tried:
        messages.append(f"in {n_bad} of {n_tried} solves, {_WRONG_POSITIONS}")
    elif n_bad > 0.05 * n_tried:
        messages.append(
            f"{n_bad} of {n_tried} solves are far from redundant and are flagged: look for interference or faulty "
            "antennas"
        )
    if n_unconverged := _count(quality, Reason.UNCONVERGED):
        messages.append(f"{n_unconverged} of {n_tried} solves did not converge and are flagged")
    if not 0.3 < (chi2 := _median(quality.chi2[solved])) < 5 and not np.isnan(chi2):
        messages.append(
            f"the median chi-squared per degree of freedom is {chi2:.3g}: the noise estimate is off (see --noise)"
            + (", or the antennas or their positions are less alike than the file says" if chi2 > 1 else "")
        )

    if plan.initial_gains and (n_cold := int((solved & ~held).sum())):
        messages.append(f"{n_cold} solves started cold, since the initial gains lack them or contradict the sky model")

    correlation, free = _median(quality.sky_correlation[solved]), quality.n_free_directions[solved]
    doubtful = np.clip(1.5 * chance_correlation(len(plan.groups.sizes)), 0.3, 0.65)
    expected = 3 if np.isnan(correlation) else 1
    if np.isnan(correlation):
        source = "the initial gains" if held[solved].all() else "smoothness alone"
        messages.append(
            "with no sources in the model, the overall phase and the two phase slopes across the array (the pointing) "
            f"are free and follow {source}, and the amplitude rests on the assumed diffuse power"
        )
    elif match[1] > max(1.15 * match[0], _CHANCE_MATCH):
        messages.append(
            "the catalogue fits the conjugate of the data better than the data: they are probably conjugated "
            "(or the antenna positions mirrored), and the pointing is not to be trusted"
        )
    elif correlation < (0.65 if 0 < match[0] < 1.15 * match[1] else doubtful):
        messages.append(
            f"the calibrated data correlate with the sky model at only {correlation:.2f}, so the pointing and flux "
            "scale may be wrong: check the catalogue's coverage, the beam, the times and any initial gains"
        )
    split = quality.n_degeneracies[solved].sum(axis=1) > 4
    if n_extra := int((split & (free > expected)).sum()):
        messages.append(
            f"in {n_extra} solves the layout or the flags leave up to {free.max() - expected} more directions free"
        )
    resolution = SPEED_OF_LIGHT / np.median(plan.frequencies) / plan.groups.lengths.max()
    pointing = _median(quality.pointing_error[solved])
    if not np.isnan(correlation) and pointing > _POOR_POINTING * resolution:
        size = f"{pointing / ARCMINUTE:.1f} arcmin" if np.isfinite(pointing) else "unbounded"
        messages.append(
            f"this field leaves the pointing poorly constrained: its error is {size}, against a resolution of "
            f"{resolution / ARCMINUTE:.0f} arcmin. "
            + ("A deeper catalogue or a diffuse map may help" if plan.sky.flux_error else "--flux-error may help")
        )
    return messages


def summary(quality: Quality, seconds: float) -> list[str]:
    """What was solved, what was flagged and why, and how well the model fits."""
    solved, (n_antennas, n_channels, n_times, n_feeds) = _solved(quality), quality.reason.shape
    counts = np.bincount(quality.reason.ravel(), minlength=len(Reason)) / quality.reason.size
    flagged = ", ".join(f"{counts[reason]:.1%} {reason.label}" for reason in Reason if reason and counts[reason])
    good = quality.reason == Reason.SOLVED
    noise = "differences" if quality.noise_from_differences[solved].mean() > 0.5 else "autocorrelations"
    pointing = _median(quality.pointing_error[solved]) / ARCMINUTE
    amplitude_free, phase_free = np.median(quality.n_degeneracies[solved], axis=0)
    lines = [
        f"Solved {solved.sum()} of {solved.size} ({n_times} times x {n_channels} channels x {n_feeds} feeds), "
        f"for {good.any(axis=(1, 2, 3)).sum()} of {n_antennas} antennas, in {seconds:.1f} s",
        f"Flagged gains: {flagged or 'none'}",
        *(f"Dropped {line}" for line in dropped_antennas(quality)[:12]),
        f"Median χ²/DoF: {_median(quality.chi2[solved]):.2f}, with noise from {noise}; {quality.n_outliers.sum()} "
        "outlying samples left out",
        f"Median errors: gains {_median(np.hypot(quality.amplitude_error, quality.phase_error)[good]):.2%}, overall "
        f"amplitude {_median(quality.overall_amplitude_error[solved]):.1%}, pointing "
        f"{f'{pointing:.1f} arcmin' if np.isfinite(pointing) else 'free'}",
        f"Redundancy leaves {amplitude_free:.0f} amplitude and {phase_free:.0f} phase directions to the sky model; "
        f"phase reference: antenna {quality.run['reference_antenna']}",
    ]
    if np.isfinite(correlation := _median(quality.sky_correlation[solved])):
        lines.append(f"Median correlation with the known sky: {correlation:.2f}")
    return lines
