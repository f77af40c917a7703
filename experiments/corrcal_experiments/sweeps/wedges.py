"""A sweep's cylindrical power spectra, and a figure of the wedge for each method."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from corrcal.support.figures import figure, literal
from corrcal_experiments.folders import wedge_name
from corrcal_experiments.sweeps.file import Sweep

# Where a sweep adds no signal: Δ² = 25 mK² at k = 0.2 h/Mpc, which is typical of models of reionisation.
FIDUCIAL_SIGNAL = 2 * np.pi**2 * 25 / 0.2**3
_MOST_PANELS, _COLUMNS = 11, 4
_DECADES = 9  # of colour, on each side of the signal


def median_power(spectra: list[tuple[dict[str, Any], pd.DataFrame]]) -> pd.DataFrame:
    """Over each scenario's trials, from their points and tables."""
    by_point: dict[str, list[pd.DataFrame]] = {}
    for point, table in spectra:
        by_point.setdefault(repr(point), []).append(table)
    points, medians = {repr(point): point for point, _ in spectra}, []
    for key, tables in by_point.items():
        median = pd.concat([table for table in tables if len(table) == len(tables[0])]).groupby(level=0).median()
        medians.append(pd.concat([pd.DataFrame(points[key], index=median.index), median], axis=1))
    return pd.concat(medians, ignore_index=True)


def _panel(axes: Any, rows: pd.DataFrame, column: str, signal: float, middle: float) -> Any:
    from matplotlib.colors import LogNorm

    grid = rows.pivot_table(index="k_parallel", columns="k_perp", values=column, dropna=False).clip(lower=1e-30)
    norm = LogNorm(middle / 10**_DECADES, middle * 10**_DECADES)
    mesh = axes.pcolormesh(grid.columns, grid.index, grid, norm=norm, cmap="RdBu_r", shading="nearest", rasterized=True)
    if min(grid.shape) > 1 and grid.min(axis=None) < signal < grid.max(axis=None):
        axes.contour(grid.columns, grid.index, np.log(grid), [np.log(signal)], colors="black", linewidths=1)
    axes.plot(rows.k_perp, rows.horizon, "--", color="#444444", linewidth=1)
    axes.set(xlabel="$k_\\perp$ (h/Mpc)", ylabel="$k_\\parallel$ (h/Mpc)", ylim=(0, None))
    return mesh


def plot_wedges(power: pd.DataFrame, sweep: Sweep, output: Path) -> None:
    others, names = [axis for axis in sweep.axes if axis != "method"], set[str]()
    for method, rows in (
        power.groupby("method", sort=False) if "method" in power else [(sweep.base.get("method", "corrcal"), power)]
    ):
        scenarios = list(rows.groupby(others, sort=False)) if others else [((), rows)]
        shown = [(dict(zip(others, values, strict=True)), own) for values, own in scenarios[:_MOST_PANELS]]
        signals = [point.get("signal_power", sweep.base.get("signal_power")) or FIDUCIAL_SIGNAL for point, _ in shown]
        name = wedge_name(method)
        names.add(name := name + f"-{len(names)}" * (name in names))
        columns, lines = min(len(shown) + 1, _COLUMNS), len(shown) // _COLUMNS + 1
        with figure(
            output / f"{name}.png", output / f"{name}.pdf", size=(2 + 2.9 * columns, 0.8 + 3.1 * lines)
        ) as canvas:
            axes = canvas.add_subplot(lines, columns, 1, title="The true sky")
            mesh = _panel(axes, shown[0][1], "sky", signals[0], signals[0])
            for place, ((point, own), signal) in enumerate(zip(shown, signals, strict=True), 2):
                title = "".join(f"\n{key} = {literal(Path(str(value)).name)}" for key, value in point.items())
                _panel(
                    canvas.add_subplot(lines, columns, place, title="Error" + title), own, "error", signal, signals[0]
                )
            bar = canvas.colorbar(mesh, ax=canvas.axes, label="P (mK² (Mpc/h)³)")
            bar.ax.axhline(signals[0], color="black")
            bar.ax.text(
                -0.2, signals[0], "signal", rotation=90, ha="right", va="center", transform=bar.ax.get_yaxis_transform()
            )
            omitted = f" (the first {len(shown)} of {len(scenarios)} scenarios)" * (len(scenarios) > len(shown))
            canvas.suptitle(f"{literal(method)}: the power that calibration adds{omitted}")
            canvas.supxlabel(
                f"Red exceeds a 21 cm signal of {signals[0]:.2g} mK² (Mpc/h)³, which is the solid line. "
                "Dashed: the horizon.",
                size=9,
            )
