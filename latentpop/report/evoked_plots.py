"""Mean responses to stimuli: the fitted ones, and those that a circuit predicts."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentpop.errors import InputError
from latentpop.inference.stimuli.epochs import BIN, waveform
from latentpop.report.axes import LoneFigure, add_legend, axes_or_new
from latentpop.report.estimates import check_fit
from latentpop.report.wording import colors_of, shortened
from latentpop.results.forecast import Protocol
from latentpop.results.record import Result

_MOST_COLUMNS = 6
_RIVALS = {"linear_filter": ("linear filter", "--"), "glm": ("GLM", ":")}


def _draw_band(ax: Axes, rows: pd.DataFrame, bin: float, color: str) -> None:
    time = rows["time"] + bin / 2
    ax.fill_between(time, rows["lower"], rows["upper"], color=color, alpha=0.2, linewidth=0)
    ax.plot(time, rows["rate"], color=color, linewidth=1.4)


def plot_evoked(fit: Result, ax: Axes | None = None, *, condition: int = 1) -> Axes:
    """The recorded (dots) and the fitted mean response to one `condition` of `fit.evoked`.

    The rate is on a square-root scale, on which counting noise is the same at every height.
    """
    check_fit(fit)
    if fit.evoked is None:
        raise InputError("This fit has no evoked responses. Fit a stimulus with its target.")
    if (table := fit.evoked[fit.evoked["condition"] == condition]).empty:
        last = fit.evoked["condition"].max()
        raise InputError(f"condition must be from 1 to {last}, not {condition!r}.")
    ax, lines = axes_or_new(ax, (5, 3.2)), {}
    for name, color in colors_of(fit.model.populations).items():
        rows = table[table["population"] == name]
        ax.plot(rows["time"] + BIN / 2, rows["recorded"], ".", color=color, markersize=3)
        _draw_band(ax, rows, BIN, color)
        lines[name] = ax.lines[-1]
    highest = max(1.1 * fit.evoked[["recorded", "rate"]].max().max(), 1)
    ax.set_yscale(
        "function", functions=(lambda y: np.sqrt(abs(y)) * np.sign(y), lambda y: y * abs(y))
    )
    ticks = [float(f"{highest * share**2:.1g}") for share in (0, 0.2, 0.45, 0.85)]
    ax.set(yticks=ticks, ylim=(0, highest), xlim=(0, table["time"].max() + BIN))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="Time from onset (s)", ylabel="Rate (Hz)")
    add_legend(ax, lines)
    return ax


def plot_protocols(conditions: pd.DataFrame, protocol: Protocol, bin: float) -> Figure:
    """`conditions` is the table of that name in a `Prediction`."""
    colors, names = (
        colors_of(conditions["population"].unique()),
        list(protocol.stimulus_times.timings),
    )
    edges = np.linspace(0, protocol.duration, 1501)
    shapes = {
        trial: [
            waveform(timing, edges, edges[2])
            for timing in protocol.stimulus_times.in_trial(trial).values()
        ]
        for trial in protocol.firsts
    }
    ranked = sorted(shapes, key=lambda trial: float(np.abs(shapes[trial]).sum()))
    shown = [
        ranked[j]
        for j in np.unique(np.linspace(0, len(ranked) - 1, _MOST_COLUMNS).round().astype(int))
    ]
    size = (max(3.2 * len(shown), 6.5), 1.9 * len(colors) + 0.6 * len(names) + 1.2)
    figure = LoneFigure(figsize=size, layout="constrained")
    ratios = [1] * len(names) + [3.5] * len(colors)
    axes = figure.subplots(
        len(ratios), len(shown), sharex=True, sharey="row", squeeze=False, height_ratios=ratios
    )
    for column, trial in zip(axes.T, shown, strict=True):
        column[0].set_title(f"Trial {shortened(trial, 20)}", fontsize="medium", parse_math=False)
        for ax, shape in zip(column, shapes[trial], strict=False):
            ax.stairs(shape, edges, fill=True, facecolor="0.8", edgecolor="0.4", linewidth=0.8)
        own = conditions[conditions["trial"] == trial]
        for ax, (name, color) in zip(column[len(names) :], colors.items(), strict=True):
            _draw_population(ax, own[own["population"] == name], bin, color)
        column[-1].set(xlabel="Time (s)", xlim=(0, protocol.duration))
    labels = [shortened(name, 10) for name in names] + [f"{shortened(n, 12)} (Hz)" for n in colors]
    for ax, label in zip(axes[:, 0], labels, strict=True):
        ax.set_ylabel(label, parse_math=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.locator_params(axis="x", nbins=4)
    figure.legend(
        *axes[len(names), 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    if len(shown) < len(ranked):
        figure.suptitle(f"{len(shown)} of the {len(ranked)} protocols", fontsize="medium")
    figure.align_ylabels()
    return figure


def _draw_population(ax: Axes, rows: pd.DataFrame, bin: float, color: str) -> None:
    _draw_band(ax, rows, bin, color)
    ax.lines[-1].set_label("predicted mean, with its 90% interval")
    time = rows["time"] + bin / 2
    if "scaled" in rows:
        ax.plot(
            time, rows["scaled"], "k", linewidth=0.9, label="recorded, scaled to the predicted rest"
        )
    # A rival that explodes must not set the scale.
    ax.update_datalim([(0, 0)])
    limits = ax.dataLim.frozen()
    for name, (label, style) in _RIVALS.items():
        if name in rows:
            ax.plot(time, rows[name], style, color="0.45", linewidth=1, label=label)
    ax.dataLim.set(limits)
