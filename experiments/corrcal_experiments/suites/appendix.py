"""The appendix: CorrCal's χ² tends to redundant calibration's as the diffuse variance grows."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.core.covariance import SkyCovariance
from corrcal.core.likelihood import nll
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import Claim, between, labelled
from corrcal_experiments.suites.suite import Parameters, Suite
from corrcal_validation.metrics.statistics import redundant_chi2
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.trials import simulate

_SHUFFLED = "shuffled groups"


def compute(p: Parameters) -> Tables:
    rows = []
    control = p.get("control", "")
    for number in range(p["trials"]):
        trial = simulate(Scenario(snr=10.0, seed=p["seed"], trials_per_sky=p["trials"]), number)
        groups = trial.groups
        vis = trial.vis[0]
        gains = trial.true_gains
        ones = np.ones((len(trial.true_vis), 1))
        redundant = float(redundant_chi2(groups, gains, vis, trial.variance))
        order = np.random.default_rng(number).permutation(len(vis)) if control else np.arange(len(vis))
        first = groups.ant1[order]
        second = groups.ant2[order]
        vis = vis[order]
        variance = trial.variance[order]
        for ratio in np.geomspace(1e-4, 1e10, 29):
            sky = SkyCovariance(first, second, groups.edges, ones * trial.sigma * np.sqrt(ratio), ones[:, :0])
            # With no data the nll is the log-determinant alone.
            chi2 = nll(sky, gains, vis, variance)[0] - nll(sky, gains, 0 * vis, variance)[0]
            rows.append(
                {
                    "trial": number,
                    "variance_over_noise": ratio,
                    "corrcal_chi2": chi2,
                    "redundant_chi2": redundant,
                    "excess": chi2 / redundant - 1,
                }
            )
    return labelled({"limit": pd.DataFrame(rows)}, control)


def draw(canvas: Any, tables: Tables) -> None:
    left, right = canvas.subplots(1, 2)
    first = tables["limit"].query("trial == 0")
    left.loglog(first.variance_over_noise, first.corrcal_chi2, "o-", markersize=3, label="CorrCal")
    left.loglog(first.variance_over_noise, first.redundant_chi2, "--", label="Redundant calibration")
    left.set(xlabel="Diffuse variance / noise variance", ylabel="χ²")
    left.legend()
    for _, rows in tables["limit"].groupby("trial"):
        right.loglog(rows.variance_over_noise, rows.excess, color="C0", linewidth=0.6)
    right.set(xlabel="Diffuse variance / noise variance", ylabel="CorrCal χ² / redundant χ² − 1")


def claims(tables: Tables) -> list[Claim]:
    return [
        Claim(
            "CorrCal's χ² over the redundant χ², less 1, at a variance 1e10 times the noise's",
            "tends to 0",
            lambda t: t["limit"].groupby("variance_over_noise").excess.max().iloc[-1],
            between(-1e-6, 1e-6, "under 1e-6"),
            (_SHUFFLED,),
        )
    ]


def findings(tables: Tables) -> dict[str, str]:
    excess = claims(tables)[0].value(tables)
    return {"Appendix": f"With a large diffuse variance, CorrCal's χ² equals redundant calibration's to {excess:.0e}."}


SUITE = Suite(
    title="Appendix: the redundant limit",
    scales={"quick": {"trials": 3}, "paper": {"trials": 20}},
    tasks=lambda parameters: {"limit": parameters, "control": {**parameters, "control": _SHUFFLED}},
    compute=compute,
    draw=draw,
    size=(8, 3.3),
    describe=lambda tables, p: (
        "The 19-element hexagon at its true gains, with no sources and a signal-to-noise of 10. The right panel has "
        f"{p['trials']} trials."
    ),
    takeaway="As the diffuse variance grows, CorrCal's χ² falls to that of redundant calibration.",
    claims=claims,
    findings=findings,
)
