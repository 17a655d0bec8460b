"""The look that the figures share."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
_COLOURS = {
    **{"MC": "grey", "CF": "#009E73", "ZV": "#E69F00", "AutoZV": "#D55E00"},
    **{"SECF": "#0072B2", "ASECF": "#CC79A7", "Auto": "black"},
    **{"RQ": "#0072B2", "Gaussian": "#E69F00", "Matérn": "#009E73"},
}
_LABELS = {
    "n": "draws, n",
    "d": "dimension, d",
    "statistical": "statistical efficiency",
    "computational": "computational efficiency",
    "pooled": "pooled statistical efficiency",
}


def panels(title: str, columns: int, rows: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    """A titled figure, and its axes row by row."""
    figure = Figure(figsize=(6.5 if columns == 1 else 10, 1.4 + 2.6 * rows), layout="constrained")
    figure.suptitle(title)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def colour(label: str) -> str:
    """The colour of the method or kernel that `label` starts with."""
    return _COLOURS[label.split()[0]]


def curves(ax: Axes, table: pd.DataFrame, x: str, y: str, by: str = "method") -> None:
    """Column `y` against column `x` on log axes, one line for each value of `by`."""
    # The largest n has every method, in the order for the legend.
    table = table.sort_values("n", ascending=False, kind="stable")
    for label, line in table.groupby(by, sort=False):
        style = "--s" if label.endswith(("r=2", "median")) else "-" if label == "MC" else "-o"
        width = 2.4 if label == "Auto" else 1.3
        ax.loglog(line[x], line[y], style, color=colour(label), linewidth=width, markersize=4, label=label)
    ticks = sorted(set(table[x]))
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    ax.set_xticks([], minor=True)
    # Over a short range the powers of ten alone are too few to read from.
    if table[y].max() < 1000 * table[y].min():
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:,g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set(xlabel=_LABELS[x], ylabel=_LABELS.get(y, y))
    ax.grid(axis="y", alpha=0.3)


def legend(figure: Figure) -> None:
    """One legend beside the panels, with each label once."""
    lines = {line.get_label(): line for ax in figure.axes for line in ax.get_legend_handles_labels()[0]}
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
