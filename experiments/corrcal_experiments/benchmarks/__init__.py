"""Speed and memory, each measured beside its baseline in one run."""

from typing import NamedTuple


class Row(NamedTuple):
    work: str
    measured: float
    unit: str
    baseline: str = ""
    baseline_value: float = float("nan")  # in the same unit
    limit: float | None = None  # the target: the most that measured / baseline may be
    note: str = ""
