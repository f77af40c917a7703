"""A sweep's spherical power spectra, and their plot."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from corrcal.support.figures import COLOURS, K_LABEL, MARKERS, draw_measurements, figure, literal
from corrcal_experiments.sweeps.description import Sweep

_MOST_PANELS = 12
_COLUMNS = 3
POWER_LABEL = "Δ² (mK²)"


def mean_over_trials(point: dict[str, Any], tables: list[pd.DataFrame], method: str, n_failed: int) -> pd.DataFrame:
    """Return one scenario's mean spectrum, with the errors of that mean. Each table has its trial's `sky`.

    If all its trials failed, one row without a spectrum says so.
    """
    if not tables:
        empty = dict.fromkeys(("k", "measured", "error", "signal", "sample_error"), np.nan)
        return pd.DataFrame([{"method": method, **point, **empty, "n_trials": 0, "n_failed": n_failed}])
    shells = pd.concat(tables).groupby("k")
    counts = shells.size()
    # Trials of one sky share their signal, so its sample variance falls only with the number of skies.
    sky_shares = shells.sky.apply(lambda skies: np.linalg.norm(skies.value_counts(normalize=True)))
    mean = pd.DataFrame(
        {
            "measured": shells.measured.mean(),
            "error": shells.error.apply(np.linalg.norm) / counts,
            "signal": shells.signal.mean(),
            "sample_error": shells.sample_error.mean() * sky_shares,
            **({"kept_by_step": shells.kept_by_step.mean()} if "kept_by_step" in tables[0] else {}),
            "n_trials": counts,
            "n_failed": n_failed,
        }
    ).reset_index()
    return pd.concat([pd.DataFrame({"method": method} | point, index=mean.index), mean], axis=1)


def draw_signal(axes: Any, rows: pd.DataFrame, band_label: str | None = None) -> None:
    """Draw the true signal, and the 2σ band within which the skies' own signal lies."""
    if not rows.signal.any():
        return
    low = rows.signal - 2 * rows.sample_error
    high = rows.signal + 2 * rows.sample_error
    axes.plot(rows.k, rows.signal, color="black", linewidth=1.2, label="True signal")
    axes.fill_between(rows.k, low, high, color="black", alpha=0.12, linewidth=0, label=band_label)


def _name_failures(axes: Any, rows: pd.DataFrame) -> None:
    counts = rows.groupby("method", sort=False)[["n_failed", "n_trials"]].max()
    lines = [
        f"{literal(method)} failed in {n_failed} of {n_failed + n_trials} trials"
        for method, n_failed, n_trials in counts.itertuples()
        if n_failed
    ]
    if lines:
        axes.text(0.02, 0.98, "\n".join(lines), transform=axes.transAxes, va="top", color=COLOURS[1], weight="bold")


def plot_spherical(table: pd.DataFrame, sweep: Sweep, output: Path) -> None:
    """Draw a panel for each scenario, with every method in it."""
    others = [axis for axis in sweep.axes if axis != "method"]
    scenarios = list(table.groupby(others, sort=False, dropna=False)) if others else [((), table)]
    shown = scenarios[:_MOST_PANELS]
    methods = list(table.method.unique())
    columns = min(len(shown), _COLUMNS)
    lines = -(-len(shown) // columns)
    size = max(4 * columns, 7), 1.3 + 3.3 * lines
    with figure(output / "spherical.png", output / "spherical.pdf", size=size) as canvas:
        legend: dict[str, Any] = {}
        for place, (values, rows) in enumerate(shown, 1):
            axes = canvas.add_subplot(lines, columns, place, sharey=canvas.axes[0] if canvas.axes else None)
            for method, of_method in rows.groupby("method", sort=False):
                number = methods.index(method)
                style = {"color": COLOURS[number % 6], "marker": MARKERS[number % 7]}
                draw_measurements(axes, of_method.k + 0.004 * number, of_method, literal(method), **style)
            _name_failures(axes, rows)
            reference = rows[rows.method == rows.method[rows.n_trials.idxmax()]].dropna(subset="k")
            draw_signal(axes, reference, "Signal's sample variance (2σ)")
            title = ", ".join(
                f"{name} = {literal(Path(str(value)).name)}" for name, value in zip(others, values, strict=True)
            )
            axes.set(xlabel=K_LABEL, ylabel=POWER_LABEL, title=title)
            handles, labels = axes.get_legend_handles_labels()
            legend |= dict(zip(labels, handles, strict=True))
        canvas.axes[0].set_ylim(bottom=table.error.min() / 10)
        canvas.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=min(len(legend), 2 + columns))
        omitted = f" (the first {len(shown)} of {len(scenarios)} scenarios)" if len(scenarios) > len(shown) else ""
        subject = "Mean power over trials" if table.n_trials.max() > 1 else "Power in one trial"
        canvas.suptitle(f"{subject}, with 2σ errors; open markers are negative{omitted}")
