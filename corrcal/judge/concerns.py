"""Warnings about a whole run's fit, and why a run solved nothing."""

from collections.abc import Iterator, Mapping

import numpy as np

from corrcal.model.quality import Quality, Reason, Solutions, known_median

_WRONG_POSITIONS = (
    "baselines that should be redundant disagree: the antenna positions probably do not match the data "
    "(check the file's antenna numbers and positions)"
)
_MOSTLY_BAD, _OFTEN_BAD = 0.5, 0.05  # shares of solves: the first is the array's fault, the second more than chance
USUAL_CHI2 = 0.3, 5.0  # per degree of freedom; real HERA files have 1.4 to 2.8


def _count(quality: Quality, reason: Reason) -> int:
    """Solves in which some gain has this reason."""
    return int((quality.reason == reason).any(axis=0).sum())


def why_nothing_was_solved(quality: Quality, failures: Mapping[str, str]) -> str:
    """`failures` has the message of each task that failed."""
    if failures:
        return f"nothing was solved: {len(failures)} blocks failed, the first with: {next(iter(failures.values()))}"
    causes = {
        Reason.BAD_FIT: _WRONG_POSITIONS,
        Reason.INTERFERENCE: "interference fills the data",
        Reason.NOT_SMOOTH: "no smooth gains fit the data: calibrate without --smooth",
        Reason.UNCONVERGED: "no solve converged: raise --max-evaluations",
        Reason.UNCONSTRAINED: "too few unflagged redundant baselines remain to fix the gains",
        Reason.WEAK_SIGNAL: "the data show too little signal, or the antenna positions or the noise are wrong",
    }
    commonest = max(causes, key=lambda reason: (quality.reason == reason).sum())
    if not _count(quality, commonest):
        return (
            "nothing was solved: every selected sample is flagged, zero, without a noise estimate, or has an nsample "
            "of zero or less"
        )
    return f"nothing was solved: {causes[commonest]}"


def about_failures(failures: Mapping[str, str]) -> Iterator[str]:
    for key, message in list(failures.items())[:1]:
        yield f"{len(failures)} blocks failed and are flagged; {key}: {message}"


def about_the_fit(quality: Quality) -> Iterator[str]:
    n_tried = int((quality.n_evaluations > 0).sum())
    if (n_bad := _count(quality, Reason.BAD_FIT)) > _MOSTLY_BAD * n_tried:
        yield f"in {n_bad} of {n_tried} solves, {_WRONG_POSITIONS}"
    elif n_bad > _OFTEN_BAD * n_tried:
        yield (
            f"{n_bad} of {n_tried} solves are far from redundant and are flagged: look for interference or faulty "
            "antennas"
        )
    if n_unconverged := _count(quality, Reason.UNCONVERGED):
        yield f"{n_unconverged} of {n_tried} solves did not converge and are flagged"
    chi2 = known_median(quality.chi2[quality.solved])
    if not USUAL_CHI2[0] < chi2 < USUAL_CHI2[1] and not np.isnan(chi2):
        yield (
            f"the median chi-squared per degree of freedom is {chi2:.3g}: the noise estimate is off (see --noise)"
            + (
                ", or antennas are unequal, which the error bars include, or exchanged, which they do not"
                if chi2 > 1
                else ""
            )
        )


def about_initial_gains(solutions: Solutions) -> Iterator[str]:
    if n_cold := int((solutions.quality.solved & ~solutions.evidence.held).sum()):
        yield f"{n_cold} solves started cold, since the initial gains lack them or contradict the sky model"


def about_the_reference(numbers: np.ndarray, asked: int | None, used: int) -> Iterator[str]:
    if asked not in (None, used):
        yield f"antenna {numbers[asked]} has no gains so far, so {numbers[used]} is the phase reference"
