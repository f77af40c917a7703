"""Figure 5 and Table 3: an 8×8 array with position errors, calibrated four ways."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.model.beam import Beam
from corrcal.model.units import SPEED_OF_LIGHT
from corrcal.support.figures import COLOURS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.suite import Claim, Parameters, Suite, markdown
from corrcal_validation import hera_extra
from corrcal_validation.methods.near_truth import Solved, solve_batch
from corrcal_validation.metrics import overlap
from corrcal_validation.metrics.trials import aligned_with_truth, calibration_errors, metrics
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.skies import FIELDS
from corrcal_validation.simulation.trials import Batch, Trial

_WAVELENGTH = SPEED_OF_LIGHT / 150e6
BASE = Scenario(
    layout="grid:8x8",
    spacing=20 * _WAVELENGTH,
    dish=14 * _WAVELENGTH,
    position_error=0.04 * _WAVELENGTH,
    snr=3500.0,
    min_group_size=5,
)
# Each way's settings, and the paper's medians of the amplitude and phase errors
WAYS: dict[str, tuple[dict[str, Any], float, float]] = {
    "Redundant (hera_cal)": ({"method": "hera_cal"}, 2.5e-3, 2.7e-3),
    "Ideal positions": ({"method": "ideal_positions", "n_sources": 0}, 2.6e-3, 2.7e-3),
    "Exact positions": ({"n_modes": 3, "n_sources": 0}, 3.1e-5, 1.9e-3),
    "With sources": ({"n_modes": 3, "n_sources": 10}, 2.4e-5, 0.8e-3),
}
_EDGES, _RADII = np.linspace(-0.012, 0.012, 82), np.append(0, np.geomspace(1e-6, 1e3, 901))
_CIRCLES = (100, 200, 500, 1000)


def tasks(p: Parameters) -> dict[str, dict[str, Batch]]:
    """One for each sky. The four ways see the same positions, gains, noise and starts."""
    n, ways = (
        p["simulations"],
        {way: values[0] for way, values in WAYS.items() if p["hera_cal"] or "hera_cal" not in way},
    )
    return {
        f"{field}-{sky}": {
            way: Batch(
                BASE.but(field=field, trials_per_sky=n, seed=1000 * p["seed"] + number, sky_seed=p["seed"], **changes),
                range(sky * n, (sky + 1) * n),
            )
            for way, changes in ways.items()
        }
        for number, field in enumerate(FIELDS)
        for sky in range(p["skies"])
    }


def _checks(trial: Trial) -> pd.DataFrame:
    """The simulated visibilities against matvis, and the eigenvalues of the largest group's exact covariance."""
    groups, world = trial.groups, trial.world
    error = np.abs(world.with_matvis(groups.positions) - trial.true_vis).max() / trial.sigma
    offsets = groups.offsets[groups.index == groups.sizes.argmax()]
    values = np.linalg.eigvalsh(overlap.by_integration(offsets, Beam(world.dish), world.frequency))[::-1]
    # The second and third modes are what redundancy misses. Half their variance is in amplitude.
    baselines_each = 2 * len(groups.ant1) / len(groups.positions)
    row = {
        "matvis_difference_in_sigma": error,
        "fourth_over_first": values[3] / values[0],
        "fourth_over_next_two": values[3] / values[1:3].mean(),
        "expected_amplitude_error": np.sqrt(values[1:3].sum() / values[0] / 2 / baselines_each),
    }
    return pd.DataFrame([row])


def _residuals(solutions: list[Solved]) -> np.ndarray:
    return np.concatenate(
        [
            calibration_errors(solved, aligned_with_truth(solved)) / np.abs(solved.trial.true_vis)
            for solved in solutions
        ],
        axis=None,
    )


