"""The figure of a reproduced experiment."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from latentpop.report.axes import LoneFigure
from latentpop.report.wording import COLORS
from latentpop.validation.papers.bench import Panel


def plot_panels(title: str, panels: Sequence[Panel]) -> Figure:
    """The panels in one column, or in two if there are more than three."""
    columns = 1 if len(panels) <= 3 else 2
    rows = -(-len(panels) // columns)
    figure = LoneFigure(figsize=(9 + 2 * (columns - 1), 2.4 * rows + 1.6), layout="constrained")
    figure.suptitle(title)
    for place, panel in enumerate(panels):
        _draw(figure.add_subplot(rows, columns, place + 1), panel)
    return figure


def _draw(ax: Axes, panel: Panel) -> None:
    colors, markers, dashes = cycle(COLORS), cycle("osD"), cycle(["--", ":"])
    for label, x, y, style in panel.series:
        if style == "reference":
            ax.plot(x, y, next(dashes), color="black", linewidth=1, label=label, zorder=3)
        elif style == "backdrop":
            ax.plot(x, y, color="0.7", linewidth=0.7, label=label, zorder=1)
        elif style == "dots":
            ax.plot(x, y, next(markers), color=next(colors), markersize=4, label=label)
            if np.asarray(x).dtype.kind == "i":
                ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        else:
            marker = "o" if np.size(x) < 10 else ""
            ax.plot(x, y, color=next(colors), linewidth=1, marker=marker, label=label)
    if panel.is_log:
        ax.set(xscale="log", yscale="log")
    ax.set(xlabel=panel.x_label, ylabel=panel.y_label)
    ax.set_title(panel.title, loc="left", fontsize="medium", pad=20)
    ax.spines[["top", "right"]].set_visible(False)
    if panel.series:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=4,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            columnspacing=1,
        )
