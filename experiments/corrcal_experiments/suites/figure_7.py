"""Figure 7: the phase slope that each field and source model leaves, as a pointing error."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from corrcal.core.assessment import assess
from corrcal.model.units import ARCMINUTE, wavenumber
from corrcal.support.figures import COLOURS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.suite import Claim, Parameters, Suite, markdown
from corrcal_validation.methods.near_truth import model_of, solve_batch
from corrcal_validation.metrics.alignment import dirty_image
from corrcal_validation.metrics.trials import metrics
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.trials import Batch

FIELDS = {"A": "bright", "B": "bright", "C": "quiet"}
_SOLVERS = {"corrcal": "Converged solver", "conjugate_gradient": "Conjugate gradient"}
_POINTING, _CASE = ["pointing_east_arcmin", "pointing_north_arcmin"], ["field", "n_sources", "method"]


def tasks(p: Parameters) -> dict[str, tuple[str, Batch]]:
    """All share one set of true gains and starts."""
    found = {}
    for method, (number, name), n_sources in product(reversed(_SOLVERS), enumerate(FIELDS), (1, 10)):
        scenario = Scenario().but(
            field=FIELDS[name],
            bright_within_deg=3.0,
            n_sources=n_sources,
            method=method,
            starts=p["starts"],
            noise_draws=p["noise_draws"][method],
            seed=p["seed"],
            sky_seed=1000 * p["seed"] + number,
        )
        found[f"{name}-{n_sources}-{method}"] = name, Batch(scenario, range(1))
    return found


def compute(task: tuple[str, Batch]) -> Tables:
    name, batch = task
    (solved,) = solve_batch(batch)
    trial, case = solved.trial, {"field": name, "n_sources": batch.scenario.n_sources, "method": batch.scenario.method}
    tables = {
        "trials": metrics([solved])[["noise_draw", "start", "converged", "n_evaluations", "nll", *_POINTING]].assign(
            **case
        )
    }
    if batch.scenario.method == "corrcal":
        slopes = assess(
            model_of(trial), solved.gains[0], trial.vis[0], trial.variance, trial.groups.positions
        ).slope_covariance
        (east, both), (_, north) = slopes / (wavenumber(trial.world.frequency) * ARCMINUTE) ** 2
        tables["ellipses"] = pd.DataFrame(
            [{**case, "variance_east": east, "variance_north": north, "covariance": both}]
        )
    if batch.scenario.method == "corrcal" and batch.scenario.n_sources == 1:
        degrees = np.linspace(-4.5, 4.5, 61)
        image = dirty_image(trial.true_vis, trial.groups.baselines, trial.world.frequency, np.sin(np.radians(degrees)))
        tables["images"] = pd.DataFrame(
            {"field": name, "east_deg": np.tile(degrees, 61), "north_deg": np.repeat(degrees, 61), "jy": image.ravel()}
        )
    return tables


def summarise(raw: Tables, p: Parameters) -> Tables:
    trials, rows = raw["trials"], []
    lowest = trials[trials.method == "corrcal"].groupby(["field", "n_sources", "noise_draw"]).nll.min().rename("lowest")
    for case, some in trials.join(lowest, on=["field", "n_sources", "noise_draw"]).groupby(_CASE):
        east, north = some[_POINTING].mean()
        rows.append(
            {
                **dict(zip(_CASE, case, strict=True)),
                "n_solves": len(some),
                "n_unconverged": int((~some.converged).sum()),
                "median_evaluations": some.n_evaluations.median(),
                "nll_above_minimum": (some.nll - some.lowest).median(),
                "east_arcmin": east,
                "north_arcmin": north,
                "scatter_over_starts": np.sqrt(some.groupby("start")[_POINTING].mean().var().sum()),
                "scatter_over_noise": np.sqrt(some.groupby("start")[_POINTING].var().mean().sum()),
            }
        )
    return {**raw, "trials": trials.drop(columns="nll"), "cases": pd.DataFrame(rows)}


def _ellipse(row: Any, centre: np.ndarray) -> np.ndarray:
    covariance = [[row.variance_east, row.covariance], [row.covariance, row.variance_north]]
    if not np.isfinite(covariance).all():
        return np.zeros((2, 0))
    angle = np.linspace(0, 2 * np.pi, 100)
    return centre[:, None] + np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)]


def _magnify(axes: Any, trials: pd.DataFrame) -> None:
    """Conjugate gradient's clusters, too small to see beside the converged solutions' errors."""
    low, high = axes.dataLim.intervaly
    axes.update_datalim([(0, high + 0.9 * (high - low))])
    inset = axes.inset_axes((0.6, 0.62, 0.37, 0.31))
    for n_sources, colour in ((1, COLOURS[5]), (10, COLOURS[1])):
        inset.plot(*trials[trials.n_sources == n_sources][_POINTING].to_numpy().T, "x", color=colour, markersize=3)
    inset.plot(0, 0, "k+")
    inset.set_title("Near the truth", size=7, pad=2)
    inset.tick_params(labelsize=6)


def draw(canvas: Any, tables: Tables) -> None:
    panels = canvas.subplots(2, 3)
    for (top, bottom), name in zip(panels.T, FIELDS, strict=True):
        top.plot(0, 0, "k+", markersize=10, label="Truth")
        for n_sources, colour, light in ((1, COLOURS[0], COLOURS[5]), (10, COLOURS[3], COLOURS[1])):
            some, words = (
                tables["trials"].query("field == @name and n_sources == @n_sources"),
                f"{n_sources} source{'s' * (n_sources > 1)}",
            )
            ours, theirs = (some[some.method == method][_POINTING].to_numpy() for method in _SOLVERS)
            top.plot(
                *theirs.T,
                "x",
                color=light,
                markersize=6,
                linewidth=0.5,
                label=f"Conjugate gradient, {words}",
                rasterized=True,
            )
            top.plot(*ours.T, ".", color=colour, markersize=2, zorder=3, label=f"Converged, {words}", rasterized=True)
            for row in tables["ellipses"].query("field == @name and n_sources == @n_sources").itertuples():
                top.plot(*_ellipse(row, ours[0]), color=colour, linewidth=0.8, label=f"Its 1σ ellipse, {words}")
        top.set(
            title=f"Field {name} ({FIELDS[name]})",
            xlabel="Pointing error east (arcmin)",
            ylabel="Pointing error north (arcmin)",
        )
        top.set_aspect("equal", "datalim")
        top.locator_params(nbins=5)
        if FIELDS[name] == "quiet":
            _magnify(top, tables["trials"].query("field == @name and method == 'conjugate_gradient'"))
        image = tables["images"].query("field == @name").pivot(index="north_deg", columns="east_deg", values="jy")
        canvas.colorbar(
            bottom.pcolormesh(image.columns, image.index, image, rasterized=True),
            ax=bottom,
            label="Jy per beam, one feed",
            location="bottom",
        )
        bottom.set(xlabel="East of zenith (deg)", ylabel="North of zenith (deg)", aspect="equal")
    canvas.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def claims(tables: Tables) -> list[Claim]:
    cases = tables["cases"].set_index(_CASE).sort_index()
    ours, theirs = (cases.xs(method, level="method") for method in _SOLVERS)
    bright = ours.loc[["A", "B"]].scatter_over_starts.max()
    centres = ours[["east_arcmin", "north_arcmin"]]
    moved = [np.hypot(*(centres.loc[f, 10] - centres.loc[f, 1])) / ours.scatter_over_noise[f, 10] for f in "AB"]
    stalled = theirs.loc["C"].scatter_over_starts.min() / theirs.loc["C"].scatter_over_noise.max()
    distance = np.hypot(*centres.loc["C"].to_numpy().T).min()
    early = (
        f"The clusters come from conjugate gradient stopping early, {theirs.loc['C'].nll_above_minimum.max():.2g} "
        "above the minimum of the nll. A converged solve reaches one point from every start, but that point is "
        f"{np.hypot(*centres.loc['C', 1]):.1f}′ from the truth with one source and "
        f"{np.hypot(*centres.loc['C', 10]):.1f}′ with ten. So the slope is poorly constrained, as the paper says, and "
        "the error ellipse is what shows it."
    )
    return [
        Claim(
            "Bright fields: scatter of the pointing over starts, in arcmin",
            "one cluster",
            bright,
            "under 0.1",
            bright < 0.1,
        ),
        Claim(
            "Bright fields: shift from 1 to 10 sources, over the scatter from noise",
            "distinct clusters",
            min(moved),
            "above 3 in both fields",
            min(moved) > 3,
            f"It is {moved[0]:.1f} in field A and {moved[1]:.1f} in field B. Beside so bright a source, the next nine "
            "may move the slope by less than the noise does.",
        ),
        Claim(
            "Quiet field, conjugate gradient: scatter over starts, over that from noise",
            "ten clusters",
            stalled,
            "above 1",
            stalled > 1,
            "Where conjugate gradient stops depends on rounding, and so on the draw of noise; here that scatters it "
            "more than the starts do.",
        ),
        Claim(
            "Quiet field, converged: distance from the true slope, in arcmin",
            "ten clusters, at the starts",
            distance,
            "under 1, as the starts are",
            distance < 1,
            early,
        ),
    ]


def describe(tables: Tables, p: Parameters) -> str:
    draws = p["noise_draws"]
    return (
        "The 19-element hexagon at a signal-to-noise of 700; fields A and B have their bright source within 3° of "
        f"the zenith. A pointing error is the apparent shift of a source. The converged solver has {draws['corrcal']} "
        f"draws of noise × {p['starts']} starts. **Conjugate gradient runs on the first {draws['conjugate_gradient']} "
        "draws only**, since it is thousands of times slower; it has scipy's defaults and σ_phs = 1, and counts as "
        "unconverged where scipy reports no success. The images are of the true visibilities. Scatters are in "
        "arcmin.\n\n"
        f"{markdown(tables['cases'])}"
    )


SUITE = Suite(
    title="Figure 7: phase gradients",
    scales={
        "quick": {"starts": 4, "noise_draws": {"corrcal": 25, "conjugate_gradient": 2}},
        "paper": {"starts": 10, "noise_draws": {"corrcal": 100, "conjugate_gradient": 10}},
    },
    tasks=tasks,
    compute=compute,
    summarise=summarise,
    draw=draw,
    size=(10.5, 8),
    describe=describe,
    claims=claims,
)
