"""The rules of the layout that neither ruff nor import-linter can state."""

import ast
from pathlib import Path

import mutate
import pytest

ROOT = Path(__file__).parents[1]
SOURCES = [path for package in ("corrcal", "validation", "experiments") for path in (ROOT / package).rglob("*.py")]


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def test_no_name_with_an_underscore_is_imported():
    names = {(path.name, one.name) for path in SOURCES for node in nodes(path, ast.ImportFrom) for one in node.names}
    assert len(names) > 100 and [pair for pair in names if pair[1].startswith("_")] == []


@pytest.mark.parametrize("path", sorted((ROOT / "corrcal/flags").glob("[a-z]*.py")), ids=lambda path: path.name)
def test_a_rule_compares_with_named_thresholds(path):
    """Small counts, and guards against dividing by zero, are no thresholds."""
    numbers = [
        (node.lineno, node.value)
        for comparison in nodes(path, ast.Compare)
        for node in ast.walk(comparison)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float)
    ]
    assert [(line, value) for line, value in numbers if value not in (0, 1, 2) and 1e-8 < value < 1e20] == []


def test_each_mutation_still_finds_its_line():
    for _, edits in mutate.MUTATIONS.values():
        for name, old, _ in edits:
            assert (mutate.ROOT / name).read_text(encoding="utf-8").count(old) == 1, name
