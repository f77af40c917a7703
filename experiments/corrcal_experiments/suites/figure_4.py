"""Figure 4 and Tables 1 and 2: χ² of calibrated visibilities when the source model is wrong."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from corrcal.support.figures import COLOURS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.suite import Claim, Parameters, Suite, markdown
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
_COMMON = {"flux_errors": [0.0, 0.01, 0.02, 0.05, 0.1, 0.2], "n_sources": [1, 5, 10, 20], "snr": 700.0}


def tasks(p: Parameters) -> dict[str, list[Batch]]:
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


def _drawn(solved: Solved) -> pd.DataFrame:
    gains, error = solved.trial.true_gains, solved.trial.starts[0] / solved.trial.true_gains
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


def compute(batches: list[Batch]) -> Tables:
    kept, rows = ["trial", "converged", "n_evaluations", *_KINDS, "redundant_chi2_per_dof"], []
    drawn: list[pd.DataFrame] = []
    for batch in batches:
        solutions = solve_batch(batch)
        rows.append(metrics(solutions)[kept].assign(**{name: getattr(batch.scenario, name) for name in _SETTING}))
        drawn += map(_drawn, solutions)
    return {"trials": pd.concat(rows), "drawn": pd.concat(drawn)}


def _histogram(values: pd.Series, trials: pd.DataFrame, edges: np.ndarray) -> pd.DataFrame:
    def density(some: pd.Series) -> np.ndarray:
        return np.histogram(some, edges)[0] / len(some) / np.diff(edges)

    each = np.array([density(some) for _, some in values.groupby([trials[name] for name in _SETTING])])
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
    trials, groups = raw["trials"], array_of(Scenario())
    counts = statistics.calibrated_dof(groups), 2 * len(groups.ant1), statistics.redundant_dof(groups)
    histograms, totals = [], []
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
    return {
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
    dofs, x = tables["totals"].set_index("statistic").dof, np.linspace(0.65, 1.35, 300)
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
        title=f"{tables['settings'].n_solves.sum():,} solves",
    )
    top.legend()
    bottom.set(xlabel="p-value", ylabel="Probability density", xlim=(0, 1))


def claims(tables: Tables) -> list[Claim]:
    totals, settings = tables["totals"].set_index("statistic"), tables["settings"]
    calibrated, scatter = totals.loc["chi2_per_dof"], totals.loc["redundant_chi2_per_dof"]
    by_error = settings.groupby("flux_error").mean_chi2_per_dof.mean()
    by_sources = settings.groupby("n_sources").mean_chi2_per_dof.mean()
    worst_error, worst_sources = ((means - 1).abs().max() for means in (by_error, by_sources))
    few = "At the quick scale each mean has a sampling error that is a good part of the criterion."
    return [
        Claim(
            "Mean χ²/DoF of calibrated visibilities",
            "1",
            calibrated["mean"],
            "within 1%",
            abs(calibrated["mean"] - 1) < 0.01,
        ),
        Claim(
            "Largest departure of that mean from 1, over flux errors",
            "none",
            worst_error,
            "under 1%",
            worst_error < 0.01,
            few,
        ),
        Claim(
            "Largest departure of that mean from 1, over numbers of sources",
            "none",
            worst_sources,
            "under 1%",
            worst_sources < 0.01,
            few,
        ),
        Claim(
            "p-values are uniform (Kolmogorov–Smirnov p)",
            "uniform",
            calibrated.ks_p,
            "above 0.01",
            calibrated.ks_p > 0.01,
            f"The paper's {calibrated.dof:.0f} degrees of freedom are approximate, because gain errors also move the "
            "groups' means by an amount that depends on the sky. The mean χ² is "
            f"{calibrated['mean'] * calibrated.dof:.2f} ± {calibrated.error_of_mean * calibrated.dof:.2f}, and the "
            f"distributions differ by at most {calibrated.ks_distance:.3f}: enough for a test on this many solves, "
            f"though hard to see. The scatter within groups, whose count of {scatter.dof:.0f} is exact, has a mean of "
            f"{scatter['mean'] * scatter.dof:.2f} ± {scatter.error_of_mean * scatter.dof:.2f} and p = "
            f"{scatter.ks_p:.2g}.",
        ),
    ]


def describe(tables: Tables, p: Parameters) -> str:
    return (
        f"The 19-element hexagon with all 171 baselines and one diffuse mode, at a signal-to-noise of {p['snr']:g} "
        f"(mean amplitude over σ). Each of the 72 settings has {p['skies']} skies × {p['trials']} sets of gains × "
        f"{p['noise_draws']} draws of noise. `redundant_chi2_per_dof` is the scatter within groups.\n\n"
        f"{markdown(tables['totals'])}\n\n"
        "**Table 1**\n\n"
        f"{markdown(tables['table-1'])}\n\n"
        "**Table 2**\n\n"
        f"{markdown(tables['table-2'])}"
    )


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
    claims=claims,
)
