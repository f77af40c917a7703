"""Beyond the paper: hera_cal, sky-based calibration and both forms of CorrCal on the same observations."""

import textwrap
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from corrcal.support.figures import COLOURS, MARKERS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites import contest
from corrcal_experiments.suites.contest import METHODS
from corrcal_experiments.suites.suite import Parameters, Suite, markdown
from corrcal_validation import hera_extra
from corrcal_validation.methods.arrays import MIN_MODEL_BASELINE

_AXES = {
    "position_error": ("Position error (m)", (0.0, 0.1)),
    "catalog_depth": ("Catalogue depth (Jy)", (0.1, 5.0)),
    "flux_error": ("Flux error", (0.0, 0.3)),
    "beam_error": ("Beam width error", (0.0, 0.1)),
    "snr": ("Signal-to-noise", (3.0, 300.0)),
    "diffuse_peak": ("Diffuse peak (K)", (50.0, 500.0)),
}
_METRICS = {
    "gain_error": "Gain error",
    "relative_gain_error": "Gain error less\nscale and slope",
    "flux_scale_error": "Flux scale error",
    "pointing_arcmin": "Pointing (arcmin)",
    "leakage": "Leaked power /\nforeground peak",
    "seconds": "Time (s)",
}
_DRAWN = "relative_gain_error", "flux_scale_error", "pointing_arcmin", "leakage"
_BASE = {name: getattr(contest.BASE, name) for name in _AXES}
Conditions = dict[str, float]  # a value for each of the axes


def tasks(p: Parameters) -> dict[str, tuple[Parameters, int, list[Conditions]]]:
    """One thing changes at a time. Conditions that differ only in what is known share their observation."""
    varied = [_BASE, *(_BASE | {name: value} for name, (_, values) in _AXES.items() for value in values)]
    found: dict[str, tuple[Parameters, int, list[Conditions]]] = {}
    for trial in range(p["trials"]):
        for conditions in varied:
            found.setdefault("{}-{position_error}-{snr}-{diffuse_peak}".format(trial, **conditions), (p, trial, []))[
                2
            ].append(conditions)
    return found


@cache
def _warm_up(method: str) -> None:
    """So that loading libraries and kernels is not timed."""
    contest.judge(contest.set_up(contest.on_band("hex:7", 16, 0), 0), method)


def compute(task: tuple[Parameters, int, list[Conditions]]) -> Tables:
    p, trial, varied = task
    rows, solves, spectra = [], [], []
    for conditions in varied:
        entry = contest.set_up(contest.on_band(p["layout"], p["channels"], p["seed"]).but(**conditions), trial)
        for method in METHODS[not p["hera_cal"] :]:
            _warm_up(method)
            values, converged, spectrum = contest.judge(entry, method)
            rows.append(
                {
                    "trial": trial,
                    **conditions,
                    "method": method,
                    **values,
                    "n_unconverged": int((~converged).sum()),
                }
            )
            solves.append(converged)
            if conditions == _BASE:
                spectra.append(pd.DataFrame(spectrum).assign(method=method))
    tables = {"observations": pd.DataFrame(rows), "trials": pd.DataFrame({"converged": np.concatenate(solves)})}
    return {**tables, "spectra": pd.concat(spectra)} if spectra else tables


def summarise(raw: Tables, p: Parameters) -> Tables:
    grouped = raw["observations"].groupby([*_AXES, "method"], sort=False)
    medians = grouped[list(_METRICS)].median().join(grouped.n_unconverged.sum())
    spectra = raw["spectra"].groupby(["method", "delay_ns"]).median()
    return {"observations": raw["observations"], "medians": medians.reset_index(), "spectra": spectra.reset_index()}


def _along(table: pd.DataFrame, axis: str | None) -> pd.DataFrame:
    """The rows in which everything but `axis` has its base value."""
    return table[np.all([table[name] == _BASE[name] for name in _AXES if name != axis], axis=0)]


