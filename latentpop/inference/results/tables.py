"""A default fit's small tables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from latentpop.inference.exact.problem import Problem
from latentpop.inference.exact.stacking import Effect
from latentpop.inference.optimize.search import Comparisons
from latentpop.inference.populations.number import Sorting


def unit_table(
    problem: Problem,
    names: Sequence[str],
    traits: Mapping[str, np.ndarray],
    sorting: Sorting | None,
) -> pd.DataFrame:
    """`unit,population`, the units' traits, and their chances of each population if inferred."""
    ids, population = problem.trains.recording.unit_ids, problem.design.population
    columns = {"unit": pd.Index(ids), "population": pd.Index(names)[population], **traits}
    if sorting is not None and len(names) > 1:
        columns["probability"] = sorting.chances[np.arange(len(ids)), population]
        columns |= {f"probability_{name}": sorting.chances[:, k] for k, name in enumerate(names)}
    return pd.DataFrame(columns)


def dynamics_table(comparisons: Comparisons) -> pd.DataFrame:
    gains = {"adaptation": comparisons.adaptation, "recurrence": comparisons.recurrence}
    rows = [(term, gain.value, gain.error) for term, gain in gains.items()]
    return pd.DataFrame(rows, columns=["term", "bits_per_spike", "standard_error"])


def correction_table(names: Sequence[str], effects: Sequence[Effect]) -> pd.DataFrame:
    rows = [(name, *effect) for name, effect in zip(names, effects, strict=True)]
    return pd.DataFrame(rows, columns=["population", *Effect._fields])


def history_table(runs: Sequence[tuple[str, Sequence[float]]]) -> pd.DataFrame:
    rows = [(stage, *row) for stage, values in runs for row in enumerate(values, 1)]
    return pd.DataFrame(rows, columns=["stage", "iteration", "objective"])
