"""A power spectrum's tables, figures and summary."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from corrcal.errors import warn
from corrcal.run.power import Power
from corrcal.spectrum.cosmology import REST_FREQUENCY
from corrcal.support.figures import COLOURS, K_LABEL, draw_measurements, figure
from corrcal.support.results import ResultsFolder

FILES = [f"{name}.{kind}" for name in ("spherical", "cylindrical") for kind in ("csv", "png")]
_FAILS = 1e-3  # the chance that noise alone fails a null test
# Each null test's column, the column of its error, its name, and what a failure suggests.
_NULLS = (
    ("imaginary", "error", "Imaginary part", "something that does not fringe as the sky does, such as crosstalk"),
    ("difference", "noise", "Difference of the nights", "gains, flags or interference that change between nights"),
)


def _draw_spherical(canvas: Any, table: pd.DataFrame, unit: str) -> None:
    power, nulls = canvas.subplots(2, 1, sharex=True, height_ratios=(2.2, 1))
    draw_measurements(power, table.k, table, "Measured, with 2σ; open is negative", color=COLOURS[0], marker="o")
    power.plot(table.k, table.noise, ":", color="black", label="Noise alone, 1σ")
    if table.flux_scale_error.notna().any():
        power.plot(table.k, table.flux_scale_error, "--", color=COLOURS[2], linewidth=1, label="Flux scale, 1σ")
    power.set(ylabel=f"Δ² ({unit})", ylim=(table.noise.min() / 10, None))
    power.legend()
    nulls.axhspan(-2, 2, color="#EEEEEE")
    for number, (column, error, name, _) in enumerate(_NULLS):
        if table[column].notna().any():
            nulls.plot(table.k, table[column] / table[error], "sD"[number], color=COLOURS[1 + 2 * number], label=name)
    nulls.set(xlabel=K_LABEL, ylabel="Null test / its error")
    nulls.legend()


def _draw_cylindrical(canvas: Any, table: pd.DataFrame, unit: str) -> None:
    from matplotlib.colors import LogNorm, SymLogNorm

    styles: dict[str, tuple[pd.Series, dict[str, Any]]] = {
        f"|P| ({unit})": (table.measured.abs(), {"norm": LogNorm()}),
        "P / its error": (table.measured / table.error, {"norm": SymLogNorm(3, vmin=-100, vmax=100), "cmap": "RdBu_r"}),
    }
    horizons = table.groupby("k_perp").horizon.first()
    edges = np.arange(len(horizons) + 1) - 0.5
    for axes, (label, (values, style)) in zip(canvas.subplots(1, 2, sharey=True), styles.items(), strict=True):
        grid = table.assign(values=values).pivot(index="k_parallel", columns="k_perp", values="values")
        step = grid.index[1] - grid.index[0]
        mesh = axes.pcolormesh(edges, np.append(grid.index, grid.index[-1] + step) - step / 2, grid, **style)
        axes.stairs(horizons, edges, baseline=None, color=COLOURS[1], linestyle="--", label="Horizon")
        axes.set_xticks(range(len(horizons)), [f"{k:.2g}" for k in horizons.index], rotation=90 * (len(horizons) > 6))
        axes.set(xlabel="$k_\\perp$ (h/Mpc)", ylabel="$k_\\parallel$ (h/Mpc)", ylim=(0, None))
        axes.label_outer()
        canvas.colorbar(mesh, ax=axes, label=label)
    canvas.legend(*axes.get_legend_handles_labels(), loc="outside lower center")


def _band(power: Power) -> str:
    frequencies = power.survey.frequencies
    redshift = REST_FREQUENCY / frequencies.mean() - 1
    return f"{frequencies.min() / 1e6:.1f} to {frequencies.max() / 1e6:.1f} MHz (z = {redshift:.2f})"


def write_spectra(power: Power, folder: ResultsFolder, has_units: bool) -> None:
    """Write each spectrum as a table and as a figure."""
    units = ("mK²", "mK² (Mpc/h)³") if has_units else ("arbitrary units",) * 2
    drawings = {"spherical": (_draw_spherical, (7, 6)), "cylindrical": (_draw_cylindrical, (9, 5))}
    with folder.writing(is_outdated=lambda name: False) as staging:
        for (name, (draw, size)), unit in zip(drawings.items(), units, strict=True):
            table = getattr(power, name)
            table.to_csv(staging / f"{name}.csv", index=False, float_format="%.6g")
            with figure(Path(staging, f"{name}.png"), size=size) as canvas:
                draw(canvas, table, unit)
                canvas.suptitle(f"The {name} power spectrum, {_band(power)}")


def summary(power: Power, has_units: bool) -> list[str]:
    """Return the lines that say what was used and what was found. A null test that fails also gives a warning."""
    survey = power.survey
    table = power.spherical
    limits = table.measured.clip(lower=0) + 2 * table.error
    best = table.loc[limits.idxmin()]
    unit = "mK²" if has_units else "in arbitrary units"
    of_the_scale = "not known" if np.isnan(power.flux_scale_error) else f"{power.flux_scale_error:.0%} of the power"
    lines = [
        f"Band: {_band(power)}, in {len(survey.frequencies)} channels",
        f"Stack: {len(survey.seconds)} sidereal times, and {len(survey.vectors)} groups of baselines up to "
        f"{survey.lengths.max():.0f} m",
        f"Lowest limit: Δ² = {best.measured:.3g} ± {best.error:.2g} {unit} at k = {best.k:.2f} h/Mpc",
        f"Error of the flux scale: {of_the_scale}",
    ]
    for column, error, name, cause in _NULLS:
        scores = (table[column] / table[error]).dropna()
        if not len(scores):
            lines.append(f"{name}: not tested, since no sidereal time was seen twice")
            continue
        passes = chi2.sf(np.sum(scores**2), len(scores)) > _FAILS
        verdict = "passes" if passes else "FAILS"
        lines.append(f"{name}: {verdict}, with χ² = {np.sum(scores**2):.3g} in {len(scores)} shells")
        if not passes:
            warn(f"a null test fails: the {name.lower()} is not noise. That suggests {cause}, or a wrong noise level")
    return lines
