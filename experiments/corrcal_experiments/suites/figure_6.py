"""Figure 6: noiseless data from a sky that is far from Gaussian."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.core.solver import solve
from corrcal.model.diffuse import AngularSpectrum
from corrcal.model.groups import find_groups
from corrcal.support.figures import COLOURS
from corrcal.support.store import fingerprint
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.suite import Claim, Parameters, Request, Suite, markdown
from corrcal_validation.methods.near_truth import model_covariance
from corrcal_validation.metrics.alignment import align
from corrcal_validation.simulation import real_sky, site
from corrcal_validation.simulation.instrument import draw_gains, draw_starts
from corrcal_validation.simulation.layouts import hexagon
from corrcal_validation.simulation.skies import Sky
from corrcal_validation.simulation.visibilities import with_matvis
from corrcal_validation.simulation.world import brightest

DISH, SHOWN_SNR = 14.0, 3500.0
# The usual stopping rule leaves a hundredth of the assumed noise, which would hide these errors.
_PARAMETERS = {"assumed_snr": [100.0, 300.0, 1000.0, SHOWN_SNR, 1e4, 3e4, 1e5], "tolerance": 1e-10}


def prepare(request: Request) -> Parameters:
    sources = real_sky.locate(request.diffuse_map, request.catalog)
    named = [source if source in (None, real_sky.CACHED) else fingerprint(str(source)) for source in sources]
    return {"diffuse_map": named[0], "catalog": named[1], "private": sources}


def compute(p: Parameters) -> Tables:
    import healpy

    for_map, for_catalog, for_gains = np.random.default_rng([p["seed"], 6]).spawn(3)
    diffuse, map_name = real_sky.diffuse_sky(p["private"][0], for_map)
    catalog, catalog_name = real_sky.source_sky(p["private"][1], for_catalog)
    power = healpy.anafast(diffuse.temperature, iter=0)
    spectrum = AngularSpectrum(np.arange(1, len(power)), power[1:], diffuse.frequency)
    sky = Sky(catalog.at(site.to_local(catalog.directions)), diffuse.at(site.to_local(diffuse.directions)), spectrum)
    groups, frequency = find_groups(hexagon(61)), real_sky.FREQUENCY
    directions, flux = sky.components(np.array([frequency]))
    true_vis = with_matvis(groups.positions, site.to_icrs(directions), flux[0].clip(0), DISH, frequency)[
        groups.ant1, groups.ant2
    ]
    directions, apparent = brightest(sky, DISH, frequency)

    gains = draw_gains(for_gains, 61)
    start, products = draw_starts(for_gains, gains, 1)[0], gains[groups.ant1] * gains[groups.ant2].conj()
    errors, trials = [], []
    for snr in p["assumed_snr"]:
        model = model_covariance(groups, sky, DISH, frequency, (directions[:10], apparent[:10]), 1, snr)
        variance = np.abs(products * np.abs(true_vis).mean() / snr) ** 2
        solution = solve(model, products * true_vis, variance, start, groups.positions, tolerance=p["tolerance"])
        aligned = align(solution.gains, gains, groups, frequency)
        amplitude, phase = np.abs(gains) - np.abs(aligned.gains), np.angle(gains / aligned.gains)
        errors.append(
            pd.DataFrame(
                {"assumed_snr": snr, "antenna": np.arange(61), "amplitude_error": amplitude, "phase_error": phase}
            )
        )
        trials.append(
            {
                "assumed_snr": snr,
                "converged": solution.converged,
                "amplitude_error": amplitude.std(),
                "phase_error": phase.std(),
                "flux_scale": float(aligned.scale),
            }
        )
    about = {
        "map": map_name,
        "catalog": catalog_name,
        "stand_in": None in p["private"],
        "n_above_horizon": len(sky.sources),
    }
    return {"errors": pd.concat(errors), "trials": pd.DataFrame(trials), "sky": pd.DataFrame([about])}


def draw(canvas: Any, tables: Tables) -> None:
    panels, sky = canvas.subplot_mosaic([["amplitude", "trend"], ["phase", "trend"]]), tables["sky"].iloc[0]
    shown, trend = tables["errors"].query("assumed_snr == @SHOWN_SNR"), tables["trials"]
    for name, unit, paper, colour, marker in (
        ("amplitude", "", 1e-4, COLOURS[0], "o"),
        ("phase", " (rad)", 1e-7, COLOURS[3], "s"),
    ):
        panels[name].plot(shown.antenna, shown[f"{name}_error"], marker, color=colour, markersize=3)
        panels[name].axhline(0, color="grey", linewidth=0.5)
        panels[name].set(xlabel="Antenna", ylabel=f"{name.capitalize()} error{unit}")
        panels["trend"].loglog(
            trend.assumed_snr, trend[f"{name}_error"], marker=marker, color=colour, label=f"{name.capitalize()}{unit}"
        )
        panels["trend"].axhline(paper, color=colour, linestyle=":", label=f"The paper's {name} error")
    panels["amplitude"].set_title(f"Assumed signal-to-noise {SHOWN_SNR:,.0f}")
    panels["trend"].set(xlabel="Signal-to-noise that the model assumes", ylabel="Standard deviation over antennas")
    panels["trend"].legend(loc="lower left")
    canvas.suptitle(
        f"{'SYNTHETIC STAND-IN, not the real sky. ' * int(sky.stand_in)}Sky: {sky['map']}\nand {sky.catalog}", size=9
    )


def claims(tables: Tables) -> list[Claim]:
    shown, label = (
        tables["trials"].set_index("assumed_snr").loc[SHOWN_SNR],
        "a synthetic stand-in sky" if tables["sky"].stand_in[0] else "the real sky",
    )
    why = (
        "Without noise in the data, the error is set by the noise that the model assumes, which the paper does not "
        "give: see the trend."
    )
    return [
        Claim(
            f"Gain {name} error on {label}",
            f"{paper:g}",
            shown[f"{name}_error"],
            "no larger",
            shown[f"{name}_error"] <= paper,
            why,
        )
        for name, paper in (("amplitude", 1e-4), ("phase", 1e-7))
    ]


def describe(tables: Tables, p: Parameters) -> str:
    sky = tables["sky"].iloc[0]
    warning = "**This run uses a synthetic stand-in, not the real sky.** `make data` fetches GSM2008 and GLEAM. " * int(
        sky.stand_in
    )
    return (
        f"{warning}The 61-element hexagon at LST 2h and 151 MHz, with ten modelled sources and the map's all-sky "
        f"spectrum. The sky is {sky['map']} and {sky.catalog}; {sky.n_above_horizon:,} sources are above the horizon, "
        "where the paper has about 161,000. The data have no noise, so the errors fall as the square of the noise "
        "that the model assumes, and agreement with the paper depends on that choice, fixed here at a "
        f"signal-to-noise of {SHOWN_SNR:,.0f}. The solver's tolerance is {p['tolerance']:g}. The all-sky spectrum is "
        "mostly the Galactic plane's, so the gains' `flux_scale` is far from 1.\n\n"
        f"{markdown(tables['trials'])}"
    )


SUITE = Suite(
    title="Figure 6: a non-Gaussian sky",
    scales={"quick": _PARAMETERS, "paper": _PARAMETERS},
    tasks=lambda parameters: {"sky": parameters},
    compute=compute,
    draw=draw,
    size=(9, 4.8),
    describe=describe,
    claims=claims,
    prepare=prepare,
)
