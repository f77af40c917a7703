"""Figure 4 and Tables 1 and 2: χ² of calibrated visibilities when the source model is wrong."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from corrcal.support.figures import COLOURS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import Claim, above, between, join, labelled, under
from corrcal_experiments.suites.suite import REMARK, Parameters, Suite, markdown
from corrcal_validation.methods.controls import (
    CONJUGATED,
    CONTROLS,
    DOUBLED_NOISE,
    DOUBLED_SKY,
    JUNK_SOURCES,
    NO_SOURCES,
    UNCONVERGED,
)
from corrcal_validation.methods.near_truth import Solved, solve_batch
from corrcal_validation.metrics import statistics
from corrcal_validation.metrics.trials import metrics
from corrcal_validation.simulation import instrument
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.skies import FIELDS
from corrcal_validation.simulation.trials import Batch
from corrcal_validation.simulation.world import array_of

_SETTING = ["field", "n_sources", "flux_error"]
_KINDS = {"chi2_per_dof": ("Calibrated", COLOURS[1]), "noise_chi2_per_dof": ("Noise only", COLOURS[6])}
_KEPT = ["trial", "converged", "n_evaluations", *_KINDS, "redundant_chi2_per_dof"]
_ERRORS = ["gain_error", "pointing_error_arcmin", "flux_scale"]
_CONTROLS = (JUNK_SOURCES, NO_SOURCES, DOUBLED_NOISE, UNCONVERGED)
_OTHER_SNR = (30.0, 7000.0)
_STUDY_DRAWS = 200  # for each setting: the means of χ²/DoF are then good to 0.2%, a fifth of their criterion
_TENTH_OF_RESOLUTION = 11.8  # arcmin: λ over the hexagon's longest baseline is 118
_COMMON = {"flux_errors": [0.0, 0.01, 0.02, 0.05, 0.1, 0.2], "n_sources": [1, 5, 10, 20], "snr": 700.0}


def _batches(p: Parameters) -> dict[str, list[Batch]]:
    """One for each sky, with all of Table 1's settings, each of which has its own gains and noise."""
    batches: dict[str, list[Batch]] = {}
    for number, (field, n_sources, flux_error) in enumerate(product(FIELDS, p["n_sources"], p["flux_errors"])):
        scenario = Scenario().but(
            field=field,
            n_sources=n_sources,
            flux_error=flux_error,
            snr=p["snr"],
            noise_draws=p["noise_draws"],
            trials_per_sky=p["trials"],
            seed=1000 * p["seed"] + number,
            sky_seed=p["seed"],
        )
        for sky in range(p["skies"]):
            batches.setdefault(f"{field}-{sky}", []).append(
                Batch(scenario, range(sky * p["trials"], (sky + 1) * p["trials"]))
            )
    return batches


class Study(NamedTuple):
    """One sky's trials again, for their gain errors, the controls and other levels of noise."""

    batches: list[Batch]


