"""Warnings about a whole run's fit, and why a run solved nothing."""

from collections.abc import Iterator, Mapping

import numpy as np

from corrcal.array.windows import known_median
from corrcal.flags.wording import OFTEN, agreeing, band_of, counted
from corrcal.records.calibration import GainQuality, Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.records.reasons import Reason

_WRONG_POSITIONS = (
    "baselines that should be redundant disagree, so the antenna positions probably do not match the data"
)
_CHECK_POSITIONS = "Check the file's antenna numbers against its positions"
USUAL_CHI2 = 0.3, 5.0  # per degree of freedom; real HERA files have 1.4 to 2.8


def _solves_with(quality: GainQuality, reason: Reason) -> np.ndarray:
    """Return (N_freq, N_times, N_feeds) marks on the solves in which some gain has this reason."""
    return np.asarray((quality.reason == reason).any(axis=0))


def why_nothing_was_solved(quality: GainQuality, failures: Mapping[str, str]) -> str:
    """Return the likeliest cause of a run without gains, and its remedy. `failures` has each failed task's message."""
    if failures:
        first = next(iter(failures.values()))
        return f"nothing was solved: {counted(len(failures), 'block')} failed, the first with: {first}"
    causes = {
        Reason.BAD_FIT: f"{_WRONG_POSITIONS}. {_CHECK_POSITIONS}",
        Reason.INTERFERENCE: "interference fills the data. Choose cleaner --channels or --times",
        Reason.NOT_SMOOTH: "no smooth gains fit the data. Calibrate without --smooth",
        Reason.UNCONVERGED: "no solve converged. Raise --max-evaluations",
        Reason.UNCONSTRAINED: (
            "too few unflagged redundant baselines remain to fix the gains. Keep more of them, or give --catalog"
        ),
        Reason.WEAK_SIGNAL: (
            "the data show too little signal. Try --solution-interval, and check the antenna positions and --noise"
        ),
    }
    commonest = max(causes, key=lambda reason: (quality.reason == reason).sum())
    if not _solves_with(quality, commonest).any():
        return (
            "nothing was solved: every selected sample is flagged or zero, has no noise estimate, or has an nsample "
            "of zero or less. Check the flags, or choose other --channels or --times"
        )
    return f"nothing was solved: {causes[commonest]}"


def about_failures(failures: Mapping[str, str]) -> Iterator[Finding]:
    """Yield a warning if tasks failed. `failures` has the message of each, by its name."""
    if failures:
        name, message = next(iter(failures.items()))
        yield Finding(
            "tasks_failed",
            Severity.FAILED,
            f"{counted(len(failures), 'block')} failed, so {agreeing(len(failures), 'its', 'their')} gains are "
            f"flagged. Remove the cause, and run again with --resume. The first failure was {name}: {message}",
        )


def about_the_fit(quality: GainQuality) -> Iterator[Finding]:
    """Yield warnings about solves that are not redundant or did not converge, and about a χ² that is far from 1."""
    n_tried = int((quality.n_evaluations > 0).sum())
    bad = _solves_with(quality, Reason.BAD_FIT)
    n_bad = int(bad.sum())
    if n_bad > n_tried / 2:
        yield Finding(
            "wrong_positions",
            Severity.WRONG,
            f"in {n_bad} of {n_tried} solves, {_WRONG_POSITIONS}. Those solves are flagged. {_CHECK_POSITIONS}",
        )
    elif n_bad > OFTEN * n_tried:
        yield Finding(
            "bad_fits",
            Severity.MISSING,
            f"{n_bad} of {n_tried} solves, {band_of(quality, bad)}, {agreeing(n_bad, 'is', 'are')} far from redundant "
            "and flagged. Look for interference or faulty antennas with corrcal plot",
        )
    unconverged = _solves_with(quality, Reason.UNCONVERGED)
    n_unconverged = int(unconverged.sum())
    if n_unconverged:
        yield Finding(
            "unconverged",
            Severity.MISSING,
            f"{n_unconverged} of {n_tried} solves did not converge, {band_of(quality, unconverged)}. "
            f"{agreeing(n_unconverged, 'It is', 'They are')} flagged. Raising --max-evaluations may help",
        )
    chi2 = known_median(quality.chi2[quality.solved])
    seen = f"the median chi-squared per degree of freedom is {chi2:.3g}, where a good fit gives 1"
    if chi2 <= USUAL_CHI2[0]:
        yield Finding(
            "chi2_low",
            Severity.WRONG,
            f"{seen}. The noise is overestimated, so the error bars are too wide. Try another --noise",
        )
    elif chi2 >= USUAL_CHI2[1]:
        yield Finding(
            "chi2_high",
            Severity.WRONG,
            f"{seen}. The error bars are widened to match. Try --noise differences. If that agrees, the array is less "
            "redundant than the file says: check for exchanged antennas, which the error bars do not cover",
        )


def about_initial_gains(solutions: Solutions) -> Iterator[Finding]:
    """Yield a warning if some solves did not start from the user's gains."""
    cold = solutions.quality.solved & ~solutions.evidence.held
    if cold.any():
        yield Finding(
            "started_cold",
            Severity.NOTE,
            f"{counted(int(cold.sum()), 'solve')} started cold, {band_of(solutions.quality, cold)}, since the initial "
            "gains are missing there or contradict the sky model. If you did not expect that, check --initial-gains",
        )


def about_the_reference(numbers: np.ndarray, asked: int | None, used: int) -> Iterator[Finding]:
    """Yield a warning if the reference antenna is not the one asked for. Both index the (N_ant,) `numbers`."""
    if asked not in (None, used):
        yield Finding(
            "other_reference",
            Severity.NOTE,
            f"antenna {numbers[asked]} has no gains so far, so antenna {numbers[used]} is the phase reference instead. "
            "To choose another, use --reference-antenna",
        )
