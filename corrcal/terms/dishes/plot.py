"""The row of `corrcal plot` that shows each dish on the array."""

from typing import TYPE_CHECKING, Any

import numpy as np

from corrcal.array.windows import known_median
from corrcal.support.figures import COLOURS
from corrcal.terms.solution import Page

if TYPE_CHECKING:
    from corrcal.terms.dishes.solution import Solution

_MOST_LABELS = 64


def _arrows(axes: Any, places: np.ndarray, values: np.ndarray, errors: np.ndarray, unit: str, names: list[str]) -> None:
    """Draw (N_ant, 2, N) vectors at (2, N_ant) places. A typical one reaches about halfway to the next dish."""
    typical = float(f"{np.nan_to_num(known_median(np.linalg.norm(values, axis=1)), nan=1.0) or 1.0:.1g}")
    spacing = np.sort(np.hypot(*(places[:, :, None] - places[:, None])), axis=1)[:, 1].min()
    style = {"angles": "xy", "scale_units": "xy", "scale": 2.2 * typical / spacing, "width": 0.005}
    for number, name in enumerate(names):
        arrows = axes.quiver(*places, *values[..., number].T, color=COLOURS[3 * number], label=name, **style)
    key = f"{typical:g}{unit}; median error {known_median(errors):.1g}{unit}"
    axes.quiverkey(arrows, 0.12, 0.025, typical, key, labelpos="E", color="black")
    if len(names) > 1:
        axes.legend(loc="upper right")


def draw_dishes(page: Page, solution: "Solution", figure: Any) -> None:
    """Draw each beam's width as a colour, and an arrow for each pointing and each offset."""
    assert page.solutions is not None
    quality = page.solutions.quality
    telescope = page.uvcal.telescope
    rows = [list(telescope.antenna_numbers).index(number) for number in quality.antenna_numbers]
    places = telescope.get_enu_antpos()[rows, :2].T
    feeds = [page.names.get(feed, "") for feed in quality.polarizations]
    widths, pointings, offsets = panels = figure.subplots(1, 3)
    percent = np.ma.masked_invalid(100 * solution.beam_width).mean(axis=1)
    limit = np.abs(percent).max() if percent.count() else 1
    size = np.clip(5000 / len(rows), 8, 220)
    dots = widths.scatter(*places, size, percent, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors="0.5")
    label = f"Wider by (%); median error {100 * known_median(solution.beam_width_error):.1g}"
    figure.colorbar(dots, ax=widths, label=label)
    tilts = np.degrees([solution.beam_pointing, solution.beam_pointing_error])
    _arrows(pointings, places, tilts[0], tilts[1], "°", feeds)
    _arrows(
        offsets, places, 100 * solution.position_offset[..., None], 100 * solution.position_offset_error, " cm", [""]
    )
    explained = known_median(solution.dishes_explained)
    test = f"; they explain {explained:.0%} of unseen data's nonredundancy" if np.isfinite(explained) else ""
    for axes, title in zip(panels, ("Beams' widths", f"Pointings{test}", "True less recorded positions"), strict=True):
        axes.plot(*places, ".", color="0.4", markersize=2)
        for number, place in zip(quality.antenna_numbers, places.T, strict=True) if len(rows) <= _MOST_LABELS else ():
            axes.annotate(str(number), place, (-7, -7), textcoords="offset points", size=6, ha="right")
        axes.margins(0.2)
        axes.set(xlabel="East (m)", ylabel="North (m)", aspect="equal", adjustable="datalim", title=title)
