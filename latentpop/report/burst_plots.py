"""Plots of a recording's opening: beside a free run of the circuit, and under its hidden state."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from latentpop.errors import InputError, suggest
from latentpop.inference.bursts import FIGURES, figures_of, opening_of
from latentpop.recording import Recording
from latentpop.report.axes import add_legend, axes_or_new
from latentpop.report.estimates import check_fit
from latentpop.report.wording import COLORS, colors_of
from latentpop.results.record import Result
from latentpop.support.arguments import check_seed

#: The opening holds about so many bursts, and no fewer and no more seconds than these.
_BURSTS, _SECONDS = 14, (6.0, 120.0)
#: A raster is an image, so that its size does not grow with the spikes.
_COLUMNS, _MOST_UNITS = 900, 30
_LABELS = {"resources": "Resources", "adaptation": "Adaptation (mV)"}


def _opening(fit: Result) -> Recording:
    per_minute = figures_of(fit.recording)[FIGURES.index("bursts_per_minute")]
    return opening_of(fit.recording, float(np.clip(60 * _BURSTS / (per_minute + 1e-9), *_SECONDS)))


def _time_label(opening: Recording) -> str:
    return "Time (s)" + f", with {opening.num_trials} trials end to end" * (opening.num_trials > 1)


def plot_free_run(fit: Result, ax: Axes | None = None, *, seed: int = 0) -> Axes:
    """Plot the first seconds of the recording, above as many of the fitted model running freely.

    The run has not seen the spikes, so its bursts come at other times. Units are sorted by their
    recorded rate, and at most 30 are shown.

    Args:
        fit: a fit.
        ax: where to draw; by default a new figure.
        seed: the same seed gives the same run.
    """
    check_fit(fit)
    opening, ranked = _opening(fit), np.argsort(-fit.recording.rates, kind="stable")
    (run,) = fit._replicas(opening, 1, np.random.default_rng(check_seed(seed)))
    units = ranked[np.unique(np.linspace(0, len(ranked) - 1, _MOST_UNITS).astype(int))]
    ends, ax = np.cumsum(opening.durations), axes_or_new(ax, (9, 3.6))
    for bottom, spikes, color in ((1.1, opening, "black"), (0, run, COLORS[0])):
        times = spikes.times + (ends - opening.durations)[spikes.trial_index]
        columns = np.minimum(times / ends[-1] * _COLUMNS, _COLUMNS - 1).astype(int)
        counts = np.zeros((opening.num_units, _COLUMNS))
        np.add.at(counts, (spikes.unit_index, columns), 1)
        ink = np.tile(to_rgb(color), (len(units), _COLUMNS, 1))
        image = np.dstack([ink, 1 - 0.5 ** counts[units]])
        extent = (0, ends[-1], bottom, bottom + 1)
        ax.imshow(image, extent=extent, aspect="auto", interpolation="none")
    ax.set_yticks([1.6, 0.5], ["Recorded", "Free run"], rotation=90, va="center")
    ax.tick_params(axis="y", length=0)
    ax.set(xlim=(0, ends[-1]), ylim=(0, 2.1), xlabel=_time_label(opening))
    return ax


def plot_hidden_state(fit: Result, ax: Axes | None = None, *, variable: str = "resources") -> Axes:
    """Plot a column of `fit.hidden` and its 90% band, over the seconds that `plot_free_run` shows.

    Args:
        fit: a fit by moments.
        ax: where to draw; by default a new figure.
        variable: "resources" or "adaptation". Populations in which it never moves are left out.
    """
    check_fit(fit)
    if fit.hidden is None:
        raise InputError('Only a fit by moments has a hidden state. Fit network="culture" for one.')
    if variable not in _LABELS:
        raise InputError(f"There is no variable {variable!r}. {suggest(str(variable), _LABELS)}")
    opening, ax, lines = _opening(fit), axes_or_new(ax, (9, 2.2)), {}
    onsets = np.cumsum(opening.durations) - opening.durations
    starts = dict(zip(opening.trial_ids, onsets, strict=True))
    table = fit.hidden.assign(time=fit.hidden["time"] + fit.hidden["trial"].map(starts))
    table = table[table["time"] < opening.durations.sum()]
    for name, color in colors_of(fit.model.populations).items():
        rows = table[table["population"] == name]
        rows = rows[:: len(rows) // _COLUMNS + 1]
        if np.ptp(rows[variable]) > 1e-6:
            (lines[name],) = ax.plot(rows["time"], rows[variable], color=color, linewidth=1)
            band = rows[f"{variable}_lower"], rows[f"{variable}_upper"]
            ax.fill_between(rows["time"], *band, fc=color, alpha=0.25)
    if len(fit.model.populations) > 1 and lines:
        add_legend(ax, lines)
    ax.set(xlim=(0, opening.durations.sum()), xlabel=_time_label(opening), ylabel=_LABELS[variable])
    return ax
