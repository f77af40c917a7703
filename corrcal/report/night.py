"""What is said of a whole night. It is made from the gain files' companions, one at a time."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from corrcal.flags.outcome import USUAL_CHI2
from corrcal.flags.wording import agreeing, counted, listed
from corrcal.io.quality import read_quality, read_record
from corrcal.records.findings import Finding, findings_in, most_serious_first
from corrcal.records.reasons import GIVEN_FLAGS, Reason
from corrcal.report.summary import Figures, combined, figures_of, lines_of
from corrcal.run.to_folder import Outcome
from corrcal.terms.views import as_solutions

_MOSTLY = 0.8  # of the gains that had data are solved in a good night


class NightReport(NamedTuple):
    """What the command prints at the end of a night, and what the night's page repeats."""

    verdict: str
    lines: list[str]  # of the summary
    findings: list[Finding]  # which have not been given yet, with the most serious first


def _findings_of_the_files(outcome: Outcome) -> Iterator[Finding]:
    """Yield each kind of finding once, in the words of the first file that has it, and say which files have it."""
    by_code: dict[str, dict[str, Finding]] = defaultdict(dict)  # each file's finding, by the file's name
    given = {finding.message for finding in outcome.input_findings}
    for path in outcome.outputs:
        for finding in findings_in(read_record(path) or {}):
            if finding.message not in given:
                by_code[finding.code].setdefault(path.stem, finding)
    for by_file in by_code.values():
        name, finding = next(iter(by_file.items()))
        if len(by_file) == len(outcome.outputs) > 1:
            files = "every file" if len(set(by_file.values())) == 1 else f"every file; the figures are for {name}"
        else:
            files = listed(by_file, most=1)
        yield finding._replace(message=f"{finding.message} (in {files})")


def _verdict(night: Figures, files: list[Figures], n_troubles: int) -> str:
    """Say in a few sentences whether the gains can be used, and what stands in the way."""
    counts = night.counts.copy()
    counts[list(GIVEN_FLAGS)] = 0
    solved = counts[Reason.SOLVED] / max(counts.sum(), 1)
    commonest = Reason(int(np.argmax(counts[1:])) + 1)
    chi2 = night.medians.chi2
    doubts = []
    if n_troubles:
        doubts.append(f"{counted(n_troubles, 'file')} {agreeing(n_troubles, 'is', 'are')} skipped or unfinished.")
    if solved < _MOSTLY:
        doubts.append(f"The commonest reason for a flag is '{commonest.label}'.")
    if not USUAL_CHI2[0] < chi2 < USUAL_CHI2[1]:
        doubts.append("That χ² is far from 1, so the noise estimate is off, or the antennas are unequal.")
    n_relative = sum(not figures.record["in_jansky"] for figures in files)
    if n_relative and np.isfinite(night.medians.sky_correlation):
        doubts.append(f"In {n_relative} of {counted(len(files), 'file')} the sky model gives no flux scale in Jy.")
    opening = "This night needs a look." if doubts else "This night calibrated well."
    if not np.isfinite(night.medians.sky_correlation):
        doubts.append("Without a catalogue or a model, the pointing is free.")
    return " ".join([opening, f"Of the gains that had data, {solved:.0%} are solved, with χ²/DoF {chi2:.2f}.", *doubts])


def night_report(outcome: Outcome, seconds: float) -> NightReport:
    """Return the verdict, the summary and the warnings of a night, whose run took this many seconds."""
    files = [figures_of(as_solutions(read_quality(path))) for path in outcome.outputs]
    night = combined(files)
    kept = ""
    if outcome.n_kept:
        kept = f", of which {outcome.n_kept} {agreeing(outcome.n_kept, 'was', 'were')} finished already"
    lines = [
        f"Calibrated {counted(len(files), 'file')}{kept}, in {seconds:.1f} s",
        *lines_of(night),
        *(f"Skipped or unfinished: {Path(name).name}: {cause}" for name, cause in outcome.troubles.items()),
    ]
    findings = most_serious_first([*_findings_of_the_files(outcome), *outcome.folder_findings])
    return NightReport(_verdict(night, files, len(outcome.troubles)), lines, findings)
