"""Figure 2: time against array size."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.core import paper
from corrcal.core.likelihood import nll
from corrcal.support.figures import COLOURS, MARKERS
from corrcal_experiments.benchmarks.timing import best_time, processor
from corrcal_experiments.benchmarks.workloads import Workload, likelihood_workload
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import Claim, between, labelled, under
from corrcal_experiments.suites.suite import Parameters, Suite, markdown
from corrcal_validation.simulation.layouts import grid

FAST = "Compiled likelihood and gradient"
_OPERATIONS = "Inverse", "Inverse and log-determinant", "Likelihood", "Gradient", FAST
_REPEATED = "a likelihood for each antenna"
_LARGE = 100
_COLOURS = "black", "#7B3294", COLOURS[4], COLOURS[1], COLOURS[2]  # the first four as in the paper
_GRIDS = [(3, 3), (4, 5), (6, 6), (8, 8), (10, 10), (14, 14), (16, 20), (20, 25), (25, 28), (25, 40)]


def _control(p: Parameters) -> Tables:
    """A gradient by differences would cost a likelihood for each antenna."""
    rows = []
    for size in (grid(*sides) for sides in p["grids"] if sides[0] * sides[1] >= _LARGE):
        work = likelihood_workload(size, seed=p["seed"])

        def repeated(work: Workload = work) -> None:
            for _ in work.start:
                nll(work.sky, work.start, work.vis, work.variance)

        nll(work.sky, work.start, work.vis, work.variance)
        seconds = best_time(repeated, 0.0, at_least=1)
        rows += [{"n_antennas": len(size), "operation": name, "seconds": seconds} for name in _OPERATIONS]
    return labelled({"times": pd.DataFrame(rows)}, _REPEATED)


def compute(task: tuple[int, int, int, float] | Parameters) -> Tables:
    if isinstance(task, dict):
        return _control(task)
    columns, rows, seed, seconds = task
    work = likelihood_workload(grid(columns, rows), seed=seed)
    model = work.columns
    arguments = (work.start, work.vis, work.variance)
    operations = (
        lambda: paper.invert(model, work.start, work.variance, with_log_det=False),
        lambda: paper.invert(model, work.start, work.variance),
        lambda: paper.nll_value(model, *arguments),
        lambda: paper.nll(model, *arguments),
        lambda: nll(work.sky, *arguments),
    )
    times = [best_time(operation, seconds) for operation in operations]
    return {"times": pd.DataFrame({"n_antennas": columns * rows, "operation": _OPERATIONS, "seconds": times})}


def _by_size(tables: Tables) -> pd.DataFrame:
    return tables["times"].pivot(index="n_antennas", columns="operation", values="seconds")[list(_OPERATIONS)]


def draw(canvas: Any, tables: Tables) -> None:
    axes = canvas.subplots()
    times = _by_size(tables)
    sizes = times.index.to_numpy()
    anchor = sizes[np.abs(sizes - 500).argmin()]
    large = sizes[sizes >= 30]
    for operation, colour, marker in zip(_OPERATIONS, _COLOURS, MARKERS, strict=False):
        label = operation if operation == FAST else f"{operation} (paper's algorithm in numpy)"
        axes.loglog(sizes, times[operation], marker=marker, color=colour, markersize=4, linewidth=1, label=label)
        axes.loglog(large, times[operation][anchor] * (large / anchor) ** 2, "--", color=colour, linewidth=0.6)
    axes.plot([1000, 1000], [0.125, 0.19], "k*", label="The paper's likelihood and gradient, on its laptop")
    axes.plot([], [], "k--", linewidth=0.6, label="Proportional to antennas squared")
    axes.set(xlabel="Number of antennas", ylabel="Time on one core (s)", ylim=(None, 30))
    axes.legend(loc="upper left")


def _exponent(tables: Tables) -> float:
    large = _by_size(tables).loc[_LARGE:]
    return float(np.polyfit(np.log(large.index), np.log(large["Likelihood"]), 1)[0])


def claims(tables: Tables) -> list[Claim]:
    return [
        Claim(
            "Exponent of the likelihood's time against antennas, from 100 up",
            "2",
            _exponent,
            between(1.7, 2.3, "within 0.3"),
            (_REPEATED,),
            "Overheads flatten the curve for small arrays, and it steepens where the arrays outgrow the processor's "
            "cache.",
        ),
        Claim(
            f"Seconds for the likelihood and gradient at {_by_size(tables).index[-1]} antennas",
            "0.125 + 0.19",
            lambda t: _by_size(t)[FAST].iloc[-1],
            under(0.315, "no slower"),
            (_REPEATED,),
        ),
    ]


def describe(tables: Tables, parameters: Parameters) -> str:
    return (
        f"One source and one mode on rectangular grids, on one core of {parameters['processor']}; the best of repeated "
        "calls. The paper's four operations are our numpy version of its algorithm, not the authors' code, and its "
        "gradient includes the likelihood."
    )


def findings(tables: Tables) -> dict[str, str]:
    fast = _by_size(tables)[FAST]
    return {
        "Figure 2": f"The time grows as antennas to the power {_exponent(tables):.1f}, and our likelihood and gradient "
        f"take {1e3 * fast.iloc[-1]:.1f} ms for {fast.index[-1]:,} antennas."
    }


SUITE = Suite(
    title="Figure 2: time against array size",
    scales={
        "quick": {"grids": [*_GRIDS[:7:2], _GRIDS[-1]], "seconds": 0.05},
        "paper": {"grids": _GRIDS, "seconds": 1.0},
    },
    tasks=lambda p: (
        {f"{columns}x{rows}": (columns, rows, p["seed"], p["seconds"]) for columns, rows in p["grids"]} | {"control": p}
    ),
    compute=compute,
    draw=draw,
    size=(6.5, 5),
    describe=describe,
    takeaway="Beyond about 100 antennas, every operation takes a time proportional to the number of baselines.",
    claims=claims,
    findings=findings,
    details=lambda tables, parameters: f"Seconds:\n\n{markdown(_by_size(tables).tail(2).reset_index())}",
    prepare=lambda request: {"processor": processor()},
    timed=True,
)
