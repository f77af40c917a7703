"""The row of `corrcal plot` that shows one feed's gains and their χ²."""

from typing import Any

import numpy as np

from corrcal.array.windows import known_median, quantile
from corrcal.terms.solution import Page
from corrcal.terms.waterfalls import draw_waterfall

_MOST_LABELS = 64  # antennas on the layout, beyond which only those that stand out are labelled
_MOST_NAMED = 5  # antennas that stand out, in one panel
_OUTLYING = 5.0  # standard deviations of the other antennas


def _standing_out(values: np.ndarray) -> np.ndarray:
    """Return the antennas whose positive values are far from the others', the farthest first. NaN is no value."""
    logs = np.log(np.where(values > 0, values, np.nan))
    distance = np.nan_to_num(np.abs(logs - known_median(logs)))
    scatter = 1.48 * known_median(np.abs(logs - known_median(logs)))  # the standard deviation, if they were normal
    farthest = np.argsort(-distance, kind="stable")[:_MOST_NAMED]
    return farthest[distance[farthest] > max(_OUTLYING * scatter, 0.1)]


def _amplitudes(axes: Any, uvcal: Any, gains: np.ndarray) -> None:
    """Draw (N_freq, N_ant) gains, and name the antennas whose level or roughness stands out."""
    sizes = np.abs(gains)
    relative = sizes / quantile(sizes)[:, None]
    roughness = quantile(np.abs(np.diff(relative / quantile(relative.T), axis=0, prepend=np.nan)).T)
    named = list(dict.fromkeys([*_standing_out(quantile(relative.T)), *_standing_out(roughness)]))[:_MOST_NAMED]
    style = {"linewidth": 0.6, "markersize": 1.5}
    axes.plot(uvcal.freq_array / 1e6, sizes, ".-", **style, color="0.7" if named else None)
    for antenna in named:
        axes.plot(uvcal.freq_array / 1e6, sizes[:, antenna], ".-", **style, label=str(uvcal.ant_array[antenna]))
    if named:
        axes.legend(title="Antennas that stand out", ncols=len(named), fontsize=7, title_fontsize=7, columnspacing=0.8)


def _waterfall(axes: Any, uvcal: Any, feed: int) -> None:
    chi2 = np.ma.masked_where(uvcal.flag_array[..., feed].all(axis=0), uvcal.total_quality_array[..., feed])
    limits = tuple(np.percentile(chi2.compressed(), [1, 99])) if chi2.count() else (0, 1)
    draw_waterfall(axes, uvcal, chi2, "χ²/DoF", limits)


def _layout(axes: Any, uvcal: Any, feed: int) -> None:
    numbers = list(uvcal.telescope.antenna_numbers)
    east, north, _ = uvcal.telescope.get_enu_antpos()[[numbers.index(number) for number in uvcal.ant_array]].T
    chi2 = np.ma.median(
        np.ma.masked_where(uvcal.flag_array[..., feed], uvcal.quality_array[..., feed]).reshape(len(east), -1), axis=1
    )
    size = np.clip(5000 / len(east), 8, 220)
    lost = np.ma.getmaskarray(chi2)
    axes.figure.colorbar(axes.scatter(east, north, size, chi2), ax=axes, label="Median χ²/DoF")
    if lost.any():
        axes.scatter(east[lost], north[lost], size / 2, "#D55E00", marker="x", label="Flagged")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
    outlying = _standing_out(chi2.filled(np.nan))
    for antenna in range(len(east)) if len(east) <= _MOST_LABELS else [*outlying, *np.flatnonzero(lost)]:
        style = {"size": 8, "weight": "bold", "color": "#D55E00"} if antenna in outlying else {"size": 6}
        place = east[antenna], north[antenna]
        above = 0, 0.6 * np.sqrt(size)
        axes.annotate(str(uvcal.ant_array[antenna]), place, above, textcoords="offset points", ha="center", **style)
    axes.margins(0.12)
    axes.set(xlabel="East (m)", ylabel="North (m)", aspect="equal", adjustable="datalim")


def draw_feed(page: Page, feed: int, figure: Any) -> None:
    """Draw the amplitudes and phases at one time, the χ² waterfall, and χ² on the layout."""
    uvcal = page.uvcal
    amplitudes, phases, waterfall, layout = figure.subplots(1, 4)
    gains = np.where(uvcal.flag_array[:, :, page.time, feed], np.nan, uvcal.gain_array[:, :, page.time, feed]).T
    title = f"{page.names[uvcal.jones_array[feed]]}, time {page.time}, each antenna"
    _amplitudes(amplitudes, uvcal, gains)
    amplitudes.set(xlabel="Frequency (MHz)", ylabel="Gain amplitude", title=title)
    phases.plot(uvcal.freq_array / 1e6, np.angle(gains), ".", markersize=2)
    phases.set(xlabel="Frequency (MHz)", ylabel="Gain phase (rad)", title=f"Reference: {uvcal.ref_antenna_name}")
    for axes, draw, chi2 in (
        (waterfall, _waterfall, uvcal.total_quality_array),
        (layout, _layout, uvcal.quality_array),
    ):
        if chi2 is None:
            axes.text(0.5, 0.5, "The file holds no χ²", ha="center")
            axes.set_axis_off()
        else:
            draw(axes, uvcal, feed)
