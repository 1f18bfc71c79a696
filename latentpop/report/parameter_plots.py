"""Plots of fitted values: the unknowns, the units' own values and the responses to stimuli."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from latentpop.errors import InputError, suggest
from latentpop.report import estimates, traits
from latentpop.report.axes import add_legend, axes_or_new, mark_log_axis
from latentpop.report.wording import colors_of, number, shortened
from latentpop.results.record import Result

_PRIOR, _POSTERIOR, _FLAGGED = "#D4D9DF", "#5BA3CF", "#E6A23C"
_MOST_UNIT_LABELS = 20


def plot_parameters(
    fit: Result, ax: Axes | None = None, *, names: Sequence[str] | None = None
) -> Axes:
    """One row per unknown, across its range: the prior, the posterior and the 90% interval.

    Args:
        fit: a fit.
        ax: where to draw; by default a new figure.
        names: the unknowns to show, in order; by default those that the report lists, which
            leaves out the states' values and couplings that were not measured.
    """
    estimates.check_fit(fit)
    known = fit.model.unknowns
    names = None if names is None else [names] if isinstance(names, str) else list(names)
    for name in names or ():
        if name not in known:
            raise InputError(f"The fit has no unknown {name!r}. {suggest(str(name), known)}")
    rows = estimates.unknowns_of(fit, names)
    ax = axes_or_new(ax, (7, 0.7 + 0.36 * max(len(rows), 1)))
    if not rows:
        ax.text(0.5, 0.5, "No unknowns", ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax

    def outlines(curve: str) -> list[np.ndarray]:
        return [
            np.c_[np.r_[0, row.shares, 1], place - 0.75 * np.r_[0, getattr(row, curve), 0]]
            for place, row in enumerate(rows)
        ]

    places = np.arange(len(rows))
    tones = [_FLAGGED if row.flag else _POSTERIOR for row in rows]
    ax.add_collection(PolyCollection(outlines("prior"), color=_PRIOR, linewidth=0.7))
    ax.add_collection(PolyCollection(outlines("posterior"), facecolors=tones, alpha=0.8))
    ends = np.array([[row.share(row.lower), row.share(row.upper)] for row in rows])
    ax.hlines(places, *ends.T, color="black", linewidth=1.6)
    ax.plot([row.share(row.estimate) for row in rows], places, "o", color="black", markersize=3.5)
    for place, row in enumerate(rows):
        top = f"{number(row.ends.high)} {row.unit}"
        for x, side, text in ((-0.015, "right", number(row.ends.low)), (1.015, "left", top)):
            ax.text(x, place, text, ha=side, size="x-small", color="0.35")
    labels = [shortened(row.name, 32) + f"\n({row.flag})" * bool(row.flag) for row in rows]
    ax.set_yticks(places - 0.12, labels, parse_math=False)
    ax.tick_params(axis="y", length=0, labelsize="small")
    ax.set(xlim=(-0.14, 1.16), ylim=(len(rows) - 0.7, -1), xticks=[])
    has_posterior = any(row.posterior.any() for row in rows)
    shown = "posterior and 90% interval" if has_posterior else "estimate"
    ax.set_xlabel(f"Prior (grey), {shown}")
    ax.spines[:].set_visible(False)
    return ax


def plot_heterogeneity(fit: Result, ax: Axes | None = None, *, column: str | None = None) -> Axes:
    """Each unit's own value with its 90% interval, sorted within its population.

    A dashed line is the population's value, and the band about it is one fitted spread (sd). For
    "rate" they are the hidden neurons' median and 5 to 95% range, on a logarithmic axis. For
    "preference", which is a root mean square, the line is the fitted spread.

    Args:
        fit: a fit.
        ax: where to draw; by default a new figure.
        column: a column of `fit.units`, such as "threshold"; by default the first such value.
    """
    estimates.check_fit(fit)
    columns = traits.traits_of(fit.units)
    if not columns:
        raise InputError("The units of this fit have no values of their own to plot.")
    column = columns[0] if column is None else column
    if column not in columns:
        raise InputError(f"The units have no value {column!r}. {suggest(str(column), columns)}")
    trait, is_crowded = traits.trait_of(fit, column), len(fit.units) > 2 * _MOST_UNIT_LABELS
    ax = axes_or_new(ax, (5, max(3.6, 0.28 * len(trait.groups))))

    if trait.floor:
        ax.set_xscale("log")
    for name, color, rows, _, values, centre, shade in trait.groups:
        ax.hlines(rows, *values.T[1:], color=color, alpha=0.6, lw=0.5 if is_crowded else 1.6)
        dots = np.maximum(values[:, 0], trait.floor or -np.inf)
        ax.plot(dots, rows, "o", color=color, markersize=1.5 if is_crowded else 4.5)
        span = [rows[0] - 0.45, rows[-1] + 0.45]
        if centre is not None:
            ax.plot([centre, centre], span, "--", color=color, linewidth=0.9)
        if shade is not None:
            ax.fill_betweenx(span, *shade, fc=color, alpha=0.12)
        font = {"color": color, "weight": "bold", "va": "center", "parse_math": False}
        ax.text(1.02, rows.mean(), shortened(name, 16), font, transform=ax.get_yaxis_transform())
    if trait.floor:
        mark_log_axis(ax.xaxis)
    labels = [shortened(unit, 24) for group in trait.groups for unit in group.units]
    step = math.ceil(len(labels) / _MOST_UNIT_LABELS)
    ax.set_yticks(range(0, len(labels), step), labels[::step], fontsize="small", parse_math=False)
    ax.set_xlabel(trait.label, parse_math=False)
    ax.set(ylim=(len(labels) - 0.4, -0.6), ylabel="Unit")
    return ax


def plot_stimulus_response(
    fit: Result, ax: Axes | None = None, *, stimulus: str | None = None
) -> Axes:
    """The fitted input (mV) to each population after a stimulus, with its 90% band.

    Args:
        fit: a fit with `stimulus_responses`.
        ax: where to draw; by default a new figure.
        stimulus: its name; by default the first.
    """
    estimates.check_fit(fit)
    responses = estimates.responses_of(fit)
    if not responses:
        raise InputError("This fit has no stimulus responses.")
    name = next(iter(responses)) if stimulus is None else str(stimulus)
    if name not in responses:
        raise InputError(f"There is no stimulus {name!r}. {suggest(name, responses)}")
    ax, colors, lines = axes_or_new(ax, (5, 3.6)), colors_of(fit.model.populations), {}
    ax.axhline(0, color="0.7", linewidth=0.7)
    for population, rows in responses[name].groupby("population", sort=False):
        color, marker = colors[population], "o" * (len(rows) == 1)
        (lines[population],) = ax.plot(rows["lag"], rows["estimate"], marker=marker, color=color)
        if estimates.has_intervals(rows):
            ax.fill_between(rows["lag"], rows["lower"], rows["upper"], fc=color, alpha=0.25)
    add_legend(ax, lines)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set(xlabel="Time after the stimulus (s)", ylabel="Input (mV)")
    return ax