def draw(canvas: Any, tables: Tables) -> None:
    upper, lower = canvas.subfigures(2, 1, height_ratios=(3, 1))
    panels, spectra = upper.subplots(len(_DRAWN), len(_AXES), sharex="col", sharey="row"), lower.subplots(1, 2)
    for number, (method, colour, marker) in enumerate(zip(METHODS, COLOURS, MARKERS, strict=False)):
        own = tables["observations"].query("method == @method")
        if own.empty:
            continue
        for metric, row in zip(_DRAWN, panels, strict=True):
            for (axis, (xlabel, _)), axes in zip(_AXES.items(), row, strict=True):
                spread = _along(own, axis).groupby(axis)[metric].quantile(np.array([0.25, 0.5, 0.75])).unstack()
                low, middle, high = spread.to_numpy().T
                x = np.arange(len(spread)) + 0.05 * (number - 2.5)
                axes.errorbar(
                    x, middle, (middle - low, high - middle), marker=marker, color=colour, markersize=4, linewidth=1
                )
                axes.set(
                    yscale="log",
                    xlabel=textwrap.fill(xlabel, 14),
                    ylabel=_METRICS[metric],
                    xticks=range(len(spread)),
                    xticklabels=[f"{value:g}" for value in spread.index],
                )
                axes.label_outer()
        spectrum = tables["spectra"].query("method == @method")
        for axes, column, label in zip(
            spectra,
            ("gain_error_power", "leaked_power"),
            ("Power of gain errors", "Foreground error / peak"),
            strict=True,
        ):
            axes.semilogy(
                spectrum.delay_ns,
                spectrum[column],
                color=colour,
                marker=marker,
                markersize=3,
                markevery=4,
                linewidth=1,
                label=method,
            )
            axes.set(xlabel="Delay (ns)", ylabel=label, title="Base conditions")
    upper.legend(*spectra[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)


def losses(medians: pd.DataFrame) -> pd.DataFrame:
    """For each form of CorrCal and each metric, the conditions in which another method is over 10% better."""
    rows = []
    for method in [name for name in METHODS if name.startswith("CorrCal")]:
        for metric in _METRICS:
            table = medians.pivot(index=list(_AXES), columns="method", values=metric)
            others = table[[name for name in table if not name.startswith("CorrCal")]]
            ratio = table[method] / others.min(axis=1)
            if (ratio > 1.1).any():
                worst = ratio.idxmax()
                where = ", ".join(
                    f"{name} {value:g}" for name, value in zip(_AXES, worst, strict=True) if value != _BASE[name]
                )
                rows.append(
                    {
                        "method": method,
                        "metric": metric,
                        "loses in": f"{(ratio > 1.1).sum()} of {len(ratio)} conditions",
                        "worst ratio": round(ratio.max(), 2),
                        "to": others.loc[worst].idxmin(),
                        "at": where or "the base",
                    }
                )
    return pd.DataFrame(rows)


def describe(tables: Tables, p: Parameters) -> str:
    absent = "" if p["hera_cal"] else f" **hera_cal was not run**: {hera_extra.HOW_TO_INSTALL}."
    lost = losses(tables["medians"])
    return (
        f"{p['trials']} average fields with diffuse emission, seen by {p['layout']} in {p['channels']} channels over "
        "140 to 165 MHz, with delays to ±100 ns. Every method starts cold, with the same catalogue, beam and "
        "surveyed positions, and none has a diffuse map. hera_cal's absolute calibration and the sky-based solve use "
        f"baselines over {MIN_MODEL_BASELINE:g} m. CorrCal is `corrcal.calibrate`. As in the paper, it has "
        "zero-mean sources and is given the true diffuse spectrum; with its defaults it measures the diffuse level "
        f"against the catalogue; known fluxes are `flux_error={contest.TRUSTED_TO}`, alone or with `n_modes=1` "
        "and no antenna dropped. "
        "Only the overall phase is aligned with the truth, except in `relative_gain_error`. Leakage is the mean "
        "delay power of the error in the calibrated foregrounds, from 200 ns beyond each baseline's horizon, over "
        "the foregrounds' peak; no gains are smoothed. Times include model visibilities. Points are medians with "
        f"quartiles.{absent}\n\n"
        f"**Base conditions** ({', '.join(f'{name} {value:g}' for name, value in _BASE.items())}):\n\n"
        f"{markdown(_along(tables['medians'], None).drop(columns=list(_AXES)))}\n\n"
        "**Where CorrCal loses** by more than 10% to the best other method:\n\n"
        f"{markdown(lost) if len(lost) else 'Nowhere.'}"
    )


SUITE = Suite(
    title="Comparison of methods",
    scales={
        "quick": {"layout": "hex:19", "channels": 32, "trials": 1},
        "paper": {"layout": "hex:37", "channels": 64, "trials": 10},
    },
    tasks=tasks,
    compute=compute,
    summarise=summarise,
    draw=draw,
    size=(8.2, 10.5),
    takeaway="CorrCal fixes the flux scale best. Its modes for position errors leak more power at high delay.",
    describe=describe,
    prepare=lambda request: {"hera_cal": hera_extra.is_installed()},
)
