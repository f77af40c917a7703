"""A sweep's cylindrical power spectra, and a figure of the wedge for each method."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from corrcal.spectrum.probes import Shape
from corrcal.support.figures import figure, literal
from corrcal_experiments.folders import wedge_name
from corrcal_experiments.sweeps.description import Sweep
from corrcal_validation.simulation.signal_21cm import FIDUCIAL_POWER, PIVOT, signal_of

_MOST_SCENARIOS = 8
_PANELS = {"sky": "The sky, without any instrument", "calibrated": "Calibrated data", "error": "Their difference"}
_DECADES = 9  # of colour, on each side of the signal


def median_power(spectra: list[tuple[dict[str, Any], pd.DataFrame]]) -> pd.DataFrame:
    """Return each scenario's median power over its trials, from every trial's point and table."""
    by_point: dict[str, list[pd.DataFrame]] = {}
    for point, table in spectra:
        by_point.setdefault(repr(point), []).append(table)
    points = {repr(point): point for point, _ in spectra}
    medians = []
    for key, tables in by_point.items():
        median = pd.concat([table for table in tables if len(table) == len(tables[0])]).groupby(level=0).median()
        medians.append(pd.concat([pd.DataFrame(points[key], index=median.index), median], axis=1))
    return pd.concat(medians, ignore_index=True)


def _panel(axes: Any, rows: pd.DataFrame, column: str, power: float, shape: Shape) -> Any:
    """Colour each cell by its power over that of the signal, at that cell's own k."""
    from matplotlib.colors import LogNorm

    signal = power * shape(np.hypot(rows.k_perp, rows.k_parallel).to_numpy())
    ratios = rows.assign(ratio=rows[column] / signal)
    grid = ratios.pivot_table(index="k_parallel", columns="k_perp", values="ratio", dropna=False).clip(lower=1e-30)
    norm = LogNorm(10.0**-_DECADES, 10.0**_DECADES)
    mesh = axes.pcolormesh(grid.columns, grid.index, grid, norm=norm, cmap="RdBu_r", shading="nearest")
    # A sky that holds the signal would cross that level everywhere.
    if column == "error" and min(grid.shape) > 1 and grid.min(axis=None) < 1 < grid.max(axis=None):
        axes.contour(grid.columns, grid.index, np.log(grid), [0], colors="black", linewidths=1)
    axes.plot(rows.k_perp, rows.horizon, "--", color="#444444", linewidth=1)
    axes.set(xlabel="$k_\\perp$ (h/Mpc)", ylabel="$k_\\parallel$ (h/Mpc)", ylim=(0, None))
    return mesh


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _draw_method(canvas: Any, method: str, rows: pd.DataFrame, sweep: Sweep) -> None:
    """Draw a row of panels for each scenario."""
    others = [axis for axis in sweep.axes if axis != "method"]
    scenarios = list(rows.groupby(others, sort=False)) if others else [((), rows)]
    shown = [
        (dict(zip(others, map(_plain, values), strict=True)), of_scenario)
        for values, of_scenario in scenarios[:_MOST_SCENARIOS]
    ]
    settings = [sweep.scenario(point) for point, _ in shown]
    signals = [(power or FIDUCIAL_POWER, shape) for power, shape in map(signal_of, settings)]
    canvas.set_figheight(0.8 + 3.1 * len(shown))
    panels = canvas.subplots(len(shown), len(_PANELS), squeeze=False)
    for (point, of_scenario), signal, row in zip(shown, signals, panels, strict=True):
        values = "".join(f"\n{key} = {literal(Path(str(value)).name)}" for key, value in point.items())
        for (column, title), axes in zip(_PANELS.items(), row, strict=True):
            mesh = _panel(axes, of_scenario, column, *signal)
            axes.set_title(title + values)
    bar = canvas.colorbar(mesh, ax=panels, label="Power / the 21 cm signal's at the same k", aspect=20 * len(shown))
    bar.ax.axhline(1, color="black")
    omitted = f" (the first {len(shown)} of {len(scenarios)} scenarios)" if len(scenarios) > len(shown) else ""
    canvas.suptitle(f"{literal(method)}: noise-free power beside the sky's, with gaps filled{omitted}")
    named = "each scenario's signal"
    first = settings[0]
    if len({(one.signal_power, one.signal_index, one.signal_file) for one in settings}) == 1 and not first.signal_file:
        named = f"a signal of {signals[0][0]:.2g} (k / {PIVOT})^{first.signal_index:g} mK² (Mpc/h)³"
    canvas.supxlabel(f"Red exceeds {named}, and the solid line equals it. Dashed: the horizon.", size=9)


def plot_wedges(power: pd.DataFrame, sweep: Sweep, output: Path) -> None:
    """Write a figure of the cylindrical power spectra for each method."""
    if "method" not in power:
        power = power.assign(method=sweep.base.get("method", "corrcal"))
    names: set[str] = set()
    for method, rows in power.groupby("method", sort=False):
        name = wedge_name(method)
        if name in names:
            name += f"-{len(names)}"
        names.add(name)
        with figure(output / f"{name}.png", output / f"{name}.pdf", size=(11, 4)) as canvas:
            _draw_method(canvas, str(method), rows, sweep)
