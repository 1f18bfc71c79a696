"""The page's plots with their captions, as SVG images whose text is still text."""

import base64
import io
import math
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.ticker import AutoLocator, MaxNLocator

from latentpop.report import check_plots, estimates, traits
from latentpop.report.axes import LoneFigure, mark_log_axis
from latentpop.report.burst_plots import plot_free_run, plot_hidden_state
from latentpop.report.circuit_plots import plot_circuit
from latentpop.report.evoked_plots import draw_evoked, waveforms_of
from latentpop.report.parameter_plots import (
    MOST_BANDS,
    plot_history,
    plot_recovery,
    plot_stimulus_response,
)
from latentpop.report.wording import COLORS
from latentpop.results.record import Result
from latentpop.support.wording import counted
from latentpop.validation.review import Review

#: The page shows the conditions that were repeated most.
_MOST_CONDITIONS = 12
_HIDDEN = {
    "resources": (
        "Synaptic resources during the recorded spikes",
        "The share of their synaptic strength that the neurons have left, with its 90% band.",
    ),
    "adaptation": (
        "Adaptation during the recorded spikes",
        "How far their own spikes have raised the neurons' thresholds, with its 90% band.",
    ),
}
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "latentpop",  # the same fit then gives the same page
    "font.sans-serif": ["DejaVu Sans"],
    "axes.edgecolor": "#8a949f",
    "xtick.color": "#5b6673",
    "ytick.color": "#5b6673",
    "axes.titley": 1.0,  # a stated place saves measuring every label
}
_FONT = "<style>text{font-family:system-ui,'Segoe UI',Helvetica,Arial,sans-serif!important}</style>"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Picture(NamedTuple):
    """An image for the page: its title, what it shows, and a data address."""

    title: str
    caption: str
    address: str


def circuit_picture(fit: Result) -> str:
    count = len(fit.model.populations)
    height = 2.2 if count == 1 else 4.0 if count <= 8 else 5.2
    return draw_svg(partial(plot_circuit, fit), (5.2, height), (0.05,) * 4)


def axis_for(trait: traits.Trait) -> tuple[np.ndarray, Callable[[float], float]]:
    """Return round ticks that enclose all that is drawn, and a value's place from 0 to 1."""
    drawn = [value for group in trait.groups for value in group.values.ravel()]
    for group in trait.groups:
        drawn += [*(group.shade or ()), *([] if group.centre is None else [group.centre])]
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    if floor := trait.floor:
        # A shade may reach far below the slowest unit, and is cut off at the axis.
        low = max(low, floor / 10) if low > 0 else floor
        steps = (1, 2, 5) if high < 20 * low else (1, 3) if high < 300 * low else (1,)
        marks = np.outer(10.0 ** np.arange(-12, 13), steps).ravel()
        marks = marks[marks.searchsorted(low * 1.001) - 1 : marks.searchsorted(high * 1.01) + 1]
        first, span = marks[0], math.log(marks[-1] / marks[0])
        return marks, lambda value: max(math.log((value or floor) / first) / span, 0)
    margin = 0.02 * (high - low) or 0.1 * abs(low) or 1
    ticks = np.round(MaxNLocator(4).tick_values(low - margin, high + margin), 12)
    start, stop = ticks[[0, -1]].tolist()
    return ticks, lambda value: (value - start) / (stop - start)


def legend_room(entries: int) -> float:
    """Return the inches that `add_legend` needs above a plot."""
    return 0.1 + 0.2 * math.ceil(entries / 4)


def history_picture(fit: Result) -> str | None:
    if not (runs := estimates.final_runs(fit)):
        return None
    margins = (0.75, 0.55, 0.2, legend_room(len(runs) * (len(runs) > 1)))
    return draw_svg(partial(plot_history, fit), (4.4, 2.6), margins)


def recovery_picture(fit: Result) -> Picture | None:
    count = len({position[0] for position in estimates.fitted_values(fit, "recovery_jump")})
    if not count:
        return None
    caption = (
        "How its last spike changes an average neuron's chance of firing. Below the dashed line "
        "it is held back, and above the line it tends to burst. "
        + ("The band is a 90% interval." if count <= MOST_BANDS else "Each line is a population.")
    )
    margins = (0.85, 0.55, 0.2, legend_room(count * (1 < count <= len(COLORS))))
    address = draw_svg(partial(plot_recovery, fit), (4.4, 3.0), margins)
    return Picture("Recovery after a spike", caption, address)


