"""The optimiser's history as separate runs, since their objectives are not comparable."""

from typing import NamedTuple

import numpy as np

from latentpop.results.record import Result


class Run(NamedTuple):
    """One stage. A stage's name can recur."""

    stage: str
    objective: np.ndarray  # (iterations,) nats


def runs_of(fit: Result) -> list[Run]:
    """Every run in order; none if the fit's method keeps no history."""
    if fit.history is None:
        return []
    stages, iterations = fit.history["stage"], fit.history["iteration"]
    is_first = (stages != stages.shift()) | (iterations.diff() <= 0)
    return [
        Run(str(rows["stage"].iloc[0]), rows["objective"].to_numpy(float))
        for _, rows in fit.history.groupby(is_first.cumsum())
    ]


def final_runs(fit: Result) -> list[Run]:
    """The runs that decide convergence. A value that reaches an end of its range adds one.

    Particles often reach the mode in their last rough fit, and then only confirm it.
    """
    runs = runs_of(fit)
    rough = [run for run in runs if run.stage == "start" and fit._fitted.is_noisy][-1:]
    return rough + [run for run in runs if run.stage.startswith("final")]
