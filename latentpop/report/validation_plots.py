"""The figure of a validation: r beside smoothing, coverage, and each parameter's recovery."""

import math

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentpop.report.axes import LoneFigure, axes_or_new
from latentpop.report.check_plots import BASELINE, MISFIT, MODEL
from latentpop.validation.recovery import SIZE, Recovery

_COLUMNS, _MOST_PARAMETERS = 4, 16


def plot_validation(found: Recovery) -> Figure:
    """The sizes of recording in the first row, and up to 16 parameters under them."""
    names = list(found.parameters["name"].unique())
    rows = math.ceil(len(names[:_MOST_PARAMETERS]) / _COLUMNS)
    figure = LoneFigure(figsize=(12, 3.6 + 2.4 * rows), layout="constrained")
    layout = figure.add_gridspec(1 + rows, _COLUMNS, height_ratios=[1.4] + [1] * rows)
    _draw_correlation(found, figure.add_subplot(layout[0, :2]))
    _draw_coverage(found, figure.add_subplot(layout[0, 2:]))
    for index, name in enumerate(names[:_MOST_PARAMETERS]):
        row, column = divmod(index, _COLUMNS)
        _draw_parameter(found, name, figure.add_subplot(layout[1 + row, column]))
    if names:
        shown = f" (the first {_MOST_PARAMETERS})" * (len(names) > _MOST_PARAMETERS)
        figure.supxlabel(
            f"Parameters{shown}: each fit's estimate minus the truth, with its 90% interval. "
            "Orange intervals miss. Sizes are in units and seconds.",
            fontsize="medium",
        )
    for ax in figure.axes:
        axes_or_new(ax, (0, 0))
    return figure


def _places(found: Recovery, rows: pd.DataFrame, ax: Axes, *, brief: bool = False) -> pd.Series:
    """Each row's x: its size's place in the grid, with the repeats side by side."""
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
    _finish(ax, f"Activity in {1000 * found.bin:g} ms bins")


def _draw_coverage(found: Recovery, ax: Axes) -> None:
    runs, grid = found.runs, found.grid
    x = _places(found, runs, ax)
    ax.plot(x, runs["band_coverage"], "o", color=MODEL, ms=5, label="activity's band")
    if "interval_coverage" in grid:
        covered = grid["interval_coverage"]
        ax.hlines(covered, grid.index - 0.35, grid.index + 0.35, color="black", label="parameters")
    ax.axhline(0.9, color="black", linestyle=":", linewidth=1, label="90%")
    ax.set(ylim=(0, 1.02), ylabel="Share that holds the truth")
    _finish(ax, "Coverage")


def _finish(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium")
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
    )


def _draw_parameter(found: Recovery, name: str, ax: Axes) -> None:
    rows = found.parameters[found.parameters["name"] == name]
    x = _places(found, rows, ax, brief=True)
    error, lower, upper = (rows[key] - rows["true"] for key in ("estimate", "lower", "upper"))
    colors = [MODEL if holds else MISFIT for holds in (lower <= 0) & (upper >= 0)]
    ax.axhline(0, color="black", linewidth=0.8)
    ax.vlines(x, lower, upper, color=colors, linewidth=1.2)
    ax.scatter(x, error, color=colors, s=10)
    ax.set_title(name, loc="left", fontsize="medium", parse_math=False)
