"""Drawing a quantity against frequency and time."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_waterfall(
    axes: "Axes", uvcal: Any, values: np.ndarray, label: str, limits: tuple[float, ...], colours: str | None = None
) -> None:
    """Draw (N_freq, N_times) values on the axes of some gains, with a colour bar. NaN is left blank."""
    from matplotlib.ticker import MaxNLocator

    megahertz = uvcal.freq_array / 1e6
    width = uvcal.channel_width[0] / 1e6
    padded = np.array([megahertz[0] - width, *megahertz, megahertz[-1] + width])
    edges = (padded[1:] + padded[:-1]) / 2
    times = np.arange(uvcal.Ntimes + 1) - 0.5
    mesh = axes.pcolormesh(edges, times, values.T, cmap=colours, vmin=limits[0], vmax=limits[1], rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=label)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Frequency (MHz)", ylabel="Time index")
