"""A sweep's medians with their intervals, and their plots."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from corrcal.support.figures import COLOURS, MARKERS, figure, literal
from corrcal_validation.metrics.statistics import median_interval

METRICS = {
    "gain_error": "Gain error (rms fraction)",
    "amplitude_error": "Amplitude error",
    "phase_error": "Phase error (rad)",
    "flux_scale": "Gain amplitude / truth",
    "pointing_error_arcmin": "Pointing error (arcmin)",
    "chi2_per_dof": "χ²/DoF against the truth",
    "redundant_chi2_per_dof": "Redundant χ²/DoF",
    "n_evaluations": "Evaluations",
}
BAND_METRICS = {
    "contamination_near": "Contamination near the horizon",
    "contamination_far": "Contamination far from it",
    "leakage_near": "Leakage near the horizon",
    "leakage_far": "Leakage far from it",
    "signal_kept": "Signal kept",
    **{name: METRICS[name] for name in ("gain_error", "flux_scale", "pointing_error_arcmin", "redundant_chi2_per_dof")},
    "flagged": "Share of gains flagged",
    **{name: METRICS[name] for name in ("chi2_per_dof", "amplitude_error", "phase_error")},
}
# For sweeps with four products. The first four are plotted.
CROSS_HAND_METRICS = {
    "cross_phase_error": "Error of the phase between feeds (rad)",
    "cross_error_over_noise": "Cross-hands' error / noise",
    "leakage_i_to_q": "Power from Stokes I in Q",
    "leakage_i_to_u": "Power from Stokes I in U",
    "leakage_i_to_v": "Power from Stokes I in V",
    "cross_sign_right": "Share with the right sign of U",
    "cross_unsolved": "Share without that phase",
}
_UNITS = {
    "spacing": "m",
    "dish": "m",
    "position_error": "m",
    "min_baseline": "m",
    "diffuse_peak": "K",
    "start_phase_error": "rad",
}
_ROUNDING = 1e-14  # a median below this is zero but for rounding
_MAX_LINES = 14


def summarise(trials: pd.DataFrame, axes: list[str], end_to_end: bool = False) -> pd.DataFrame:
    """Return a row for each scenario and metric: the median over trials, its 95% interval, and the trials' spread."""
    rows = []
    metrics = [*(BAND_METRICS if end_to_end else METRICS), *(name for name in CROSS_HAND_METRICS if name in trials)]
    for point, of_scenario in trials.groupby(axes, sort=False, dropna=False) if axes else [((), trials)]:
        counts = {
            "n_trials": of_scenario.trial.nunique(),
            "n_failed": (of_scenario.error != "").sum(),
            "n_unconverged": (~of_scenario.converged & (of_scenario.error == "")).sum(),
            **({"n_right": of_scenario.right.sum()} if end_to_end else {}),
        }
        by_trial = of_scenario.reindex(columns=["trial", *metrics]).groupby("trial").median()
        for metric, values in by_trial.items():
            low, high = median_interval(values.to_numpy())
            spread = {"percentile_16": values.quantile(0.16), "percentile_84": values.quantile(0.84)}
            rows.append(
                {
                    **dict(zip(axes, point, strict=True)),
                    "metric": metric,
                    "median": values.median(),
                    "low": low,
                    "high": high,
                    **spread,
                    **counts,
                }
            )
    return pd.DataFrame(rows)


def _panel(axes: Any, rows: pd.DataFrame, axis: str, values: list[Any], others: list[str]) -> None:
    numeric = all(isinstance(value, int | float) for value in values)
    # Names are spaced evenly. So are numbers that span decades and include zero, which no logarithmic axis can show.
    even = not numeric or min(values) <= 0 < min(filter(None, values), default=0) < max(values) / 8
    place = {value: index if even else value for index, value in enumerate(sorted(values) if numeric else values)}
    lines = list(rows.groupby(others, sort=False, dropna=False)) if others else [((), rows)]
    for number, (key, line) in enumerate(lines[:_MAX_LINES]):
        line = line.assign(x=line[axis].map(place)).sort_values("x")
        style = {
            "color": COLOURS[number % 7],
            "marker": MARKERS[number % 7],
            "linestyle": ("-", "--")[number // 7] if numeric else "none",
        }
        label = ", ".join(f"{name} = {literal(value)}" for name, value in zip(others, key, strict=True))
        spread = line["median"] - line.low, line.high - line["median"]
        axes.errorbar(
            line.x + (0 if numeric else 0.03 * number),
            line["median"],
            spread,
            markersize=4,
            linewidth=1,
            label=label,
            clip_on=False,
            **style,
        )
    if even:
        axes.set_xlim(-0.4, len(place) - 0.6)
        axes.set_xticks(list(place.values()), [literal(Path(str(value)).name) for value in place])
        if sum(len(Path(str(value)).name) for value in place) > 24:
            axes.set_xticklabels(axes.get_xticklabels(), rotation=30, ha="right", rotation_mode="anchor")
    elif min(values) > 0 and max(values) > 8 * min(values):
        axes.set_xscale("log")
    medians = rows["median"].mask(rows["median"].abs() < _ROUNDING, 0)
    positive = medians[medians > 0]
    if positive.max() > 5 * positive.min() and medians.min() >= 0:
        # A symmetric logarithm still has a place for zero, which the true gains give.
        if medians.min() > 0:
            axes.set_yscale("log")
        else:
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
    if medians.min() >= 0 and axes.get_yscale() != "log":
        axes.set_ylim(
            0, (2.0 if axes.get_yscale() == "symlog" else 1.08) * (rows[["median", "high"]].max(axis=None) or 1)
        )
    axes.set_xlabel(f"{axis} ({_UNITS[axis]})" if axis in _UNITS else axis)


def _subject(summary: pd.DataFrame) -> str:
    """Return the start of a plot's title, which says what its points and bars are."""
    if summary.n_trials.max() == 1:
        return "One trial of each scenario, so there are no intervals"
    if summary.low.notna().any():
        return "Medians over trials, with 95% intervals"
    return "Medians over trials, which are too few for a 95% interval"


def plot_sweep(summary: pd.DataFrame, axes: dict[str, list[Any]], output: Path) -> None:
    """Plot the metrics against each axis, with a line for each combination of the other axes."""
    labels = METRICS
    if (summary.metric == "leakage_near").any():
        measured = set(summary.dropna(subset="median").metric)
        labels = dict(sorted(BAND_METRICS.items(), key=lambda item: item[0] not in measured))
    plotted = list(labels.items())[:8]
    if (summary.metric == "cross_phase_error").any():
        plotted += list(CROSS_HAND_METRICS.items())[:4]
    n_rows = len(plotted) // 4
    for axis, values in axes.items():
        others = [name for name in axes if name != axis and len(axes[name]) > 1]
        n_lines = int(np.prod([len(axes[name]) for name in others]))
        with figure(output / f"{axis}.png", output / f"{axis}.pdf", size=(12, 3.25 * n_rows)) as canvas:
            panels = canvas.subplots(n_rows, 4).ravel()
            for panel, (metric, label) in zip(panels, plotted, strict=True):
                _panel(panel, summary[summary.metric == metric], axis, values, others)
                panel.set_ylabel(label)
            omitted = f"; the first {_MAX_LINES} of {n_lines} lines" if n_lines > _MAX_LINES else ""
            failed = "; failed trials are left out" if summary.n_failed.any() else ""
            canvas.suptitle(f"{_subject(summary)}{omitted}{failed}")
            if others:
                canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=min(n_lines, 4))
