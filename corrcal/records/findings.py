"""What a run has to tell its user. Each finding is made where its cause is seen, and is known by its code."""

import re
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple


class Severity(IntEnum):
    """How much a finding matters, from the most serious down."""

    FAILED = 0  # some of the work could not be done
    WRONG = 1  # gains may be wrong although they are not flagged, so nothing else shows it
    MISSING = 2  # gains are flagged or absent
    DOUBTFUL_INPUT = 3
    UNCONSTRAINED = 4
    NOTE = 5


class Finding(NamedTuple):
    """One warning. Its message says what was seen, where, what was done about it, and what the user can do."""

    code: str
    severity: Severity
    message: str

    def __str__(self) -> str:
        return self.message


def most_serious_first(findings: Iterable[Finding]) -> list[Finding]:
    """Return the findings in order of severity, without repeats. Those of one severity keep their order."""
    return sorted(dict.fromkeys(findings), key=lambda finding: finding.severity)


def as_record(findings: Iterable[Finding]) -> dict[str, Any]:
    """Return the entries in which a run's record stores its findings, with the most serious first."""
    ordered = most_serious_first(findings)
    return {
        "warnings": [finding.message for finding in ordered],
        "findings": [{"code": finding.code, "severity": finding.severity.name.lower()} for finding in ordered],
    }


def findings_in(record: Mapping[str, Any]) -> list[Finding]:
    """Return the findings that a run's record holds.

    Before version 7 of the quality file a record has only the messages. Each one's words, without its figures, then
    stand for its code.
    """
    if "findings" not in record:
        figures = re.compile(r"(antennas? )?[-\d][\d., ]*(and \d+ more)?")
        return [Finding(figures.sub("", text), Severity.DOUBTFUL_INPUT, text) for text in record["warnings"]]
    return [
        Finding(entry["code"], Severity[entry["severity"].upper()], text)
        for entry, text in zip(record["findings"], record["warnings"], strict=True)
    ]