def tasks(p: Parameters) -> dict[str, list[Batch] | Study]:
    draws = min(p["noise_draws"], max(_STUDY_DRAWS // (p["skies"] * p["trials"]), 1))
    fewer = _batches({**p, "noise_draws": draws})
    return {
        name: task
        for key, batches in _batches(p).items()
        for name, task in ((key, batches), (f"study-{key}", Study(fewer[key])))
    }


def _rows(solutions: list[Solved], columns: list[str]) -> pd.DataFrame:
    scenario = solutions[0].trial.scenario
    return metrics(solutions)[columns].assign(**{name: getattr(scenario, name) for name in _SETTING})


def _study(batch: Batch) -> Tables:
    sound = solve_batch(batch)
    solved = {control: list(map(CONTROLS[control], sound)) for control in (*_CONTROLS, CONJUGATED, DOUBLED_SKY)}
    solved |= {
        f"snr = {snr:g}": solve_batch(batch._replace(scenario=batch.scenario.but(snr=snr))) for snr in _OTHER_SNR
    }
    parts = [{"errors": _rows(sound, ["noise_draw", *_ERRORS]).query("noise_draw == 0").assign(variant="")}]
    for variant, solutions in solved.items():
        rows = _rows(solutions, [*_KEPT, "noise_draw", *_ERRORS])
        first = rows[rows.noise_draw == 0]
        parts.append(
            labelled(
                {"trials": rows[[*_KEPT, *_SETTING]], "errors": first[["noise_draw", *_ERRORS, *_SETTING]]}, variant
            )
        )
    return join(parts)


def _drawn(solved: Solved) -> pd.DataFrame:
    gains = solved.trial.true_gains
    error = solved.trial.starts[0] / solved.trial.true_gains
    values = np.abs(gains), np.angle(gains) % (2 * np.pi), np.abs(error), np.angle(error)
    return pd.DataFrame(
        dict(
            zip(
                ("True amplitude", "True phase", "Starting amplitude / true", "Starting phase error"),
                values,
                strict=True,
            )
        )
    )


def compute(batches: list[Batch] | Study) -> Tables:
    if isinstance(batches, Study):
        return join(map(_study, batches.batches))
    rows = []
    drawn: list[pd.DataFrame] = []
    for batch in batches:
        solutions = solve_batch(batch)
        rows.append(_rows(solutions, _KEPT))
        drawn += map(_drawn, solutions)
    return {"trials": pd.concat(rows), "drawn": pd.concat(drawn)}


def _histogram(values: pd.Series, trials: pd.DataFrame, edges: np.ndarray) -> pd.DataFrame:
    def density(sample: pd.Series) -> np.ndarray:
        return np.histogram(sample, edges)[0] / len(sample) / np.diff(edges)

    each = np.array([density(sample) for _, sample in values.groupby([trials[name] for name in _SETTING])])
    return pd.DataFrame(
        {
            "low": edges[:-1],
            "high": edges[1:],
            "density": density(values),
            "least": each.min(axis=0),
            "most": each.max(axis=0),
        }
    )


def summarise(raw: Tables, p: Parameters) -> Tables:
    trials = raw["trials"]
    groups = array_of(Scenario())
    counts = statistics.calibrated_dof(groups), 2 * len(groups.ant1), statistics.redundant_dof(groups)
    histograms = []
    totals = []
    for column, dof in zip([*_KINDS, "redundant_chi2_per_dof"], counts, strict=True):
        values = trials[column]
        p_values = pd.Series(stats.chi2.sf(values * dof, dof))
        test = stats.kstest(p_values, "uniform")
        totals.append(
            {
                "statistic": column,
                "dof": dof,
                "mean": values.mean(),
                "error_of_mean": values.sem(),
                "ks_distance": test.statistic,
                "ks_p": test.pvalue,
            }
        )
        for quantity, data, edges in (
            ("chi2", values, np.linspace(0.65, 1.35, p["bins"] + 1)),
            ("p", p_values, np.linspace(0, 1, p["bins"] // 2 + 1)),
        ):
            histograms.append(_histogram(data, trials, edges).assign(statistic=column, quantity=quantity))
    settings = trials.groupby(_SETTING).agg(
        n_solves=("converged", "size"),
        n_converged=("converged", "sum"),
        mean_chi2_per_dof=("chi2_per_dof", "mean"),
        error_of_mean=("chi2_per_dof", "sem"),
        median_evaluations=("n_evaluations", "median"),
    )
    distributions = (
        f"Normal(1, {instrument.AMPLITUDE_SCATTER}²)",
        "Uniform(0, 2π)",
        f"Normal(1, {instrument.START_AMPLITUDE_ERROR}²)",
        f"Normal(0, {instrument.START_PHASE_ERROR}²)",
    )
    drawn = raw["drawn"].agg(["mean", "std"]).T.add_prefix("drawn_")
    errors = raw["errors"].assign(scale_error=(raw["errors"].flux_scale - 1).abs())
    measures = ["gain_error", "pointing_error_arcmin", "scale_error"]
    fields = pd.concat([errors, errors.assign(field="all")]).groupby("field", sort=False)
    return {
        "gain-errors": errors.groupby(_SETTING, sort=False)[measures].median().reset_index(),
        "gain-errors-by-field": fields[measures].median().reset_index(),
        "first-trials": trials[trials.trial == 0].groupby(_SETTING).head(1),
        "histograms": pd.concat(histograms),
        "totals": pd.DataFrame(totals),
        "settings": settings.reset_index(),
        "table-1": pd.DataFrame(
            {
                "parameter": ["Flux error", "Calibration sources"],
                "values": [
                    ", ".join(f"{value:g}" for value in sorted(set(trials[name])))
                    for name in ("flux_error", "n_sources")
                ],
            }
        ),
        "table-2": drawn.assign(distribution=distributions).reset_index(names="parameter"),
    }


def draw(canvas: Any, tables: Tables) -> None:
    top, bottom = canvas.subplots(2, 1, height_ratios=(3, 2))
    dofs = tables["totals"].set_index("statistic").dof
    x = np.linspace(0.65, 1.35, 300)
    for column, (label, colour) in _KINDS.items():
        for axes, quantity in ((top, "chi2"), (bottom, "p")):
            bins = tables["histograms"].groupby(["statistic", "quantity"]).get_group((column, quantity))
            edges = [*bins.low, bins.high.iloc[-1]]
            axes.stairs(
                bins.most,
                edges,
                baseline=bins.least,
                fill=True,
                color=colour,
                alpha=0.2,
                label=f"{label}: range over settings",
            )
            axes.stairs(bins.density, edges, baseline=None, color=colour, linewidth=1.2, zorder=3, label=label)
        dof = dofs[column]
        top.plot(
            x,
            dof * stats.chi2.pdf(x * dof, dof),
            color=colour,
            linewidth=2.5,
            alpha=0.5,
            label=f"Expected for {dof} degrees of freedom",
        )
    bottom.axhline(1, color="grey", linestyle=":")
    top.set(
        xlabel="χ²/DoF",
        ylabel="Probability density",
        xlim=(0.65, 1.35),
    )
    top.set_title(f"{tables['settings'].n_solves.sum():,} solves", gid=REMARK)
    top.legend()
    bottom.set(xlabel="p-value", ylabel="Probability density", xlim=(0, 1))


def _total(tables: Tables, statistic: str = "chi2_per_dof") -> pd.Series:
    return tables["totals"].set_index("statistic").loc[statistic]


def _why_not_uniform(tables: Tables) -> str:
    calibrated = _total(tables)
    scatter = _total(tables, "redundant_chi2_per_dof")
    bins = tables["histograms"].query("statistic == 'chi2_per_dof' and quantity == 'p'")
    first, last = bins.density.iloc[[0, -1]]
    return (
        f"The paper's {calibrated.dof:.0f} degrees of freedom are approximate, because gain errors also move the "
        "groups' means by an amount that depends on the sky. The mean χ² is "
        f"{calibrated['mean'] * calibrated.dof:.2f} ± {calibrated.error_of_mean * calibrated.dof:.2f}, and the "
        f"lower panel shows the excess as a tilt: the p-values' density falls from {first:.2f} to {last:.2f}. "
        f"The scatter within groups, whose count of {scatter.dof:.0f} is exact, has a mean of "
        f"{scatter['mean'] * scatter.dof:.2f} ± {scatter.error_of_mean * scatter.dof:.2f} and p = {scatter.ks_p:.2g}."
    )


def _departure(over: str, column: str) -> Claim:
    return Claim(
        f"Largest departure of that mean from 1, over {over}",
        "none",
        lambda t: (t["settings"].groupby(column).mean_chi2_per_dof.mean() - 1).abs().max(),
        under(0.01, "under 1%"),
        _CONTROLS,
        "At the quick scale each mean has a sampling error that is a good part of the criterion.",
    )


def _absolute(field: str) -> list[Claim]:
    """The paper calls these small and gives no number, so we ask for a tenth of the resolution and of the amplitude."""
    words = field.capitalize()
    return [
        Claim(
            f"{words} fields: median pointing error, in arcmin",
            "small",
            lambda t: t["gain-errors-by-field"].set_index("field").pointing_error_arcmin[field],
            under(_TENTH_OF_RESOLUTION, "under a tenth of the resolution"),
            (JUNK_SOURCES, CONJUGATED),
            "The modelled sources are a small part of this sky's power, so the rest sets the slopes.",
        ),
        Claim(
            f"{words} fields: median error of the gains' overall amplitude",
            "small",
            lambda t: t["gain-errors-by-field"].set_index("field").scale_error[field],
            under(0.1, "under 10%"),
            (JUNK_SOURCES, NO_SOURCES, DOUBLED_SKY),
            "The paper's model leaves out the power of unlisted sources, and the gains make up for it.",
        ),
    ]


def _table_2_departure(tables: Tables) -> float:
    stated = 0.1, 2 * np.pi / np.sqrt(12), 0.05, 0.02
    return float((tables["table-2"].drawn_std / stated - 1).abs().max())


def claims(tables: Tables) -> list[Claim]:
    mean = "Mean χ²/DoF of calibrated visibilities"
    return [
        Claim(mean, "1", lambda t: _total(t)["mean"], between(0.99, 1.01, "within 1%"), _CONTROLS),
        _departure("flux errors", "flux_error"),
        _departure("numbers of sources", "n_sources"),
        _departure("kinds of field", "field"),
        Claim(
            "p-values are uniform (Kolmogorov–Smirnov p)",
            "uniform",
            lambda t: _total(t).ks_p,
            above(0.01),
            _CONTROLS[2:],
            _why_not_uniform,
        ),
        Claim(
            "Width of the calibrated χ²/DoF over that of the noise alone",
            "broader: 1.05",
            lambda t: _total(t).error_of_mean / _total(t, "noise_chi2_per_dof").error_of_mean,
            between(1.02, 1.1),
            _CONTROLS,
        ),
        *(claim for field in FIELDS for claim in _absolute(field)),
        Claim(
            "Table 1: settings of the source model in each kind of field",
            "24",
            lambda t: len(t["settings"]) / len(FIELDS),
            between(24, 24, "the same"),
            table="Table 1",
        ),
        Claim(
            "Table 2: largest departure of a drawn scatter from the stated one",
            "none",
            _table_2_departure,
            under(0.05, "under 5%"),
            if_not="So few draws scatter by this much.",
            table="Table 2",
        ),
    ]


def _gain_errors(tables: Tables) -> str:
    if "gain-errors" not in tables:
        return ""
    by_sources = tables["gain-errors"].pivot_table("pointing_error_arcmin", "field", "n_sources", "median", sort=False)
    by_error = tables["gain-errors"].pivot_table("pointing_error_arcmin", "field", "flux_error", "median", sort=False)
    return (
        "What aligning with the truth removes, as medians over trials. `gain-errors` has every setting.\n\n"
        f"{markdown(tables['gain-errors-by-field'])}\n\nThe pointing error in arcmin, by the number of sources and by "
        f"their flux error:\n\n{markdown(by_sources.reset_index())}\n\n{markdown(by_error.reset_index())}"
    )


def describe(tables: Tables, p: Parameters) -> str:
    return (
        f"The 19-element hexagon with all 171 baselines and one diffuse mode, at a signal-to-noise of {p['snr']:g} "
        f"(mean amplitude over σ). Each of the 72 settings has {p['skies']} skies × {p['trials']} sets of gains × "
        f"{p['noise_draws']} draws of noise.\n\n"
        "**This χ² cannot judge the source model.** It is taken after the overall amplitude and the slopes have been "
        "aligned with the truth, and on a redundant array those are all that the sources set. So the claims below also "
        "score the pointing and the overall amplitude.\n\n"
        f"**Table 1**\n\n{markdown(tables['table-1'])}\n\n**Table 2**\n\n{markdown(tables['table-2'])}"
    )


def details(tables: Tables, p: Parameters) -> str:
    totals = f"`redundant_chi2_per_dof` is the scatter within groups.\n\n{markdown(tables['totals'])}"
    return f"{totals}\n\n{_gain_errors(tables)}".rstrip()


def findings(tables: Tables) -> dict[str, str]:
    return {
        "Figure 4": f"Calibrated data differ from the truth by their noise, with a mean χ²/DoF of "
        f"{_total(tables)['mean']:.3f}, but this statistic cannot judge the source model.",
        "Table 1": f"We run {len(tables['settings']) // len(FIELDS)} settings of the source model in each field.",
        "Table 2": f"The gains and starts are drawn with the stated scatters, to {_table_2_departure(tables):.1%}.",
    }


SUITE = Suite(
    title="Figure 4, Tables 1 and 2: errors in the source model",
    scales={
        "quick": {**_COMMON, "skies": 2, "trials": 2, "noise_draws": 50, "bins": 28},
        "paper": {**_COMMON, "skies": 10, "trials": 10, "noise_draws": 100, "bins": 70},
    },
    tasks=tasks,
    compute=compute,
    summarise=summarise,
    draw=draw,
    size=(8, 6.5),
    describe=describe,
    takeaway="Calibrated data differ from the truth by their noise. They would with any sources: see the controls.",
    open_settings={"snr": _COMMON["snr"]},
    claims=claims,
    findings=findings,
    details=details,
)
