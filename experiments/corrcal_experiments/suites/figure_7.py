"""Figure 7: the phase slope that each field and source model leaves, as a pointing error."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.array.units import ARCMINUTE, wavenumber
from corrcal.core.assessment import assess
from corrcal.support.figures import COLOURS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import Claim, above, join, labelled, under
from corrcal_experiments.suites.suite import Parameters, Suite, markdown
from corrcal_validation.methods.controls import (
    CONTROLS,
    JUNK_SOURCES,
    NO_SOURCES,
)
from corrcal_validation.methods.near_truth import Solved, model_of, solve_batch
from corrcal_validation.metrics.alignment import dirty_image
from corrcal_validation.metrics.trials import metrics
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.trials import Batch

FIELDS = {"A": "bright", "B": "bright", "C": "quiet"}
_SOLVERS = {"corrcal": "Converged solver", "conjugate_gradient": "Conjugate gradient"}
_POINTING = ["pointing_east_arcmin", "pointing_north_arcmin"]
_CASE = ["field", "n_sources", "method"]
_OTHER_SOLVER = "the converged solver in its place"
_SOURCE_ADDED = "a bright source added"
_OTHER = {"snr": (70.0, 7000.0), "bright_within_deg": (1.0, 6.0)}
_STUDY_DRAWS = 25
_ELLIPSES = {1: "-", 10: "--"}  # the line for each number of sources


class Study(NamedTuple):
    """One case of the converged solver again, for the controls and the open settings."""

    field: str
    batch: Batch


def tasks(p: Parameters) -> dict[str, tuple[str, Batch] | Study]:
    """All share one set of true gains and starts."""
    by_name: dict[str, tuple[str, Batch] | Study] = {}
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
        by_name[f"{name}-{n_sources}-{method}"] = name, Batch(scenario, range(1))
        if method == "corrcal":
            fewer = scenario.but(noise_draws=min(scenario.noise_draws, _STUDY_DRAWS))
            by_name[f"study-{name}-{n_sources}"] = Study(name, Batch(fewer, range(1)))
    return by_name


def _tables(name: str, solved: Solved) -> Tables:
    trial = solved.trial
    scenario = solved.trial.scenario
    case = {"field": name, "n_sources": scenario.n_sources, "method": scenario.method}
    tables = {
        "trials": metrics([solved])[["noise_draw", "start", "converged", "n_evaluations", "nll", *_POINTING]].assign(
            **case
        )
    }
    if scenario.method == "corrcal":
        errors, _ = assess(model_of(trial), solved.gains[0], trial.vis[0], trial.variance, trial.groups.positions)
        slopes = errors.slope_covariance
        (east, both), (_, north) = slopes / (wavenumber(trial.world.frequency) * ARCMINUTE) ** 2
        tables["ellipses"] = pd.DataFrame(
            [{**case, "variance_east": east, "variance_north": north, "covariance": both}]
        )
    if scenario.method == "corrcal" and scenario.n_sources == 1:
        degrees = np.linspace(-4.5, 4.5, 61)
        image = dirty_image(trial.true_vis, trial.groups.baselines, trial.world.frequency, np.sin(np.radians(degrees)))
        tables["images"] = pd.DataFrame(
            {"field": name, "east_deg": np.tile(degrees, 61), "north_deg": np.repeat(degrees, 61), "jy": image.ravel()}
        )
    return tables


def _study(name: str, batch: Batch) -> Tables:
    def again(**changes: Any) -> Solved:
        return solve_batch(batch._replace(scenario=batch.scenario.but(**changes)))[0]

    sound = again()
    solved = {control: CONTROLS[control](sound) for control in (JUNK_SOURCES, NO_SOURCES)}
    solved |= {f"{key} = {value:g}": again(**{key: value}) for key, values in _OTHER.items() for value in values}
    parts = {
        variant: _tables(name, of_variant)
        for variant, of_variant in (solved | {_SOURCE_ADDED: again(field="bright")}).items()
    }
    trials = _tables(name, sound)["trials"]
    parts[_OTHER_SOLVER] = {"trials": pd.concat([trials, trials.assign(method="conjugate_gradient")])}
    return join(
        labelled({key: of_variant[key] for key in of_variant if key != "images"}, variant)
        for variant, of_variant in parts.items()
    )


def compute(task: tuple[str, Batch] | Study) -> Tables:
    return _study(*task) if isinstance(task, Study) else _tables(task[0], solve_batch(task[1])[0])


def summarise(raw: Tables, p: Parameters) -> Tables:
    trials = raw["trials"]
    rows = []
    lowest = trials[trials.method == "corrcal"].groupby(["field", "n_sources", "noise_draw"]).nll.min().rename("lowest")
    for case, of_case in trials.join(lowest, on=["field", "n_sources", "noise_draw"]).groupby(_CASE):
        east, north = of_case[_POINTING].mean()
        rows.append(
            {
                **dict(zip(_CASE, case, strict=True)),
                "n_solves": len(of_case),
                "n_unconverged": int((~of_case.converged).sum()),
                "median_evaluations": of_case.n_evaluations.median(),
                "nll_above_minimum": (of_case.nll - of_case.lowest).median(),
                "east_arcmin": east,
                "north_arcmin": north,
                "scatter_over_starts": np.sqrt(of_case.groupby("start")[_POINTING].mean().var().sum()),
                "scatter_over_noise": np.sqrt(of_case.groupby("start")[_POINTING].var().mean().sum()),
            }
        )
    return {**raw, "trials": trials.drop(columns="nll"), "cases": pd.DataFrame(rows)}


def _ellipse(row: Any, centre: np.ndarray) -> np.ndarray:
    covariance = [[row.variance_east, row.covariance], [row.covariance, row.variance_north]]
    if not np.isfinite(covariance).all():
        return np.zeros((2, 0))
    angle = np.linspace(0, 2 * np.pi, 100)
    return centre[:, None] + np.linalg.cholesky(covariance) @ [np.cos(angle), np.sin(angle)]


def _points(axes: Any, trials: pd.DataFrame, method: str, fields: str) -> None:
    for name, n_sources in product(fields, (1, 10)):
        of_case = trials[(trials.field == name) & (trials.n_sources == n_sources) & (trials.method == method)]
        colour = COLOURS[list(FIELDS).index(name)]
        marker = "o" if n_sources == 1 else "x"
        label = f"Field {name}, {n_sources} source{'s' * (n_sources > 1)}"
        axes.plot(
            *of_case[_POINTING].to_numpy().T,
            marker,
            color=colour,
            markersize=4,
            fillstyle="none",
            label=label,
            rasterized=True,
        )
    axes.plot(0, 0, "k+", markersize=10, label="Truth")
    axes.set_aspect("equal", "datalim")
    axes.set(xlabel="Pointing error east (arcmin)", ylabel="Pointing error north (arcmin)")


def _converged(axes: Any, tables: Tables, fields: str) -> None:
    """Draw the converged solver's points, with their error ellipses."""
    trials = tables["trials"].query("method == 'corrcal'")
    _points(axes, trials, "corrcal", fields)
    for row in tables["ellipses"][tables["ellipses"].field.isin(list(fields))].itertuples():
        centre = trials[(trials.field == row.field) & (trials.n_sources == row.n_sources)][_POINTING].mean().to_numpy()
        colour = COLOURS[list(FIELDS).index(row.field)]
        axes.plot(*_ellipse(row, centre), _ELLIPSES[row.n_sources], linewidth=0.8, color=colour)
    axes.set_title(f"Our solver, converged: {' and '.join(fields)}")


