"""The figures of fits to simulated spikes: a validation, and an experiment of the papers."""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import kstest, kstwo

from latentpop.report.axes import LoneFigure, legend_above
from latentpop.report.check_plots import BASELINE, MISFIT, MODEL
from latentpop.report.wording import COLORS
from latentpop.validation.papers.outcome import Panel
from latentpop.validation.recovery import SIZE, Recovery

_COLUMNS, _MOST_PARAMETERS = 4, 16


def plot_validation(found: Recovery) -> Figure:
    """Draw r, the coverage and the ranks in the first row, and up to 16 parameters under them."""
    names = list(found.parameters["name"].unique())
    rows = math.ceil(len(names[:_MOST_PARAMETERS]) / _COLUMNS)
    figure = LoneFigure(figsize=(12, 3.6 + 2.4 * rows), layout="constrained")
    layout = figure.add_gridspec(1 + rows, _COLUMNS, height_ratios=[1.4] + [1] * rows)
    panels = [_draw_correlation, _draw_coverage, *[_draw_ranks] * bool(names)]
    first_row = layout[0, :].subgridspec(1, len(panels))
    for place, draw in enumerate(panels):
        draw(found, figure.add_subplot(first_row[place]))
    for index, name in enumerate(names[:_MOST_PARAMETERS]):
        row, column = divmod(index, _COLUMNS)
        _draw_parameter(found, name, figure.add_subplot(layout[1 + row, column]))
    if names:
        shown = f" (the first {_MOST_PARAMETERS})" * (len(names) > _MOST_PARAMETERS)
        figure.supxlabel(
            f"Parameters{shown}: each fit's estimate minus the truth, with its 90% interval. "
            "Orange intervals miss the truth. Under each are the units and the seconds recorded.",
            fontsize="medium",
        )
    return figure


def _places(found: Recovery, rows: pd.DataFrame, ax: Axes, *, brief: bool = False) -> pd.Series:
    """Label the x axis by size, and return each row's x, with the repeats side by side."""
    sizes = pd.MultiIndex.from_frame(found.grid[SIZE])
    labels = [
        f"{units}\n{seconds:g}"
        if brief
        else f"{units} units\n{seconds:g} s" + f"\n{trials} trials" * (trials > 1)
        for units, seconds, trials in sizes
    ]
    ax.set_xticks(range(len(sizes)), labels, fontsize="small")
    ax.set_xlim(-0.5, len(sizes) - 0.5)
    shift = (rows["repeat"] + 0.5) / (found.runs["repeat"].max() + 1) - 0.5
    return sizes.get_indexer(pd.MultiIndex.from_frame(rows[SIZE])) + 0.7 * shift


def _draw_correlation(found: Recovery, ax: Axes) -> None:
    runs = found.runs
    x = _places(found, runs, ax)
    ax.vlines(x, runs["smoothing"], runs["r"], color="0.8", linewidth=1)
    ax.plot(x, runs["smoothing"], "s", color=BASELINE, ms=4, label="best smoothing")
    ax.plot(x, runs["r"], "o", color=MODEL, ms=5, label="fit")
    ax.axhline(found.target, color="black", linestyle=":", linewidth=1, label="target")
    ax.set(ylim=(min(0, ax.get_ylim()[0]), 1.02), ylabel="r with the true activity")
    ax.set_title(f"Activity in {1000 * found.bin:g} ms bins", loc="left", fontsize="medium", pad=20)
    legend_above(ax)


def _draw_coverage(found: Recovery, ax: Axes) -> None:
    runs, grid = found.runs, found.grid
    x = _places(found, runs, ax)
    ax.plot(x, runs["band_coverage"], "o", color=MODEL, ms=5, label="activity's band")
    if "interval_coverage" in grid:
        covered = grid["interval_coverage"]
        ax.hlines(covered, grid.index - 0.35, grid.index + 0.35, color="black", label="parameters")
    ax.axhline(0.9, color="black", linestyle=":", linewidth=1, label="90%")
    ax.set(ylim=(0, 1.02), ylabel="Share that holds the truth")
    ax.set_title("Coverage", loc="left", fontsize="medium", pad=20)
    legend_above(ax)


def _draw_ranks(found: Recovery, ax: Axes) -> None:
    """Draw the distribution of each parameter's ranks, at the last size of recording."""
    rows = found.parameters.merge(found.parameters[SIZE].tail(1))
    reach, diagonal = kstwo.ppf(0.95, rows["repeat"].nunique()), np.array([0, 1])
    ax.fill_between(diagonal, diagonal - reach, diagonal + reach, color="0.9", label="chance (95%)")
    for _, own in rows.groupby("name"):
        is_uniform = kstest(own["rank"], "uniform").statistic <= reach
        ax.ecdf(own["rank"], color=MODEL if is_uniform else MISFIT, linewidth=1)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="Rank of the truth among the draws")
    ax.set_ylabel("Share of fits up to that rank")
    ax.set_title("Ranks; orange ones are not uniform", loc="left", fontsize="medium", pad=20)
    legend_above(ax)


def _draw_parameter(found: Recovery, name: str, ax: Axes) -> None:
    rows = found.parameters[found.parameters["name"] == name]
    x = _places(found, rows, ax, brief=True)
    error, lower, upper = (rows[key] - rows["true"] for key in ("estimate", "lower", "upper"))
    colors = [MODEL if holds else MISFIT for holds in (lower <= 0) & (upper >= 0)]
    ax.axhline(0, color="black", linewidth=0.8)
    ax.vlines(x, lower, upper, color=colors, linewidth=1.2)
    ax.scatter(x, error, color=colors, s=10)
    ax.set_title(name, loc="left", fontsize="medium", parse_math=False)


def plot_panels(title: str, panels: Sequence[Panel]) -> Figure:
    """Draw the panels in one column, or in two if there are more than three."""
    columns = 1 if len(panels) <= 3 else 2
    rows = -(-len(panels) // columns)
    figure = LoneFigure(figsize=(9 + 2 * (columns - 1), 2.4 * rows + 1.6), layout="constrained")
    figure.suptitle(title)
    for place, panel in enumerate(panels):
        _draw_panel(figure.add_subplot(rows, columns, place + 1), panel)
    return figure


def _draw_panel(ax: Axes, panel: Panel) -> None:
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
    if panel.series:
        legend_above(ax)
