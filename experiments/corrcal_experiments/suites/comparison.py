"""Beyond the paper: how much foreground power each method leaks, on the same realistic observations."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.support.figures import COLOURS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites import comparison_0_1, contest
from corrcal_experiments.suites.contest import CASES, DEPTHS, OURS, PEERS, PHASE_TWO, ROUGH_CASES, with_methods
from corrcal_experiments.suites.suite import Parameters, Suite, markdown
from corrcal_validation import hera_extra
from corrcal_validation.metrics.statistics import geometric_interval

# The case whose spectra are drawn is the first of these that was run. Only the last needs no hera extra.
_SHOWN = "rough night", "dish echoes", "unequal beams"
_COLUMNS = {  # of the figure
    "deep": (list(CASES), "deep"),
    "shallow": (list(CASES), "shallow"),
    "deep and rough": ([*ROUGH_CASES, PHASE_TWO], "deep"),
}
_RANGES = {
    "contamination_near": "All that is left near the horizon",
    "contamination_far": "All that is left far from it",
    "leakage_near": "The gains' part, near",
    "leakage_far": "The gains' part, far",
}
_METRICS = {
    "contamination_near": "near contamination",
    "contamination_far": "far contamination",
    "leakage_near": "near leakage",
    "leakage_far": "far leakage",
    "gain_error": "errors between antennas",
    "flux_scale_error": "flux scale",
    "pointing_error_arcmin": "pointing",
}
_KEYS = ["case", "depth"]
_BEST_PEER = "hera_cal, smoothed at its best"


def paired(observations: pd.DataFrame) -> pd.DataFrame:
    """Each of our methods, or a user's, over the best peer on the same sky: geometric means with 95% intervals."""
    rows = []
    for (case, depth), of_case in observations.groupby(_KEYS, sort=False):
        for metric in _METRICS:
            table = of_case.pivot(index="sky", columns="method", values=metric)
            peers = table[[name for name in PEERS if name in table]].dropna(how="all")
            for method in of_case.method[~of_case.method.isin(PEERS)].unique() if len(peers) else ():
                ratios = (table[method] / peers.min(axis=1)).dropna()
                ratio, low, high = geometric_interval(ratios.to_numpy())
                rows.append(
                    {"case": case, "depth": depth, "method": method, "metric": metric, "n_skies": len(ratios)}
                    | {
                        "value": geometric_interval(table[method].to_numpy())[0],
                        "ratio": ratio,
                        "low": low,
                        "high": high,
                    }
                    | {"best_peer": peers.idxmin(axis=1).mode()[0]}
                )
    return pd.DataFrame(rows)


def summarise(raw: Tables, p: Parameters) -> Tables:
    shown = next(case for case in _SHOWN if case in set(raw["spectra"].case))
    spectra = raw["spectra"][(raw["spectra"].case == shown) & (raw["spectra"].depth == "deep")]
    medians = spectra.groupby([*_KEYS, "method", "delay_ns"], sort=False).leakage.median().reset_index()
    return {"observations": raw["trials"], "paired": paired(raw["trials"]), "spectra": medians}


def _shown(rows: pd.DataFrame, keys: list[str], values: list[str]) -> pd.DataFrame:
    """Return the rows that are drawn. hera_cal's smoothed forms become one, which is the best for these `keys`."""
    is_smoothed = rows.method.isin(PEERS[2:])
    best = rows[is_smoothed].groupby(keys, sort=False)[values].min().reset_index().assign(method=_BEST_PEER)
    return pd.concat([rows[~is_smoothed & (rows.method != OURS["corrcal_ignore_autos"])], best])


def _styles(methods: list[str]) -> dict[str, dict[str, Any]]:
    """Per-channel gains have open markers and thin lines. Each program has one colour, and so has a user's method."""
    open_marker = {"markerfacecolor": "none", "linewidth": 1}
    styles: dict[str, dict[str, Any]] = {
        PEERS[0]: {"color": "#999999", "marker": "x", **open_marker},
        PEERS[1]: {"color": COLOURS[1], "marker": "s", **open_marker},
        OURS["corrcal"]: {"color": COLOURS[0], "marker": "o", **open_marker},
        _BEST_PEER: {"color": COLOURS[1], "marker": "s", "linewidth": 2},
        OURS["corrcal_smooth"]: {"color": COLOURS[0], "marker": "o", "linewidth": 2},
    }
    for number, name in enumerate([name for name in methods if name not in styles]):
        styles[name] = {"color": COLOURS[2 + number % 5], "marker": "*PX^v"[number % 5], "linewidth": 2}
    return {name: style for name, style in styles.items() if name in methods}