def draw(canvas: Any, tables: Tables) -> None:
    upper, lower = canvas.subfigures(2, 1, height_ratios=(1.25, 1))
    main, bright, quiet = upper.subplots(1, 3)
    _points(main, tables["trials"], "conjugate_gradient", "".join(FIELDS))
    converged = tables["trials"].query("method == 'conjugate_gradient'").converged
    main.set_title(f"The paper's solver:\n{(~converged).sum():,} of {len(converged):,} solves are unconverged")
    _converged(bright, tables, "AB")
    _converged(quiet, tables, "C")
    for n_sources, line in _ELLIPSES.items():
        main.plot(
            [], [], line, color="grey", linewidth=0.8, label=f"1σ error, {n_sources} source{'s' * (n_sources > 1)}"
        )
    upper.legend(*main.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    panels = dict(zip(FIELDS, lower.subplots(1, 3), strict=True))
    for name, kind in FIELDS.items():
        image = tables["images"][tables["images"].field == name].pivot(
            index="north_deg", columns="east_deg", values="jy"
        )
        mesh = panels[name].pcolormesh(image.columns, image.index, image, rasterized=True)
        lower.colorbar(mesh, ax=panels[name], label="Jy per beam, one feed", location="bottom")
        panels[name].set(title=f"Field {name} ({kind})", xlabel="East of zenith (deg)", aspect="equal")
    panels["A"].set_ylabel("North of zenith (deg)")


def _cases(tables: Tables, method: str = "corrcal") -> pd.DataFrame:
    return tables["cases"].set_index(_CASE).sort_index().xs(method, level="method")


def _apart(tables: Tables, case: tuple[str, int], other: tuple[str, int] | None = None) -> float:
    """Arcmin between two cases' centres, or from one to the truth."""
    centres = _cases(tables)[["east_arcmin", "north_arcmin"]]
    return float(np.hypot(*(centres.loc[case] - (centres.loc[other] if other else 0))))


def _over_noise(tables: Tables, case: tuple[str, int], other: tuple[str, int]) -> float:
    # The floor, far below any real scatter, keeps a solve that cannot move from dividing by zero.
    return _apart(tables, case, other) / max(_cases(tables).scatter_over_noise[case], 1e-4)


def _stalled(tables: Tables) -> float:
    quiet = _cases(tables, "conjugate_gradient").loc["C"]
    return float(quiet.scatter_over_starts.min() / quiet.scatter_over_noise.max())


def _stopped_early(tables: Tables) -> str:
    return (
        "The clusters come from conjugate gradient stopping early, "
        f"{_cases(tables, 'conjugate_gradient').loc['C'].nll_above_minimum.max():.2g} above the minimum of the nll. A "
        f"converged solve reaches one point from every start, but that point is {_apart(tables, ('C', 1)):.1f}′ from "
        f"the truth with one source and {_apart(tables, ('C', 10)):.1f}′ with ten. So the slope is poorly constrained, "
        "as the paper says, and the error ellipse is what shows it."
    )


def _beside_a_bright_source(tables: Tables) -> str:
    first, second = (_over_noise(tables, (field, 10), (field, 1)) for field in "AB")
    return (
        f"It is {first:.1f} in field A and {second:.1f} in field B. Beside so bright a source, the next nine may move "
        "the slope by less than the noise does."
    )


def claims(tables: Tables) -> list[Claim]:
    sources = JUNK_SOURCES, NO_SOURCES
    return [
        Claim(
            "Bright fields: scatter of the pointing over starts, in arcmin",
            "one cluster",
            lambda t: _cases(t).loc[["A", "B"]].scatter_over_starts.max(),
            under(0.1),
            sources,
        ),
        Claim(
            "Bright fields: largest distance from the true slope, in arcmin",
            "tightly constrained",
            lambda t: max(_apart(t, case) for case in product("AB", (1, 10))),
            under(1),
            (JUNK_SOURCES,),
        ),
        Claim(
            "Bright fields: distance between A and B, over the scatter from noise",
            "distinct clusters",
            lambda t: _over_noise(t, ("A", 10), ("B", 10)),
            above(3),
            sources,
        ),
        Claim(
            "Bright fields: shift from 1 to 10 sources, over the scatter from noise",
            "distinct clusters",
            lambda t: min(_over_noise(t, (field, 10), (field, 1)) for field in "AB"),
            above(3, "above 3 in both fields"),
            (NO_SOURCES,),
            _beside_a_bright_source,
        ),
        Claim(
            "Quiet field, conjugate gradient: scatter over starts, over that from noise",
            "ten clusters",
            _stalled,
            above(3),
            (_OTHER_SOLVER,),
            "Where conjugate gradient stops depends on rounding, and so on the draw of noise; here that scatters it "
            "more than the starts do.",
        ),
        Claim(
            "Quiet field, converged: distance from the true slope, in arcmin",
            "ten clusters, at the starts",
            lambda t: min(_apart(t, ("C", count)) for count in (1, 10)),
            under(1, "under 1, as the starts are"),
            (JUNK_SOURCES,),
            _stopped_early,
        ),
        Claim(
            "Quiet field: the slope's standard error, in arcmin",
            "unconstrained",
            lambda t: np.sqrt(t["ellipses"].query("field == 'C'").eval("variance_east + variance_north").min()),
            above(11.8, "above a tenth of the resolution"),
            (_SOURCE_ADDED,),
        ),
    ]


def describe(tables: Tables, p: Parameters) -> str:
    draws = p["noise_draws"]
    return (
        "The 19-element hexagon at a signal-to-noise of 700; fields A and B have their bright source within 3° of "
        f"the zenith. A pointing error is the apparent shift of a source. The converged solver has {draws['corrcal']} "
        f"draws of noise × {p['starts']} starts. **Conjugate gradient runs on the first {draws['conjugate_gradient']} "
        "draws only**, since it is thousands of times slower; it has scipy's defaults and σ_phs = 1, and counts as "
        "unconverged where scipy reports no success. The images are of the true visibilities."
    )


def findings(tables: Tables) -> dict[str, str]:
    worst = max(_apart(tables, case) for case in product("AB", (1, 10)))
    return {
        "Figure 7": f"Bright fields fix the pointing to {worst:.1f}′, and the quiet field's clusters come from the "
        "paper's solver stopping early."
    }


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
    size=(10.5, 8.4),
    describe=describe,
    takeaway="Bright fields fix the slope. In the quiet one, the paper's solver stays at its starts.",
    open_settings={"snr": 700.0, "bright_within_deg": 3.0},
    claims=claims,
    findings=findings,
    details=lambda tables, p: f"Scatters are in arcmin.\n\n{markdown(tables['cases'])}",
)
