"""The tables of docs/accuracy.md, so that the tests hold the very figures that it prints."""

import re
from pathlib import Path

import pytest

_PAGE = Path(__file__).parents[2] / "docs" / "accuracy.md"


def row(label):
    """The first number in each further cell of the row that starts with `label`. Percentages become fractions."""
    (line,) = (line for line in _PAGE.read_text(encoding="utf-8").splitlines() if line.startswith(f"| {label}"))
    found = [re.search(r"(-?\d[\d.]*(?:e-\d+)?)(%?)", cell) for cell in line.split("|")[2:-1]]
    return [float(match[1]) / (100 if match[2] else 1) for match in found]


def assert_near(found, documented, tolerances):
    """Each tolerance is a share of its figure."""
    assert found == [pytest.approx(*pair) for pair in zip(documented, tolerances, strict=True)], found
