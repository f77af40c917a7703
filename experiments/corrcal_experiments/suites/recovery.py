"""Beyond the paper: is the 21 cm signal recovered from many rough nights?"""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.support.figures import COLOURS, K_LABEL, MARKERS, draw_measurements
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites import recovery_trials
from corrcal_experiments.suites.contest import with_methods
from corrcal_experiments.suites.recovery_trials import LABELS
from corrcal_experiments.suites.suite import Parameters, Suite, markdown
from corrcal_experiments.sweeps.spherical import POWER_LABEL, draw_signal
from corrcal_validation import hera_extra

_DETECTED = 3.0  # standard errors by which an excess over the signal counts as a floor
_SHOWN_K = 0.25, 0.4, 0.55  # h/Mpc
_NOTCH = {False: "Without the notch", True: "With the notch"}


def _floor(rows: pd.DataFrame) -> pd.Series:
    """Return one shell's last excess over the signal, and the nights from which it is always detected."""
    excess = rows.measured - rows.signal
    is_detected = excess.abs() > _DETECTED * np.hypot(rows.error, rows.sample_error)
    from_then_on = is_detected[::-1].cummin()[::-1]
    last = rows.iloc[-1]
    return pd.Series({"excess": excess.iloc[-1], "error": last.error, "stops_at": rows.nights[from_then_on].min()})


def summarise(raw: Tables, p: Parameters) -> Tables:
    order = {name: place for place, name in enumerate(LABELS.values())}
    tables = {
        name: table.sort_values("method", kind="stable", key=lambda names: names.map(order))[
            ["method", *table.columns.drop("method")]
        ].reset_index(drop=True)
        for name, table in raw.items()
    }
    shells = tables["spherical"].groupby(["method", "notch", "k"], sort=False)
    return {**tables, "floors": shells.apply(_floor, include_groups=False).reset_index()}


def _nearest(values: pd.Series, wanted: float) -> float:
    return float(values.iloc[np.abs(values.to_numpy() - wanted).argmin()])


def _against_k(axes: Any, rows: pd.DataFrame) -> None:
    counts = np.unique(rows.nights)
    shown = np.unique(counts[np.linspace(0, len(counts) - 1, 3).round().astype(int)])
    for number, (nights, colour) in enumerate(zip(shown, ("#AAAAAA", COLOURS[5], COLOURS[3]), strict=False)):
        of_stack = rows[rows.nights == nights]
        label = f"{nights} night" if nights == 1 else f"{nights} nights"
        draw_measurements(axes, of_stack.k + 0.005 * number, of_stack, label, color=colour, marker="o")
    draw_signal(axes, of_stack)
    axes.set(xlabel=K_LABEL, ylabel=POWER_LABEL)


def _against_nights(axes: Any, rows: pd.DataFrame) -> None:
    for number, (method, of_method) in enumerate(rows.groupby("method", sort=False)):
        style = {
            "color": (COLOURS[2], COLOURS[0], COLOURS[4], COLOURS[1], COLOURS[5])[number % 5],
            "marker": MARKERS[number % 7],
        }
        draw_measurements(axes, of_method.nights * 1.06**number, of_method, method, **style)
    best = rows[rows.method == rows.method.iloc[0]]
    axes.plot(best.nights, best.signal, color="black", linewidth=1.2, label="True signal")
    axes.plot(best.nights, best.error, ":", color="black", label="1σ with the true gains")
    axes.set(xscale="log", xlabel="Nights", ylabel=POWER_LABEL, title=f"k = {rows.k.iloc[0]:.2f} h/Mpc")
    axes.set_xticks(best.nights, best.nights.astype(str))
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)


def draw(canvas: Any, tables: Tables) -> None:
    spherical = tables["spherical"]
    methods = list(spherical.method.unique())
    upper, lower = canvas.subfigures(2, 1, height_ratios=(2, 1.15))
    panels = upper.subplots(2, len(methods), sharex=True, sharey=True, squeeze=False)
    for (notch, words), row in zip(_NOTCH.items(), panels, strict=True):
        for method, axes in zip(methods, row, strict=True):
            _against_k(axes, spherical[(spherical.method == method) & (spherical.notch == notch)])
            axes.set_title(f"{method}, {words.lower()}")
            axes.label_outer()
    panels[0, 0].set_ylim(bottom=spherical.signal.min() / 5)
    upper.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center")
    notched = spherical[spherical.notch]
    row = lower.subplots(1, len(_SHOWN_K))
    for k, axes in zip(_SHOWN_K, row, strict=True):
        shell = notched[notched.k == _nearest(notched.k, k)]
        _against_nights(axes, shell)
        axes.set(title=f"{axes.get_title()}, with the notch", ylim=(shell.signal.min() / 10, None))
    lower.legend(*row[0].get_legend_handles_labels(), loc="outside right center")