def compute(batches: dict[str, Batch]) -> Tables:
    trials, planes, radial = [], [], []
    for way, batch in batches.items():
        solutions = solve_batch(batch)
        residuals, centres = _residuals(solutions), (_EDGES[1:] + _EDGES[:-1]) / 2
        counts = np.histogram2d(residuals.real, residuals.imag, (_EDGES, _EDGES))[0].astype(int)
        trials.append(metrics(solutions).assign(way=way, field=batch.scenario.field))
        planes.append(
            pd.DataFrame(
                {
                    "way": way,
                    "real": np.repeat(centres, len(centres)),
                    "imag": np.tile(centres, len(centres)),
                    "count": counts.ravel(),
                }
            )
        )
        radial.append(
            pd.DataFrame(
                {
                    "way": way,
                    "radius": _RADII[1:],
                    "count": np.histogram(np.abs(residuals).clip(max=_RADII[-1]), _RADII)[0],
                }
            )
        )
    return {
        "trials": pd.concat(trials),
        "residuals": pd.concat(planes),
        "radial": pd.concat(radial),
        "checks": _checks(solutions[0].trial),
    }


def summarise(raw: Tables, p: Parameters) -> Tables:
    rows, radial = [], raw["radial"].groupby(["way", "radius"])["count"].sum()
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
        rows.append(row)
    by_field = raw["trials"].groupby(["way", "field"], sort=False)[["amplitude_error", "phase_error"]].median()
    residuals = raw["residuals"].groupby(["way", "real", "imag"], sort=False)["count"].sum()
    return {
        "table-3": pd.DataFrame(rows),
        "by-field": by_field.reset_index(),
        "residuals": residuals.reset_index(),
        "checks": raw["checks"],
    }


