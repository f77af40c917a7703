"""Running the benchmarks, and writing their table and plot."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from corrcal.errors import InputError
from corrcal.support.atomic import make_folder, write_text
from corrcal.support.figures import COLOURS, figure
from corrcal.support.workers import Progress, available_cores
from corrcal_experiments import runner
from corrcal_experiments.benchmarks import (
    Row,
    across_the_band,
    calibration,
    chord,
    core,
    real_files,
    simulation,
    waiting,
)
from corrcal_experiments.benchmarks.timing import processor
from corrcal_experiments.folders import benchmark_folder
from corrcal_experiments.suites.suite import markdown

PARTS = {
    "core": core.core_rows,
    "model": core.model_rows,
    "calibrate": calibration.calibrate_rows,
    "real": real_files.real_rows,
    "large": calibration.large_rows,
    "throughput": calibration.throughput_rows,
    "scaling": calibration.scaling_rows,
    "start-up": calibration.start_up_rows,
    "smooth": across_the_band.smooth_rows,
    "chain": across_the_band.chain_rows,
    "cross-hands": calibration.cross_hand_rows,
    "night": waiting.night_rows,
    "reference": waiting.reference_rows,
    "hera-350": waiting.hera_350_rows,
    "mwa": waiting.mwa_rows,
    "chord": chord.chord_rows,
    "simulation": simulation.simulation_rows,
    "simulation-scaling": simulation.scaling_rows,
    "large-peer": calibration.large_peer_rows,
}

_BY_DEFAULT = [part for part in PARTS if part != "large-peer"]  # that one takes hera_cal minutes


def _plot(table: pd.DataFrame, output: Path) -> None:
    shown = table[table.met != ""].iloc[::-1]
    with figure(output / "benchmark.png", size=(9, 1.2 + 0.28 * len(shown))) as canvas:
        axes = canvas.subplots()
        bars = axes.barh(
            np.arange(len(shown)),
            shown.ratio / shown.limit,
            color=np.where(shown.met == "yes", COLOURS[0], COLOURS[3]),
            tick_label=shown.work,
        )
        axes.bar_label(bars, [f"{row.measured:.3g} {row.unit}" for row in shown.itertuples()], padding=3)
        axes.axvline(1, color="silver", linewidth=1, zorder=0)
        axes.margins(x=0.15)
        axes.set_xlabel("Measured / target (under 1 meets it)")


def _write(rows: list[Row], output: Path) -> str:
    table = pd.DataFrame(rows, columns=Row._fields).astype({"limit": float})
    table.insert(5, "ratio", table.measured / table.baseline_value)
    judged = table.limit.notna() & table.ratio.notna()
    table.insert(7, "met", np.where(judged, np.where(table.ratio <= table.limit, "yes", "no"), ""))
    runner.write_table(table, output / "benchmark.csv", digits=4)
    _plot(table, output)
    machine = {"processor": processor(), "cores": available_cores()}
    record = {"format_version": runner.FORMAT_VERSION, **machine, "versions": runner.versions()}
    write_text(output / "provenance.json", json.dumps({**record, "commit": runner.commit()}, indent=1) + "\n")
    text = markdown(table.astype({"limit": object}).fillna({"limit": ""}))
    heading = f"# Benchmarks\n\n{machine['processor']}, {machine['cores']} cores."
    write_text(output / "README.md", f"{heading}\n\n{text}\n\n![Benchmarks](benchmark.png)\n")
    return text


def run_benchmarks(output: Path, parts: list[str] | None, progress: Progress, overwrite: bool = False) -> str:
    """Run these parts, and return the table as Markdown. It is written after each, so a stopped run keeps its rows."""
    parts = parts or []
    unknown = set(parts) - PARTS.keys()
    if unknown:
        raise InputError(f"there is no benchmark '{unknown.pop()}': choose among {', '.join(PARTS)}")
    folder = benchmark_folder(make_folder(output), overwrite)
    folder.check_free(["benchmark.csv", "benchmark.png", "provenance.json", "README.md"])
    rows: list[Row] = []
    parts = parts or _BY_DEFAULT
    for done, part in enumerate(parts):
        progress(done, len(parts))
        with threadpool_limits(1):
            rows += PARTS[part]()
        with folder.writing(is_outdated=lambda name: False) as staging:
            text = _write(rows, staging)
    return text
