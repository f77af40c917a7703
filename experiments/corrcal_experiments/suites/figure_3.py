"""Figure 3: a simulated sky, the same through the beam, and the sources in the model."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.sky.beam import Beam
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import Claim, between, within_factor
from corrcal_experiments.suites.suite import Parameters, Suite
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.world import world_of

_HALF_WIDTH = 18.0  # degrees


def _degrees(cosines: np.ndarray) -> np.ndarray:
    return np.degrees(np.arcsin(cosines))


def compute(task: tuple[int, int]) -> Tables:
    import healpy

    seed, n_pixels = task
    scenario = Scenario(field="bright", seed=seed)
    world = world_of(scenario, 0)
    beam = Beam(world.dish)
    at = np.array([world.frequency])
    sources = world.sky.sources
    diffuse = world.sky.diffuse
    east, north = (
        axis.ravel()
        for axis in np.meshgrid(*[np.sin(np.radians(np.linspace(-_HALF_WIDTH, _HALF_WIDTH, n_pixels)))] * 2)
    )
    directions = np.stack([east, north, np.sqrt(1 - east**2 - north**2)], axis=1)
    full = np.zeros(12 * diffuse.nside**2)
    full[diffuse.pixels] = diffuse.temperature
    temperature = healpy.get_interp_val(full, *healpy.vec2ang(directions))
    apparent = sources.apparent(beam, at)[0]
    image = {
        "east_deg": _degrees(east).round(3),
        "north_deg": _degrees(north).round(3),
        "kelvin": temperature.round(1),
        "beam": beam.power(directions, at)[0],
    }
    points = {
        "east_deg": _degrees(sources.directions[:, 0]).round(3),
        "north_deg": _degrees(sources.directions[:, 1]).round(3),
        "flux_jy": sources.flux,
        "apparent_jy": apparent,
        "modelled": apparent >= world.ranked_sources[1][scenario.n_sources - 1],
    }
    ring = np.radians(np.linspace(28, 32, 41))
    far = beam.power(np.stack([np.sin(ring), 0 * ring, np.cos(ring)], axis=1), at).max()
    return {
        "diffuse": pd.DataFrame(image),
        "sources": pd.DataFrame(points),
        "beam": pd.DataFrame({"response_near_30_deg": [far]}),
    }


def draw(canvas: Any, tables: Tables) -> None:
    kelvin, beam = (
        tables["diffuse"].pivot(index="north_deg", columns="east_deg", values=name) for name in ("kelvin", "beam")
    )
    sources = tables["sources"]
    panels = canvas.subplots(3, 1, sharex=True)
    views = (
        ("Simulated sky", kelvin, sources, "flux_jy"),
        ("Through the beam", kelvin * beam, sources, "apparent_jy"),
        ("Sources in the model", 0 * kelvin, sources[sources.modelled], "apparent_jy"),
    )
    for axes, (title, image, shown, column) in zip(panels, views, strict=True):
        mesh = axes.pcolormesh(
            image.columns, image.index, image, cmap="Greys", vmin=0, vmax=1.5 * kelvin.max(axis=None), rasterized=True
        )
        shown = shown[shown[column] >= 0.1].sort_values(column)
        dots = axes.scatter(
            shown.east_deg,
            shown.north_deg,
            (3 * np.sqrt(shown[column])).clip(upper=50),
            shown[column],
            cmap="viridis",
            norm="log",
            vmin=0.1,
            vmax=sources.flux_jy.max(),
            linewidths=0,
            rasterized=True,
        )
        axes.set(title=title, ylabel="North of zenith (deg)", aspect="equal")
    panels[-1].set_xlabel("East of zenith (deg)")
    canvas.colorbar(dots, ax=panels, label="Source flux density (Jy)", pad=0.02, shrink=0.5)
    canvas.colorbar(mesh, ax=panels, label="Diffuse brightness (K)", pad=0.02, shrink=0.5)


def claims(tables: Tables) -> list[Claim]:
    return [
        Claim(
            "Sources in a 30° patch, from 0.1 Jy",
            "several thousand",
            lambda t: len(t["sources"]),
            between(2000, 10_000, "2,000 to 10,000"),
        ),
        Claim(
            "Beam response 30° from the zenith (peak within 2°)",
            "about 1e-3",
            lambda t: t["beam"].response_near_30_deg[0],
            within_factor(3, 1e-3),
        ),
    ]


def describe(tables: Tables, parameters: Parameters) -> str:
    sources = tables["sources"]
    share = (sources.apparent_jy[sources.modelled] ** 2).sum() / (sources.apparent_jy**2).sum()
    return (
        f"A bright field of {len(sources):,} sources, drawn as dots from 0.1 Jy up. Its extra source has "
        f"{sources.flux_jy.max():,.0f} Jy. The ten modelled sources hold {share:.3%} of the sources' apparent power."
    )


def findings(tables: Tables) -> dict[str, str]:
    return {
        "Figure 3": f"The patch holds {len(tables['sources']):,} sources, of which the beam leaves a few that matter."
    }


SUITE = Suite(
    title="Figure 3: the simulated sky",
    scales={"quick": {"pixels": 61}, "paper": {"pixels": 121}},
    tasks=lambda parameters: {"sky": (parameters["seed"], parameters["pixels"])},
    compute=compute,
    draw=draw,
    size=(5.4, 10),
    describe=describe,
    takeaway="The beam leaves few of the sources, and the model holds only the ten brightest of those.",
    claims=claims,
    findings=findings,
)
