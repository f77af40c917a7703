"""What the user states about a file that does not say it, and what a reader reports back."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from corrcal.errors import InputError
from corrcal.io.columns import hertz
from corrcal.records.findings import Finding, Severity


@dataclass(frozen=True)
class Notes:
    """How a file was understood, and any guess that the user should check."""

    understood: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def doubt(self, code: str, message: str) -> None:
        """Note a guess that the user should check."""
        self.findings.append(Finding(code, Severity.DOUBTFUL_INPUT, message))


def parse_statement(value: Any, option: str, keys: tuple[str, ...]) -> dict[str, str]:
    """Return the answers in "key=value,key=value", or in a mapping, by their keys in lower case.

    `option` names the option in a message, and `keys` are those that it takes.
    """
    if isinstance(value, Mapping):
        value = ",".join(f"{key}={given}" for key, given in value.items())
    stated: dict[str, str] = {}
    for item in filter(str.strip, re.split(r",(?=\s*\w+\s*=)", value or "")):
        key, _, answer = map(str.strip, item.partition("="))
        if key.lower() not in keys or not answer:
            raise InputError(f"{option} takes KEY=VALUE with the keys {', '.join(keys)}, not '{item}'")
        if stated.setdefault(key.lower(), answer) != answer:
            raise InputError(f"{option} gives {key} as both '{stated[key.lower()]}' and '{answer}': choose one")
    return stated


def stated_frequency(stated: Mapping[str, str], option: str) -> float:
    """Return the stated frequency in Hz."""
    frequency = hertz(stated["frequency"])
    if not frequency > 0:
        raise InputError(f"{option} needs a frequency with its unit, such as 151MHz, not '{stated['frequency']}'")
    return frequency
