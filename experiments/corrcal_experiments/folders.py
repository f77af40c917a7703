"""The folders of results, and which files the releases wrote in each. Those releases kept no ledger of them."""

import json
import re
from pathlib import Path
from typing import Any

from corrcal.support.results import ResultsFolder

RELEASED_TABLES = """
beam by-field cases checks counting diffuse ellipses errors facts first-trials gain-errors gain-errors-by-field
histograms images kernels limit medians observations overlaps paired pointing residuals settings sky sources
spectra table-1 table-2 table-3 tails times totals trials variants
""".split()  # noqa: SIM905


def _provenance(folder: Path) -> dict[str, Any]:
    """Return our provenance in this folder, which is empty if there is none."""
    try:
        record = json.loads((folder / "provenance.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) and "corrcal" in record.get("versions", {}) else {}


def wedge_name(method: object) -> str:
    """Return the name of a method's plot of the wedge, without its suffix."""
    return "wedge-" + re.sub(r"\W+", "-", str(method)).strip("-")


def sweep_folder(path: Path, overwrite: bool) -> ResultsFolder:
    """Return the folder of a sweep's results, which also recognises the files that earlier releases wrote."""

    def released_names(folder: Path) -> list[str]:
        record = _provenance(folder)
        if "axes" not in record:
            return []
        figures = [*record["axes"], *map(wedge_name, record.get("methods", ()))]
        tables = ["trials.csv", "summary.csv", "power_spectra.csv", "provenance.json"]
        return tables + [f"{name}.{kind}" for name in figures for kind in ("png", "pdf")]

    return ResultsFolder(path, overwrite, released_names)


def suite_folder(path: Path, overwrite: bool) -> ResultsFolder:
    """Return the folder of a suite's results, which also recognises the files that earlier releases wrote."""

    def released_names(folder: Path) -> list[str]:
        record = _provenance(folder)
        if "suite" not in record:
            return []
        tables = [f"{name}.csv" for name in record.get("tables", RELEASED_TABLES)]
        return [*tables, "provenance.json", f"{folder.name}.png", f"{folder.name}.pdf", "leakage.png"]

    return ResultsFolder(path, overwrite, released_names)


def report_folder(path: Path, overwrite: bool) -> ResultsFolder:
    def own_details(folder: Path) -> list[str]:
        """The committed results have no ledger either."""
        page = folder / "details.md"
        return [page.name] if page.is_file() and page.read_bytes().startswith(b"# Details of [the report]") else []

    def released_names(folder: Path) -> list[str]:
        readme = folder / "README.md"
        is_ours = readme.is_file() and readme.read_bytes().startswith(b"# CorrCal against the paper")
        return ["README.md", "claims.csv", *own_details(folder)] if is_ours else []

    return ResultsFolder(path, overwrite, released_names)


def benchmark_folder(path: Path, overwrite: bool) -> ResultsFolder:
    """Return the folder of a benchmark's results, which also recognises the files that earlier releases wrote."""

    def released_names(folder: Path) -> list[str]:
        is_ours = "processor" in _provenance(folder)
        return ["benchmark.csv", "benchmark.png", "provenance.json", "README.md"] if is_ours else []

    return ResultsFolder(path, overwrite, released_names)
