"""What is said of a whole night. It is made from the gain files' companions, one at a time."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from corrcal.io.quality import read_quality, read_record
from corrcal.judge.concerns import USUAL_CHI2
from corrcal.model.quality import GIVEN_FLAGS, Reason
from corrcal.report.summary import Figures, combined, figures_of, lines_of
from corrcal.run.to_folder import Outcome

_MOSTLY = 0.8  # of the gains that had data are solved in a good night


class NightReport(NamedTuple):
    verdict: str
    lines: list[str]  # of the summary
    warnings: list[str]  # of the files, which have not been given yet


def _warnings(outcome: Outcome) -> Iterator[str]:
    """Yield each kind once, in the words of the first file that has it."""
    kinds: dict[str, tuple[str, str, int]] = {}
    for path in outcome.outputs:
        for message in (one for one in (read_record(path) or {})["warnings"] if one not in outcome.warnings):
            kind = re.sub(r"(antennas? )?[-\d][\d., ]*(and \d+ more)?", "", message)
            first, name, count = kinds.get(kind, (message, path.stem, 0))
            kinds[kind] = first, name, count + 1
    for message, name, count in kinds.values():
        others = f" and {count - 1} more" * (count > 1)
        yield (
            f"in every file, as in {name}: {message}"
            if 1 < count == len(outcome.outputs)
            else f"in {name}{others}: {message}"
        )


def _verdict(night: Figures, files: list[Figures], n_troubles: int) -> str:
    """Say in a few sentences whether the gains can be used, and what stands in the way."""
    counts = night.counts.copy()
    counts[list(GIVEN_FLAGS)] = 0
    solved = counts[Reason.SOLVED] / max(counts.sum(), 1)
    commonest = Reason(int(np.argmax(counts[1:])) + 1)
    chi2 = night.medians.chi2
    doubts = []
    if n_troubles:
        doubts.append(f"{n_troubles} files were skipped or are unfinished.")
    if solved < _MOSTLY:
        doubts.append(f"The commonest reason for a flag is '{commonest.label}'.")
    if not USUAL_CHI2[0] < chi2 < USUAL_CHI2[1]:
        doubts.append("That χ² is far from 1, so the noise estimate is off, or the antennas are unequal.")
    n_relative = sum(not figures.record["in_jansky"] for figures in files)
    if n_relative and np.isfinite(night.medians.sky_correlation):
        doubts.append(f"In {n_relative} of {len(files)} files the sky model gives no flux scale in Jy.")
    opening = "This night needs a look." if doubts else "This night calibrated well."
    if not np.isfinite(night.medians.sky_correlation):
        doubts.append("Without a catalogue or a model, the pointing is free.")
    return " ".join([opening, f"Of the gains that had data, {solved:.0%} are solved, with χ²/DoF {chi2:.2f}.", *doubts])


def night_report(outcome: Outcome, seconds: float) -> NightReport:
    files = [figures_of(read_quality(path)) for path in outcome.outputs]
    night = combined(files)
    kept = f", of which {outcome.n_kept} were finished already" * bool(outcome.n_kept)
    lines = [
        f"Calibrated {len(files)} file{'s' * (len(files) > 1)}{kept}, in {seconds:.1f} s",
        *lines_of(night),
        *(f"Skipped or unfinished: {Path(name).name}: {cause}" for name, cause in outcome.troubles.items()),
    ]
    return NightReport(_verdict(night, files, len(outcome.troubles)), lines, list(_warnings(outcome)))