def draw_spectra(axes: Any, tables: Tables) -> None:
    spectra = _shown(tables["spectra"], [*_KEYS, "delay_ns"], ["leakage"])
    for method, style in _styles(list(spectra.method.unique())).items():
        of_method = spectra[spectra.method == method]
        axes.semilogy(of_method.delay_ns, of_method.leakage, label=method, markersize=4, markevery=6, **style)
    axes.set(xlabel="Delay (ns)", ylabel="Leaked power / foregrounds' peak", xlim=(0, None))
    axes.set_title("Against delay: {}, {}".format(*spectra[_KEYS].iloc[0]))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def _draw_cases(axes: Any, rows: pd.DataFrame, cases: list[str], metric: str, styles: dict[str, Any]) -> None:
    for number, (method, style) in enumerate(styles.items()):
        of_method = rows[rows.method == method]
        places = np.flatnonzero(np.isin(cases, of_method.case))
        if len(places):
            values = [of_method[metric][of_method.case == cases[place]].to_numpy() for place in places]
            x = places + 0.7 * ((number + 0.5) / len(styles) - 0.5)
            axes.vlines(x, list(map(np.nanmin, values)), list(map(np.nanmax, values)), style["color"], linewidth=1)
            axes.plot(x, [geometric_interval(skies)[0] for skies in values], linestyle="none", markersize=5, **style)
    for edge in np.arange(1, len(cases), 2):
        axes.axvspan(edge - 0.5, edge + 0.5, color="#F2F2F2", zorder=0)
    axes.set_xticks(range(len(cases)), cases, rotation=35, ha="right", rotation_mode="anchor")


def draw(canvas: Any, tables: Tables) -> None:
    if comparison_0_1.stored(tables):
        return comparison_0_1.draw(canvas, tables)
    ranges = {metric: label for metric, label in _RANGES.items() if metric in tables["observations"]}
    observations = _shown(tables["observations"], [*_KEYS, "sky"], list(ranges))
    canvas.set_figheight(3 + 3.5 * len(ranges))
    upper, lower = canvas.subfigures(2, 1, height_ratios=(1, 1.1 * len(ranges)))
    draw_spectra(upper.subplots(), tables)
    styles = _styles(list(observations.method.unique()))
    columns = {name: column for name, column in _COLUMNS.items() if observations.case.isin(column[0]).any()}
    panels = lower.subplots(len(ranges), len(columns), sharex="col", sharey="row")
    for (metric, label), row in zip(ranges.items(), panels, strict=True):
        for (name, (cases, depth)), axes in zip(columns.items(), row, strict=True):
            present = [case for case in cases if case in set(observations.case)]
            _draw_cases(axes, observations[observations.depth == depth], present, metric, styles)
            axes.set(yscale="log", title=f"{label}: {name}", ylabel="Power / foregrounds' peak")
            axes.label_outer()
    return None


