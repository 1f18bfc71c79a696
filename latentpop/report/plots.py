"""The figure of a fit: each population's activity and its band, above the observed spikes."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentpop.errors import InputError, suggest
from latentpop.recording import Recording
from latentpop.report.axes import LoneFigure, add_legend, axes_or_new, legend_above
from latentpop.report.estimates import check_fit, has_intervals, membership_of
from latentpop.report.wording import colors_of
from latentpop.results.record import Result
from latentpop.support.wording import listed

#: Seconds shown by default. Beyond this, the spikes of a raster merge.
DEFAULT_SPAN = 20.0
_MOST_UNIT_LABELS = 30


def plot_activity(
    recording: Recording,
    activity: pd.DataFrame,
    membership: Sequence[str],
    bin: float,
    *,
    trial: int | str | None = None,
    start: float | None = None,
    stop: float | None = None,
    truth: pd.DataFrame | None = None,
) -> Figure:
    """Draw one trial: a panel for each population, and the raster under them.

    Args:
        recording: the observed spikes.
        activity: `trial,time,population,rate[,lower,upper]`, in seconds and Hz.
        membership: (units,) population names, in the order of `recording.unit_ids`.
        bin: seconds per bin of `activity`.
        trial: the trial's id; by default the first.
        start: seconds from the trial's start; 0 by default.
        stop: likewise; by default the trial's end, or 20 s after `start` if that is sooner.
        truth: an activity table to draw behind the estimate. Its bins may differ.
    """
    position = _find_trial(recording, trial)
    trial, duration = recording.trial_ids[position], float(recording.durations[position])
    start, stop = _choose_window(start, stop, duration)
    populations = list(activity["population"].unique())

    heights = [1.5] * len(populations) + [float(np.clip(0.15 * recording.num_units, 0.9, 4.5))]
    figure = LoneFigure(figsize=(10, sum(heights) + 0.9), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    colors = colors_of(populations)
    for panel, name in zip(panels[:-1], populations, strict=True):
        if truth is not None:
            _draw_truth(panel, _rows(truth, trial, name), duration, start, stop)
        _draw_estimate(panel, _rows(activity, trial, name), bin, start, stop, colors[name])
        panel.set_ylabel(f"{name} (Hz)", parse_math=False)
        panel.set_ylim(bottom=0)
    _draw_raster(panels[-1], recording, position, membership, colors, start, stop)

    title = f"Trial {trial}, activity" if recording.has_trials else "Activity"
    title += f" in {1000 * bin:g} ms bins"
    if stop - start < duration:
        title += f", {start:g} to {stop:g} s of {duration:g} s"
    panels[0].set_title(title, loc="left", fontsize="medium", parse_math=False)
    legend_above(panels[0])
    panels[-1].set(xlim=(start, stop), xlabel="Time (s)")
    figure.align_ylabels()
    return figure


def plot_hidden_activity(
    fit: Result,
    ax: Axes | None = None,
    *,
    population: str | None = None,
    trial: int | str | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> Axes:
    """Plot the inferred activity (Hz) and its 90% band.

    Args:
        fit: a fit.
        ax: where to draw; by default a new figure.
        population: the one to show; by default all.
        trial: the trial's id; by default the first.
        start: seconds from the trial's start; 0 by default.
        stop: likewise; by default the trial's end, or 20 s after `start` if that is sooner.
    """
    position, start, stop = _choose_view(fit, trial, start, stop)
    colors = colors_of(fit.model.populations)
    names = choose_populations(population, list(colors))
    ax, lines = axes_or_new(ax, (9, 2.8)), {}
    for name in names:
        rows = _rows(fit.activity, fit.recording.trial_ids[position], name)
        _draw_estimate(ax, rows, fit.bin, start, stop, colors[name])
        lines[name] = ax.lines[-1]
    add_legend(ax, lines)
    ax.set(xlim=(start, stop), ylim=(0, None), xlabel="Time (s)", ylabel="Activity (Hz)")
    return ax


def plot_raster(
    fit: Result,
    ax: Axes | None = None,
    *,
    trial: int | str | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> Axes:
    """Plot the recorded spikes, grouped and coloured by population.

    The arguments are as in `plot_hidden_activity`.
    """
    position, start, stop = _choose_view(fit, trial, start, stop)
    ax = axes_or_new(ax, (9, float(np.clip(1 + 0.15 * fit.recording.num_units, 2, 5.5))))
    colors, membership = colors_of(fit.model.populations), membership_of(fit, fit.recording)
    _draw_raster(ax, fit.recording, position, membership, colors, start, stop)
    ax.set(xlim=(start, stop), xlabel="Time (s)")
    return ax


def choose_populations(wanted: Any, known: list[str]) -> list[str]:
    """Check a population's name, or several. None stands for all that are `known`."""
    if wanted is None:
        return known
    names = list(wanted) if isinstance(wanted, list | tuple) and wanted else [wanted]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"There is no population {name!r}. {suggest(str(name), known)}")
    return names


