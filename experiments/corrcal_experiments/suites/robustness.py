"""Beyond the paper: how many nights, drawn at random, does each program get right?"""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.support.figures import COLOURS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites import robustness_trials
from corrcal_experiments.suites.contest import HERA, with_methods
from corrcal_experiments.suites.robustness_trials import DRAWS, LABELS
from corrcal_experiments.suites.suite import Parameters, Suite, markdown
from corrcal_experiments.sweeps.predictors import in_words, predictors
from corrcal_validation import hera_extra
from corrcal_validation.metrics.verdict import LIMITS
from corrcal_validation.simulation.description import TELESCOPES

_DEEP = 100.0  # the signal-to-noise that halves the nights
_SETTING = ["terms", "scale_mhz", "edges_mhz"]
_RANGES = {"near": "near the horizon", "far": "far from it"}
# All that is left beyond the horizon, and the part of it that the gains put there. Older results have only the second.
_MEASURES = "contamination", "leakage"
_METRICS = [f"{measure}_{part}" for measure in _MEASURES for part in _RANGES]
_ABOUT_CONTAMINATION = (
    "Contamination is all that the calibrated data hold beyond the horizon. It includes coupling and crosstalk, "
    "which two times are too few to solve for. Leakage is the part that the gains put there.\n"
)
_COVERED = {"gains_covered": "Gains", "flux_scale_covered": "Flux scale"}
_KEPT = ["night", "method", *DRAWS, *_SETTING, "converged", "right", *_METRICS[:2], *LIMITS, *_COVERED, "error"]


def _kind(night: pd.Series) -> str:
    """Say what an analyst knows of a night beforehand, and so could choose a setting by."""
    array = night.layout if night.layout in TELESCOPES else "like HERA"
    return f"{array}, {'deep' if night.snr > _DEEP else 'shallow'}{', with edges' if night.band_edges else ''}"


