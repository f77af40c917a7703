"""One look for every figure, without touching pyplot or the importing program's settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.support.atomic import atomic_path

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
MARKERS = "os^DvPX"
K_LABEL = "k (h/Mpc)"


def literal(value: object) -> str:
    """Return text that matplotlib draws as it is. It would take the part between two dollar signs as a formula."""
    return str(value).replace("$", r"\$")


@contextmanager
def figure(*paths: Path, size: tuple[float, float]) -> Iterator[Any]:
    """Give a matplotlib figure of this size in inches, which is saved to each of `paths` when the block ends."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    style: Any = {
        "axes.prop_cycle": cycler(color=COLOURS),
        "axes.titlesize": 10,
        "figure.titlesize": 11,
        "font.size": 9,
        "image.cmap": "cividis",
        "legend.fontsize": 8,
        "legend.frameon": False,
        "pdf.fonttype": 42,
    }
    with matplotlib.rc_context(style):
        canvas = Figure(figsize=size, layout="constrained")
        yield canvas
        for path in paths:
            with atomic_path(path) as temporary:
                canvas.savefig(temporary, dpi=150, metadata={"CreationDate": None} if path.suffix == ".pdf" else None)
            canvas.set_layout_engine(None)  # the layout is half of the work, and serves for the next file too


def draw_measurements(axes: Any, x: Any, rows: Any, label: str, **style: Any) -> None:
    """Draw a table's `measured` powers, with bars of twice their `error`, on a logarithmic axis.

    A negative power is drawn at its size, with an open marker.
    """
    size = rows.measured.abs().to_numpy()
    bar = 2 * rows.error.to_numpy()
    is_positive = (rows.measured > 0).to_numpy()
    x = np.asarray(x)
    axes.errorbar(x, size, bar, linestyle="none", linewidth=0.8, color=style["color"])
    axes.plot(x[is_positive], size[is_positive], linestyle="none", markersize=4, label=label, **style)
    axes.plot(x[~is_positive], size[~is_positive], linestyle="none", markersize=4, markerfacecolor="white", **style)
    axes.set_yscale("log")
