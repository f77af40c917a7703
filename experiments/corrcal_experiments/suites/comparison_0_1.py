"""Draws and describes the comparison's tables as release 0.1 stored them: one thing varied at a time, per channel."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from corrcal.support.figures import COLOURS, MARKERS
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.suite import Parameters, markdown

_AXES = {
    "position_error": ("Position error (m)", 0.02),
    "catalog_depth": ("Catalogue depth (Jy)", 1.0),
    "flux_error": ("Flux error", 0.1),
    "beam_error": ("Beam width error", 0.02),
    "snr": ("Signal-to-noise", 30.0),
    "diffuse_peak": ("Diffuse peak (K)", 150.0),
}
_DRAWN = {
    "relative_gain_error": "Gain error less\nscale and slope",
    "flux_scale_error": "Flux scale error",
    "pointing_arcmin": "Pointing (arcmin)",
    "leakage": "Leaked power /\nforeground peak",
}
_BASE = {name: value for name, (_, value) in _AXES.items()}


def stored(tables: Tables) -> bool:
    return "medians" in tables


def _along(table: pd.DataFrame, axis: str | None) -> pd.DataFrame:
    """The rows in which everything but `axis` has its base value."""
    return table[np.all([table[name] == _BASE[name] for name in _AXES if name != axis], axis=0)]


def draw(canvas: Any, tables: Tables) -> None:
    upper, lower = canvas.subfigures(2, 1, height_ratios=(3, 1))
    panels = upper.subplots(len(_DRAWN), len(_AXES), sharex="col", sharey="row")
    spectra = lower.subplots(1, 2)
    for number, (method, colour, marker) in enumerate(
        zip(tables["observations"].method.unique(), COLOURS, MARKERS, strict=False)
    ):
        of_method = tables["observations"].query("method == @method")
        for metric, row in zip(_DRAWN, panels, strict=True):
            for (axis, (xlabel, _)), axes in zip(_AXES.items(), row, strict=True):
                spread = _along(of_method, axis).groupby(axis)[metric].quantile(np.array([0.25, 0.5, 0.75])).unstack()
                low, middle, high = spread.to_numpy().T
                x = np.arange(len(spread)) + 0.05 * (number - 2.5)
                axes.errorbar(
                    x, middle, (middle - low, high - middle), marker=marker, color=colour, markersize=4, linewidth=1
                )
                axes.set(
                    yscale="log",
                    xlabel=textwrap.fill(xlabel, 14),
                    ylabel=_DRAWN[metric],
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


def describe(tables: Tables, p: Parameters) -> str:
    return (
        f"These results have an earlier form, in which no gains are smoothed: {p['trials']} fields seen by "
        f"{p['layout']} in {p['channels']} channels. `make comparison` replaces them. In the base conditions:\n\n"
        + markdown(_along(tables["medians"], None))
    )
