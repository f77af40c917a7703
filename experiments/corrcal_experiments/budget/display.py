"""A budget's figure and its ranking."""

from pathlib import Path

import pandas as pd

from corrcal.support.figures import COLOURS, K_LABEL, MARKERS, figure, literal

ALL = "all"  # the name of every fault together


def draw_budget(table: pd.DataFrame, floors: pd.DataFrame, folder: Path) -> None:
    """Draw every fault's bias against k, in a panel for each method. `floors` has the rows with no fault."""
    faults = [fault for fault in table.fault.unique() if fault != ALL]
    styles: dict[str, dict[str, object]] = {
        fault: {"color": COLOURS[number % 6], "marker": MARKERS[number % 7], "linewidth": 1}
        for number, fault in enumerate(faults)
    }
    styles[ALL] = {"color": "#777777", "marker": "o", "linewidth": 2.5, "zorder": 1}
    methods = table.method.unique()
    with figure(folder / "budget.png", folder / "budget.pdf", size=(3 + 4.5 * len(methods), 5)) as canvas:
        for method, axes in zip(methods, canvas.subplots(1, len(methods), sharey=True, squeeze=False)[0], strict=True):
            for fault, rows in table[table.method == method].groupby("fault", sort=False):
                label = "All together" if fault == ALL else f"{fault} = {rows.level.iloc[0]:g}"
                axes.plot(rows.k, rows.bias.abs(), label=label, markersize=4, **styles[fault])
                negative = rows[rows.bias < 0]
                opened = styles[fault] | {"linestyle": "none", "markerfacecolor": "white"}
                axes.plot(negative.k, -negative.bias, markersize=4, **opened)
            floor = floors[floors.method == method]
            axes.plot(floor.k, floor.bias.abs(), ":", color="black", linewidth=1, label="Left with no fault")
            axes.plot(floor.k, floor.signal, color="black", linewidth=2, label="Signal")
            axes.set(xlabel=K_LABEL, ylabel="Bias of Δ² (mK²)", yscale="log", title=literal(method))
            axes.label_outer()
        top = pd.concat([table.bias.abs(), floors.bias.abs(), floors.signal]).max()
        axes.set_ylim(floors.signal.min() / 1e5, 3 * top)
        canvas.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        canvas.suptitle("What each fault adds to the power spectrum; open markers are negative")


def ranking(tolerances: pd.DataFrame) -> pd.DataFrame:
    """Return the table of tolerances as people read it."""
    tolerance = [
        remark if pd.isna(value) else f"{value:.3g}" + (f" ({remark})" if remark else "")
        for value, remark in zip(tolerances.tolerance, tolerances.remark.fillna(""), strict=True)
    ]
    columns = {
        "Method": tolerances.method,
        "Fault": tolerances.fault,
        "Expected": tolerances.level.map("{:g}".format),
        "Worst bias / signal": tolerances.bias_over_signal.map("{:.2g}".format),
        "Tolerance": tolerance,
    }
    return pd.DataFrame(columns)
