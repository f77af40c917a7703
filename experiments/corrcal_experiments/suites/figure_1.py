"""Figure 1: the overlap of two baselines' beam kernels."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.sky.beam import Beam
from corrcal.support.figures import COLOURS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import Claim, labelled, under
from corrcal_experiments.suites.suite import Parameters, Suite, markdown

DISH = 14.0
FREQUENCY = 150e6
PAIRS = {"Non-redundant": 29.2, "Partly redundant": 14.6, "Redundant": 0.0}  # metres between the two baselines
_WAVELENGTH = SPEED_OF_LIGHT / FREQUENCY
_TOO_WIDE = "dishes twice as wide"
_CENTRE = 30.0  # wavelengths east of the origin, between the two


def kernel(u: np.ndarray, v: np.ndarray, dish: float) -> np.ndarray:
    """(v, u) Fourier transform of the beam, normalised to its peak."""
    axis = np.linspace(-1, 1, 401)
    east, north = np.meshgrid(axis, axis)
    directions = np.stack([east, north, np.sqrt(np.maximum(1 - east**2 - north**2, 0))], axis=-1).reshape(-1, 3)
    beam = Beam(dish).power(directions, np.array([FREQUENCY])).reshape(east.shape)
    return np.cos(2 * np.pi * np.outer(v, axis)) @ beam @ np.cos(2 * np.pi * np.outer(axis, u)) / beam.sum()


def _overlaps(step: float, dish: float) -> Tables:
    u = np.arange(-16, 16 + step / 2, step)
    v = np.arange(-9, 9 + step / 2, step)
    self_overlap = (kernel(u, v, dish) ** 2).sum()
    images = []
    overlaps = []
    for pair, metres in PAIRS.items():
        half = metres / _WAVELENGTH / 2
        product = kernel(u - half, v, dish) * kernel(u + half, v, dish)
        grid_u, grid_v = np.meshgrid(u + _CENTRE, v)
        images.append(
            pd.DataFrame(
                {"pair": pair, "u": grid_u.ravel(), "v": grid_v.ravel(), "product": np.abs(product).ravel().round(5)}
            )
        )
        overlaps.append({"pair": pair, "separation_m": metres, "correlation": product.sum() / self_overlap})
    return {"kernels": pd.concat(images), "overlaps": pd.DataFrame(overlaps)}


def compute(task: float | tuple[str, float]) -> Tables:
    if isinstance(task, tuple):
        return labelled({"overlaps": _overlaps(task[1], 2 * DISH)["overlaps"]}, task[0])
    return _overlaps(task, DISH)


def draw(canvas: Any, tables: Tables) -> None:
    circle = DISH / _WAVELENGTH * np.exp(2j * np.pi * np.linspace(0, 1, 200))
    panels = canvas.subplots(1, 3, sharey=True)
    for axes, row in zip(panels, tables["overlaps"].itertuples(), strict=True):
        image = tables["kernels"].query("pair == @row.pair").pivot(index="v", columns="u", values="product")
        mesh = axes.pcolormesh(
            image.columns, image.index, image.to_numpy().clip(1e-4), norm="log", vmin=1e-4, vmax=1, rasterized=True
        )
        for centre in _CENTRE + np.array([-0.5, 0.5]) * row.separation_m / _WAVELENGTH:
            axes.plot(centre + circle.real, circle.imag, "--", color="white", linewidth=1)
            axes.plot(centre, 0, "*", color=COLOURS[3], markersize=9)
        axes.set(title=f"{row.pair}\ncorrelation {abs(row.correlation):.2f}", xlabel="u (wavelengths)", aspect="equal")
    panels[0].set_ylabel("v (wavelengths)")
    canvas.colorbar(mesh, ax=panels, label="|Product| / peak", shrink=0.85)


def claims(tables: Tables) -> list[Claim]:
    return [
        Claim(
            "Correlation of baselines whose kernels do not overlap",
            "0",
            lambda t: abs(t["overlaps"].correlation[0]),
            under(1e-3),
            (_TOO_WIDE,),
        ),
        Claim(
            "Correlation of neighbouring groups, 14 m dishes at 14.6 m",
            "taken as 0",
            lambda t: abs(t["overlaps"].correlation[1]),
            under(0.01),
            (_TOO_WIDE,),
            "A kernel's radius is one dish diameter, so groups overlap unless they are two diameters apart. Leaving "
            "that correlation out loses a little information, and Figure 4 shows that it does not bias the gains.",
        ),
    ]


def describe(tables: Tables, parameters: Parameters) -> str:
    return (
        "Kernels are Fourier transforms of a 14 m Airy beam at 150 MHz. Stars mark the two baselines, and circles the "
        "kernels' edges at one dish diameter."
    )


def findings(tables: Tables) -> dict[str, str]:
    neighbours = abs(tables["overlaps"].correlation[1])
    return {"Figure 1": f"Baselines correlate only where their kernels overlap, as neighbours do at {neighbours:.2f}."}


SUITE = Suite(
    title="Figure 1: overlap of beam kernels",
    scales={"quick": {"step": 0.5}, "paper": {"step": 0.25}},
    tasks=lambda parameters: {"kernels": parameters["step"], "control": (_TOO_WIDE, 0.5)},
    compute=compute,
    draw=draw,
    size=(8.2, 2.7),
    describe=describe,
    takeaway="Two baselines correlate only where their kernels overlap, within two dish diameters.",
    claims=claims,
    findings=findings,
    details=lambda tables, parameters: markdown(tables["overlaps"]),
)
