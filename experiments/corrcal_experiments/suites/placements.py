"""Table 3 again, with the bright source elsewhere and with other guesses at what the paper's simulations did."""

from typing import Any

import pandas as pd

from corrcal.support.figures import COLOURS, MARKERS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites import figure_5_trials
from corrcal_experiments.suites.figure_5_claims import AGREEMENT, TABLE_3
from corrcal_experiments.suites.figure_5_trials import EXACT, IDEAL, WITH_SOURCES
from corrcal_experiments.suites.suite import Parameters, Suite, markdown
from corrcal_validation.methods.near_truth import solve_batch
from corrcal_validation.metrics.trials import metrics
from corrcal_validation.simulation.trials import Batch

ANYWHERE = "Source anywhere"
NEAR_ZENITH = "Source within 3°"
_SETTINGS: dict[str, dict[str, Any]] = {
    ANYWHERE: {},
    NEAR_ZENITH: {"bright_within_deg": 3.0},
    "Diffuse × 10": {"diffuse_peak": 5e3},
    "Diffuse × 100": {"diffuse_peak": 5e4},
    "Diffuse × 1,000": {"diffuse_peak": 5e5},
    "Dishes of 14 m": {"dish": 14.0},
    "14 m, diffuse × 100": {"dish": 14.0, "diffuse_peak": 5e4},
}
_WAYS = IDEAL, EXACT, WITH_SOURCES  # hera_cal's errors equal those of ideal positions
_ERRORS = "amplitude", "phase"
_QUANTILES = {"median": 0.5, "lower bound": 0.025, "upper bound": 0.975}


def tasks(p: Parameters) -> dict[str, tuple[str, dict[str, Batch]]]:
    """Return the first trials of each of Figure 5's skies, for each setting."""
    skies = figure_5_trials.batches({**p, "hera_cal": False})
    return {
        f"{number}-{sky}": (
            setting,
            {
                way: Batch(original.scenario.but(**changes), original.trials[: p["trials"]])
                for way, original in ways.items()
            },
        )
        for number, (setting, changes) in enumerate(list(_SETTINGS.items())[: p["settings"]])
        for sky, ways in skies.items()
    }


def compute(task: tuple[str, dict[str, Batch]]) -> Tables:
    setting, ways = task
    columns = ["trial", "converged", "amplitude_error", "phase_error"]
    rows = [
        metrics(solve_batch(batch))[columns].assign(setting=setting, way=way, field=batch.scenario.field)
        for way, batch in ways.items()
    ]
    return {"trials": pd.concat(rows)}


def summarise(raw: Tables, p: Parameters) -> Tables:
    rows = []
    for (setting, way), trials in raw["trials"].groupby(["setting", "way"], sort=False):
        for error, in_the_paper in zip(_ERRORS, TABLE_3[way], strict=True):
            for (cell, quantile), paper in zip(_QUANTILES.items(), in_the_paper, strict=True):
                ours = trials[f"{error}_error"].quantile(quantile)
                agrees = 1 / AGREEMENT <= ours / paper <= AGREEMENT
                rows.append([setting, way, error, cell, paper, ours, agrees])
    cells = pd.DataFrame(rows, columns=["setting", "way", "error", "cell", "paper", "ours", "agrees"])
    return {"cells": cells, "first-trials": raw["trials"].query("trial < 2")}


def draw(canvas: Any, tables: Tables) -> None:
    cells = tables["cells"]
    settings = list(cells.setting.unique())
    panels = canvas.subplots(1, len(_ERRORS))
    for error, axes in zip(_ERRORS, panels, strict=True):
        for place, way in enumerate(_WAYS):
            of_placement = cells[(cells.way == way) & (cells.error == error)]
            median, low, high = of_placement.paper.iloc[:3]
            axes.fill_between([place - 0.45, place + 0.45], low, high, color="#DDDDDD", label="The paper's bounds")
            axes.plot([place - 0.45, place + 0.45], [median, median], color="black", label="The paper's median")
            for number, setting in enumerate(settings):
                median, low, high = of_placement.ours[of_placement.setting == setting]
                x = place + 0.8 * ((number + 0.5) / len(settings) - 0.5)
                style = {"color": COLOURS[number], "marker": MARKERS[number], "markersize": 4, "linewidth": 1}
                axes.errorbar(x, median, [[median - low], [high - median]], label=setting, **style)
        axes.set_xticks(range(len(_WAYS)), _WAYS)
        axes.set(yscale="log", ylabel=f"Gain {error} error" + (" (rad)" if error == "phase" else ""))
    handles, labels = panels[0].get_legend_handles_labels()
    key = dict(zip(labels, handles, strict=True))
    canvas.legend(key.values(), key.keys(), loc="outside right center")


def _by_setting(cells: pd.DataFrame) -> pd.DataFrame:
    text = [f"{row.ours:.1e}" if row.agrees else f"**{row.ours:.1e}**" for row in cells.itertuples()]
    named = cells.assign(text=text, paper=cells.paper.map("{:.1e}".format))
    return named.pivot_table("text", ["way", "error", "cell", "paper"], "setting", "first", sort=False).reset_index()


def _other_guesses(cells: pd.DataFrame) -> str:
    counts = cells.groupby("setting", sort=False).agrees.sum()
    if len(counts) <= 2:
        return ""
    tally = markdown(counts.rename("cells that agree, of 18").reset_index())
    return (
        "\n\nFour cells disagree under both placements. The lower bounds of the amplitude error with ideal positions, "
        "and of the phase error with sources, belong to skies in which one source outshines the diffuse emission. "
        "The gains then absorb the position errors whole, and the error falls to the noise. Both bounds rise as the "
        "diffuse sky is made brighter, and so does the third cell, the median of that amplitude error. That median "
        "also doubles with dishes of 14 m in place of 14 wavelengths. The fourth is the lower bound of the phase "
        "error with exact positions, which the paper gives as 1.9 − 1.8 milliradians, so to one digit. "
        "None of these guesses is what the paper states, none explains every cell, and none is adopted.\n\n"
        f"{tally}"
    )


def describe(tables: Tables, p: Parameters) -> str:
    cells = tables["cells"]
    bounds = cells[cells.setting.isin([ANYWHERE, NEAR_ZENITH]) & (cells.cell == "upper bound")]
    return (
        "The paper does not say where a bright field's extra source lies. Table 3 above puts it anywhere in the patch. "
        "It was put within 3° of the zenith only after that disagreed. These are the upper bounds for both, from the "
        f"first {p['trials']} trials of each sky. Bold cells differ from the paper's by over a factor of "
        f"{AGREEMENT}.\n\n{markdown(_by_setting(bounds).drop(columns='cell'))}{_other_guesses(cells)}"
    )


SUITE = Suite(
    title="Table 3 under other settings",
    scales={
        "quick": {"skies": 1, "simulations": 10, "trials": 4, "settings": 2},
        "paper": {"skies": 10, "simulations": 100, "trials": 20, "settings": len(_SETTINGS)},
    },
    tasks=tasks,
    compute=compute,
    summarise=summarise,
    draw=draw,
    size=(10, 4.2),
    describe=describe,
    details=lambda tables, p: f"Bold cells disagree with the paper.\n\n{markdown(_by_setting(tables['cells']))}",
    takeaway="Points are medians, and bars hold 95% of the trials. The bounds depend strongly on the sky.",
)
