"""What `corrcal calibrate` runs and prints, for one output or for a folder. Heavy imports wait until then."""

import shlex
import sys
import time
from itertools import groupby
from pathlib import Path

from corrcal.errors import warn
from corrcal.flags.wording import agreeing, counted
from corrcal.records.findings import Finding
from corrcal.run.job import Job
from corrcal.support.console import progress_bar, say

_MOST_NAMED = 20


def command_line(files: list[Path]) -> str:
    """Return the command for the record. Of a long list of files it keeps only the ends."""
    hidden = {str(path) for path in files[1:-1]} if len(files) > _MOST_NAMED else set()
    words = ["corrcal"]
    for is_hidden, run_of_words in groupby(sys.argv[1:], key=lambda word: str(Path(word)) in hidden):
        words += ["..."] if is_hidden else run_of_words
    return shlex.join(words)


def _end_with(lines: list[str], findings: list[Finding]) -> None:
    """Print the summary and then the warnings, which come even if the reader of the summary has closed its pipe."""
    try:
        say(*lines)
    finally:
        warn(*findings)


def to_file(job: Job, output: Path) -> bool:
    """Calibrate to one file, and return whether all the work succeeded."""
    began = time.perf_counter()
    from corrcal.io.solutions.outputs import OutputFiles
    from corrcal.report.summary import summary
    from corrcal.run.to_file import calibrate_to_file

    with progress_bar("Calibrating") as progress:
        solutions, findings = calibrate_to_file(job.with_progress(progress), output)
    files = OutputFiles(output)
    lines = summary(solutions, time.perf_counter() - began)
    lines.append(f"Gains: {output}; error bars and reasons: {files.companion}")
    if files.draco.exists():
        lines.append(f"For draco: {files.draco}")
    failures = solutions.record["failures"]
    if failures:
        lines.append(
            f"{counted(len(failures), 'block')} failed: --resume tries {agreeing(len(failures), 'it', 'them')} again"
        )
    _end_with(lines, findings)
    return not failures


def to_folder(job: Job, folder: Path, file_format: str | None) -> bool:
    """Calibrate to a folder, and return whether all the work succeeded."""
    began = time.perf_counter()
    from corrcal.report.night import night_report
    from corrcal.report.night_page import PAGE, check_page, write_page
    from corrcal.run.to_folder import calibrate_to_folder

    check_page(folder / PAGE, job.overwrite)
    with progress_bar("Calibrating") as progress:
        outcome = calibrate_to_folder(job.with_progress(progress), folder, file_format)
    report = night_report(outcome, time.perf_counter() - began)
    write_page(outcome, report, folder / PAGE)
    written = f"Gains: {folder / 'NAME'}{outcome.outputs[0].suffix}; the night at a glance: {folder / PAGE}"
    _end_with([*report.lines, written, report.verdict.text], report.findings)
    return not outcome.troubles
