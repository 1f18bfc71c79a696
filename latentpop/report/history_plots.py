"""The plot of the optimiser's progress."""

import numpy as np
from matplotlib.axes import Axes

from latentpop.errors import InputError, suggest
from latentpop.report.axes import add_legend, axes_or_new
from latentpop.report.estimates import check_fit
from latentpop.report.history import final_runs, runs_of
from latentpop.report.wording import COLORS
from latentpop.results.record import Result


def plot_history(fit: Result, ax: Axes | None = None, *, stage: str | None = None) -> Axes:
    """What the optimiser gained (nats) in the final fit, by iteration. A settled fit ends flat.

    Stages differ in their spikes and their model, so each run is measured from its own first value.

    Args:
        fit: a fit with a `history`.
        ax: where to draw; by default a new figure.
        stage: another stage of `fit.history` to show instead.
    """
    check_fit(fit)
    every = runs_of(fit)
    if not every:
        raise InputError("This fit has no history. Baum-Viterbi and earlier releases keep none.")
    runs = final_runs(fit) if stage is None else [run for run in every if run.stage == stage]
    if not runs:
        name, known = "final" if stage is None else str(stage), {run.stage: 0 for run in every}
        raise InputError(f"The history has no stage {name!r}. {suggest(name, known)}")
    ax, done, lines = axes_or_new(ax, (5, 3.2)), 0, {}
    for index, (name, objective) in enumerate(runs):
        iterations, done = done + np.arange(1, len(objective) + 1), done + len(objective)
        style = {"color": COLORS[index % len(COLORS)], "marker": "o", "ms": 4, "markevery": [-1]}
        (lines[name.removeprefix("final, ")],) = ax.plot(iterations, objective - objective[0])
        ax.lines[-1].set(**style)
    if len(lines) > 1:
        add_legend(ax, lines)
    label = "Iteration"
    if stage is None:
        label += " of the final fit" * runs[0].stage.startswith("final")
        label += f" ({'converged' if fit.converged else 'not converged'})"
    ax.set(xlabel=label, ylabel="Objective gained (nats)", xlim=(0, 1.03 * done + 0.5))
    ax.locator_params(axis="x", integer=True)
    return ax
