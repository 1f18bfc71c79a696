"""Lay out a validation's cells over numbers of units and lengths, and run those not yet done."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from latentpop.errors import InputError
from latentpop.results.record import Result
from latentpop.simulation.run import _count_observed
from latentpop.support.arguments import positive, whole
from latentpop.support.processes import run_tasks
from latentpop.support.progress import Progress
from latentpop.validation import cells
from latentpop.validation.cells import Cell
from latentpop.validation.truths import Source

DEFAULT_SECONDS = 10.0


def lay_out(
    source: Source,
    like: Result | None,
    *,
    observe: Any,
    duration: Any,
    trials: Any,
    repeats: int,
    bin: float,
    seed: int,
) -> list[Cell]:
    """The cells, the smallest recordings first. What is None follows the recording of `like`.

    A repeat has the same truth at every size, so that sizes are compared on equal terms. It also
    keeps that truth when the grid grows, so that earlier cells still count.
    """
    lengths = [
        _durations(like, seconds, count, bin)
        for seconds, count in product(_each(duration, "duration"), _each(trials, "trials"))
    ]
    laid = {}
    for repeat in range(whole(repeats, "repeats", 1)):
        random = np.random.default_rng([seed, repeat])
        own_seed, truth = int(random.integers(2**32)), source.draw(random)
        for count, durations in product(_each(observe, "observe"), lengths):
            cell = Cell(
                truth, _observed(like, count, truth.sizes), durations, bin, repeat, own_seed
            )
            laid[cell.key] = cell
    return sorted(laid.values(), key=lambda cell: (cell.size["seconds"], cell.size["units"]))


def run_cells(
    fit_spikes: Callable[..., Result],
    laid: Sequence[Cell],
    folder: Path | None,
    progress: Progress,
    **workers: Any,
) -> list[dict[str, Any]]:
    """Every cell's result. Those that `folder` holds are reused, and new ones are kept there."""
    results: list[Any] = [cells.stored(folder, cell) if folder else None for cell in laid]
    missing = [index for index, result in enumerate(results) if result is None]

    def report(done: int) -> None:
        progress(f"Fitted {done} of {len(laid)} simulated recordings", done / len(laid))

    report(reused := len(laid) - len(missing))
    tasks = [laid[index] for index in missing]
    for done, result in enumerate(run_tasks(partial(cells.run_cell, fit_spikes), tasks, **workers)):
        results[missing[done]] = result
        if folder:
            cells.store(folder, tasks[done], result)
        report(reused + done + 1)
    if all("error" in result for result in results):
        raise InputError(f"None of the simulated recordings could be fitted. {results[0]['error']}")
    return results


def _each(values: Any, name: str) -> list[Any]:
    if isinstance(values, str | Mapping) or not np.iterable(values):
        return [values]
    if not (listed := list(values)):
        raise InputError(f"{name} is empty. Give one value or several.")
    return listed


def _durations(like: Result | None, seconds: Any, trials: Any, bin: float) -> tuple[float, ...]:
    durations = np.array([DEFAULT_SECONDS]) if like is None else like.recording.durations
    count = len(durations) if trials is None else whole(trials, "trials", 1)
    durations = np.resize(durations if seconds is None else positive(seconds, "duration"), count)
    if durations.max() < 2 * bin:
        raise InputError(
            f"Trials of {durations.max():g} s are too short for bins of {bin:g} s. "
            "Use a longer duration or a narrower bin."
        )
    return tuple((np.maximum(np.round(durations / bin), 1) * bin).round(9).tolist())


def _observed(like: Result | None, count: Any, sizes: dict[str, int]) -> dict[str, int]:
    if count is None and like is not None:
        count = like.units["population"].value_counts().to_dict()
    counts = _count_observed(count, tuple(sizes), np.array(list(sizes.values())))
    if not counts.any():
        raise InputError("observe leaves no unit to record. Observe at least one.")
    return dict(zip(sizes, counts.tolist(), strict=True))
