"""What is said of a whole night. It is made from the gain files' companions, one at a time."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from corrcal.flags.wording import agreeing, counted, listed
from corrcal.io.quality import read_quality, read_record
from corrcal.records.findings import Finding, findings_in, most_serious_first
from corrcal.report.summary import combined, figures_of, lines_of
from corrcal.report.verdict import Verdict, verdict_of
from corrcal.run.to_folder import Outcome
from corrcal.terms.views import as_solutions


class NightReport(NamedTuple):
    """What the command prints at the end of a night, and what the night's page repeats."""

    verdict: Verdict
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


def night_report(outcome: Outcome, seconds: float) -> NightReport:
    """Return the verdict, the summary and the warnings of a night, whose run took this many seconds."""
    files = {path.stem: figures_of(as_solutions(read_quality(path))) for path in outcome.outputs}
    night = combined(list(files.values()))
    kept = ""
    if outcome.n_kept:
        kept = f", of which {outcome.n_kept} {agreeing(outcome.n_kept, 'was', 'were')} finished already"
    lines = [
        f"Calibrated {counted(len(files), 'file')}{kept}, in {seconds:.1f} s",
        *lines_of(night),
        *(f"Skipped or unfinished: {Path(name).name}: {cause}" for name, cause in outcome.troubles.items()),
    ]
    findings = most_serious_first([*_findings_of_the_files(outcome), *outcome.folder_findings])
    return NightReport(verdict_of(night, files, len(outcome.troubles)), lines, findings)
