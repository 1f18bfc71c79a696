"""report.html: one page that holds all it needs, and asks the network for nothing."""

import base64
import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.resources import files

import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from latentpop.inference.result import Result
from latentpop.report import check_plots, estimates, verdict
from latentpop.report.circuit_plots import plot_circuit
from latentpop.report.figures import Picture, draw_svg
from latentpop.report.markup import Table, table_of, templates
from latentpop.report.parameter_plots import plot_stimulus_response
from latentpop.report.viewer import pack_viewer
from latentpop.validation.review import Review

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


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Figures make enough objects to start a pass over all of torch's, which frees nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def render_report(fit: Result, review: Review | None = None) -> str:
    """The page of a fit. Without a `review`, it says that no checks were run."""
    findings = verdict.findings_of(fit, review)
    traits = [estimates.trait_of(fit, column) for column in estimates.traits_of(fit.units)]
    script = _read_asset("draw.js") + _read_asset("viewer.js")
    template = templates().get_template("page.html")
    return template.render(
        style=Markup(_read_asset("page.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        headline=verdict.headline_of(findings),
        facts=verdict.facts_of(fit),
        findings=findings,
        viewer=pack_viewer(fit),
        trials=fit.recording.trial_ids,
        has_band=estimates.has_intervals(fit.activity),
        has_intervals=estimates.has_intervals(fit.parameters),
        circuit=draw_svg(partial(plot_circuit, fit), _circuit_size(fit), (0.05,) * 4),
        populations=_population_table(fit),
        weights=_weight_table(fit),
        comparison=_optional_table(fit.comparison),
        responses=_response_pictures(fit),
        unknowns=estimates.unknowns_of(fit),
        tradeoffs=table_of(fit.tradeoffs),
        traits=[(trait, _ticks_for(trait)) for trait in traits],
        heterogeneity=_optional_table(fit.heterogeneity),
        units=table_of(fit.units),
        review=review,
        checks=[] if review is None else _check_pictures(review),
        rescaling=None if review is None else _optional_table(review.units),
        notes=fit.notes,
        reader_notes=fit.recording.notes,
    )


def _read_asset(name: str) -> str:
    return (files("latentpop.report") / "assets" / name).read_text(encoding="utf-8")


def _circuit_size(fit: Result) -> tuple[float, float]:
    count = len(fit.model.populations)
    return 5.2, 2.2 if count == 1 else 4.0


def _optional_table(frame: pd.DataFrame | None) -> Table | None:
    if frame is None or frame.empty:
        return None
    return table_of(
        frame.rename(
            columns=lambda name: name.replace("_", " ").capitalize().replace("bayes", "Bayes")
        )
    )


def _population_table(fit: Result) -> Table:
    names, recording = list(fit.model.populations), fit.recording
    recorded = pd.Series(recording.rates).groupby(estimates.membership_of(fit))
    columns = {
        "Name": names,
        "Neurons": [round(estimates.fitted_value(fit, name, "size") or 0) for name in names],
        "Units": recorded.size().reindex(names, fill_value=0),
        "Units' rate (Hz)": recorded.mean(),
        "Inferred (Hz)": fit.activity.groupby("population")["rate"].mean(),
    }
    return table_of(pd.DataFrame(columns, index=names))


def _weight_table(fit: Result) -> Table:
    rows = [(link.source, link.target, *link[-3:]) for link in estimates.links_of(fit)]
    return table_of(pd.DataFrame(rows, columns=["From", "To", "mV", "mV_lower", "mV_upper"]))


def _ticks_for(trait: estimates.Trait) -> np.ndarray:
    """Round numbers, of which the first and the last enclose all that is drawn."""
    drawn = [value for group in trait.groups for value in group.values.ravel()]
    for group in trait.groups:
        if group.centre is not None:
            drawn += [group.centre - group.spread, group.centre + group.spread]
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    margin = 0.02 * (high - low) or 0.1 * abs(low) or 1
    return np.round(MaxNLocator(4).tick_values(low - margin, high + margin), 12)


def _response_pictures(fit: Result) -> list[Picture]:
    margins = (0.75, 0.55, 0.2, 0.5)
    plot = partial(plot_stimulus_response, fit)
    return [
        Picture(name, "", draw_svg(partial(plot, stimulus=name), margins=margins))
        for name in estimates.responses_of(fit)
    ]


def _check_pictures(review: Review) -> list[Picture]:
    def draw(plot: Callable[[Review, Axes], Axes], ax: Axes) -> None:
        legend = plot(review, ax).get_legend()
        # The section's text explains the colours once, where five legends would cover the data.
        if legend and plot is not check_plots.plot_rescaling:
            legend.remove()

    return [
        Picture(title, caption, draw_svg(partial(draw, plot), (4.0, 2.8), (0.8, 0.55, 0.15, 0.1)))
        for plot, title, caption in _CHECKS
    ]