def response_pictures(fit: Result) -> list[Picture]:
    margins = (0.75, 0.55, 0.2, max(0.5, legend_room(len(fit.model.populations))))
    plot = partial(plot_stimulus_response, fit)
    return [
        Picture(name, "", draw_svg(partial(plot, stimulus=name), margins=margins))
        for name in estimates.responses_of(fit)
    ]


def evoked_pictures(fit: Result) -> list[Picture]:
    if fit.evoked is None:
        return []
    firsts = fit.evoked.drop_duplicates("condition").nlargest(_MOST_CONDITIONS, "repeats")
    margins = (0.65, 0.55, 0.15, legend_room(len(fit.model.populations)))
    pictures, waveforms = [], waveforms_of(fit)
    for row in firsts.sort_values("condition").itertuples():
        title = f"Condition {row.condition} ({waveforms[row.condition]})"
        caption = f"The mean of {counted(row.repeats, 'repeat')}, the first in trial {row.trial}."
        address = draw_svg(partial(draw_evoked, fit.evoked, row.condition), (4.0, 2.9), margins)
        pictures.append(Picture(title, caption, address))
    return pictures


def free_run_pictures(fit: Result) -> list[Picture]:
    """Draw a fitted network's free run under the recording, and any hidden state that moves."""
    if fit._free_runs is None:
        return []
    margins = (0.75, 0.55, 0.15, 0.3)
    rasters = draw_svg(partial(plot_free_run, fit), (10, 3.6), margins)
    caption = "Each row is a unit. The free run ignores the spikes, so it bursts at other times."
    pictures = [Picture("The recording and a free run", caption, rasters)]
    for variable, (title, caption) in _HIDDEN.items():
        if fit.hidden is not None and fit.hidden.groupby("population")[variable].std().max() > 1e-6:
            plot = partial(plot_hidden_state, fit, variable=variable)
            pictures.append(Picture(title, caption, draw_svg(plot, (10, 2.2), margins)))
    return pictures


def check_pictures(review: Review) -> list[Picture]:
    titles = {}

    def draw(plot: Callable[..., Axes], ax: Axes) -> None:
        titles[plot] = plot(review, ax).get_title("left")
        # The section's text explains the colours once, where five legends would cover the data.
        if (legend := ax.get_legend()) and plot is not check_plots.plot_rescaling:
            legend.remove()

    pictures = []
    for plot, caption in check_plots.CAPTIONS.items():
        address = draw_svg(partial(draw, plot), (4.0, 2.8), (0.8, 0.55, 0.15, 0.1))
        pictures.append(Picture(titles[plot], caption, address))
    return pictures


def draw_svg(
    plot: Callable[[Axes], object],
    size: tuple[float, float] = (4.4, 3.3),
    margins: tuple[float, float, float, float] = (0.75, 0.55, 0.2, 0.3),
) -> str:
    """Return a plot's data address. `size` and `margins` (left, bottom, right, top) are inches.

    The layout is fixed, since fitting one costs as much as the drawing. The page must look the
    same for everyone, so the user's own style is set aside meanwhile.
    """
    (width, height), (left, bottom, right, top) = size, margins
    box = (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    defaults: Any = matplotlib.rcParamsDefault
    changed: Any = {
        key: defaults[key]
        for key in defaults
        if key not in ("backend", "interactive") and matplotlib.rcParams[key] != defaults[key]
    }
    image = io.StringIO()
    with matplotlib.rc_context(changed | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has the fonts
        figure = LoneFigure(figsize=size)
        ax = figure.add_subplot(position=box)
        plot(ax)
        ax.set_title("", loc="left")  # the page sets it as a heading
        for axis in (ax.xaxis, ax.yaxis):
            _simplify_ticks(axis)
        FigureCanvasSVG(figure).print_svg(image, metadata={"Date": None})
    text = _NOT_XML.sub(" ", image.getvalue()).replace("<defs>", f"<defs>{_FONT}", 1)
    return f"data:image/svg+xml;base64,{base64.b64encode(text.encode()).decode()}"


def _simplify_ticks(axis: Axis) -> None:
    """Keep few and plain ticks, since ticks and mathtext are most of a small plot's cost."""
    if isinstance(locator := axis.get_major_locator(), AutoLocator):
        locator.set_params(nbins=4)
    if axis.get_scale() == "log":
        mark_log_axis(axis)
