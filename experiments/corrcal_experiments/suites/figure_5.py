"""Figure 5 and Table 3: an 8×8 array with position errors, calibrated four ways."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.support.figures import COLOURS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.figure_5_claims import AGREEMENT, TABLE_3, claims
from corrcal_experiments.suites.figure_5_trials import (
    BASE,
    COARSE_MAP,
    EDGES,
    IDEAL,
    REDUNDANT,
    WAYS,
    WITH_SOURCES,
    compute,
    tasks,
)
from corrcal_experiments.suites.suite import Parameters, Suite, markdown
from corrcal_validation import hera_extra

_CIRCLES = (100, 200, 500, 1000)
_TITLES = dict(
    zip(
        WAYS,
        ["Redundant Calibration", "CorrCal, Ideal Positions", "CorrCal, Exact Positions", "CorrCal, with Sources"],
        strict=True,
    )
)


def summarise(raw: Tables, p: Parameters) -> Tables:
    rows = []
    radial = raw["radial"].groupby(["way", "radius"])["count"].sum()
    for way, trials in raw["trials"].groupby("way", sort=False):
        row: dict[str, Any] = {
            "way": way,
            "n_solves": len(trials),
            "n_unconverged": int((~trials.converged).sum()),
            "n_residuals": radial[way].sum(),
        }
        for name in ("amplitude_error", "phase_error"):
            row[name], row[f"{name}_low"], row[f"{name}_high"] = trials[name].quantile([0.5, 0.025, 0.975])
        row["phase_error_less_offsets"] = trials.phase_error_less_offsets.median()
        row["radius_68"] = np.interp(0.68, radial[way].cumsum() / radial[way].sum(), radial[way].index)
        row["share_beyond_1_percent"] = radial[way][radial[way].index > 0.01001].sum() / radial[way].sum()
        rows.append(row)
    tails = pd.concat([raw["tails"], raw["tails"].assign(field="all")]).groupby(["way", "field"], sort=False)
    tails = tails.agg(
        {"beyond_1_percent": "mean", "less_offsets": "mean", "pointing_arcmin": "median", "bias": "median"}
    )
    by_field = raw["trials"].groupby(["way", "field"], sort=False)[["amplitude_error", "phase_error"]].median()
    residuals = raw["residuals"].groupby(["way", "real", "imag"], sort=False)["count"].sum()
    return {
        "table-3": pd.DataFrame(rows),
        "by-field": by_field.reset_index(),
        "residuals": residuals.reset_index(),
        "checks": raw["checks"],
        "tails": tails.reset_index(),
        "first-trials": raw["trials"].query("trial < 2"),
    }


def draw(canvas: Any, tables: Tables) -> None:
    panels = canvas.subplots(2, 2, sharex=True, sharey=True)
    table = tables["table-3"].set_index("way")
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    area = (100 * (EDGES[1] - EDGES[0])) ** 2
    for axes, way in zip(panels.flat, WAYS, strict=True):
        axes.set(
            title=_TITLES[way],
            aspect="equal",
            xlabel="Re(calibration error) / |V| (%)",
            ylabel="Im(calibration error) / |V| (%)",
        )
        axes.label_outer()
        if way not in table.index:
            axes.text(0, 0, "Not run: needs the hera extra", ha="center")
            continue
        share = (
            tables["residuals"].query("way == @way").pivot(index="imag", columns="real", values="count").to_numpy()
            / table.n_residuals[way]
        )
        mesh = axes.pcolormesh(
            100 * EDGES,
            100 * EDGES,
            (share / area).clip(1e-3),
            cmap="Oranges",
            norm="log",
            vmin=1e-3,
            vmax=300,
            rasterized=True,
        )
        ordered = np.sort(share, axis=None)[::-1]
        centres = 50 * (EDGES[1:] + EDGES[:-1])
        level = ordered[np.searchsorted(ordered.cumsum()[:-1], 0.68)]
        axes.contour(centres, centres, share, [level], colors="black", linewidths=1.8)
        for snr, colour in zip(_CIRCLES, (COLOURS[0], COLOURS[5], COLOURS[2], COLOURS[4]), strict=True):
            axes.plot(
                100 * circle.real / snr,
                100 * circle.imag / snr,
                "--",
                color=colour,
                linewidth=1,
                label=f"Noise at SNR = {snr}",
            )
    panels[1, 1].plot([], [], color="black", label="Holds 68% of the errors")
    canvas.legend(*panels[1, 1].get_legend_handles_labels(), loc="outside right upper")
    canvas.colorbar(mesh, ax=panels, label="Probability density (per %²)", location="bottom", shrink=0.6)


def _tails(tables: Tables) -> str:
    if "tails" not in tables:
        return ""
    shown = tables["tails"][tables["tails"].way != REDUNDANT].drop(columns="bias")
    return (
        "\n\n**The tails**, on the first trials of each sky: the share of errors beyond 1%, that share once the two "
        f"directions are aligned with the truth too, and the median pointing error.\n\n{markdown(shown)}"
    )


def _coarse(tables: Tables) -> str:
    if "variants" not in tables:
        return ""
    variants = tables["variants"]
    coarse = variants[(variants.variant == COARSE_MAP) & variants.claim.str.startswith("Table 3,")]
    cells = {claim.claim: (claim.paper, claim.value(tables)) for claim in claims(tables)}
    rows = [(row.claim.removeprefix("Table 3, "), *cells[row.claim], row.value) for row in coarse.itertuples()]
    return (
        "\n\n**A stated variant: a whole-sky map of nside 128.** Its pixels alias on these baselines, and act as extra "
        "sources far from the zenith, so it is not the converged result. The paper does not give its map's resolution."
        f"\n\n{markdown(pd.DataFrame(rows, columns=['cell', 'paper', 'converged map', 'nside 128']))}"
    )


def _beside_the_paper(tables: Tables) -> pd.DataFrame:
    rows = []
    for ours in tables["table-3"].to_dict("records"):
        row = {"calibration": ours["way"]}
        for name, paper in zip(("amplitude", "phase"), TABLE_3[ours["way"]], strict=True):
            values = [ours[f"{name}_error{ending}"] for ending in ("", "_low", "_high")]
            cells = [
                f"{value:.1e}" if 1 / AGREEMENT <= value / stated <= AGREEMENT else f"**{value:.1e}**"
                for value, stated in zip(values, paper, strict=True)
            ]
            row[f"{name} error"] = "{} ({} to {})".format(*cells)
            row[f"the paper's {name} error"] = "{:.1e} ({:.1e} to {:.1e})".format(*paper)
        rows.append(row)
    return pd.DataFrame(rows)


def describe(tables: Tables, p: Parameters) -> str:
    absent = "" if p["hera_cal"] else f" **hera_cal was not run**: {hera_extra.HOW_TO_INSTALL}."
    return (
        f"{3 * p['skies'] * p['simulations']:,} simulations at a signal-to-noise of {BASE.snr:g}, without groups of "
        "fewer than five baselines. A circle of radius 1/SNR holds 63% of complex noise at that signal-to-noise. "
        "That the peaks are centred shows nothing, since the visibilities' own phases centre any gain error; bias is "
        f"scored with those phases taken out.{absent}\n\n"
        "**Table 3.** Medians, with the bounds that hold 95%. Bold cells differ from the paper's by over a factor of "
        f"{AGREEMENT}.\n\n{markdown(_beside_the_paper(tables))}"
    )


def details(tables: Tables, p: Parameters) -> str:
    return (
        "The diffuse map has nside 512 and fades out 23° from the zenith. Visibilities come from a Taylor series in "
        "the position errors; on the first simulation of each sky it differs from matvis by at most "
        f"{tables['checks'].matvis_difference_in_sigma.max():.1g} σ. `phase_error_less_offsets` is the phase error "
        "without the two directions proportional to the position errors.\n\n"
        f"{markdown(tables['table-3'].drop(columns='n_residuals'))}{_tails(tables)}{_coarse(tables)}"
    )


def findings(tables: Tables) -> dict[str, str]:
    ideal, best = (tables["table-3"].set_index("way").loc[way] for way in (IDEAL, WITH_SOURCES))
    return {
        "Figure 5": f"Exact positions and ten sources cut the visibilities' errors from {ideal.radius_68:.2%} to "
        f"{best.radius_68:.2%}.",
        "Table 3": f"They cut the median amplitude error {ideal.amplitude_error / best.amplitude_error:.0f} times, and "
        "the bounds depend on where the bright source lies, which the paper does not say.",
    }


SUITE = Suite(
    title="Figure 5 and Table 3: position errors",
    scales={"quick": {"skies": 1, "simulations": 10}, "paper": {"skies": 10, "simulations": 100}},
    tasks=tasks,
    compute=compute,
    summarise=summarise,
    draw=draw,
    size=(8.8, 8.2),
    describe=describe,
    takeaway="Each thing that the model is told sharpens the peak. Circles are noise of that signal-to-noise.",
    open_settings={"snr": BASE.snr, "nside": 512.0},
    claims=claims,
    findings=findings,
    details=details,
    prepare=lambda request: {"hera_cal": hera_extra.is_installed(), "scenario": BASE.model_dump(exclude_defaults=True)},
)
