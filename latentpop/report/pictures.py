"""The page's plots, with their sizes and captions."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from latentpop.report import check_plots, estimates, history, traits
from latentpop.report.burst_plots import plot_free_run, plot_hidden_state
from latentpop.report.circuit_plots import drawn_links, plot_circuit
from latentpop.report.dynamics_plots import MOST_BANDS, plot_recovery
from latentpop.report.evoked_plots import plot_evoked
from latentpop.report.figures import Picture, draw_svg
from latentpop.report.history_plots import plot_history
from latentpop.report.parameter_plots import plot_stimulus_response
from latentpop.report.wording import COLORS
from latentpop.results.record import Result
from latentpop.support.wording import counted
from latentpop.validation.review import Review

#: The page shows the conditions that were repeated most.
_MOST_CONDITIONS = 12
_HIDDEN = {
    "resources": (
        "Synaptic resources during the recorded spikes",
        "The share that the neurons have left, with its 90% band. No electrode sees this.",
    ),
    "adaptation": (
        "Adaptation during the recorded spikes",
        "How far their own spikes have raised the neurons' thresholds, with its 90% band.",
    ),
}
_CHECKS = (
    (
        check_plots.plot_prediction,
        "Left-out units",
        "How much the other units tell about a unit's spikes, beyond its mean rate.",
    ),
    (
        check_plots.plot_rescaling,
        "Spike timing",
        "One line per unit. If the model has the timing right, most stay inside the band.",
    ),
    (check_plots.plot_rates, "Rates", "Each unit's mean rate."),
    (check_plots.plot_intervals, "Intervals", "From each spike to its unit's next."),
    (check_plots.plot_correlations, "Correlations", "Between the spike counts of pairs of units."),
    (check_plots.plot_spectra, "Spectrum", "Of each population's pooled spikes."),
    (check_plots.plot_silences, "Silent periods", "Stretches in which no unit fires."),
)


def circuit_picture(fit: Result) -> str:
    count = len(fit.model.populations)
    height = 2.2 if count == 1 else 4.0 if count <= 8 else 5.2
    return draw_svg(partial(plot_circuit, fit), (5.2, height), (0.05,) * 4)


def count_undrawn(links: list[estimates.Link]) -> int:
    """How many of them the diagram leaves to the table."""
    return len(links) - len(drawn_links(links))


def axis_for(trait: traits.Trait) -> tuple[np.ndarray, Callable[[float], float]]:
    """Round numbers that enclose all that is drawn, and a value's place among them from 0 to 1."""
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


def _legend_room(entries: int) -> float:
    """Inches above a plot for `add_legend`."""
    return 0.1 + 0.2 * math.ceil(entries / 4)


def history_picture(fit: Result) -> str | None:
    if not (runs := history.final_runs(fit)):
        return None
    margins = (0.75, 0.55, 0.2, _legend_room(len(runs) * (len(runs) > 1)))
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
    margins = (0.85, 0.55, 0.2, _legend_room(count * (1 < count <= len(COLORS))))
    address = draw_svg(partial(plot_recovery, fit), (4.4, 3.0), margins)
    return Picture("Adaptation: recovery after a spike", caption, address)


def response_pictures(fit: Result) -> list[Picture]:
    margins = (0.75, 0.55, 0.2, max(0.5, _legend_room(len(fit.model.populations))))
    plot = partial(plot_stimulus_response, fit)
    return [
        Picture(name, "", draw_svg(partial(plot, stimulus=name), margins=margins))
        for name in estimates.responses_of(fit)
    ]


def evoked_pictures(fit: Result) -> list[Picture]:
    if fit.evoked is None:
        return []
    firsts = fit.evoked.drop_duplicates("condition").nlargest(_MOST_CONDITIONS, "repeats")
    margins = (0.65, 0.55, 0.15, _legend_room(len(fit.model.populations)))
    return [
        Picture(
            f"Condition {row['condition']}",
            f"As in trial {row['trial']}; {counted(row['repeats'], 'repeat')}.",
            draw_svg(partial(plot_evoked, fit, condition=row["condition"]), (4.0, 2.9), margins),
        )
        for row in firsts.sort_values("condition").to_dict("records")
    ]


def free_run_pictures(fit: Result) -> list[Picture]:
    """For a fitted network: its free run under the recording, and the hidden state that moves."""
    if fit._free_runs is None:
        return []
    margins = (0.75, 0.55, 0.15, 0.3)
    rasters = draw_svg(partial(plot_free_run, fit), (10, 3.6), margins)
    caption = (
        "Each row is a unit. The circuit has not seen these spikes, so it bursts at other times."
    )
    pictures = [Picture("The recording and a free run", caption, rasters)]
    for variable, (title, caption) in _HIDDEN.items():
        if fit.hidden is not None and fit.hidden.groupby("population")[variable].std().max() > 1e-6:
            plot = partial(plot_hidden_state, fit, variable=variable)
            pictures.append(Picture(title, caption, draw_svg(plot, (10, 2.2), margins)))
    return pictures


def check_pictures(review: Review) -> list[Picture]:
    def draw(plot: Callable[[Review, Axes], Axes], ax: Axes) -> None:
        legend = plot(review, ax).get_legend()
        # The section's text explains the colours once, where five legends would cover the data.
        if legend and plot is not check_plots.plot_rescaling:
            legend.remove()

    return [
        Picture(title, caption, draw_svg(partial(draw, plot), (4.0, 2.8), (0.8, 0.55, 0.15, 0.1)))
        for plot, title, caption in _CHECKS
    ]