def _table(ratios: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (method, case, depth), of_case in ratios.groupby(["method", *_KEYS], sort=False):
        row = {"method": method, "case": case, "depth": depth}
        for comparison in of_case[of_case.metric.isin(_RANGES)].itertuples():
            name = _METRICS[comparison.metric]
            interval = f" ({comparison.low:.2g} to {comparison.high:.2g})" if comparison.n_skies > 1 else ""
            row |= {name: f"{comparison.value:.1e}", f"{name} / best peer": f"{comparison.ratio:.2g}{interval}"}
            row[f"best peer, {name}"] = comparison.best_peer
        rows.append(row)
    return pd.DataFrame(rows).sort_values("method", kind="stable")


def _losses(ratios: pd.DataFrame) -> str:
    lines = []
    for (method, metric), of_metric in ratios.groupby(["method", "metric"], sort=False):
        lost = of_metric[of_metric.low > 1]
        if len(lost):
            worst = lost.loc[lost.ratio.idxmax()]
            where = "every case" if len(lost) == len(of_metric) else "; ".join(lost.case + ", " + lost.depth)
            lines.append(
                f"- **{method}, {_METRICS[metric]}:** {where}. At worst, {worst.ratio:.2g} times that of "
                f"{worst.best_peer} ({worst.case}, {worst.depth})."
            )
    return "\n".join(sorted(lines)) or "Nowhere that so few skies can show."


def _about_the_cases(p: Parameters) -> str:
    """Results that were stored before there were rough nights have a fixed list of hera_cal's settings."""
    if "hera_settings" in p:
        return f"hera_cal is run with {len(p['hera_settings'])} settings of reflections and smoothing in each form"
    phase_two = ""
    if p["phase_two_skies"]:
        phase_two = (
            f"Phase II is {p['phase_two']['layout']} from 50 to 230 MHz, on {p['phase_two_skies']} of them, and is "
            "measured above the FM band. "
        )
    edges = ""
    if "hera_edges_mhz" in p:
        widths = ", ".join(map(str, p["hera_edges_mhz"]))
        edges = f"Where the band rolls off, it has the best of {widths} MHz flagged at each end. "
    return (
        f"The rough cases each add a fault of real nights to the dish's echoes, on 37 antennas and {p['rough_skies']} "
        "of the skies, and the rough night has them all, with coupling. "
        f"{phase_two}hera_cal is told which channels hold transmitters, except as HERA runs it. "
        f"Its scale of smoothing and its reflections, up to {p['hera_most_terms']} terms, are each doubled until that "
        f"gains under 15%. {edges}skycal and nucal take the settings that were best after redcal"
    )


def describe(tables: Tables, p: Parameters) -> str:
    if comparison_0_1.stored(tables):
        return comparison_0_1.describe(tables, p)
    smooth = tables["paired"][tables["paired"].method == OURS["corrcal_smooth"]]
    absent = (
        ""
        if p["hera_cal"]
        else f" **hera_cal was not run**, nor the cases that need hera_sim: {hera_extra.HOW_TO_INSTALL}."
    )
    return (
        "{skies} random whole skies, seen by {layout} in {channels} channels over {bandwidth_mhz:g} MHz from "
        "125 MHz, at {times} times 15 minutes apart. ".format(**p, **p["observation"])
        + "Each clean case up to the dish's echoes adds its fault to the one before, and the last three add to that. "
        "Every method starts cold, with the same catalogue (to 1 Jy, with 10% errors), the same beam (2% too wide), "
        f"and no map. {_about_the_cases(p)}. **The truth picks hera_cal's best for each sky and range**; CorrCal has "
        "no setting to pick. "
        f"All of this is simulated.{absent}\n\n"
        f"**Deep** data have a signal-to-noise of {DEPTHS['deep']:g} in each visibility, which HERA reaches in "
        f"16 nights of 10 minutes. **Shallow** data have {DEPTHS['shallow']:g}, as in a 10 s integration.\n\n"
        f"**Where `--smooth` loses**, with the whole 95% interval above 1:\n\n{_losses(smooth)}"
    )


def details(tables: Tables, p: Parameters) -> str:
    if comparison_0_1.stored(tables):
        return ""
    return (
        "Values are geometric means over the skies. A ratio is to the best peer on the same sky, with its 95% "
        f"interval: above 1, the peer wins.\n\n{markdown(_table(tables['paired']))}\n\n"
        f"**Where each method loses**, with the whole interval above 1:\n\n{_losses(tables['paired'])}"
    )


SUITE = Suite(
    title="Comparison of methods",
    scales={
        "quick": {
            "observation": {"layout": "hex:19", "channels": 80, "bandwidth_mhz": 36.0, "times": 1},
            "skies": 1,
            "clean_cases": ["unequal beams", "dish echoes"],
            "rough_cases": ["rough night"],
            "rough_skies": 1,
            "phase_two_skies": 0,
            "hera_scales_mhz": [0, 20],
            "hera_most_terms": 24,
            "hera_edges_mhz": [5],
            "hera_forms": 3,
        },
        "paper": {
            "observation": {"layout": "hex:19", "channels": 128, "bandwidth_mhz": 50.0, "times": 4},
            "skies": 3,
            "rough_cases": list(ROUGH_CASES),
            "rough_skies": 3,
            "phase_two": {"layout": "hex:19", "times": 3},
            "phase_two_skies": 1,
            "hera_scales_mhz": [0, 2, 10, 20, 40, 80],
            "hera_most_terms": 768,
            "hera_edges_mhz": [3, 5, 7, 9, 11],
            "hera_forms": 6,
        },
    },
    tasks=contest.tasks,
    compute=contest.compute,
    summarise=summarise,
    draw=draw,
    size=(12, 10),
    takeaway="Lower is better. Points are geometric means over the skies, and bars reach the best sky and the worst.",
    describe=describe,
    details=details,
    prepare=with_methods,
    panels=lambda tables: {} if comparison_0_1.stored(tables) else {"leakage": draw_spectra},
    store="trials-5",
)
