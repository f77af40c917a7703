"""A page of plots for judging a gain file."""

from pathlib import Path
from typing import Any

import numpy as np

from corrcal.array.windows import known_median, quantile
from corrcal.errors import InputError
from corrcal.io.solutions.gains import read_uvcal
from corrcal.io.solutions.quality import companion_path, read_quality
from corrcal.io.visibilities.observation import polarization_name
from corrcal.records.calibration import Quality
from corrcal.records.products import LINEAR_FEEDS
from corrcal.support.figures import figure
from corrcal.support.locks import locked_file
from corrcal.terms.cross_hands.marks import marks_of
from corrcal.terms.cross_hands.plot import draw_cross_hands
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


def _in_delay(row: Any, quality: Quality, feed: int) -> None:
    power = quality.delay_power[..., feed]
    lowest = np.nanpercentile(power[1], 20) if np.isfinite(power[1]).any() else 1e-12
    for axes, values, title in zip(row, power, ("Per channel", "After --smooth"), strict=True):
        axes.semilogy(quality.delays * 1e9, values.T, linewidth=0.5)
        axes.set(xlabel="Delay from the antenna's own (ns)", ylabel="Gain's power / its peak", title=title)
        axes.set_xlim(*(1e9 * quality.delays[[0, -1]] + [-1, 1]))
        axes.set_ylim(np.clip(lowest, 1e-13, 1e-3) / 10, 3)


def plot_gains(path: Path, output: Path, time: int, overwrite: bool) -> None:
    """Draw a row for each feed: amplitude and phase at one time, the χ² waterfall, and χ² on the layout.

    Smooth gains get another, of their power in delay before and after.
    Gains for the cross-hands get a last row, of the phase between the feeds and their leakage.
    """
    if output.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"the output {output} must end in .png, .pdf or .svg")
    uvcal = read_uvcal(path)
    if uvcal.cal_type != "gain" or uvcal.wide_band:
        raise InputError(f"{path} holds no gains by channel, so it cannot be plotted: give a file of per-channel gains")
    if not 0 <= time < uvcal.Ntimes:
        raise InputError(f"--time is {time}, but the gains have times 0 to {uvcal.Ntimes - 1}")
    quality = read_quality(companion_path(path)) if companion_path(path).exists() else None
    has_cross_hands = marks_of(uvcal) is not None and {*LINEAR_FEEDS} <= {*uvcal.jones_array}
    n_feeds = len(LINEAR_FEEDS) if has_cross_hands else uvcal.Njones
    smoothed = quality is not None and quality.delay_power.shape[-1] == n_feeds
    n_rows = n_feeds * (1 + smoothed) + has_cross_hands
    with locked_file(output, overwrite), figure(output, size=(15, 3.6 * n_rows)) as canvas:
        canvas.suptitle(path.name)
        places = canvas.add_gridspec(n_rows, 4)
        if has_cross_hands:
            draw_cross_hands([canvas.add_subplot(places[-1, column]) for column in range(4)], uvcal, quality, time)
        for feed in range(n_feeds):
            row = [canvas.add_subplot(places[feed * (1 + smoothed), column]) for column in range(4)]
            if quality and smoothed:
                _in_delay([canvas.add_subplot(places[2 * feed + 1, one : one + 2]) for one in (0, 2)], quality, feed)
            name = polarization_name(uvcal.jones_array[feed], uvcal.telescope.get_x_orientation_from_feeds())
            gains = np.where(uvcal.flag_array[:, :, time, feed], np.nan, uvcal.gain_array[:, :, time, feed]).T
            _amplitudes(row[0], uvcal, gains)
            row[1].plot(uvcal.freq_array / 1e6, np.angle(gains), ".", markersize=2)
            row[0].set(xlabel="Frequency (MHz)", ylabel="Gain amplitude", title=f"{name}, time {time}, each antenna")
            row[1].set(
                xlabel="Frequency (MHz)", ylabel="Gain phase (rad)", title=f"Reference: {uvcal.ref_antenna_name}"
            )
            for axes, draw, values in (
                (row[2], _waterfall, uvcal.total_quality_array),
                (row[3], _layout, uvcal.quality_array),
            ):
                if values is None:
                    axes.text(0.5, 0.5, "The file holds no χ²", ha="center")
                    axes.set_axis_off()
                else:
                    draw(axes, uvcal, feed)