def at_best_setting(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the one setting that gets most of these nights right, and of those leaks least.

    Wide flags can leave too little to measure the leakage, and such a night earns a setting nothing.
    """
    leakage = np.log(rows.leakage_near * rows.leakage_far)
    scores = rows.assign(n_wrong=~(rows.right & leakage.notna()), leakage=leakage.fillna(0))
    best = scores.groupby(_SETTING)[["n_wrong", "leakage"]].sum().sort_values(["n_wrong", "leakage"]).index[0]
    return rows[(rows[_SETTING] == list(best)).all(axis=1)]


def _figures(nights: pd.DataFrame) -> pd.Series:
    """Return one program's figures. A night on which it failed counts as the worst."""
    figures = {"n_nights": len(nights), "n_right": nights.right.sum(), "n_unconverged": (~nights.converged).sum()}
    for metric in _METRICS:
        values = nights[metric].mask(nights.error != "", np.inf)
        figures[f"{metric}_median"] = values.quantile(0.5, interpolation="higher")
        figures[f"{metric}_worst_tenth"] = values.quantile(0.9, interpolation="higher")
    return pd.Series(figures | nights[list(_COVERED)].mean().to_dict())


def summarise(raw: Tables, p: Parameters) -> Tables:
    trials = raw["trials"].reindex(columns=_KEPT).sort_values("night", kind="stable")
    is_peer = trials.method == LABELS[HERA]
    chosen = [trials[~is_peer]]
    if is_peer.any():
        peer = trials[is_peer].assign(kind=trials[is_peer].apply(_kind, axis=1))
        chosen += [at_best_setting(of_kind) for _, of_kind in peer.groupby("kind")]
    nights = pd.concat(chosen).sort_values(["night"], kind="stable").reset_index(drop=True)
    programs = nights.groupby("method", sort=False).apply(_figures, include_groups=False)
    programs["n_right_at_any_setting"] = trials.groupby(["method", "night"]).right.any().groupby("method").sum()
    return {"nights": nights, "programs": programs.reset_index()}


def _by_method(tables: Tables) -> list[tuple[str, pd.DataFrame, str]]:
    methods = tables["nights"].groupby("method", sort=False)
    return [(method, rows, COLOURS[number % len(COLOURS)]) for number, (method, rows) in enumerate(methods)]


def _draw_power(axes: Any, tables: Tables, measure: str, part: str) -> None:
    metric = f"{measure}_{part}"
    for method, nights, colour in _by_method(tables):
        values = np.sort(nights[metric].dropna())
        n_nights = len(values) + (nights.error.fillna("") != "").sum()
        label = f"{method}: {nights.right.sum()} of {len(nights)} nights right"
        axes.step(values, np.arange(1, len(values) + 1) / n_nights, where="post", color=colour, label=label)
    if metric in LIMITS:
        axes.axvline(LIMITS[metric], color="black", linestyle=":", linewidth=1, label="Limit of a night that is right")
    axes.set(xscale="log", xlabel=f"{measure.capitalize()} {_RANGES[part]} / foregrounds' peak", ylim=(0, 1.02))
    axes.set_ylabel("Share of nights with less")


def draw(canvas: Any, tables: Tables) -> None:
    measures = [measure for measure in _MEASURES if f"{measure}_near" in tables["nights"]]
    panels = canvas.subplots(len(measures), 3, squeeze=False)
    for row, measure in zip(panels, measures, strict=True):
        for axes, part in zip(row, _RANGES, strict=False):
            _draw_power(axes, tables, measure, part)
        row[2].set_axis_off()
    canvas.legend(*panels[-1, 0].get_legend_handles_labels(), loc="outside upper right")
    for_errors = panels[-1, 2]
    for_errors.set_axis_on()
    for number, (metric, label) in enumerate(_COVERED.items()):
        values = np.sort(tables["nights"][metric].dropna())
        shares = np.arange(1, len(values) + 1) / max(len(values), 1)
        for_errors.step(values, shares, where="post", color=COLOURS[0], linestyle=("-", "--")[number], label=label)
    for_errors.axvline(0.95, color="black", linestyle=":", linewidth=1, label="Gaussian errors")
    for_errors.set(xlabel="Share of CorrCal's errors within two error bars", ylabel="Share of nights with fewer")
    for_errors.legend(loc="upper left")


def headline(programs: pd.DataFrame) -> pd.DataFrame:
    """Return the table that the README repeats."""

    def both(measure: str, figure: str) -> pd.Series:
        near, far = (programs[f"{measure}_{part}_{figure}"].map("{:.0e}".format) for part in _RANGES)
        return near + " and " + far

    columns = {
        "Program": programs.method,
        "Nights right": [f"{row.n_right:.0f} of {row.n_nights:.0f}" for row in programs.itertuples()],
    }
    for measure in _MEASURES:
        if f"{measure}_near_median" in programs:
            columns[f"Median {measure}, near and far"] = both(measure, "median")
    return pd.DataFrame(columns | {"Leakage of the worst tenth": both("leakage", "worst_tenth")})


def _about_a_program(nights: pd.DataFrame, figures: pd.Series) -> str:
    beyond = {name: (nights[name] > most).sum() for name, most in LIMITS.items()}
    beyond |= {"failed": (nights.error.fillna("") != "").sum(), "unconverged": figures.n_unconverged}
    sentences = [in_words(predictors(nights, list(DRAWS)), nights.right).replace("trials", "nights")]
    if any(beyond.values()):
        counts = ", ".join(f"`{name}` {count:.0f}" for name, count in beyond.items() if count)
        sentences.append(f"Nights beyond each limit: {counts}.")
    if figures.n_right_at_any_setting > figures.n_right:
        sentences.append(f"With its best setting for each night, {figures.n_right_at_any_setting:.0f} would be right.")
    if not np.isnan(figures.gains_covered):
        sentences.append(
            f"Two error bars cover {figures.gains_covered:.0%} of the gains' errors, and "
            f"{nights.gains_covered.min():.0%} on the worst night. They cover {figures.flux_scale_covered:.0%} of the "
            "flux scale's."
        )
    return f"- **{figures.method}.** {' '.join(sentences)}"


def describe(tables: Tables, p: Parameters) -> str:
    if p["hera_cal"]:
        peer = (
            "hera_cal runs redcal, abscal, its fits of reflections and its smoothing, and is told which channels hold "
            "transmitters. For each kind of night the truth picks its setting, which [the details](details.md) give."
        )
    else:
        peer = f"**hera_cal was not run**, nor hera_sim's faults: {hera_extra.HOW_TO_INSTALL}."
    nights = tables["nights"]
    programs = [_about_a_program(nights[nights.method == row.method], row) for _, row in tables["programs"].iterrows()]
    if "contamination_near" in nights:
        programs.insert(0, _ABOUT_CONTAMINATION)
    return (
        "{nights} simulated nights, each of {times} times and {channels} channels over {bandwidth_mhz:g} MHz. ".format(
            **p, **p["observation"]
        )
        + "Each has its own sky, an array from 19 dishes to CHORD's pathfinder, a signal-to-noise from 5 to 2,000, and "
        f"an even chance of each ordinary fault. {peer}\n\n{markdown(headline(tables['programs']))}\n\n"
        + "\n".join(programs)
    )


def details(tables: Tables, p: Parameters) -> str:
    limits = ", ".join(f"`{name}` {most:g}" for name, most in LIMITS.items())
    text = f"A night is right if none of these is exceeded: {limits}."
    peer = tables["nights"][tables["nights"].method == LABELS[HERA]]
    if not len(peer):
        return text
    settings = peer.groupby(["kind", *_SETTING]).right.agg(nights="size", right="sum").reset_index()
    return (
        f"{text}\n\nhera_cal's settings are the best of {p['hera_terms']} reflections, smoothing at "
        f"{p['hera_scales_mhz']} MHz, and {p['hera_edges_mhz']} MHz flagged at each edge.\n\n{markdown(settings)}"
    )


_OBSERVATION = {"channels": 128, "bandwidth_mhz": 50.0, "times": 2}

SUITE = Suite(
    title="Nights that are drawn at random",
    scales={
        "quick": {
            "observation": _OBSERVATION,
            "nights": 12,
            "hera_terms": [24, 48],
            "hera_scales_mhz": [20, 40],
            "hera_edges_mhz": [7],
        },
        "paper": {
            "observation": _OBSERVATION,
            "nights": 60,
            "hera_terms": [0, 24, 48, 96, 192],
            "hera_scales_mhz": [10, 20, 40, 80, 160],
            "hera_edges_mhz": [3, 5, 7, 9],
        },
    },
    tasks=robustness_trials.tasks,
    compute=robustness_trials.compute,
    summarise=summarise,
    draw=draw,
    size=(12, 8),
    takeaway="A curve that lies further left leaves less beyond the horizon, and its top shows the worst nights.",
    describe=describe,
    details=details,
    prepare=with_methods,
)