def _choose_view(fit: Result, trial: Any, start: Any, stop: Any) -> tuple[int, float, float]:
    check_fit(fit)
    position = _find_trial(fit.recording, trial)
    return position, *_choose_window(start, stop, float(fit.recording.durations[position]))


def _find_trial(recording: Recording, trial: Any) -> int:
    if trial is None:
        return 0
    ids = recording.trial_ids
    if not np.isscalar(trial) or trial not in ids:
        raise InputError(f"There is no trial {trial!r}. The trials are {listed(map(repr, ids))}.")
    return ids.index(trial)


def _choose_window(start: Any, stop: Any, duration: float) -> tuple[float, float]:
    for name, value in (("start", start), ("stop", stop)):
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{name} must be a finite number of seconds, not {value!r}.")
    start = 0.0 if start is None else float(start)
    if not 0 <= start < duration:
        raise InputError(f"start is {start:g} s, but the trial runs from 0 to {duration:g} s.")
    stop = start + DEFAULT_SPAN if stop is None else float(stop)
    if stop <= start:
        raise InputError(f"stop ({stop:g} s) must be later than start ({start:g} s).")
    return start, min(stop, duration)


def _rows(table: pd.DataFrame, trial: int | str, population: str) -> pd.DataFrame:
    return table[(table["trial"] == trial) & (table["population"] == population)]


def _visible(
    rows: pd.DataFrame, end: float, start: float, stop: float
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the bins in view, and their edges (bins + 1,). The last bin ends at `end`."""
    edges = np.append(rows["time"], end)
    first = max(int(np.searchsorted(edges, start, side="right")) - 1, 0)
    last = min(int(np.searchsorted(edges, stop)), len(rows))
    return rows.iloc[first:last], edges[first : last + 1]


def _steps(values: pd.Series) -> np.ndarray:
    """Give one value per edge, so that a stepped line covers the last bin too."""
    return np.append(values, values.iloc[-1:])


def _draw_estimate(
    panel: Axes, rows: pd.DataFrame, bin: float, start: float, stop: float, color: str
) -> None:
    rows, edges = _visible(rows, rows["time"].max() + bin, start, stop)
    if rows.empty:
        raise InputError("The activity does not cover this part of the recording.")
    rate = _steps(rows["rate"])
    panel.plot(edges, rate, drawstyle="steps-post", color=color, linewidth=1.2, label="inferred")
    if has_intervals(rows):
        lower, upper = _steps(rows["lower"]), _steps(rows["upper"])
        panel.fill_between(
            edges, lower, upper, step="post", color=color, alpha=0.25, lw=0, label="90% interval"
        )


def _draw_truth(panel: Axes, rows: pd.DataFrame, end: float, start: float, stop: float) -> None:
    rows, edges = _visible(rows, end, start, stop)
    if not rows.empty:
        rate = _steps(rows["rate"])
        panel.plot(edges, rate, drawstyle="steps-post", color="0.4", lw=0.6, zorder=0, label="true")


def _draw_raster(
    panel: Axes,
    recording: Recording,
    position: int,
    membership: Sequence[str],
    colors: dict[str, str],
    start: float,
    stop: float,
) -> None:
    """Draw one row per unit, grouped by population in the order of the panels."""
    groups = pd.Index(list(colors)).get_indexer(list(membership))
    order = np.argsort(groups, kind="stable")
    row_of_unit = np.argsort(order)
    times = recording.times
    shown = (recording.trial_index == position) & (times >= start) & (times <= stop)
    times, units = times[shown], recording.unit_index[shown]
    for group, color in enumerate(colors.values()):
        own = groups[units] == group
        rows = row_of_unit[units[own]]
        panel.vlines(times[own], rows - 0.4, rows + 0.4, color=color, linewidth=0.7)
    labelled = np.arange(0, len(order), math.ceil(len(order) / _MOST_UNIT_LABELS))
    labels = [str(recording.unit_ids[unit]) for unit in order[labelled]]
    panel.set_yticks(labelled, labels, fontsize="small", parse_math=False)
    panel.set(ylim=(len(order) - 0.5, -0.5), ylabel="Unit")
