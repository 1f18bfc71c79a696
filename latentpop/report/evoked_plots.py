"""Plots of mean responses: fitted to stimuli, predicted for new ones, and to perturbations."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentpop.errors import InputError
from latentpop.inference.stimuli.epochs import BIN, cut_epochs, waveform
from latentpop.inference.stimuli.times import StimulusTimes
from latentpop.recording.presence import complete_part
from latentpop.report.axes import LoneFigure, add_legend, axes_or_new, legend_above
from latentpop.report.estimates import check_fit
from latentpop.report.plots import choose_populations
from latentpop.report.wording import COLORS, colors_of, describe_stimuli, shortened
from latentpop.results.forecast import Protocol
from latentpop.results.record import Result

_MOST_COLUMNS = 6
_RIVALS = {"linear_filter": ("linear filter", "--"), "glm": ("GLM", ":")}


def _draw_band(ax: Axes, rows: pd.DataFrame, bin: float, color: str) -> None:
    time = rows["time"] + bin / 2
    ax.fill_between(time, rows["lower"], rows["upper"], color=color, alpha=0.2, linewidth=0)
    ax.plot(time, rows["rate"], color=color, linewidth=1.4)


def waveforms_of(fit: Result) -> dict[int, str]:
    """Say what the stimuli were in each condition of `fit.evoked`, by cutting the epochs again."""
    assert fit.evoked is not None
    recording = complete_part(fit.recording, fit.recording.populations)[0]
    times = StimulusTimes.from_tables(fit.stimuli, recording).of_trials(recording.trial_ids)
    said = {
        (number, str(each.trial)): describe_stimuli(each.timings, BIN * len(each.epochs))
        for number, each in enumerate(cut_epochs(recording, times).conditions, 1)
    }
    # A fit that another release saved may have grouped its epochs in another way.
    firsts = fit.evoked[["condition", "trial"]].drop_duplicates().itertuples(index=False)
    return {n: said.get((n, str(trial)), f"the stimuli of trial {trial}") for n, trial in firsts}


def plot_evoked(fit: Result, ax: Axes | None = None, *, condition: int = 1) -> Axes:
    """Plot the recorded (dots) and the fitted mean response to one `condition` of `fit.evoked`.

    A condition is one waveform of the stimuli, which the title describes. The rate is on a
    square-root scale, on which counting noise is the same at every height.
    """
    check_fit(fit)
    if fit.evoked is None:
        raise InputError("This fit has no evoked responses. Fit a stimulus with its target.")
    if not (fit.evoked["condition"] == condition).any():
        last = fit.evoked["condition"].max()
        raise InputError(f"condition must be from 1 to {last}, not {condition!r}.")
    ax = axes_or_new(ax, (5, 3.4))
    draw_evoked(fit.evoked, condition, ax)
    title = waveforms_of(fit)[condition]
    ax.set_title(title, loc="left", fontsize="medium", pad=18, wrap=True, parse_math=False)
    return ax


def draw_evoked(evoked: pd.DataFrame, condition: int, ax: Axes) -> None:
    """Draw one condition of `Fit.evoked`, on a scale that holds them all."""
    table, lines = evoked[evoked["condition"] == condition], {}
    for name, color in colors_of(table["population"].unique()).items():
        rows = table[table["population"] == name]
        ax.plot(rows["time"] + BIN / 2, rows["recorded"], ".", color=color, markersize=3)
        _draw_band(ax, rows, BIN, color)
        lines[name] = ax.lines[-1]
    highest = max(1.1 * evoked[["recorded", "rate"]].max().max(), 1)
    root, square = lambda y: np.sqrt(abs(y)) * np.sign(y), lambda y: y * abs(y)
    ax.set_yscale("function", functions=(root, square))
    ticks = [float(f"{highest * share**2:.1g}") for share in (0, 0.2, 0.45, 0.85)]
    ax.set(yticks=ticks, ylim=(0, highest), xlim=(0, table["time"].max() + BIN))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="Time from onset (s)", ylabel="Rate (Hz)")
    add_legend(ax, lines)


def plot_protocols(conditions: pd.DataFrame, protocol: Protocol, bin: float) -> Figure:
    """Draw the figure of `Prediction.plot`, from its table `conditions`."""
    colors = colors_of(conditions["population"].unique())
    names, edges = list(protocol.stimulus_times.timings), np.linspace(0, protocol.duration, 1501)
    timings = {trial: protocol.stimulus_times.in_trial(trial) for trial in protocol.firsts}
    shapes = {t: [waveform(timings[t][name], edges, edges[2]) for name in names] for t in timings}
    ranked = sorted(shapes, key=lambda trial: float(np.abs(shapes[trial]).sum()))
    places = np.unique(np.linspace(0, len(ranked) - 1, _MOST_COLUMNS).round().astype(int))
    shown = [ranked[place] for place in places]
    size = (max(3.2 * len(shown), 6.5), 1.9 * len(colors) + 0.6 * len(names) + 1.2)
    figure = LoneFigure(figsize=size, layout="constrained")
    ratios = [1] * len(names) + [3.5] * len(colors)
    axes = figure.subplots(
        len(ratios), len(shown), sharex=True, sharey="row", squeeze=False, height_ratios=ratios
    )
    for column, trial in zip(axes.T, shown, strict=True):
        stimuli = textwrap.fill(describe_stimuli(timings[trial], protocol.duration), 40)
        title = f"Trial {shortened(trial, 20)}\n{stimuli}"
        column[0].set_title(title, fontsize="small", parse_math=False)
        for ax, shape in zip(column, shapes[trial], strict=False):
            ax.stairs(shape, edges, fill=True, facecolor="0.8", edgecolor="0.4", linewidth=0.8)
        own = conditions[conditions["trial"] == trial]
        for ax, (name, color) in zip(column[len(names) :], colors.items(), strict=True):
            _draw_population(ax, own[own["population"] == name], bin, color)
        column[-1].set(xlabel="Time (s)", xlim=(0, protocol.duration))
        column[-1].locator_params(axis="x", nbins=4)
    labels = [shortened(name, 10) for name in names] + [f"{shortened(n, 12)} (Hz)" for n in colors]
    for ax, label in zip(axes[:, 0], labels, strict=True):
        ax.set_ylabel(label, parse_math=False)
    handles, labels = axes[len(names), 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    if len(shown) < len(ranked):
        figure.suptitle(f"{len(shown)} of the {len(ranked)} protocols", fontsize="medium")
    figure.align_ylabels()
    return figure


def _draw_population(ax: Axes, rows: pd.DataFrame, bin: float, color: str) -> None:
    _draw_band(ax, rows, bin, color)
    ax.lines[-1].set_label("predicted mean, with its 90% interval")
    time = rows["time"] + bin / 2
    if "scaled" in rows:
        ax.plot(time, rows["scaled"], "k", lw=0.9, label="recorded, scaled to the same baseline")
    # A rival that explodes must not set the scale.
    ax.update_datalim([(0, 0)])
    limits = ax.dataLim.frozen()
    for name, (label, style) in _RIVALS.items():
        if name in rows:
            ax.plot(time, rows[name], style, color="0.45", linewidth=1, label=label)
    ax.dataLim.set(limits)


def plot_response(
    average: pd.DataFrame,
    bin: float,
    duration: float | None,
    population: str | Sequence[str] | None,
    effect: bool,
    ax: Axes | Sequence[Axes] | None,
) -> Figure:
    """Draw the figure of `Response.plot`. The first three arguments are fields of that class."""
    names = choose_populations(population, list(average["population"].unique()))
    if ax is None:
        figure = LoneFigure(figsize=(8, 1.8 * len(names) + 0.9), layout="constrained")
        panels = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    else:
        panels = list(np.ravel(np.array(ax, dtype=object)))
        if len(panels) != len(names) or not all(isinstance(panel, Axes) for panel in panels):
            raise InputError(
                f"ax must hold one matplotlib Axes for each of {', '.join(names)}. "
                f"For one panel, add population={names[0]!r}."
            )

    amplitudes = sorted(set(average["amplitude"]) - {0})
    many = len(amplitudes) > len(COLORS)
    palette = colormaps["viridis"](np.linspace(0, 0.9, len(amplitudes))) if many else COLORS
    # The control goes on top, for before the onset all lines are the same.
    colors = {**dict(zip(amplitudes, palette, strict=False)), 0.0: "0.3"}
    columns = ["effect", "effect_lower", "effect_upper"] if effect else ["rate", "lower", "upper"]
    end = average["time"].max() + bin
    for panel, name in zip(panels, names, strict=True):
        own = average[average["population"] == name]
        for amplitude, color in colors.items():
            rows = own[own["amplitude"] == amplitude]
            edges = np.append(rows["time"], end)
            mean, lower, upper = rows[columns].to_numpy().T
            label = f"{amplitude:g} mV" if amplitude else "control"
            panel.stairs(upper, edges, baseline=lower, fill=True, color=color, alpha=0.12, lw=0)
            panel.stairs(mean, edges, baseline=None, color=color, linewidth=1.3, label=label)
        # The strip's edge keeps the briefest pulse visible.
        panel.axvspan(0, end if duration is None else duration, 0.97, 1, color="black", lw=1)
        panel.set_ylabel(f"{name}{', effect' * effect} (Hz)", parse_math=False)
        panel.set_xlim(average["time"].min(), end)
    panels[-1].set_xlabel("Time from onset (s)")
    if ax is None:
        legend_above(panels[0], columns=7)
        figure.suptitle("Mean over trials, and the range of 90% of them", fontsize="medium")
        figure.align_ylabels()
    else:
        panels[0].legend(frameon=False, fontsize="small")
    return panels[0].figure.figure
