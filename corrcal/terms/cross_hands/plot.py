"""The row of `corrcal plot` that shows the phase between the feeds, and each feed's leakage."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from corrcal.records.products import CROSS_HANDS, LINEAR_FEEDS
from corrcal.terms.cross_hands.marks import marks_of
from corrcal.terms.solution import Page
from corrcal.terms.waterfalls import draw_waterfall

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Phase(NamedTuple):
    """The (N_freq, N_times) phase of g_y / g_x at the reference antenna, with NaN where it is not solved."""

    value: np.ndarray
    error: np.ndarray | None = None
    sign: str = ""  # whether that of Stokes U is known


def _term(uvcal: Any, number: int) -> np.ndarray:
    """Return one Jones term as (N_ant, N_freq, N_times), with NaN for a flag."""
    plane = list(uvcal.jones_array).index(number)
    return np.where(uvcal.flag_array[..., plane], np.nan, uvcal.gain_array[..., plane])


def _phase_in(uvcal: Any) -> Phase:
    names = [str(name).strip() for name in uvcal.telescope.antenna_names]
    row = list(uvcal.ant_array).index(uvcal.telescope.antenna_numbers[names.index(uvcal.ref_antenna_name)])
    x_gain, y_gain = (_term(uvcal, feed)[row] for feed in LINEAR_FEEDS)
    marks = marks_of(uvcal)
    assert marks is not None
    return Phase(np.where(marks.solved, np.angle(y_gain * x_gain.conj()), np.nan))


def _draw_phase(spectrum: "Axes", waterfall: "Axes", uvcal: Any, phase: Phase, time: int) -> None:
    megahertz = uvcal.freq_array / 1e6
    errors = None if phase.error is None else phase.error[:, time]
    sign = phase.sign and f"; sign of U {phase.sign}"
    spectrum.errorbar(megahertz, phase.value[:, time], errors, fmt=".", markersize=2, elinewidth=0.5, ecolor="0.7")
    spectrum.set(xlabel="Frequency (MHz)", ylabel="Phase between the feeds (rad)", title=f"Time {time}{sign}")
    spectrum.set_ylim(-1.05 * np.pi, 1.05 * np.pi)
    draw_waterfall(waterfall, uvcal, phase.value, "Phase between the feeds (rad)", (-np.pi, np.pi), "hsv")
    waterfall.set_title("Blank where cross-hands are flagged")
    spectrum.set_xlim(waterfall.get_xlim())


def draw_cross_hands(page: Page, stored: Phase | None, figure: Any) -> None:
    """Draw the phase at one time, the phase at all times, and the leakage of each feed at one time."""
    uvcal, time = page.uvcal, page.time
    row = figure.subplots(1, 4)
    _draw_phase(row[0], row[1], uvcal, stored or _phase_in(uvcal), time)
    for axes, feed, term in zip(row[2:], LINEAR_FEEDS, CROSS_HANDS, strict=True):
        if term not in uvcal.jones_array:
            axes.set_axis_off()
            continue
        leakage = np.abs(_term(uvcal, term)[:, :, time]) / np.abs(_term(uvcal, feed)[:, :, time])
        name = page.names[feed][0]
        axes.plot(uvcal.freq_array / 1e6, leakage.T, ".-", linewidth=0.6, markersize=1.5)
        axes.set(xlabel="Frequency (MHz)", ylabel="Leakage |d|", title=f"Feed {name}, time {time}, each antenna")
        axes.set_ylim(bottom=0)