def draw(canvas: Any, tables: Tables) -> None:
    panels, table = canvas.subplots(2, 2, sharex=True, sharey=True), tables["table-3"].set_index("way")
    circle, area = np.exp(2j * np.pi * np.linspace(0, 1, 200)), (100 * (_EDGES[1] - _EDGES[0])) ** 2
    for axes, way in zip(panels.flat, WAYS, strict=True):
        axes.set(title=way, aspect="equal", xlabel="Real part (%)", ylabel="Imaginary part (%)")
        axes.label_outer()
        if way not in table.index:
            axes.text(0, 0, "Not run: needs the hera extra", ha="center")
            continue
        share = (
            tables["residuals"].query("way == @way").pivot(index="imag", columns="real", values="count").to_numpy()
            / table.n_residuals[way]
        )
        mesh = axes.pcolormesh(
            100 * _EDGES,
            100 * _EDGES,
            (share / area).clip(1e-3),
            cmap="Greys",
            norm="log",
            vmin=1e-3,
            vmax=300,
            rasterized=True,
        )
        ordered, centres = np.sort(share, axis=None)[::-1], 50 * (_EDGES[1:] + _EDGES[:-1])
        level = ordered[np.searchsorted(ordered.cumsum()[:-1], 0.68)]
        axes.contour(centres, centres, share, [level], colors=COLOURS[3], linewidths=1.8)
        for snr, colour in zip(_CIRCLES, (COLOURS[0], COLOURS[5], COLOURS[2], COLOURS[1]), strict=True):
            axes.plot(
                100 * circle.real / snr,
                100 * circle.imag / snr,
                "--",
                color=colour,
                linewidth=1,
                label=f"Radius 1/{snr}",
            )
    panels[1, 1].plot([], [], color=COLOURS[3], label="Holds 68% of the errors")
    canvas.legend(*panels[1, 1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    canvas.colorbar(
        mesh, ax=panels, label="Probability density of the visibility's calibration error (per %²)", shrink=0.8
    )


def claims(tables: Tables) -> list[Claim]:
    table, checks, found = tables["table-3"].set_index("way"), tables["checks"].median(), []
    by_redundancy = (
        "The error is proportional to the rms angle of the sky's apparent power from the zenith. For a Gaussian sky "
        f"through this beam, first-order theory gives {checks.expected_amplitude_error:.2g} in amplitude, and hera_cal "
        "and CorrCal agree with each other. A coarser map, whose pixels alias and add power far from the zenith, "
        "raises it; the paper gives neither its map's resolution nor its choice of baselines."
    )
    for way, row in table.iterrows():
        for name, paper in zip(("amplitude", "phase"), WAYS[str(way)][1:], strict=True):
            ours, why = row[f"{name}_error"], by_redundancy
            if "n_modes" in WAYS[str(way)][0]:
                why = "This error is set by the noise, whose level the paper does not give."
                if name == "phase":
                    why = (
                        "This error lies mostly in two directions, phases proportional to each antenna's position "
                        f"error, and varies widely with the sky. Without them it is {row.phase_error_less_offsets:.2g}."
                    )
            found.append(
                Claim(
                    f"Table 3, {way}: median {name} error",
                    f"{paper:g}",
                    ours,
                    "within a factor of 2",
                    0.5 <= ours / paper <= 2,
                    why,
                )
            )
    if len(table) == len(WAYS):
        ratio = table.amplitude_error.iloc[1] / table.amplitude_error.iloc[0]
        found.append(
            Claim(
                "Amplitude error with ideal positions over hera_cal's",
                "1.04",
                ratio,
                "within 10% of 1",
                abs(ratio - 1) < 0.1,
            )
        )
    radii = table.radius_68
    found.append(
        Claim(
            "Radius that holds 68% of visibility errors, ideal positions",
            "under 1%",
            radii["Ideal positions"],
            "under 0.01",
            radii["Ideal positions"] < 0.01,
        )
    )
    found.append(
        Claim(
            "That radius with sources over that with exact positions alone",
            "under 1",
            radii.iloc[-1] / radii.iloc[-2],
            "under 1",
            radii.iloc[-1] < radii.iloc[-2],
        )
    )
    sidelobes = (
        "The fourth mode is second order in the offsets, so it weights the Airy beam's far sidelobes heavily, and "
        "depends on how far out they are integrated. We go to the horizon."
    )
    for name, column, paper in (
        ("first", "fourth_over_first", 1e-8),
        ("second and third", "fourth_over_next_two", 1e-4),
    ):
        found.append(
            Claim(
                f"Fourth diffuse eigenvalue over the {name}",
                f"about {paper:g}",
                checks[column],
                "within a factor of 10",
                0.1 <= checks[column] / paper <= 10,
                sidelobes,
            )
        )
    return found


def describe(tables: Tables, p: Parameters) -> str:
    absent = "" if p["hera_cal"] else f" **hera_cal was not run**: {hera_extra.HOW_TO_INSTALL}."
    return (
        f"{3 * p['skies'] * p['simulations']:,} simulations at a signal-to-noise of {BASE.snr:g}, without groups of "
        "fewer than five baselines. The diffuse map has nside 512 and fades out 23° from the zenith. Visibilities "
        "come from a Taylor series in the position errors; on the first simulation of each sky it differs from "
        f"matvis by at most {tables['checks'].matvis_difference_in_sigma.max():.1g} σ. A circle of radius 1/SNR holds "
        f"63% of complex noise at that signal-to-noise.{absent}\n\n"
        "**Table 3.** Medians, with the bounds that hold 95%. `phase_error_less_offsets` is the phase error without "
        "the two directions proportional to the position errors.\n\n"
        f"{markdown(tables['table-3'].drop(columns='n_residuals'))}"
    )


SUITE = Suite(
    title="Figure 5 and Table 3: position errors",
    scales={"quick": {"skies": 1, "simulations": 10}, "paper": {"skies": 10, "simulations": 100}},
    tasks=tasks,
    compute=compute,
    summarise=summarise,
    draw=draw,
    size=(8, 7.2),
    describe=describe,
    claims=claims,
    prepare=lambda request: {"hera_cal": hera_extra.is_installed(), "scenario": BASE.model_dump(exclude_defaults=True)},
)
