"""Solution intervals leave nothing but the gains, and a warning if those changed within one."""

from collections.abc import Iterator
from dataclasses import dataclass

from corrcal.flags.steadiness import about_intervals
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding
from corrcal.terms.solution import TermSolution


@dataclass(eq=False)
class Solution(TermSolution):
    def findings(self, solutions: Solutions) -> Iterator[Finding]:
        return about_intervals(solutions)