def _floors(floors: pd.DataFrame, shown_k: list[float] | None = None) -> pd.DataFrame:
    def cell(row: Any) -> str:
        verdict = "no floor yet" if np.isnan(row.stops_at) else f"from night {row.stops_at:.0f}"
        return f"{row.excess:,.0f} ± {row.error:,.0f}, {verdict}"

    rows = floors if shown_k is None else floors[floors.k.isin(shown_k)]
    cells = rows.assign(cell=[cell(row) for row in rows.itertuples()], k=rows.k.round(2))
    return cells.pivot_table("cell", "k", "method", "first", sort=False).reset_index()


def _losses(losses: pd.DataFrame) -> pd.DataFrame:
    kept = losses.pivot_table("kept", "step", "method", sort=False)
    kept.loc["All together"] = kept.prod()
    return kept.round(3).reset_index()


def describe(tables: Tables, p: Parameters) -> str:
    floors = tables["floors"][tables["floors"].notch]
    settings = tables["trials"].setting.dropna()
    if p["hera_cal"]:
        n_nights = p.get("hera_nights", 1)
        nights = f"the first {n_nights} nights" if n_nights > 1 else "the first night"
        peer = f"hera_cal is told of the transmitters, and has the best setting for {nights}: {settings.iloc[0]}."
    else:
        peer = f"**hera_cal was not run**, nor hera_sim's faults: {hera_extra.HOW_TO_INSTALL}."
    return (
        "One simulated sky with a white signal of Δ² = 25 mK² at k = 0.2 h/Mpc, seen on up to {0} deep, rough nights "
        "by {layout}, in {channels} channels over {bandwidth_mhz:g} MHz, at {times} times five minutes apart. "
        "Each night is calibrated by itself. ".format(max(p["nights"]), **p["observation"])
        + f"{peer}\n\n**Where each stops integrating down.** This is the power in mK² over the true signal after the "
        f"last night, with the notch. A floor is an excess of {_DETECTED:g}σ from that night on.\n\n"
        f"{markdown(_floors(floors, [_nearest(floors.k, k) for k in _SHOWN_K]))}\n\n"
        "**The signal's power that each step keeps** beyond the horizon, in the first night, with the notch.\n\n"
        f"{markdown(_losses(tables['losses'][tables['losses'].notch]))}"
    )


def details(tables: Tables, p: Parameters) -> str:
    parts = [
        f"{words}, the power in mK² over the true signal:\n\n"
        + markdown(_floors(tables["floors"][tables["floors"].notch == notch]))
        for notch, words in _NOTCH.items()
    ]
    losses = markdown(_losses(tables["losses"][~tables["losses"].notch]))
    return "\n\n".join([*parts, f"The signal's power that each step keeps, without the notch:\n\n{losses}"])


SUITE = Suite(
    title="Recovering the 21 cm signal",
    scales={
        "quick": {
            "observation": {"layout": "hex:19", "channels": 64, "bandwidth_mhz": 32.0, "times": 4},
            "nights": [1, 2, 4],
            "hera_scales_mhz": [0, 20],
            "hera_most_terms": 24,
            "hera_edges_mhz": [4.5],
            "hera_nights": 1,
        },
        "paper": {
            "observation": {"layout": "hex:37", "channels": 128, "bandwidth_mhz": 50.0, "times": 8},
            "nights": [1, 2, 4, 10, 20, 50, 100],
            "hera_scales_mhz": [0, 2, 10, 20, 40, 80],
            "hera_most_terms": 768,
            "hera_edges_mhz": [3, 5, 7, 9, 11],
            "hera_nights": 3,
        },
    },
    tasks=recovery_trials.tasks,
    compute=recovery_trials.compute,
    summarise=summarise,
    draw=draw,
    size=(14, 10),
    takeaway="Noise falls with the nights, and a floor does not. Bars are 2σ, and open markers are negative.",
    describe=describe,
    details=details,
    prepare=with_methods,
    store="trials-2",
)
