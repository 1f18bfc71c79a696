"""Plots of the fitted values, and of how the optimiser reached them."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from latentpop.errors import InputError, suggest
from latentpop.report import estimates, traits
from latentpop.report.axes import add_legend, axes_or_new, mark_log_axis, say_instead
from latentpop.report.dynamics import recoveries_of
from latentpop.report.estimates import check_fit, final_runs, runs_of
from latentpop.report.wording import COLORS, colors_of, number, shortened
from latentpop.results.record import Result

_PRIOR, _POSTERIOR, _FLAGGED = "#D4D9DF", "#5BA3CF", "#E6A23C"
_MOST_UNIT_LABELS = 20
#: With more populations, their bands would cover each other.
MOST_BANDS = 4


def plot_parameters(
    fit: Result, ax: Axes | None = None, *, names: Sequence[str] | None = None
) -> Axes:
    """Plot each unknown across its range, with its prior, its posterior and its 90% interval.

    Args:
        fit: a fit.
        ax: where to draw; by default a new figure.
        names: the unknowns to show, in order; by default those that the report lists, which
            leaves out the states' values and couplings that were not measured.
    """
    check_fit(fit)
    known = fit.model.unknowns
    names = None if names is None else [names] if isinstance(names, str) else list(names)
    for name in names or ():
        if name not in known:
            raise InputError(f"The fit has no unknown {name!r}. {suggest(str(name), known)}")
    rows = estimates.unknowns_of(fit, names)
    ax = axes_or_new(ax, (7, 0.7 + 0.36 * max(len(rows), 1)))
    if not rows:
        return say_instead(ax, "No unknowns")

    def outlines(curve: str) -> list[np.ndarray]:
        return [
            np.c_[np.r_[0, row.shares, 1], place - 0.75 * np.r_[0, getattr(row, curve), 0]]
            for place, row in enumerate(rows)
        ]

    places, is_tight = np.arange(len(rows)), ax.bbox.height / ax.figure.dpi < 0.25 * len(rows)
    tones = [_FLAGGED if row.flag else _POSTERIOR for row in rows]
    ax.add_collection(PolyCollection(outlines("prior"), color=_PRIOR, linewidth=0.7))
    ax.add_collection(PolyCollection(outlines("posterior"), facecolors=tones, alpha=0.8))
    ends = np.array([[row.share(row.lower), row.share(row.upper)] for row in rows])
    ax.hlines(places, *ends.T, color="black", linewidth=1.6)
    ax.plot([row.share(row.estimate) for row in rows], places, "o", color="black", markersize=3.5)
    for place, row in enumerate(rows):
        top = f"{number(row.ends.high)} {row.unit}"
        for x, side, text in ((-0.015, "right", number(row.ends.low)), (1.015, "left", top)):
            ax.text(
                x, place, text, ha=side, size="xx-small" if is_tight else "x-small", color="0.35"
            )
    # Where two lines do not fit, the colour alone marks a flag.
    labels = [shortened(r.name, 32) + f"\n({r.flag})" * bool(r.flag and not is_tight) for r in rows]
    ax.set_yticks(places - 0.12, labels, parse_math=False)
    ax.tick_params(
        axis="y", length=0, labelsize="x-small" if is_tight else "small", pad=3.5 + 8 * is_tight
    )
    ax.set(xlim=(-0.14, 1.16), ylim=(len(rows) - 0.7, -1), xticks=[])
    has_posterior = any(row.posterior.any() for row in rows)
    shown = "posterior and 90% interval" if has_posterior else "estimate"
    ax.set_xlabel(("\n" if is_tight else " ").join(["Prior (grey),", shown]))
    ax.spines[:].set_visible(False)
    return ax


def plot_heterogeneity(fit: Result, ax: Axes | None = None, *, column: str | None = None) -> Axes:
    """Plot each unit's own value with its 90% interval, sorted within its population.

    A dashed line is the population's value, and the band about it is one fitted spread (sd). For
    "rate" they are the hidden neurons' median and 5 to 95% range, on a logarithmic axis. For
    "preference", which is a root mean square, the line is the fitted spread.

    Args:
        fit: a fit.
        ax: where to draw; by default a new figure.
        column: a column of `fit.units`, such as "threshold"; by default the first such value.
    """
    check_fit(fit)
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
    """Plot the fitted input (mV) to each population after a stimulus, with its 90% band.

    Args:
        fit: a fit with `stimulus_responses`.
        ax: where to draw; by default a new figure.
        stimulus: its name; by default the first.
    """
    check_fit(fit)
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


def plot_recovery(fit: Result, ax: Axes | None = None) -> Axes:
    """Plot the factor by which its last spike changes an average neuron's chance of firing.

    Below 1 the neuron is held back, and above 1 it tends to burst. Up to four populations have
    their 90% bands.

    Args:
        fit: a fit whose model has recovery, as the default one does.
        ax: where to draw; by default a new figure.
    """
    check_fit(fit)
    recoveries = recoveries_of(fit)
    if not recoveries:
        raise InputError("This model has no recovery after a spike. The default model has one.")
    ax, colors, lines = axes_or_new(ax, (5, 3.4)), colors_of(fit.model.populations), {}
    ax.axhline(1, color="0.6", linewidth=0.8, linestyle="--")
    has_bands = len(recoveries) <= MOST_BANDS
    for name, (ages, (factor, lower, upper)) in recoveries.items():
        (lines[name],) = ax.plot(1000 * ages, factor, color=colors[name], lw=1 + 0.6 * has_bands)
        if has_bands:
            ax.fill_between(1000 * ages, lower, upper, fc=colors[name], alpha=0.2)
    # Beyond the palette, a colour no longer names one population.
    if 1 < len(lines) <= len(COLORS):
        add_legend(ax, lines)
    ax.set(xscale="log", yscale="log", xmargin=0)
    ax.set(xlabel="Time since the last spike (ms)", ylabel="Factor on the chance of firing")
    low, high = ax.get_ylim()
    # A slight effect should look slight, and near-total silence should not flatten the rest.
    ax.set_ylim(min(max(low, 1e-3), 0.45), max(high, 2.2))
    mark_log_axis(ax.xaxis)
    mark_log_axis(ax.yaxis)
    return ax


def plot_history(fit: Result, ax: Axes | None = None, *, stage: str | None = None) -> Axes:
    """Plot the nats gained in the final fit, by iteration. A settled fit ends flat.

    Stages differ in their spikes and their model, so each run is measured from its own first value.

    Args:
        fit: a fit with a `history`.
        ax: where to draw; by default a new figure.
        stage: another stage of `fit.history` to show instead.
    """
    check_fit(fit)
    every = runs_of(fit)
    if not every:
        raise InputError("This fit has no history of its optimiser to plot.")
    runs = final_runs(fit) if stage is None else [run for run in every if run[0] == stage]
    if not runs:
        name = "final" if stage is None else str(stage)
        raise InputError(f"The history has no stage {name!r}. {suggest(name, dict(every))}")
    ax, done, lines = axes_or_new(ax, (5, 3.2)), 0, {}
    for index, (name, objective) in enumerate(runs):
        iterations, done = done + np.arange(1, len(objective) + 1), done + len(objective)
        color = COLORS[index % len(COLORS)]
        (line,) = ax.plot(iterations, objective - objective[0], "o-", c=color, ms=4, markevery=[-1])
        lines[name.removeprefix("final, ")] = line
    if len(lines) > 1:
        add_legend(ax, lines)
    label = "Iteration"
    if stage is None:
        label += " of the final fit" * runs[0][0].startswith("final")
        label += f" ({'converged' if fit.converged else 'not converged'})"
    ax.set(xlabel=label, ylabel="Objective gained (nats)", xlim=(0, 1.03 * done + 0.5))
    ax.locator_params(axis="x", integer=True)
    return ax
